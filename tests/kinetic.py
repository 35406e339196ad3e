"""A run with rate laws and a row for each step: python kinetic.py FOLDER [stop after this time]."""

import sys

import numpy as np

import dplast as dp

TIMES = [0.1, 0.3]


def run(folder, stop=np.inf):
    domain = dp.line_mesh(np.linspace(0, 1, 11))
    conditions = [dp.Flux("left", lambda c, t: (1 + t) * (c**2 - 1)), dp.Source(lambda c_total: -c_total)]
    law, traps = dp.Diffusivity(lambda t: 1 + t), [dp.OrianiTrap(1, 1, 1)]
    simulation = dp.Simulation(
        transport=dp.Transport(domain, law, conditions, transient=True, initial=0.2, traps=traps)
    )
    options = {"resume": True, "every_step": True, "paraview": False, "progress": False}
    return simulation.run(TIMES, {"P": 0.5}, folder, until=lambda history: history["time"][-1] > stop, **options)


if __name__ == "__main__":
    run(sys.argv[1], *map(float, sys.argv[2:]))
