"""The cells of a file, of whatever kinds, and how they join."""

from functools import cache, cached_property
from itertools import permutations

import numpy as np
from scipy.sparse import csr_array

from dplast.errors import InputError, place
from dplast.mesh.raw import RawMesh
from dplast.mesh.shapes import SHAPES, Blocks, Lookup, all_keys, distinct, edges_of, faces_of, keys, merged, stacked


class Topology:
    """``cells`` has each cell once, in its true shape. ``middles`` gives an edge's mid-side node, if it has one."""

    def __init__(self, raw: RawMesh) -> None:
        self.dimension = raw.dimension
        if self.dimension < 2:
            raise InputError(
                "The mesh has no 2D or 3D cells. In Gmsh, put the surface or volume in a physical group too."
            )
        blocks = [(shape, rows) for shape, rows in raw.blocks if len(rows) and SHAPES[shape].dimension == raw.dimension]
        for shape, rows in blocks:
            if rows.shape[1] not in (SHAPES[shape].corners, *SHAPES[shape].second_order):
                raise InputError(
                    f"Cells of type {shape} ({rows.shape[1]} nodes) are not supported. Mesh to first or second order."
                )
            if rows.min() < 0 or rows.max() >= len(raw.points):
                raise InputError(
                    "A cell uses a node that the mesh does not define. It may be truncated; save it again."
                )
        self.points = np.asarray(raw.points, dtype=float)
        corners = merged((shape, rows[:, : SHAPES[shape].corners]) for shape, rows in blocks)
        self.collapsed = sum(int(_repeats(rows).sum()) for rows in corners.values())
        cells = uncollapsed(corners)
        for rows in (rows for shape, rows in cells.items() if SHAPES[shape].dimension < self.dimension):
            raise InputError(
                f"The cell at {self.where(rows)} is degenerate: it is collapsed flat. Repair or remesh it."
            )
        self.cells = distinct(cells)  # Gmsh 2.2 writes a cell once for each group; user elements come with a copy

        second = [(shape, rows) for shape, rows in blocks if rows.shape[1] > SHAPES[shape].corners]
        ends = stacked(rows[:, SHAPES[shape].edges] for shape, rows in second).reshape(-1, 2)
        middle = stacked(rows[:, SHAPES[shape].corners :][:, : len(SHAPES[shape].edges)] for shape, rows in second)
        real = (ends[:, 0] != ends[:, 1]) & (middle[:, None] != ends).all(axis=1)  # an end stands for no node
        ends, middle = ends[real], middle[real]
        edges = Lookup(edge_keys := keys(ends))
        self.middles = Lookup(edges.keys, middle[edges.values])
        self._ends = ends[edges.values]
        self.is_corner = np.zeros(len(self.points) + 1, dtype=bool)  # an undefined node, -1, lands on the extra one
        self.is_corner[stacked(self.cells.values())] = True
        self.edge_at = np.zeros(len(self.is_corner), dtype=np.uint64)  # for a mid-side node, the key of its edge
        self.edge_at[middle] = edge_keys
        self.used = self.is_corner | (self.edge_at > 0)
        self.pinched = ends[self.middles.get(edge_keys) != middle]  # edges with two mid-side nodes
        for node in middle[self.is_corner[middle]][:1]:
            raise InputError(
                f"The node at {place(self.points[node])} is a corner of one cell and in the middle of another's side. "
                "Hanging nodes are not supported; remesh so that cells meet corner to corner."
            )

    def where(self, rows: np.ndarray) -> str:
        return place(self.points[rows[0], : self.dimension].mean(axis=0))

    def bulges(self) -> Lookup:
        """For each curved edge, how far its middle is from its chord's."""
        bulge = self.points[self.middles.values] - self.points[self._ends].mean(axis=1)
        curved = np.abs(bulge).max(axis=1) > 1e-12 * np.abs(self.points[self._ends]).max(initial=0)
        return Lookup(self.middles.keys[curved], bulge[curved, : self.dimension])

    @cached_property
    def _sides(self) -> tuple[Lookup, Blocks]:
        faces = {
            shape: rows
            for shape, rows in uncollapsed(faces_of(self.cells)).items()
            if SHAPES[shape].dimension == self.dimension - 1
        }
        known, inverse, counts = np.unique(all_keys(faces), return_inverse=True, return_counts=True)
        sharing = np.split(counts[inverse], np.cumsum([len(rows) for rows in faces.values()]))
        for rows, count in zip(faces.values(), sharing, strict=False):
            if (count > 2).any():
                raise InputError(
                    f"More than two cells share the side at {self.where(rows[count > 2])}, so cells overlap. "
                    "Remove one of the meshes that cover this place."
                )
        outer = merged((shape, rows[n == 1]) for (shape, rows), n in zip(faces.items(), sharing, strict=False))
        return Lookup(known, counts), outer

    def sharing(self, rows: np.ndarray) -> np.ndarray:
        """How many cells have each of these as a side."""
        return self._sides[0].get(keys(rows), 0)

    @property
    def outer(self) -> Blocks:
        return self._sides[1]

    def nodes_of(self, entities: Blocks) -> np.ndarray:
        """Their corner and mid-side nodes that are in the body."""
        middles = self.middles.get(keys(edges_of(entities if len(self.middles) else {})))
        nodes = np.unique(stacked([*entities.values(), middles]))
        return nodes[self.used[nodes]]

    def span(self, nodes: np.ndarray) -> tuple[Blocks, Blocks, np.ndarray]:
        """What a node set stands for: outer faces; any cells, faces, edges and vertices beyond those; its other nodes.

        An entity is spanned if the set has all of its nodes. A set that is all on outer faces is those faces alone,
        and not the edges that cut through the body between them, unless it is made of whole cells.
        """
        nodes = np.unique(nodes[self.used[nodes]])
        self._held[nodes] = True
        faces = self._complete(self._touching(self._around[0], self.outer, nodes))
        near = self._touching(self._around[1], self.cells, nodes)
        cells = self._complete(near)
        loose = np.setdiff1d(nodes, self.nodes_of(faces), assume_unique=True)
        beyond: Blocks = {}
        if len(loose) or (cells and len(self.nodes_of(cells)) == len(nodes)):
            partly = self._complete(near, wanted=False)
            sides = uncollapsed(faces_of(partly)) if self.dimension == 3 else {}
            sides = distinct(self._complete(merged([*sides.items(), ("line", edges_of(partly))])))
            beyond = merged([*cells.items(), *sides.items(), ("vertex", nodes[self.is_corner[nodes], None])])
        self._held[nodes] = False
        return faces, beyond, loose

    def has_corners_of_a_face(self, nodes: np.ndarray) -> bool:
        near = self._touching(self._around[0], self.outer, nodes)
        return any(np.isin(rows, nodes).all(axis=1).any() for rows in near.values())

    @cached_property
    def _held(self) -> np.ndarray:
        """Kept between sets, so that each costs only as much as its own size. The last stands for no node."""
        return np.append(np.zeros(len(self.points), dtype=bool), True)

    @cached_property
    def _around(self) -> list[dict[str, csr_array]]:
        """For each node, its outer faces, and its cells."""

        def incidence(rows: np.ndarray) -> csr_array:
            owners = np.repeat(np.arange(len(rows)), rows.shape[1])
            return csr_array((np.ones(rows.size, dtype=bool), (rows.ravel(), owners)), (len(self.points), len(rows)))

        return [{shape: incidence(rows) for shape, rows in blocks.items()} for blocks in (self.outer, self.cells)]

    @staticmethod
    def _touching(around: dict[str, csr_array], blocks: Blocks, nodes: np.ndarray) -> Blocks:
        return {shape: rows[np.unique(around[shape][nodes].indices)] for shape, rows in blocks.items()}

    def _complete(self, blocks: Blocks, wanted: bool = True) -> Blocks:
        found = []
        for shape, rows in blocks.items():
            whole = np.asarray(self._held[rows].all(axis=1))
            if len(self.middles) and shape != "vertex" and whole.any():
                whole[whole] = self._held[self.middles.get(keys(rows[whole][:, SHAPES[shape].edges]))].all(axis=1)
            found.append((shape, rows[whole == wanted]))
        return merged(found)


def _repeats(rows: np.ndarray) -> np.ndarray:
    found = np.zeros(len(rows), dtype=bool)
    for count in range(1, rows.shape[1]):
        found |= (rows[:, :count] == rows[:, [count]]).any(axis=1)
    return found


def irregular(blocks: Blocks) -> bool:
    """Whether any entity uses a node twice."""
    return any(_repeats(rows).any() for rows in blocks.values())


def uncollapsed(blocks: Blocks) -> Blocks:
    """With each entity that uses a node twice as the simpler shape that it really is, if there is one."""
    found = []
    for shape, rows in blocks.items():
        found.append((shape, rows[~(repeats := _repeats(rows))]))
        if len(rows := rows[repeats]):
            patterns, which = np.unique((rows[:, :, None] == rows[:, None]).argmax(axis=2), axis=0, return_inverse=True)
            for number, pattern in enumerate(patterns.tolist()):
                simpler, columns = _simpler(shape, tuple(pattern))
                found.append((simpler, rows[which.ravel() == number][:, columns]))
    return merged(found)


@cache
def _simpler(shape: str, pattern: tuple[int, ...]) -> tuple[str, tuple[int, ...]]:
    """The shape with the same edges, and its corners. ``pattern`` gives each corner's first appearance."""
    edges = {frozenset((pattern[a], pattern[b])) for a, b in SHAPES[shape].edges if pattern[a] != pattern[b]}
    for name, other in SHAPES.items():
        if other.corners == len(set(pattern)) and len(other.edges) == len(edges):
            for columns in permutations(sorted(set(pattern))):
                if all(frozenset((columns[a], columns[b])) in edges for a, b in other.edges):
                    return name, columns
    return shape, tuple(range(len(pattern)))
