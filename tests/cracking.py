"""A run with the state of layers, reactions, heat, finite strain and damage: python cracking.py FOLDER [rows]."""

import sys

from support import SIDES, rectangle

import dplast as dp

TIMES = [0.1, 0.2, 0.3, 0.4]


def run(folder, times=TIMES):
    layers = {"metal": lambda x, y: x < 1, "coat": lambda x, y: x > 1}
    domain = dp.Domain(rectangle(6, 3, 2, 1).mesh, SIDES, layers)
    solid = dp.Solid(dp.Elasticity(1e3, 0.3), dp.LinearHardening(5, 100), 50, dp.Swelling(0.01, of="oxide"))
    grips = [dp.Displacement("bottom", x=0, y=0), dp.Displacement("top", y=lambda t: 0.1 * t)]
    mechanics = dp.Mechanics(domain, solid, "plane_stress", grips, kinematics="finite")
    oxidation = dp.Reaction(lambda c, oxide: c * (1 - oxide), name="oxide")
    transport = dp.Transport(
        domain, dp.Diffusivity(dp.Arrhenius(10, 5e3)), [dp.Sieverts("right", 1)], transient=True,
        solubility={"metal": 1, "coat": 2}, reactions={"coat": [oxidation]},
    )  # fmt: skip
    fracture = dp.Fracture(domain, lambda c: 1 / (1 + c), 1)
    heat, stepping = dp.Ramp([0, 1], [300, 400]), dp.Stepping(tolerance=3e-2)
    simulation = dp.Simulation(mechanics, transport, stepping=stepping, temperature=heat, fracture=fracture)
    return simulation.run(times, {"P": (1.5, 0.5)}, folder, resume=True, snapshots=times[1:2], progress=False)


if __name__ == "__main__":
    run(sys.argv[1], TIMES[: int(sys.argv[2])] if len(sys.argv) > 2 else TIMES)
