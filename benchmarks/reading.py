"""python reading.py KIND CELLS CSV: write a mesh that comes to about this many cells, and time read_mesh on it."""

import sys
import warnings
from pathlib import Path
from time import perf_counter

import meshlane
import numpy as np

import dplast as dp


def grid(*counts: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the quadrilaterals or hexahedra of a block of unit cells."""
    index = np.arange(np.prod(shape := np.add(counts, 1))).reshape(shape)
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = square if len(counts) == 2 else [(*corner, z) for z in (0, 1) for corner in square]
    cells = [index[tuple(slice(a, a + n) for a, n in zip(x, counts, strict=True))].ravel() for x in corners]
    return np.indices(shape, float).reshape(len(counts), -1).T, np.column_stack(cells)


def lines(rows: np.ndarray, first: int = 1) -> str:
    return "".join(f"{label}, {str(row)[1:-1]}\n" for label, row in enumerate(rows.tolist(), first))


def mesh_cards(points: np.ndarray, blocks: dict[str, np.ndarray]) -> str:
    """With a set of everything, as Abaqus/CAE writes, and one for each end."""
    text, first = f"*Node, nset=all\n{lines(points)}", 1
    for kind, rows in blocks.items():
        text, first = f"{text}*Element, type={kind}, elset=body\n{lines(rows + 1, first)}", first + len(rows)
    for name, x in (("left", 0), ("right", points[:, 0].max())):
        text += f"*Nset, nset={name}\n" + "".join(f"{n + 1}\n" for n in np.flatnonzero(points[:, 0] == x))
    return text


def write(kind: str, count: int) -> Path:
    path, side = Path("reading.med" if kind == "MED" else "reading.inp"), round(count ** (1 / 3))
    if kind == "mixed deck":  # one square in 20 is two triangles; it splits into 4.1 times as many cells
        points, cells = grid(*[round((count / 4.1) ** 0.5)] * 2)
        cut = np.random.default_rng(0).random(len(cells)) < 0.05
        blocks = {"CPE4": cells[~cut], "CPE3": cells[cut][:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)}
        path.write_text(mesh_cards(points, blocks))
    elif kind == "assembly":  # instances of 10,000 cells in a row, each tied to the one before
        points, cells = grid(100, 100)
        text = f"*Part, name=p\n{mesh_cards(points, {'CPE4': cells})}"
        text += "".join(f"*Surface, type=node, name={end}_side\n{end}\n" for end in ("left", "right"))
        text += "*End Part\n*Assembly, name=a\n"
        for n in range(count // len(cells)):
            text += f"*Instance, name=i{n}, part=p\n{100 * n}, 0, 0\n*End Instance\n"
            text += f"*Tie, name=t{n}\ni{n}.left_side, i{n - 1}.right_side\n" * bool(n)
        path.write_text(text + "*End Assembly\n")
    else:
        points, cells = grid(side, side, side)
        if kind == "MED":
            meshlane.Mesh(
                points, [("hexahedron", cells)], point_sets={"left": np.flatnonzero(points[:, 0] == 0)}
            ).write(path)
        else:
            path.write_text(mesh_cards(points, {"C3D8": cells}))
    return path


if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.DplastWarning)
    dp.read_mesh(write(sys.argv[1], 20_000))  # imports
    file = write(sys.argv[1], int(sys.argv[2]))
    began = perf_counter()
    cell_count = dp.read_mesh(file).cell_count
    Path(sys.argv[3]).write_text(f"seconds,cells\n{perf_counter() - began},{cell_count}\n")
