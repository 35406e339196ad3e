"""The kinds of cell, and keys that tell their edges and faces apart."""

from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Blocks: TypeAlias = dict[str, np.ndarray]  # for each key of SHAPES, rows of corner nodes
_Lists: TypeAlias = tuple[tuple[int, ...], ...]


class Shape(NamedTuple):
    """A cell type in VTK's node order: the corners, then one node on each edge, then any in the faces and inside."""

    dimension: int
    corners: int
    edges: _Lists = ()
    faces: _Lists = ()  # in the order of Abaqus's S1, S2, ..., and all turning one way
    second_order: tuple[int, ...] = ()  # the numbers of nodes


def _lists(text: str) -> _Lists:
    return tuple(tuple(map(int, word)) for word in text.split())


SHAPES = {
    "vertex": Shape(0, 1),
    "line": Shape(1, 2, _lists("01"), _lists("0 1"), (3,)),
    "triangle": Shape(2, 3, _lists("01 12 20"), _lists("01 12 20"), (6, 7)),
    "quad": Shape(2, 4, _lists("01 12 23 30"), _lists("01 12 23 30"), (8, 9)),
    "tetra": Shape(3, 4, _lists("01 12 20 03 13 23"), _lists("012 031 132 230"), (10,)),
    "pyramid": Shape(3, 5, _lists("01 12 23 30 04 14 24 34"), _lists("0123 041 142 243 340"), (13, 14)),
    "wedge": Shape(3, 6, _lists("01 12 20 34 45 53 03 14 25"), _lists("012 354 0341 1452 2530"), (15, 18)),
    "hexahedron": Shape(
        3, 8, _lists("01 12 23 30 45 56 67 74 04 15 26 37"), _lists("0123 4765 0451 1562 2673 3740"), (20, 27)
    ),
}
FACES = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}  # by their corners
PLURALS = {"triangle": "triangles", "quad": "quadrilaterals", "tetra": "tetrahedra", "hexahedron": "hexahedra"}


def shape_of(dimension: int, nodes: int) -> str | None:
    fits = (name for name, x in SHAPES.items() if x.dimension == dimension and nodes in (x.corners, *x.second_order))
    return next(fits, None)


def keys(rows: np.ndarray) -> np.ndarray:
    """A number for the set of nodes along the last axis: a sum of SplitMix64 hashes.

    The odds that two sets share one are 1e-8 in a mesh of 100,000 cells, and 1e-5 in one of 5,000,000.
    """
    columns = np.moveaxis(np.asarray(rows), -1, 0)
    total = np.zeros(columns.shape[1:], dtype=np.uint64)
    columns = np.ascontiguousarray(columns)
    for count, column in enumerate(columns):
        x = (column.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            x ^= x >> np.uint64(shift)
            x *= np.uint64(factor)
        total += x * (columns[:count] != column).all(axis=0)
    return total


class Lookup:
    """Values by key, for whole arrays of keys. Of a key that is given twice, the first value holds."""

    def __init__(self, known: np.ndarray, values: np.ndarray | None = None) -> None:
        self.keys, first = np.unique(known, return_index=True)
        self.values = first if values is None else values[first]

    def __len__(self) -> int:
        return len(self.keys)

    def get(self, wanted: np.ndarray, missing: Any = -1) -> np.ndarray:
        if not len(self):
            return np.full(wanted.shape + self.values.shape[1:], missing, dtype=self.values.dtype)
        order = np.argsort(wanted, axis=None)  # a search in order stays in the processor's cache
        at = np.empty(wanted.shape, dtype=int)
        at.flat[order] = np.minimum(np.searchsorted(self.keys, wanted.ravel()[order]), len(self) - 1)
        found = self.values[at]
        found[self.keys[at] != wanted] = missing
        return found


def stacked(arrays: Any, dtype: Any = int) -> np.ndarray:
    """Any number of arrays, flattened and joined."""
    return np.concatenate([np.empty(0, dtype), *(np.ravel(array) for array in arrays)])


def merged(pairs: Any) -> Blocks:
    """Pairs of a shape and some rows, with one entry for each shape that has any."""
    found: dict[str, list[np.ndarray]] = {}
    for shape, rows in pairs:
        if len(rows):
            found.setdefault(shape, []).append(rows)
    return {shape: np.concatenate(arrays) for shape, arrays in found.items()}


def all_keys(blocks: Blocks) -> np.ndarray:
    return stacked(map(keys, blocks.values()), np.uint64)


def distinct(blocks: Blocks) -> Blocks:
    """Each entity once, in its first place."""
    return {shape: rows[np.sort(np.unique(keys(rows), return_index=True)[1])] for shape, rows in blocks.items()}


def faces_of(blocks: Blocks) -> Blocks:
    """The sides of each cell, face after face."""
    return merged((FACES[len(face)], rows[:, face]) for shape, rows in blocks.items() for face in SHAPES[shape].faces)


def edges_of(blocks: Blocks) -> np.ndarray:
    pairs = (rows[:, SHAPES[shape].edges] for shape, rows in blocks.items() if shape != "vertex")
    return stacked(pairs).reshape(-1, 2)


def outer_faces(shape: str, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of cells with one kind of face, the faces that belong to one cell only, and that cell."""
    [faces] = faces_of({shape: cells}).values()
    _, first, count = np.unique(keys(faces), return_index=True, return_counts=True)
    return faces[first[count == 1]], first[count == 1] % len(cells)


def bulge_shares(shape: str, weights: np.ndarray) -> np.ndarray:
    """How far each edge's bulge moves a point whose linear basis is ``weights``: the serendipity functions."""
    a, b = np.array(SHAPES[shape].edges).T
    scale = weights @ _simplices(shape).T
    return 4 * weights[..., a] * weights[..., b] / np.where(scale > 0, scale, 1)


@cache
def _simplices(shape: str) -> np.ndarray:
    """For each edge, its ends and the corners that are joined to both."""
    a, b = np.array(SHAPES[shape].edges).T
    joined = np.eye(SHAPES[shape].corners)
    joined[a, b] = joined[b, a] = 1
    return joined[a] * joined[b]
