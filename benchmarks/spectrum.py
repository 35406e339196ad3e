"""python spectrum.py dplast|isotopes|festim|numpy FILE [STEP]: a warm run's time for a spectrum with six traps.

Deuterium is implanted into damaged tungsten for 72 h, rests for 12 h, and is driven out. STEP is FESTIM's longest
during the heating. The model is that of Dark et al. (2024), as in FESTIM's verification and validation report
(github.com/festim-dev/V-V-report). SI units, with energies in eV. With "isotopes", two species share the beam and
the traps.
"""

import sys
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np

program, output, *heating_step = sys.argv[1:]
del sys.argv[1:]

VERTICES = np.unique([np.linspace(*span, 100) for span in [(0, 3e-9), (3e-9, 8e-6), (8e-6, 8e-5), (8e-5, 8e-4)]])
D0, ENERGY, CAPTURE = 1.6e-7, 0.28, 1 / (6 * 1.1e-10**2 * 6.3222e28)  # the last times the diffusivity
DENSITIES = np.array([2.4e22, 4.8e25, 3.8e25, 2.6e25, 3.6e25, 1.1e25])  # all but the first in the damaged layer
ENERGIES = np.array([1.04, 1.15, 1.35, 1.65, 1.85, 2.05])
LAYER, EDGE = 2.5e-6, 5e-7
RESTING, HEATING, RATE = 72 * 3600, 84 * 3600, 0.05
FLUX, DEPTH, WIDTH = 1.5e25 / RESTING, 0.7e-9, 0.5e-9
# The outflow of both faces in 1e16 / m2 s, from an independent code, by temperature.
SPECTRUM = {450: 4.174, 500: 7.807, 550: 6.205, 600: 4.566, 700: 3.753, 800: 3.993, 900: 0.4935}
TEMPERATURES = np.arange(430, 1001, 5)  # about as many as were measured
TIMES = HEATING + (TEMPERATURES - 300) / RATE


def beam(x, exp):
    return FLUX / (WIDTH * np.sqrt(2 * np.pi)) * exp(-(((x - DEPTH) / WIDTH) ** 2) / 2)


def with_dplast(shares=(1.0,)):
    import firedrake as fd

    import dplast as dp

    def named(number):
        return {"name": f"n{100 * number:.0f}"} if len(shares) > 1 else {}

    began = perf_counter()
    domain, D = dp.line_mesh(VERTICES), dp.Arrhenius(D0, ENERGY, "eV")
    x = fd.SpatialCoordinate(domain.mesh)[0]
    shapes, source = [1, *5 * [(1 - fd.tanh((x - LAYER) / EDGE / 2)) / 2]], beam(x, fd.exp)
    traps = [
        dp.KineticTrap(density * shape, CAPTURE * D, dp.Arrhenius(1e13, energy, "eV"), 0, **named(energy))
        for density, shape, energy in zip(DENSITIES.tolist(), shapes, ENERGIES, strict=True)
    ]

    def species(share):
        beam = dp.Source(lambda t: share * source if t < RESTING else 0)
        conditions = [dp.Concentration(["left", "right"], 0), beam]
        return dp.Transport(domain, dp.Diffusivity(D), conditions, transient=True, traps=traps, **named(share))

    transport = [*map(species, shares)] if len(shares) > 1 else species(*shares)
    temperature = dp.Ramp([RESTING, RESTING, HEATING, HEATING, TIMES[-1]], [370, 295, 295, 300, TEMPERATURES[-1]])
    simulation = dp.Simulation(transport=transport, temperature=temperature)
    made = perf_counter()
    history = simulation.run(TIMES, progress=False)
    outflow = sum(history[name] for name in history if name.endswith("flux_left+right"))
    return made - began, perf_counter() - made, history["substeps"].sum(), outflow


def with_festim():
    import festim as F
    import sympy

    began = perf_counter()
    tungsten, shapes = F.Material(id=1, D_0=D0, E_D=ENERGY), [1, *5 * [1 / (1 + sympy.exp((F.x - LAYER) / EDGE))]]
    totals = F.DerivedQuantities([F.HydrogenFlux(surface) for surface in (1, 2)], show_units=True)
    heated = 300 + RATE * (F.t - HEATING)
    longest = {"max_stepsize": lambda t: float(heating_step[0]) if t >= HEATING else None}
    model = F.Simulation(
        mesh=F.MeshFromVertices(VERTICES),
        materials=tungsten,
        traps=[
            F.Trap(CAPTURE * D0, ENERGY, 1e13, energy, tungsten, density * shape)
            for density, shape, energy in zip(DENSITIES, shapes, ENERGIES, strict=True)
        ],
        sources=[F.ImplantationFlux(sympy.Piecewise((FLUX, F.t <= RESTING + 1e-6), (0, True)), DEPTH, WIDTH, 1)],
        boundary_conditions=[F.DirichletBC(surfaces=[1, 2], value=0, field=0)],
        temperature=F.Temperature(sympy.Piecewise((370, F.t <= RESTING + 1e-6), (295, F.t <= HEATING), (heated, True))),
        dt=F.Stepsize(1, stepsize_change_ratio=1.1, dt_min=1e-3, milestones=[RESTING, HEATING], **longest),
        settings=F.Settings(absolute_tolerance=1e10, relative_tolerance=1e-10, final_time=TIMES[-1]),
        exports=[totals],
    )
    model.initialise()
    made = perf_counter()
    model.run()
    outflow = np.abs(sum(np.interp(TIMES, totals.t, each.data) for each in totals))
    return made - began, perf_counter() - made, len(totals.t), outflow


def with_numpy():
    """The least work that this one problem takes: fixed steps of BDF2, traps eliminated, and a banded solve."""
    from scipy.linalg import solve_banded

    began, lengths = perf_counter(), np.diff(VERTICES)
    volumes = np.append(lengths, 0) / 2 + np.append(0, lengths) / 2
    density = DENSITIES[:, None] * np.array([np.ones(len(VERTICES)), *5 * [1 - np.tanh((VERTICES - LAYER) / EDGE / 2)]])
    density[1:] /= 2
    c, held, flows = 0 * VERTICES, 0 * density, []
    heating = np.linspace(HEATING, TIMES[-1], 561)
    phases = [
        (np.append(0, np.geomspace(1, RESTING, 130)), lambda t: 370, volumes * beam(VERTICES, np.exp)),
        (RESTING + np.append(0, np.geomspace(1, HEATING - RESTING, 20)), lambda t: 295, 0),
        (heating, lambda t: 300 + RATE * (t - HEATING), 0),
    ]
    for times, temperature, source in phases:
        older, last = (c, held), np.inf
        for time, step in zip(times[1:], np.diff(times), strict=True):
            ratio, kT = step / last, 8.617333262e-5 * temperature(time)
            rate, weight = (1 + 2 * ratio) / (1 + ratio) / step, ratio**2 / (1 + 2 * ratio)
            c_start, held_start = (now + weight * (now - old) for now, old in zip((c, held), older, strict=True))
            older, last, D = (c, held), step, D0 * np.exp(-ENERGY / kT)
            capture, release, conductance = CAPTURE * D, 1e13 * np.exp(-ENERGIES[:, None] / kT), D / lengths
            for _ in range(200):
                total = rate + capture * np.maximum(c, 0) + release
                held = (rate * held_start + capture * c * density) / total
                flux = np.concatenate([[0], -conductance * np.diff(c), [0]])
                residual = rate * volumes * (c - c_start + (held - held_start).sum(0)) + np.diff(flux) - source
                storage = rate * volumes * (1 + (capture * (density - held * (c >= 0)) / total).sum(0))
                bands = [-conductance[:-1], storage[1:-1] + conductance[1:] + conductance[:-1], -conductance[1:]]
                change = solve_banded((1, 1), bands, residual[1:-1], check_finite=False)
                if np.abs(change).max() <= 1e-8 * c.max() + 1e6:  # atoms a cubic metre, where rounding takes over
                    break
                c = np.concatenate([[0], c[1:-1] - change, [0]])
            else:
                sys.exit(f"Newton's method has not converged at t = {time}.")
            flows.append(-residual[[0, -1]].sum())
    return 0, perf_counter() - began, len(flows), np.interp(TIMES, heating[1:], flows[1 - len(heating) :])


if __name__ == "__main__":
    solvers = {"dplast": with_dplast, "festim": with_festim, "numpy": with_numpy}
    solve = partial(with_dplast, (0.3, 0.7)) if program == "isotopes" else solvers[program]
    solve()  # loads the kernels
    *figures, outflow = solve()
    errors = np.interp(list(SPECTRUM), TEMPERATURES, outflow) / 1e16 / list(SPECTRUM.values()) - 1
    print("Errors in per cent:", (100 * errors).round(2))
    Path(output).write_text("setup,seconds,steps,error\n" + ",".join(map(str, [*figures, abs(errors).max()])) + "\n")
