"""python necking.py dplast|calculix FILE CELLS [STEPS]: Simo's bar, on CELLS by 4 CELLS quadratic cells. N and mm.

Writes the time of a warm run, and its errors at each millimetre of pull. STEPS is the number of CalculiX's increments.
"""

import re
import subprocess
import sys
from pathlib import Path
from time import perf_counter

import numpy as np

program, output, across, *steps = sys.argv[1:]
del sys.argv[1:]

# CalculiX 2.20 on 16 by 64 cells, in 140 steps.
FORCE = [69860, 75813, 77253, 71191, 59460, 43035, 21866]
RADIUS = [6.1739, 6.0449, 5.8223, 5.2636, 4.4793, 3.4791, 2.2115]
NECK = 6.413 * 0.982


def flow_stress(kappa, exp):
    return 715 - 265 * exp(-16.93 * kappa) + 129.24 * kappa


def write_mesh(n):
    """With cells that are graded towards the neck."""
    t = np.linspace(0, 1, 4 * n + 1)
    y = np.interp(np.arange(8 * n + 1) / 2, np.arange(4 * n + 1), 0.2 * t + 0.8 * t**3)
    label = 1 + np.arange((2 * n + 1) * len(y)).reshape(2 * n + 1, -1)
    lines = ["*NODE"]
    lines += [
        f"{label[i, j]}, {i / (2 * n) * 6.413 * (0.982 + 0.018 * y[j]):.12g}, {26.667 * y[j]:.12g}"
        for i, j in np.ndindex(label.shape)
        if not i % 2 * (j % 2)
    ]
    order = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]
    cells = [[int(label[2 * i + a, 2 * j + b]) for a, b in order] for i, j in np.ndindex(n, 4 * n)]
    lines += ["*ELEMENT, TYPE=CAX8R, ELSET=BAR", *(f"{k}, {str(row)[1:-1]}" for k, row in enumerate(cells, 1))]
    for name, nodes in (("AXIS", label[0]), ("MIDDLE", label[:, 0]), ("END", label[:, -1]), ("NECK", label[-1, :1])):
        lines += [f"*NSET, NSET={name}", *map(str, nodes)]
    Path("necking.inp").write_text("\n".join(lines) + "\n")


def with_dplast():
    import ufl

    import dplast as dp

    steel = dp.Solid(dp.Elasticity(206.9e3, 0.29), lambda kappa, c: flow_stress(kappa, ufl.exp))
    pulled = [dp.Displacement("MIDDLE", y=0), dp.Displacement("END", y=lambda t: t)]
    for times in ([0.1, 0.2], range(1, 8)):  # the first loads the kernels
        mechanics = dp.Mechanics(dp.read_mesh("necking.inp"), steel, "axisymmetric", pulled, 2, kinematics="finite")
        began = perf_counter()
        history = dp.Simulation(mechanics).run(times, {"neck": (NECK, 0)})
    return perf_counter() - began, history["reaction_y_END"], NECK + history["ux_neck"]


def with_calculix():
    kappa, step = np.append(0, np.geomspace(1e-3, 4, 150)), 7 / int(*steps)
    lines = ["*INCLUDE, INPUT=necking.inp", "*MATERIAL, NAME=M", "*ELASTIC", "206900, 0.29", "*PLASTIC"]
    lines += [f"{stress:.8g}, {strain:.8g}" for stress, strain in zip(flow_stress(kappa, np.exp), kappa, strict=True)]
    lines += ["*SOLID SECTION, ELSET=BAR, MATERIAL=M", "*BOUNDARY", "AXIS, 1, 1", "MIDDLE, 2, 2"]
    lines += ["*STEP, NLGEOM, INC=9999", "*STATIC", f"{step:.10g}, 7, 1e-6, {step:.10g}", "*BOUNDARY", "END, 2, 2, 7"]
    lines += ["*NODE PRINT, NSET=END, TOTALS=ONLY", "RF", "*NODE PRINT, NSET=NECK", "U", "*END STEP"]
    Path("pull.inp").write_text("\n".join(lines) + "\n")
    began = perf_counter()
    subprocess.run(["ccx", "pull"], check=True, stdout=subprocess.DEVNULL)
    seconds, text = perf_counter() - began, Path("pull.dat").read_text()
    force, moved = (
        np.interp(range(1, 8), *np.array(re.findall(rf"{what}.*and time +(\S+)\s+\S+ +(\S+)", text), dtype=float).T)
        for what in ("total force", "displacements")
    )
    return seconds, 180 * force, NECK + moved  # it solves a wedge of 2 degrees


write_mesh(int(across))
seconds, force, radius = {"dplast": with_dplast, "calculix": with_calculix}[program]()
table = np.broadcast_arrays(seconds, 100 * (force / FORCE - 1), 100 * (radius / RADIUS - 1))
np.savetxt(output, np.transpose(table), delimiter=",", header="seconds,force,radius", comments="")
