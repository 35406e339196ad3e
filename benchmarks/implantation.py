"""python implantation.py dplast|festim FILE: deuterium into tungsten for 400 s. Writes the time of a warm run.

The parameters are those of the Ogorodnikova case in FESTIM's verification and validation report
(github.com/festim-dev/V-V-report). SI units, with energies in eV.
"""

import sys
from pathlib import Path
from time import perf_counter

import numpy as np

program, output = sys.argv[1:]
del sys.argv[1:]

SPANS = [(0, 30e-9, 200), (30e-9, 3e-6, 300), (3e-6, 20e-6, 200), (20e-6, 5e-4, 100)]
VERTICES = np.unique(np.concatenate([np.linspace(*span) for span in SPANS]))
TEMPERATURE, SITES, D0, ENERGY = 293, 6.3e28, 4.1e-7, 0.39
TRAPS = [(1.3e-3 * SITES, 0.87), (4e-4 * SITES, 1.0)]
CAPTURE = 1 / (6 * SITES * 1.1e-10**2)  # times the diffusivity
FLUX, DEPTH, WIDTH = 2.5e19, 4.5e-9, 2.5e-9


def with_dplast():
    import firedrake as fd

    import dplast as dp

    mesh, kT = fd.IntervalMesh(len(VERTICES) - 1, len(VERTICES) - 1), 8.617333262e-5 * TEMPERATURE
    mesh.coordinates.dat.data[:] = VERTICES[np.rint(mesh.coordinates.dat.data_ro).astype(int)]
    D, x = D0 * np.exp(-ENERGY / kT), fd.SpatialCoordinate(mesh)[0]
    beam = FLUX / (WIDTH * np.sqrt(2 * np.pi)) * fd.exp(-(((x - DEPTH) / WIDTH) ** 2) / 2)
    traps = [dp.KineticTrap(density, CAPTURE * D, 1e13 * np.exp(-energy / kT), 0) for density, energy in TRAPS]
    conditions = [dp.Concentration([1, 2], 0), dp.Source(beam)]
    transport = dp.Transport(dp.Domain(mesh), dp.Diffusivity(D), conditions, transient=True, traps=traps)
    simulation = dp.Simulation(transport=transport)
    began = perf_counter()
    history = simulation.run([400], progress=False)
    return perf_counter() - began, history["substeps"][0], history["content"][0]


def with_festim():
    import festim as F

    tungsten = F.Material(id=1, D_0=D0, E_D=ENERGY)
    totals = F.DerivedQuantities([F.TotalVolume("retention", volume=1)], show_units=True)
    model = F.Simulation(
        mesh=F.MeshFromVertices(VERTICES),
        materials=tungsten,
        traps=[F.Trap(CAPTURE * D0, ENERGY, 1e13, energy, tungsten, density) for density, energy in TRAPS],
        sources=[F.ImplantationFlux(FLUX, DEPTH, WIDTH, volume=1)],
        boundary_conditions=[F.DirichletBC(surfaces=[1, 2], value=0, field=0)],
        temperature=TEMPERATURE,
        dt=F.Stepsize(0.01, stepsize_change_ratio=1.1, dt_min=1e-6),
        settings=F.Settings(absolute_tolerance=1e10, relative_tolerance=1e-9, final_time=400),
        exports=[totals],
    )
    model.initialise()
    began = perf_counter()
    model.run()
    return perf_counter() - began, len(totals.t), totals[0].data[-1]


solve = {"dplast": with_dplast, "festim": with_festim}[program]
solve()  # loads the kernels
Path(output).write_text("seconds,steps,content\n" + ",".join(map(str, solve())) + "\n")
