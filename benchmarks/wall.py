"""python wall.py dplast|festim FILE wall|block GROWTH [TOLERANCE]: a warm run's time for hydrogen in a heated wall.

The wall is 5 mm of tungsten, with the Soret effect. The block is a square of it with a trap, heated most at its top.
FESTIM's steps grow by the share GROWTH each, and TOLERANCE is that of dplast's. SI units, with energies in eV.
"""

import sys
from pathlib import Path
from time import perf_counter

import numpy as np

program, output, case, growth, *tolerance = sys.argv[1:]
del sys.argv[1:]

BLOCK, SIZE, TIMES = case == "block", 5e-3, [0.2, 2000, 20000]
EV = 96485.33212  # J/mol
D0, ENERGY, HEAT = 4.1e-7, 37600 / EV, -30000 / EV
DENSITY, CAPTURE, RELEASE, BINDING = 2e22, 9e-17, 1e13, 1.2  # of the trap
CELLS = 32 if BLOCK else 200


def conductivity(T):
    return 170 - 0.05 * T


def heat_flux(y):
    return 1e7 * (0.5 + y / SIZE) if BLOCK else 1e7


def with_dplast():
    import firedrake as fd

    import dplast as dp

    mesh = fd.SquareMesh(CELLS, CELLS, SIZE) if BLOCK else fd.IntervalMesh(CELLS, SIZE)
    domain, began = dp.Domain(mesh, {"left": 1, "right": 2}), perf_counter()
    faces = [dp.Flux("left", -heat_flux(fd.SpatialCoordinate(mesh)[int(BLOCK)])), dp.SurfaceExchange("right", 5e4, 400)]
    heat = dp.Heat(domain, conductivity, faces, capacity=2.6e6, initial=400)
    trap = dp.KineticTrap(DENSITY, dp.Arrhenius(CAPTURE, ENERGY, "eV"), dp.Arrhenius(RELEASE, BINDING, "eV"))
    transport = dp.Transport(
        domain,
        dp.Diffusivity(dp.Arrhenius(D0, ENERGY, "eV")),
        [dp.Concentration("left", 1e22), dp.Concentration("right", 0)],
        transient=True,
        traps=[trap] * BLOCK,
        heat_of_transport=HEAT * EV,
    )
    stepping = dp.Stepping(tolerance=float(*tolerance)) if tolerance else None
    history = dp.Simulation(transport=transport, temperature=heat, stepping=stepping).run(TIMES, progress=False)
    found = history["T_max"][0] - 400, history["T_min"][0] - 400, *history["content"][1:]
    return perf_counter() - began, history["substeps"].sum(), *found


def with_festim():
    import fenics
    import festim as F

    if BLOCK:
        square = fenics.RectangleMesh(fenics.Point(0, 0), fenics.Point(SIZE, SIZE), CELLS, CELLS, "left")
        faces = fenics.MeshFunction("size_t", square, 1, 0)
        for marker, x in ((1, 0), (2, SIZE)):
            fenics.CompiledSubDomain("near(x[0], at)", at=x).mark(faces, marker)
        mesh = F.Mesh(square, fenics.MeshFunction("size_t", square, 2, 1), faces)
    else:
        mesh = F.MeshFromVertices(np.linspace(0, SIZE, CELLS + 1))
    began = perf_counter()
    tungsten = F.Material(1, D0, ENERGY, thermal_cond=conductivity, heat_capacity=2.6e6, rho=1, Q=HEAT)
    quantities = [F.MaximumVolume("T", 1), F.MinimumVolume("T", 1), F.TotalVolume("retention", 1)]
    totals = F.DerivedQuantities(quantities, show_units=True)
    growth_of_steps = {"stepsize_change_ratio": 1 + float(growth), "dt_min": 1e-9, "milestones": TIMES}
    model = F.Simulation(
        mesh=mesh,
        materials=tungsten,
        traps=[F.Trap(CAPTURE, ENERGY, RELEASE, BINDING, tungsten, DENSITY)] * BLOCK,
        boundary_conditions=[
            F.FluxBC(1, heat_flux(F.y), field="T"),
            F.ConvectiveFlux(5e4, 400, 2),
            F.DirichletBC(1, 1e22, 0),
            F.DirichletBC(2, 0, 0),
        ],
        temperature=F.HeatTransferProblem(initial_condition=400.0),
        dt=F.Stepsize(0.1 * float(growth), **growth_of_steps),
        settings=F.Settings(1e4, 1e-8, final_time=TIMES[-1], soret=True),
        exports=[totals],
    )
    model.initialise()
    model.run()
    hot, cold, content = (np.interp(TIMES, totals.t, each.data) for each in totals)
    return perf_counter() - began, len(totals.t), hot[0] - 400, cold[0] - 400, *content[1:]


if __name__ == "__main__":
    solve = {"dplast": with_dplast, "festim": with_festim}[program]
    solve()  # loads the kernels
    Path(output).write_text("seconds,steps,hot,cold,content,last_content\n" + ",".join(map(str, solve())) + "\n")
