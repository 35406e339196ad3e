"""Programs written against release b3ff164, in its public interface alone. Do not edit them.

``python released2.py FOLDER NAME`` runs one in full, and again up to its third time, as data/release2 was made.
"""

import shutil
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from support import ELASTIC, YIELD, rectangle

import dplast as dp

TIMES = [0, 0.25, 0.5, 0.75, 1]
ROLLERS = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0)]
BRITTLE = dp.Solid(dp.Elasticity(1e3, 0))


def heated():
    """A held block that yields as it is heated, and again as it cools. It has no transport."""
    solid = dp.Solid(ELASTIC, dp.LinearHardening(YIELD, 1e4), expansion=dp.ThermalExpansion(1e-5, 300))
    mechanics = dp.Mechanics(rectangle(), solid, "plane_stress", [*ROLLERS, dp.Displacement("top", y=0)], thickness=2)
    return dp.Simulation(mechanics, temperature=dp.Ramp([0, 0.6, 1], [300, 700, 320])), (1, 1)


def turning():
    """Plastic flow that changes direction, in refined load steps."""
    forces = [dp.Force("right", x=dp.Ramp([0, 0.2], [0, 260])), dp.Traction("top", y=dp.Ramp([0.2, 1], [0, -150]))]
    solid = dp.Solid(ELASTIC, dp.LinearHardening(YIELD, 1e4))
    mechanics = dp.Mechanics(rectangle(), solid, "plane_stress", [*ROLLERS, *forces])
    return dp.Simulation(mechanics, stepping=dp.Stepping(plastic_tolerance=0.005)), (1, 1)


def particle():
    """A sphere that swells at finite strain, and whose stress drives the species."""
    sphere = dp.line_mesh(np.linspace(0, 1, 21), hypothesis="spherical")
    mechanics = dp.Mechanics(sphere, dp.Solid(dp.Elasticity(1e3, 0.25), swelling=0.1), kinematics="finite")
    surface, drift = dp.Flux("right", -0.3), dp.StressDrift(0.03, gas_constant=1)
    transport = dp.Transport(sphere, dp.Diffusivity(0.2), [surface], transient=True, initial=0.05, drift=drift)
    return dp.Simulation(mechanics, transport, temperature=1), 0.9


def layers():
    """Transport alone, through two layers between a gas and a recombining face, with a trap and a reaction."""
    wall = dp.line_mesh(np.linspace(0, 1, 21), {"coat": (0, 0.2), "metal": (0.2, 1)})
    transport = dp.Transport(
        wall, dp.Diffusivity(dp.Arrhenius(5, 4, "kJ/mol")), [dp.Sieverts("left", 4), dp.Recombination("right", 2)],
        transient=True, conservative=True, solubility={"coat": 0.5, "metal": 1},
        traps={"metal": [dp.OrianiTrap(1, 5, 1)]},
        reactions={"coat": [dp.Reaction(lambda c, oxide: c * (1 - oxide), 0.5, "oxide")]},
    )  # fmt: skip
    return dp.Simulation(transport=transport, temperature=lambda t: 300 + 100 * t), 0.1


def damaged():
    """A ductile block with diffuse damage, whose toughness reads the solid, steady species and the temperature."""
    solid = dp.Solid(dp.Elasticity(1e3, 0.3), dp.LinearHardening(1.5, 100))
    mechanics = dp.Mechanics(rectangle(), solid, "plane_stress", [*ROLLERS, dp.Displacement("top", y=lambda t: t / 99)])
    transport = dp.Transport(mechanics.domain, dp.Diffusivity(1), [dp.Concentration("left", lambda t: t)])
    fracture = dp.Fracture(mechanics.domain, lambda c, kappa, T: T / 3e3 / (1 + c + 10 * kappa), 2, plastic_work=0.5)
    return dp.Simulation(mechanics, transport, temperature=300, fracture=fracture), (1, 1)


def delayed():
    """A bar under a dead load, which breaks between the last two times as the species weakens it."""
    bar = dp.line_mesh(np.linspace(0, 1, 51))
    ends = [dp.Displacement("left", x=0), dp.Traction("right", x=8)]
    transport = dp.Transport(bar, dp.Diffusivity(1), [dp.Source(1)], transient=True)
    x = fd.SpatialCoordinate(bar.mesh)[0]
    fracture = dp.Fracture(bar, lambda c: 0.03 * (1 + 0.01 * abs(x - 0.5)) * (1 - 0.5 * c), 0.1, model="AT1")
    return dp.Simulation(dp.Mechanics(bar, BRITTLE, "plane_stress", ends), transport, fracture=fracture), 0.5


PROGRAMS = {program.__name__: program for program in (heated, turning, particle, layers, damaged, delayed)}


def run(name, folder, times=TIMES, **options):
    simulation, point = PROGRAMS[name]()
    options |= {"snapshots": [0.25], "until": lambda history: history["time"][-1] > 1, "progress": False}
    return simulation.run(times, {"P": point}, folder, **options)


if __name__ == "__main__":
    folder, name = Path(sys.argv[1]), sys.argv[2]
    run(name, folder / f"whole-{name}")
    run(name, folder / name, TIMES[:3])
    if fd.COMM_WORLD.rank == 0:
        shutil.move(folder / f"whole-{name}" / "history.csv", folder / f"{name}.csv")
        shutil.rmtree(folder / f"whole-{name}")
