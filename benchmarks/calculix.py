"""The uncoupled plate as a CalculiX deck, on the same mesh and with the same steps."""

import re
from pathlib import Path

import meshio.gmsh
import numpy as np


def write_deck(mesh_file: Path, deck: Path, tractions: np.ndarray) -> None:
    mesh = meshio.gmsh.read(mesh_file)
    x, y = mesh.points[:, :2].T
    triangles = mesh.cells_dict["triangle"].copy()
    clockwise = np.linalg.det(mesh.points[triangles[:, 1:], :2] - mesh.points[triangles[:, :1], :2]) < 0
    triangles[clockwise] = triangles[clockwise, ::-1]
    right = np.flatnonzero(x > 18 - 1e-9)
    right = right[np.argsort(y[right])]
    shares = np.convolve(np.diff(y[right]), [0.5, 0.5])

    lines = ["*NODE", *(f"{n}, {a:.12e}, {b:.12e}" for n, (a, b) in enumerate(zip(x, y, strict=True), 1))]
    lines += [
        "*ELEMENT, TYPE=CPS3, ELSET=ALL",
        *(f"{n}, {a}, {b}, {c}" for n, (a, b, c) in enumerate(triangles + 1, 1)),
    ]
    lines += ["*NSET, NSET=A", str(right[0] + 1), "*MATERIAL, NAME=M", "*ELASTIC", "70000, 0.2"]
    lines += ["*PLASTIC", "243, 0", f"{243 + 2171 / (1 - 2171 / 70e3):.8f}, 1"]
    # CalculiX expands plane elements into wedges, so the result depends a little on this thickness.
    thickness = 0.01
    lines += ["*SOLID SECTION, ELSET=ALL, MATERIAL=M", str(thickness), "*BOUNDARY"]
    lines += [f"{n + 1}, {axis}, {axis}" for axis, held in ((1, x), (2, y)) for n in np.flatnonzero(held < 1e-9)]
    for traction in tractions[1:]:
        loads = [f"{n + 1}, 1, {traction * thickness * share:.10e}" for n, share in zip(right, shares, strict=True)]
        lines += ["*STEP", "*STATIC", "1, 1", "*CLOAD", *loads, "*NODE PRINT, NSET=A", "U", "*END STEP"]
    deck.write_text("\n".join(lines) + "\n")


def read_displacements(results: Path) -> np.ndarray:
    """ux at A at the end of each step."""
    found = re.findall(r"and time +(\S+)\s+\d+ +(\S+)", results.read_text())
    return np.array([0.0, *(float(u) for time, u in found if abs(float(time) - round(float(time))) < 1e-6)])


def read_totals(results: Path) -> np.ndarray:
    """The total force along z at the end of each step."""
    found = re.findall(r"total force.*and time +(\S+)\s+\S+ +\S+ +(\S+)", results.read_text())
    return np.array([float(force) for time, force in found if abs(float(time) - round(float(time))) < 1e-6])
