"""Programs written against release 1dd8c9a, in its public interface alone. Do not edit them.

``python released.py FOLDER NAME`` runs one in full, and again up to its third time, as data/release1 was made.
"""

import shutil
import sys
from pathlib import Path

import firedrake as fd
import ufl
from support import ELASTIC, YIELD, interval, rectangle, two_layers

import dplast as dp

TIMES = [0, 0.25, 0.5, 0.75, 1]
ROLLERS = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0)]


def steady():
    """Regions, one pass a step, fields as loads and bounds, and laws whose arguments have misleading names."""
    domain = two_layers()
    x, y = fd.SpatialCoordinate(domain.mesh)
    solids = {
        "soft": dp.Solid(dp.Elasticity(lambda u: 2e5 - 1e4 * u, 0.3), lambda a, b: 250 + 9e3 * a - b),
        "hard": dp.Solid(ELASTIC, dp.VoceHardening(lambda u, strain=20: 300 - strain * u, 400, 30), swelling=1e-4),
    }  # fmt: skip
    mechanics = dp.Mechanics(
        domain, solids, "plane_stress", [*ROLLERS, dp.Traction("top", y=lambda t: t * (400 - 99 * x))]
    )
    laws = {
        "soft": dp.Diffusivity((5, lambda u: 1 + u / 9), 0.4, dp.StrainDependence(1.05, 1.05, 1e-3)),
        "hard": dp.Diffusivity(lambda kappa, c, strain: 2 + 30 * kappa + c / 7 + 10 * strain[1, 1]),
    }
    conditions = [dp.Concentration("left", dp.Ramp([0, 0.4], [2, 3])), dp.Concentration("right", y)]
    return dp.Simulation(mechanics, dp.Transport(domain, laws, conditions, (0, 4 + x)), dp.TwoWay(1)), (0.3, 0.8)


def transient():
    """Both traps, drift, every transport condition, and a solid that sees the total concentration."""
    domain = rectangle(6, 3, 2, 1)
    solid = dp.Solid(ELASTIC, dp.LinearHardening(lambda c: YIELD * (1 - 0.05 * c), 4e3), kinematic_modulus=1e4)
    load = dp.Traction("right", y=dp.Ramp([0, 0.4, 1], [0, 90, 20]))
    mechanics = dp.Mechanics(domain, solid, "plane_strain", [dp.Displacement("left", x=0, y=0), load], degree=2)
    traps = [dp.OrianiTrap(lambda p: 0.1 + 20 * p, 50, 10), dp.KineticTrap(0.5, 30, 4, initial_occupancy=0.7)]
    conditions = [
        dp.EquilibriumConcentration("top", 1), dp.SurfaceExchange("right", 0.5, 0.8), dp.Flux("bottom", 0.1),
        dp.Source(lambda t: 0.3 * t),
    ]  # fmt: skip
    transport = dp.Transport(
        domain, dp.Diffusivity(1), conditions, transient=True, initial=1, traps=traps, drift=dp.StressDrift(2e-4, 1, 1)
    )
    return dp.Simulation(mechanics, transport, degrading="total"), (0.3, 0.8)


def _softening(**options):
    solid = dp.Solid(ELASTIC, dp.LinearHardening(lambda c: YIELD * ufl.exp(-c / 9), 1e4))
    pull = dp.Traction("top", y=lambda t: 500 * t)
    return dp.Mechanics(rectangle(), solid, "plane_stress", [*ROLLERS, pull], **options)


def prescribed():
    """Mechanics alone, with the concentration as a load."""
    return dp.Simulation(_softening(concentration=dp.Ramp([0, 0.3], [0, 5]))), (1, 1)


def assigned():
    """Mechanics alone, with the concentration assigned by hand."""
    mechanics = _softening()
    mechanics.concentration.assign(3)
    return dp.Simulation(mechanics), (1, 1)


def membrane():
    """Transport alone, in 1D and in fixed steps, with neither bounds nor lumping."""
    domain = interval(20)
    ends = [dp.Concentration("left", 1e21), dp.Concentration("right", 0)]
    start = 1e21 * (1 - fd.SpatialCoordinate(domain.mesh)[0]) ** 2
    transport = dp.Transport(domain, dp.Diffusivity(0.1), ends, None, transient=True, initial=start, lumped=False)
    return dp.Simulation(transport=transport, stepping=dp.Stepping(max_step=0.01, tolerance=None)), 0.5


PROGRAMS = {program.__name__: program for program in (steady, transient, prescribed, assigned, membrane)}


def run(name, folder, times=TIMES, **options):
    simulation, point = PROGRAMS[name]()
    columns = {"twice": lambda simulation: 2 * simulation.time}
    return simulation.run(times, {"P": point}, folder, snapshots=[0.25], columns=columns, progress=False, **options)


if __name__ == "__main__":
    folder, name = Path(sys.argv[1]), sys.argv[2]
    run(name, folder / f"whole-{name}")
    run(name, folder / name, TIMES[:3])
    if fd.COMM_WORLD.rank == 0:
        shutil.move(folder / f"whole-{name}" / "history.csv", folder / f"{name}.csv")
        shutil.rmtree(folder / f"whole-{name}")
