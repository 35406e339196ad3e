"""python implantation.py dplast|festim FILE [STEP]: deuterium into tungsten for 400 s. Writes the time of a warm run.

With STEP, which is FESTIM's longest during the heating, the run goes on to the desorption spectrum.

The parameters are those of the Ogorodnikova case in FESTIM's verification and validation report
(github.com/festim-dev/V-V-report). SI units, with energies in eV.
"""

import sys
from pathlib import Path
from time import perf_counter

import numpy as np

program, output, *heating_step = sys.argv[1:]
del sys.argv[1:]

SPANS = [(0, 30e-9, 200), (30e-9, 3e-6, 300), (3e-6, 20e-6, 200), (20e-6, 5e-4, 100)]
VERTICES = np.unique(np.concatenate([np.linspace(*span) for span in SPANS]))
TEMPERATURE, SITES, D0, ENERGY = 293, 6.3e28, 4.1e-7, 0.39
TRAPS = [(1.3e-3 * SITES, 0.87), (4e-4 * SITES, 1.0)]
CAPTURE = 1 / (6 * SITES * 1.1e-10**2)  # times the diffusivity
FLUX, DEPTH, WIDTH = 2.5e19, 4.5e-9, 2.5e-9
HEATING, RATE = 450, 8
# The outflow of both faces by temperature, from finite volumes under SciPy's BDF.
SPECTRUM = {350: 1.227, 400: 3.746, 431: 4.548, 450: 4.295, 500: 3.166, 550: 1.757, 600: 0.7233, 650: 0.2916}
TIMES = [400, *(HEATING + (T - TEMPERATURE) / RATE for T in SPECTRUM if heating_step)]


def with_dplast():
    import firedrake as fd

    import dplast as dp

    def rate(prefactor, energy):
        law = dp.Arrhenius(prefactor, energy, "eV")
        return law if heating_step else float(law(TEMPERATURE))

    domain, D = dp.line_mesh(VERTICES), rate(D0, ENERGY)
    x = fd.SpatialCoordinate(domain.mesh)[0]
    beam = FLUX / (WIDTH * np.sqrt(2 * np.pi)) * fd.exp(-(((x - DEPTH) / WIDTH) ** 2) / 2)
    traps = [dp.KineticTrap(density, CAPTURE * D, rate(1e13, energy), 0) for density, energy in TRAPS]
    conditions = [dp.Concentration(["left", "right"], 0), dp.Source(lambda t: beam if t <= 400 else 0)]
    transport = dp.Transport(domain, dp.Diffusivity(D), conditions, transient=True, traps=traps)
    temperature = dp.Ramp([HEATING, HEATING + 100], [TEMPERATURE, TEMPERATURE + 100 * RATE])
    simulation = dp.Simulation(transport=transport, temperature=temperature if heating_step else None)
    began = perf_counter()
    history = simulation.run(TIMES, progress=False)
    return perf_counter() - began, history["substeps"].sum(), history["content"][0], history["flux_left+right"][1:]


def with_festim():
    import festim as F
    import sympy

    tungsten, outputs, heating = F.Material(id=1, D_0=D0, E_D=ENERGY), [F.TotalVolume("retention", volume=1)], {}
    flux, temperature = FLUX, TEMPERATURE
    if heating_step:
        flux = sympy.Piecewise((FLUX, F.t <= 400 + 1e-6), (0, True))
        temperature = sympy.Piecewise((TEMPERATURE, F.t < HEATING), (TEMPERATURE + RATE * (F.t - HEATING), True))
        heating = {"max_stepsize": lambda t: float(heating_step[0]) if t >= HEATING else None}
        heating["milestones"] = sorted([HEATING, *TIMES])
        outputs += [F.HydrogenFlux(surface) for surface in (1, 2)]
    totals = F.DerivedQuantities(outputs, show_units=True)
    model = F.Simulation(
        mesh=F.MeshFromVertices(VERTICES),
        materials=tungsten,
        traps=[F.Trap(CAPTURE * D0, ENERGY, 1e13, energy, tungsten, density) for density, energy in TRAPS],
        sources=[F.ImplantationFlux(flux, DEPTH, WIDTH, volume=1)],
        boundary_conditions=[F.DirichletBC(surfaces=[1, 2], value=0, field=0)],
        temperature=F.Temperature(temperature),
        dt=F.Stepsize(0.01, stepsize_change_ratio=1.1, dt_min=1e-6, **heating),
        settings=F.Settings(absolute_tolerance=1e10, relative_tolerance=1e-9, final_time=TIMES[-1]),
        exports=[totals],
    )
    model.initialise()
    began = perf_counter()
    model.run()
    seconds, (content, *fluxes) = perf_counter() - began, (np.interp(TIMES, totals.t, each.data) for each in totals)
    return seconds, len(totals.t), content[0], np.abs(sum(fluxes, 0 * content))[1:]


solve = {"dplast": with_dplast, "festim": with_festim}[program]
solve()  # loads the kernels
*figures, outflow = solve()
error = np.abs(outflow / 1e18 / list(SPECTRUM.values()) - 1).max() if heating_step else np.nan
Path(output).write_text("seconds,steps,content,error\n" + ",".join(map(str, [*figures, error])) + "\n")
