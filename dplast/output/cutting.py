"""A snapshot without its broken material, cut along a contour of damage."""

from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from dplast.errors import InputError
from dplast.mesh.bisection import Bisection, Edges
from dplast.output.snapshot import Snapshot

_HEXAHEDRON = [0, 1, 3, 2, 4, 5, 7, 6]  # its corners, by the binary digits of their positions
# A quadrilateral's triangles and a hexahedron's tetrahedra, by the number of dimensions and of corners.
_SIMPLICES = {
    (2, 4): [(0, 1, 2), (0, 2, 3)],
    (3, 8): [tuple(_HEXAHEDRON[corner] for corner in np.cumsum([0, *steps])) for steps in permutations((1, 2, 4))],
}


def cut_open(snapshot: Snapshot, level: float, values: np.ndarray, nodal: bool) -> tuple[Snapshot, np.ndarray]:
    """Its triangles or tetrahedra up to the ``level`` of damage, with these ``values`` of points or cells on them."""
    damage, (count, corners), dimension = snapshot["damage"], snapshot.cells.shape, snapshot.points.shape[1]
    pieces: Any = _SIMPLICES.get((dimension, corners), [tuple(range(corners))])
    shape, simplices = (
        ("line", "triangle", "tetra")[dimension - 1],
        snapshot.cells[:, pieces].reshape(-1, dimension + 1),
    )
    ends = Edges(shape, simplices, snapshot.points).ends
    ends = ends[(damage[ends] - level).prod(axis=1) < 0]
    start, end = damage[ends].T
    split = Bisection(snapshot.points, ends, (level - start) / (end - start))
    cells, parents = split.divided(shape, simplices)
    fields = {name: split.interpolated(field) for name, field in snapshot.nodal.items()}
    whole = fields["damage"][cells].mean(axis=1) <= level
    if not whole.any():
        raise InputError(f"All cells have a damage above {level:g}, so there is nothing to draw. Raise hide.")
    parents = np.repeat(np.arange(count), len(pieces))[parents[whole]]
    cellwise = {name: field[parents] for name, field in snapshot.cellwise.items()}
    cut = replace(snapshot, points=split.points, cells=cells[whole], nodal=fields, cellwise=cellwise)
    return cut, split.interpolated(values) if nodal else values[parents]
