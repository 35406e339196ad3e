"""python creep.py dplast|calculix FILE CELLS TOLERANCE: a notched bar that creeps under a constant load. N, mm, hours.

Writes the time of a warm run, its steps, and at 10 h and 1,000 h the displacements of its end and of the notch.
TOLERANCE is dplast's, or CalculiX's CETOL. The mesh has CELLS by 2 CELLS quadratic cells.
"""

import re
import subprocess
import sys
from pathlib import Path
from time import perf_counter

import numpy as np

program, output, across, tolerance = sys.argv[1:]
del sys.argv[1:]

A, N, STRESS, TIMES = 1e-16, 5, 60, [10, 1000]


def write_mesh(n):
    """A bar of radius 5, which a smooth groove narrows to 3. The cells are graded towards its root."""
    label = 1 + np.arange((2 * n + 1) * (4 * n + 1)).reshape(2 * n + 1, -1)
    t = np.linspace(0, 1, 2 * n + 1)
    heights = np.interp(np.arange(4 * n + 1) / 2, np.arange(2 * n + 1), 1.5 * t + 3 * t**2 + 7.5 * t**4)
    radii = 5 - 2 * np.exp(-((heights / 1.5) ** 2))
    shares = np.interp(np.arange(2 * n + 1) / 2, np.arange(n + 1), 1 - (1 - t[::2]) ** 1.7)
    lines = ["*NODE"]
    lines += [
        f"{label[i, j]}, {shares[i] * radii[j]:.12g}, {heights[j]:.12g}"
        for i, j in np.ndindex(label.shape)
        if not i % 2 * (j % 2)
    ]
    order = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]
    cells = [[int(label[2 * i + a, 2 * j + b]) for a, b in order] for i, j in np.ndindex(n, 2 * n)]
    lines += ["*ELEMENT, TYPE=CAX8R, ELSET=BAR", *(f"{k}, {str(row)[1:-1]}" for k, row in enumerate(cells, 1))]
    lines += ["*ELSET, ELSET=LAST", *(str(2 * n * i) for i in range(1, n + 1))]
    sets = {"AXIS": label[0], "MIDDLE": label[:, 0], "END": label[:, -1], "ROOT": label[-1, :1], "TOP": label[:1, -1]}
    for name, nodes in sets.items():
        lines += [f"*NSET, NSET={name}", *map(str, nodes)]
    Path("notched.inp").write_text("\n".join(lines) + "\n")


def with_dplast():
    import dplast as dp

    steel = dp.Solid(dp.Elasticity(170e3, 0.3), creep=lambda von_mises: A * von_mises**N)
    pulled = [dp.Displacement("MIDDLE", y=0), dp.Traction("END", y=STRESS)]
    for times in ([1e-3], TIMES):  # the first loads the kernels
        mechanics = dp.Mechanics(dp.read_mesh("notched.inp"), steel, "axisymmetric", pulled, 2)
        began = perf_counter()
        simulation = dp.Simulation(mechanics, stepping=dp.Stepping(tolerance=float(tolerance)))
        history = simulation.run(times, {"top": (0, 12), "root": (3, 0)})
    return perf_counter() - began, history["substeps"].sum(), history["uy_top"], history["ux_root"]


def with_calculix():
    lines = ["*INCLUDE, INPUT=notched.inp", "*MATERIAL, NAME=M", "*ELASTIC", "170000, 0.3", "*CREEP", f"{A}, {N}, 0"]
    lines += ["*SOLID SECTION, ELSET=BAR, MATERIAL=M", "*BOUNDARY", "AXIS, 1, 1", "MIDDLE, 2, 2"]
    for span in np.diff([0, *TIMES]):
        lines += [
            "*STEP, INC=99999, AMPLITUDE=STEP",
            f"*VISCO, CETOL={tolerance}",
            f"{span / 100}, {span}, 1e-9, {span}",
        ]
        lines += [
            "*DLOAD",
            f"LAST, P3, {-STRESS}",
            "*NODE PRINT, NSET=TOP",
            "U",
            "*NODE PRINT, NSET=ROOT",
            "U",
            "*END STEP",
        ]
    Path("creep.inp").write_text("\n".join(lines) + "\n")
    began = perf_counter()
    subprocess.run(["ccx", "creep"], check=True, stdout=subprocess.DEVNULL)
    seconds, text = perf_counter() - began, Path("creep.dat").read_text()
    top, root = (
        np.array(re.findall(rf"set {name} and time +(\S+)\s+\S+ +(\S+) +(\S+)", text), dtype=float).T
        for name in ("TOP", "ROOT")
    )
    return seconds, top.shape[1], np.interp(TIMES, top[0], top[2]), np.interp(TIMES, root[0], root[1])


write_mesh(int(across))
table = np.broadcast_arrays(*{"dplast": with_dplast, "calculix": with_calculix}[program]())
np.savetxt(output, np.transpose(table), delimiter=",", header="seconds,steps,stretch,root", comments="")
