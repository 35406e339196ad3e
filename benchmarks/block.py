"""python block.py CELLS [CSV]: a steel block of ten-node tetrahedra, CELLS across, sheared far into the plastic range.

Writes block.inp, which CalculiX runs as it is. With CSV, dplast solves it at default settings too.
"""

import sys
from itertools import permutations
from pathlib import Path

import numpy as np

TIMES, SHEAR = [0.2, 0.4, 0.6, 0.8, 1], 0.03
YOUNG, POISSON, YIELD, MODULUS = 210e3, 0.3, 300, 2000


def write_deck(across: int) -> None:
    counts = np.array([round(5 * across / 3), across, across])
    label = 1 + np.arange(np.prod(2 * counts + 1)).reshape(2 * counts + 1)
    points = np.indices(label.shape).reshape(3, -1).T / (2 * across)
    origins, cells = 2 * np.indices(counts).reshape(3, -1).T, []
    for order in permutations(range(3)):  # Kuhn's six tetrahedra in each cube
        corners = np.vstack([np.zeros(3, int), np.cumsum(2 * np.eye(3, dtype=int)[list(order)], axis=0)])
        corners = corners[[0, 2, 1, 3]] if np.linalg.det(corners[1:]) < 0 else corners
        nodes = np.vstack([corners, (corners[[0, 1, 2, 0, 1, 2]] + corners[[1, 2, 0, 3, 3, 3]]) // 2])
        cells += label[tuple((origins[:, None] + nodes).transpose(2, 0, 1))].tolist()
    lines = ["*NODE", *(f"{n}, {x:.12g}, {y:.12g}, {z:.12g}" for n, (x, y, z) in enumerate(points, 1))]
    lines += ["*ELEMENT, TYPE=C3D10, ELSET=BLOCK", *(f"{n}, {str(row)[1:-1]}" for n, row in enumerate(cells, 1))]
    lines += ["*NSET, NSET=WALL", *map(str, label[0].ravel()), "*NSET, NSET=END", *map(str, label[-1].ravel())]
    lines += [
        "*MATERIAL, NAME=M",
        "*ELASTIC",
        f"{YOUNG}, {POISSON}",
        "*PLASTIC",
        f"{YIELD}, 0",
        f"{YIELD + MODULUS}, 1",
    ]
    lines += ["*SOLID SECTION, ELSET=BLOCK, MATERIAL=M", "*BOUNDARY", "WALL, 1, 3"]
    for time in TIMES:
        lines += ["*STEP", "*STATIC", "1, 1", "*BOUNDARY", f"END, 3, 3, {SHEAR * time:g}"]
        lines += ["*NODE PRINT, NSET=END, TOTALS=ONLY", "RF", "*END STEP"]
    Path("block.inp").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    size, *output = sys.argv[1:]
    del sys.argv[1:]
    write_deck(int(size))
    if output:
        import dplast as dp

        steel = dp.Solid(dp.Elasticity(YOUNG, POISSON), dp.LinearHardening(YIELD, MODULUS))
        conditions = [dp.Displacement("WALL", 0, 0, 0), dp.Displacement("END", z=lambda t: SHEAR * t)]
        mechanics = dp.Mechanics(dp.read_mesh("block.inp"), steel, "3d", conditions, degree=2)
        columns = {"factorised": lambda _: mechanics.snes.ksp.getType() == "preonly"}
        history = dp.Simulation(mechanics).run(TIMES, columns=columns)
        np.savetxt(
            output[0], np.column_stack(list(history.values())), delimiter=",", header=",".join(history), comments=""
        )
