"""A run with every kind of state, for the restart tests: python resumable.py FOLDER [stop after this many rows]."""

import sys

from support import ELASTIC, YIELD, rectangle

import dplast as dp

TIMES = [0, 0.05, 0.1, 0.15, 0.2]


def simulation(peak=90, hardening=4e3, cells=4):
    domain = rectangle(2 * cells, cells, 2, 1)
    solid = dp.Solid(ELASTIC, dp.LinearHardening(lambda c: YIELD * (1 - 0.2 * c), hardening), kinematic_modulus=1e4)
    load = dp.Traction("right", y=dp.Ramp([0, 0.1, 0.2], [0, peak, -peak]))
    mechanics = dp.Mechanics(domain, solid, "plane_strain", [dp.Displacement("left", x=0, y=0), load], degree=2)
    traps = [dp.OrianiTrap(lambda kappa: 0.1 + 20 * kappa, 50, 10), dp.KineticTrap(0.5, 30, 4)]
    transport = dp.Transport(
        domain, dp.Diffusivity(1), [dp.Concentration("top", 1)],
        transient=True, initial=0.5, traps=traps, drift=dp.StressDrift(2e-4, 1, 1),
    )  # fmt: skip
    return dp.Simulation(mechanics, transport, stepping=dp.Stepping(tolerance=3e-2))


def run(folder, times=TIMES, **changes):
    return simulation(**changes).run(times, {"P": (0.3, 0.8)}, folder, resume=True, snapshots=[0.05])


if __name__ == "__main__":
    run(sys.argv[1], TIMES[: int(sys.argv[2])] if len(sys.argv) > 2 else TIMES)
