"""A heated wall that creeps, with two species in one trap: python isotopes.py FOLDER [the number of times]."""

import sys

import numpy as np

import dplast as dp

TIMES = [0.1, 0.3]


def run(folder, count=2):
    wall = dp.line_mesh(np.linspace(0, 1, 11))
    heat = dp.Heat(wall, 1, [dp.Flux("left", -50)], capacity=2, initial=300)

    def species(name, side, decay):
        trap = dp.KineticTrap(1, 5, lambda T: T / 300, name="shared")
        entry = [dp.SurfaceExchange(side, 2, 1)]
        return dp.Transport(wall, dp.Diffusivity(1), entry, transient=True, traps=[trap], decay=decay, name=name)

    solid = dp.Solid(
        dp.Elasticity(1e3, 0.3),
        swelling=dp.Swelling((0, 0.01, 0.002), of="A"),
        initial_stress=(0, -2, 0),
        creep=lambda von_mises, T: 1e-6 * T * von_mises**2,
    )
    mechanics = dp.Mechanics(wall, solid, "plane_strain", [dp.Displacement("left", x=0)])
    simulation = dp.Simulation(mechanics, [species("A", "left", 0), species("B", "right", 1)], temperature=heat)
    return simulation.run(TIMES[:count], {"P": 0.25}, folder, resume=True, paraview=False, progress=False)


if __name__ == "__main__":
    run(sys.argv[1], *map(int, sys.argv[2:]))
