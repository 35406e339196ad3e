"""python parts.py PART SOLVER CSV: solve a part with quadratic cells, and write the median time of warm runs."""

import sys
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np

HERE = Path(__file__).parent
arguments, sys.argv[1:] = sys.argv[1:], []

import firedrake as fd  # noqa: E402

import dplast as dp  # noqa: E402

SIDES = {"left": 1, "right": 2, "bottom": 3, "top": 4}
STEEL = dp.Elasticity(210e3, 0.3)


def disc():
    """Simply supported, under pressure. Kirchhoff's deflection is 3 (1 - nu) (5 + nu) p R^4 / (16 E h^3)."""
    domain = dp.Domain(fd.RectangleMesh(600, 4, 100, 0.2), SIDES)
    conditions = [dp.Displacement("right", y=0), dp.Pressure("top", 1e-6)]
    return (domain, dp.Solid(STEEL), "axisymmetric", conditions), [1], {"A": (0, 0.1)}, "uy_A"


def cantilever():
    domain = dp.Domain(fd.BoxMesh(100, 4, 2, 200, 10, 1), SIDES)
    conditions = [dp.Displacement("left", 0, 0, 0), dp.Force("right", z=-0.1)]
    return (domain, dp.Solid(STEEL), "3d", conditions), [1], {"A": (200, 5, 0.5)}, "uz_A"


def footing():
    """Prandtl's strip of half-width 1 on clay of cohesion 1, on 15 by 9 cells that close in on its edge."""
    mesh = fd.RectangleMesh(15, 9, 15, 9, quadrilateral=True)
    i, j = mesh.coordinates.dat.data_ro.T.copy()
    x = np.where(i < 5, 1 - np.abs(1 - i / 5) ** 2, 1 + 9 * np.abs((i - 5) / 10) ** 2.5)
    mesh.coordinates.dat.data[:] = np.column_stack([x, -5 * (1 - j / 9) ** 2.5])
    domain = dp.Domain(mesh, SIDES | {"footing": lambda x, y: (y > -1e-9) & (x < 1 + 1e-9)})
    clay = dp.Solid(dp.Elasticity(1e4, 0.48), dp.PerfectPlasticity(3**0.5))
    conditions = [dp.Displacement(["left", "right"], x=0), dp.Displacement("bottom", y=0)]
    conditions.append(dp.Displacement("footing", y=lambda t: -0.004 * t))
    return (domain, clay, "plane_strain", conditions), np.linspace(0.05, 1, 20), {}, "reaction_y_footing"


def crack_tip():
    """The solid of crack_tip.py alone."""
    domain = dp.read_mesh(HERE.parent / "demos" / "crack_tip.inp")
    x, y = fd.SpatialCoordinate(domain.mesh)
    angle = fd.atan2(y, x)
    size = 89.2 * 1000**0.5 * 1.3 / 207e3 * fd.sqrt(fd.sqrt(x * x + y * y) / (2 * np.pi)) * (1.8 - fd.cos(angle))
    ux, uy = size * fd.cos(angle / 2), size * fd.sin(angle / 2)
    iron = dp.Solid(dp.Elasticity(207e3, 0.3), dp.SwiftHardening(250, 250 / 207e3, 0.2))
    conditions = [dp.Displacement("ligament", y=0), dp.Displacement("outer", lambda t: t * ux, lambda t: t * uy)]
    return (domain, iron, "plane_strain", conditions), np.linspace(0.05, 1, 20), {}, "kappa_max"


def bracket():
    """The solid of demos/bracket_3d.py alone."""
    steel = dp.Solid(STEEL, dp.TabulatedHardening([0, 0.01, 0.05, 0.15], [300, 340, 420, 500]))
    conditions = [dp.Displacement("wall", 0, 0, 0), dp.Displacement("bolt hole", z=lambda t: -0.5 * t)]
    domain = dp.read_mesh(HERE.parent / "demos" / "bracket.msh")
    return (domain, steel, "3d", conditions), np.linspace(0.2, 1, 5), {}, "reaction_z_bolt hole"


PARTS = {part.__name__: part for part in (disc, cantilever, footing, crack_tip, bracket)}

if __name__ == "__main__":
    name, solver, output = arguments
    warnings.simplefilter("ignore", dp.DplastWarning)
    problem, times, probes, column = PARTS[name]()
    dp.Simulation(dp.Mechanics(*problem, 2, "direct")).run(times, probes, progress=False)  # loads the kernels
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < 10:
        began = perf_counter()
        history = dp.Simulation(mechanics := dp.Mechanics(*problem, 2, solver)).run(times, probes)
        seconds.append(perf_counter() - began)
    row = [np.median(seconds), history[column][-1], *(history[f"{x}_iterations"].sum() for x in ("newton", "linear"))]
    row.append(mechanics.snes.ksp.getType() == "preonly")
    np.savetxt(output, [row], delimiter=",", header="seconds,answer,newton,krylov,factorised", comments="")
