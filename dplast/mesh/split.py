"""Mixed cells, wedges and pyramids as conforming cells of one kind.

Quadrilaterals and hexahedra do not lock, so those are made wherever that can be done, by joining the centres of
cells, faces and edges. A pyramid has no such division, and its mesh becomes tetrahedra.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dplast.errors import InputError, place
from dplast.mesh.shapes import SHAPES, Blocks, Lookup, bulge_shares, edges_of, keys, merged, stacked
from dplast.mesh.topology import Topology, irregular

# Each of these shapes is a product of simplices: here are its corners, with one axis for each.
_GRIDS: dict[str, Any] = {
    "line": [0, 1],
    "triangle": [0, 1, 2],
    "tetra": [0, 1, 2, 3],
    "quad": [[0, 3], [1, 2]],
    "wedge": [[0, 3], [1, 4], [2, 5]],
    "hexahedron": [[[0, 4], [3, 7]], [[1, 5], [2, 6]]],
}
_BOXES = {1: ("line", [0, 1]), 2: ("quad", [0, 2, 3, 1]), 3: ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3])}


class Unsplit:
    """``points`` and ``bulges`` are those of the new mesh. The old nodes keep their numbers."""

    def __init__(self, points: np.ndarray, bulges: Lookup) -> None:
        self.points, self.bulges = points, bulges
        self.centres = Lookup(np.empty(0, np.uint64))  # the new vertex in an old edge, face or cell

    def children(self, blocks: Blocks) -> Blocks:
        """What becomes of cells, faces, edges or vertices."""
        return blocks

    def _bulges_of(self, shape: str, rows: np.ndarray) -> np.ndarray:
        return self.bulges.get(keys(rows[:, SHAPES[shape].edges]), 0)

    def _add_centres(self, found: list[tuple[np.ndarray, np.ndarray]]) -> None:
        new = Lookup(stacked((own for own, _ in found), np.uint64), np.concatenate([x for _, x in found]))
        self.centres = Lookup(new.keys, len(self.points) + np.arange(len(new)))
        self.points = np.concatenate([self.points, new.values])

    def _add_bulges(self, found: list[tuple[np.ndarray, np.ndarray]]) -> None:
        found = [(self.bulges.keys, self.bulges.values), *found]
        self.bulges = Lookup(stacked((own for own, _ in found), np.uint64), np.concatenate([x for _, x in found]))

    def _centre(self, shape: str, rows: np.ndarray, members: tuple[int, ...], bulges: np.ndarray) -> np.ndarray:
        shares = bulge_shares(shape, _weights(shape, members))
        return self.points[rows[:, members]].mean(axis=1) + np.einsum("e,cea->ca", shares, bulges)


def splitting(mesh: Topology, check_count: Callable[[int], None]) -> Unsplit:
    odd, points = irregular(mesh.cells), mesh.points[:, : mesh.dimension]
    if len(mesh.cells) == 1 and not odd and not {"wedge", "pyramid"} & set(mesh.cells):
        return Unsplit(points, mesh.bulges())
    # Where two triangles lie against a quadrilateral, their common edge must become its diagonal.
    outer = mesh.outer if mesh.dimension == 3 else {}
    edges = Lookup(keys(edges_of({"triangle": outer["triangle"]} if "triangle" in outer else {})))
    abutting = "quad" in outer and (edges.get(keys(outer["quad"][:, [(0, 2), (1, 3)]])) >= 0).any()
    if mesh.dimension == 2 and odd:
        raise InputError("A cell is degenerate: two opposite corners are one node. Repair or remesh it.")
    if odd or abutting or "pyramid" in mesh.cells:
        return IntoTetrahedra(mesh, edges, check_count)
    return IntoBoxes(mesh.cells, points, mesh.bulges(), _edges_to_halve(mesh.cells), check_count)


def _weights(shape: str, members: tuple[int, ...]) -> np.ndarray:
    return np.bincount(members, minlength=SHAPES[shape].corners) / len(members)


@cache
def _boxes(shape: str, cut: tuple[bool, ...]) -> list[list[tuple[int, ...]]]:
    """Each child's corners, as the corners of the parent that each is the centre of. ``cut`` goes by axis."""
    grid, pieces = np.array(_GRIDS[shape]), list[Any]()
    for size, halved in zip(grid.shape, cut, strict=True):
        choices = [product(*([own, other] for other in range(size) if other != own)) for own in range(size)]
        around = [[sorted({own, *choice}) for choice in choices[own]] for own in range(size)]
        pieces.append(around if halved else [[(0,), (1,)]])
    children = [
        [tuple(sorted(grid[np.ix_(*x)].ravel().tolist())) for x in product(*piece)] for piece in product(*pieces)
    ]
    return [[child[corner] for corner in _BOXES[SHAPES[shape].dimension][1]] for child in children]


def _parallel_edges(shape: str) -> list[np.ndarray]:
    """For each axis, the edges along it."""
    grid = np.array(_GRIDS[shape])
    lines = [np.moveaxis(grid, axis, -1).reshape(-1, size) for axis, size in enumerate(grid.shape)]
    return [np.array([pair for line in each for pair in combinations(line, 2)]) for each in lines]


def _edges_to_halve(cells: Blocks) -> Lookup:
    """Every edge of a triangle, and every edge opposite a halved one."""
    links, triangles = [], []
    for shape, rows in cells.items():
        for edges, size in zip(_parallel_edges(shape), np.shape(_GRIDS[shape]), strict=True):
            own = keys(rows[:, edges])
            links.append(np.stack(np.broadcast_arrays(own[:, :1], own[:, 1:]), axis=-1))
            triangles += [own[:, 0]] * (size > 2)
    known, pairs = np.unique(stacked(links, np.uint64), return_inverse=True)
    graph = coo_array((np.ones(len(pairs) // 2, dtype=bool), (pairs[::2], pairs[1::2])), (len(known),) * 2)
    sheet = connected_components(graph, directed=False)[1]
    return Lookup(known[np.isin(sheet, sheet[np.searchsorted(known, stacked(triangles, np.uint64))])])


class IntoBoxes(Unsplit):
    """The ``halved`` edges get a vertex, and the rest stay whole. The children of a cell follow each other."""

    def __init__(
        self, cells: Blocks, points: np.ndarray, curves: Lookup, halved: Lookup, check_count: Callable[[int], None]
    ) -> None:
        super().__init__(points, curves)
        self._halved = halved
        groups = list(self._by_pattern(cells))
        check_count(sum(len(rows) * len(children) for _, rows, children in groups))
        found, bends = [], []
        for shape, rows, children in groups:
            bulges = self._bulges_of(shape, rows)
            for members in sorted({members for child in children for members in child if len(members) > 1}):
                found.append((keys(rows[:, members]), self._centre(shape, rows, members, bulges)))
            curved = bulges.any(axis=(1, 2))
            bends.append((shape, rows[curved], children, bulges[curved]))
        self._add_centres(found)

        found = []
        for shape, rows, children, bulges in bends:
            edges = SHAPES[_BOXES[points.shape[1]][0]].edges
            for ends in sorted({tuple(sorted((child[a], child[b]))) for child in children for a, b in edges}):
                weights = np.array([_weights(shape, members) for members in ends])
                shares = bulge_shares(shape, weights.mean(axis=0)) - bulge_shares(shape, weights).mean(axis=0)
                found.append((keys(self._vertices(rows, ends)), np.einsum("e,cea->ca", shares, bulges)))
        self._add_bulges(found)

    def _by_pattern(self, blocks: Blocks) -> Iterator[tuple[str, np.ndarray, list[list[tuple[int, ...]]]]]:
        for shape, rows in blocks.items():
            cuts = np.column_stack([self._halved.get(keys(rows[:, edges[0]])) >= 0 for edges in _parallel_edges(shape)])
            for cut in product((False, True), repeat=cuts.shape[1]):
                if (chosen := (cuts == cut).all(axis=1)).any():
                    yield shape, rows[chosen], _boxes(shape, cut)

    def _vertices(self, rows: np.ndarray, corners: Any) -> np.ndarray:
        return np.column_stack([self.centres.get(keys(rows[:, x])) if x[1:] else rows[:, x[0]] for x in corners])

    def children(self, blocks: Blocks) -> Blocks:
        found = [(shape, rows) for shape, rows in blocks.items() if shape == "vertex"]
        for shape, rows, children in self._by_pattern({k: rows for k, rows in blocks.items() if k != "vertex"}):
            corners = sorted({members for child in children for members in child})
            new = self._vertices(rows, corners)[:, [[corners.index(x) for x in child] for child in children]]
            found.append((_BOXES[SHAPES[shape].dimension][0], new.reshape(-1, len(children[0]))))
        return merged(found)


class IntoTetrahedra(Unsplit):
    """A quadrilateral is cut through its lowest node, so neighbours agree. A cell is the cone from its lowest node
    over its faces or, where that would give a flat or inverted piece, from a new node at its centre.
    """

    def __init__(self, mesh: Topology, edges: Lookup, check_count: Callable[[int], None]) -> None:
        super().__init__(mesh.points, mesh.bulges())
        self._edges = edges
        check_count(sum(len(rows) * (SHAPES[shape].corners - 3) for shape, rows in mesh.cells.items()))
        centres, bends, count = [], [], len(mesh.cells.get("tetra", ()))
        for shape, rows in ((shape, rows) for shape, rows in mesh.cells.items() if shape != "tetra"):
            bulges, whole = self._bulges_of(shape, rows), tuple(range(rows.shape[1]))
            centre = self._centre(shape, rows, whole, bulges)
            pieces, used = self._cone(shape, rows, rows.min(axis=1))
            poor = self._least_share(self.points[rows.min(axis=1)], pieces, used) < 0.02
            # A face through the lowest node must be cut through it.
            own = [(rows[:, face] == rows.min(axis=1, keepdims=True)).any(axis=1) for face in _faces_by_triangle(shape)]
            poor |= (used & np.column_stack(own)).any(axis=1)
            again = self._cone(shape, rows[poor], np.full(poor.sum(), -1))
            for point in centre[poor][self._least_share(centre[poor], *again) <= 0][:1]:
                raise InputError(
                    f"The cell at {place(point)} is degenerate: it is flat or folded. Repair or remesh it."
                )
            centres.append((keys(rows[poor]), centre[poor]))
            count += int(used[~poor].sum() + again[1].sum())
            for members in [*(face for face in SHAPES[shape].faces if len(face) == 4), whole]:
                curved = bulges[:, bulge_shares(shape, _weights(shape, members)) > 0].any(axis=(1, 2))
                middle = self._centre(shape, rows[curved], members, bulges[curved])
                for ends in combinations(members, 2):
                    smaller = SHAPES[shape].edges if members != whole else SHAPES[shape].faces
                    if not any(set(ends) <= set(other) for other in smaller):
                        pair = rows[curved][:, ends]
                        bends.append((len(members), keys(pair), middle - self.points[pair].mean(axis=1)))
        check_count(count)
        self._add_centres(centres)
        # In a collapsed cell, a diagonal may also be a straight edge.
        straight = np.setdiff1d(keys(edges_of(mesh.cells)) if bends else [], self.bulges.keys).astype(np.uint64)
        self._add_bulges(
            [(straight, np.zeros((len(straight), 3))), *(x[1:] for x in sorted(bends, key=lambda x: x[0]))]
        )

    def _triangles(self, faces: np.ndarray) -> np.ndarray:
        """(face, triangle, corner)."""
        if faces.shape[1] == 3:
            return faces[:, None]
        first, second = (self._edges.get(keys(faces[:, ends])) >= 0 for ends in ((0, 2), (1, 3)))
        other = ~first & (second | (faces.argmin(axis=1) % 2 == 1))
        return np.where(other[:, None], np.roll(faces, -1, axis=1), faces)[:, [(0, 1, 2), (0, 2, 3)]]

    def _cone(self, shape: str, rows: np.ndarray, apex: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(cell, piece, corner), and whether each piece has four different nodes."""
        triangles = np.concatenate([self._triangles(rows[:, face]) for face in SHAPES[shape].faces], axis=1)
        pieces = np.concatenate([np.broadcast_to(apex[:, None, None], (*triangles.shape[:2], 1)), triangles], axis=2)
        return pieces, np.all([pieces[..., a] != pieces[..., b] for a, b in combinations(range(4), 2)], axis=0)

    def _least_share(self, apex: np.ndarray, pieces: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Of its cell's volume, that of the smallest piece."""
        volumes = np.array([np.linalg.det(self.points[x] - apex[:, None]) for x in pieces[..., 1:].swapaxes(0, 1)]).T
        total = (volumes * used).sum(axis=1, keepdims=True)
        return np.where(used, volumes / np.where(total == 0, np.inf, total), np.inf).min(axis=1)

    def children(self, blocks: Blocks) -> Blocks:
        found = []
        for shape, rows in blocks.items():
            if shape == "quad":
                found.append(("triangle", self._triangles(rows).reshape(-1, 3)))
            elif shape in ("pyramid", "wedge", "hexahedron"):
                centre = self.centres.get(keys(rows))
                pieces, used = self._cone(shape, rows, np.where(centre >= 0, centre, rows.min(axis=1)))
                found.append(("tetra", pieces[used]))
            else:
                found.append((shape, rows))
        return merged(found)


def _faces_by_triangle(shape: str) -> list[tuple[int, ...]]:
    return [face for face in SHAPES[shape].faces for _ in face[2:]]
