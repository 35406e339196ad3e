"""Divides lines, triangles and tetrahedra at chosen edges.

Each is cut at the longest of its chosen edges, and each piece again, until none is left. A face is cut in the same
order as the cells on its two sides, so the mesh stays conforming.
"""

from itertools import combinations

import numpy as np

from dplast.mesh.shapes import SHAPES, Blocks, Lookup, keys, merged

# Of a triangle's corners and the middles of its edges 01, 12 and 20.
_QUARTERS = [(0, 3, 5), (3, 1, 4), (5, 4, 2), (3, 4, 5)]


class Edges:
    """Of a mesh, from the longest to the shortest. ``ends`` has their vertices, and ``of_cells`` each cell's."""

    def __init__(self, shape: str, cells: np.ndarray, points: np.ndarray) -> None:
        self._shape, pairs = shape, cells[:, SHAPES[shape].edges]
        _, first, inverse = np.unique(keys(pairs), return_index=True, return_inverse=True)
        ends = pairs.reshape(-1, 2)[first]
        lengths = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
        # Equal lengths are ordered by position, so that the result does not depend on the numbering.
        order = np.lexsort([*points[ends].sum(axis=1).T, -np.log(lengths).round(9)])
        self.ends, self.lengths = ends[order], lengths[order]
        self.of_cells = np.argsort(order)[inverse.reshape(len(cells), -1)]

    def with_longest(self, chosen: np.ndarray) -> np.ndarray:
        """These, and the longest edge of each triangle that has one of them. That keeps the angles from shrinking."""
        shape, chosen = SHAPES[self._shape], chosen.copy()
        columns = [
            [number for number, edge in enumerate(shape.edges) if set(edge) <= set(triangle)]
            for triangle in combinations(range(shape.corners), 3)
        ]
        triangles = self.of_cells[:, np.array(columns, dtype=int)].reshape(-1, 3)
        longest = triangles.min(axis=1)
        while len(more := longest[chosen[triangles].any(axis=1) & ~chosen[longest]]):
            chosen[more] = True
        return chosen


class Bisection:
    """Each of the edges ``ends`` gets a vertex, at a share of its length. The old vertices keep their numbers."""

    def __init__(self, points: np.ndarray, ends: np.ndarray, shares: np.ndarray | float = 0.5) -> None:
        self._count, self._ends, self._shares = len(points), ends, np.broadcast_to(shares, len(ends))
        self._dimension = points.shape[1]
        self.centres = Lookup(keys(ends), self._count + np.arange(len(ends)))
        self.points = self.interpolated(points)

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        """From the old vertices to all."""
        start, end = values[self._ends[:, 0]], values[self._ends[:, 1]]
        return np.concatenate([values, start + ((end - start).T * self._shares).T])

    def divided(self, shape: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pieces, and the row that each comes from."""
        edges, parents, done = np.array(SHAPES[shape].edges), np.arange(len(rows)), []
        if shape == "triangle" and self._dimension == 2:  # four like itself are better than four from bisections
            middles = self.centres.get(keys(rows[:, edges]))
            all_three = (middles >= 0).all(axis=1)
            quarters = np.hstack([rows, middles])[all_three][:, _QUARTERS]
            done.append((quarters.reshape(-1, 3), np.repeat(parents[all_three], 4)))
            rows, parents = rows[~all_three], parents[~all_three]
        while len(edges) and len(rows):
            middles = self.centres.get(keys(rows[:, edges]), missing=len(self.points))
            whole = middles.min(axis=1) == len(self.points)
            done.append((rows[whole], parents[whole]))
            middles, halves = middles[~whole], np.array([rows[~whole]] * 2)
            for half, corner in zip(halves, edges[middles.argmin(axis=1)].T, strict=True):
                half[np.arange(len(half)), corner] = middles.min(axis=1)
            rows, parents = np.concatenate(halves), np.tile(parents[~whole], 2)
        pieces, origins = zip(*done, (rows, parents), strict=True)
        return np.concatenate(pieces), np.concatenate(origins)

    def children(self, blocks: Blocks) -> Blocks:
        return merged((shape, self.divided(shape, rows)[0]) for shape, rows in blocks.items())

    def bend(self, bulges: Lookup, edges: np.ndarray) -> Lookup:
        """Move the new vertices, which are middles, onto the old cells' curves. Give the bulges of these new edges."""
        self.points[self._count :] += bulges.get(keys(self._ends), 0)
        between = np.concatenate([np.repeat(np.arange(self._count)[:, None], 2, axis=1), self._ends])
        (a, b), (c, d) = between[edges[:, 0]].T, between[edges[:, 1]].T

        def bulge(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return bulges.get(keys(np.column_stack([first, second])), 0)

        found = (bulge(a, c) + bulge(a, d) + bulge(b, c) + bulge(b, d) - bulge(a, b) - bulge(c, d)) / 4
        curved = found.any(axis=1)
        return Lookup(keys(edges[curved]), found[curved])
