"""Many points in a cell or a facet, to find what lies between those that a simulation reads."""

from functools import cache
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from dplast.fem import cells, parallel

_IN_ALL, _LEAST = 2**17, 16  # points in the whole mesh, and in each cell
_STRIDES = np.sqrt([2, 3, 5]) + 0.5  # of Kronecker's sequence


class Rule(NamedTuple):
    """``points`` are in the reference cell, and the first is its centre, which has no weight."""

    points: np.ndarray
    weights: np.ndarray  # they add up to 1


def rule(dimension: int, simplex: bool, count: int) -> Rule:
    """For a mesh with this ``count`` of cells. The points crowd at the sides, where thin skins lie."""
    return _rule(dimension, simplex, max(_IN_ALL // 2 ** int(np.ceil(np.log2(max(count, 1)))), _LEAST))


@cache
def _rule(dimension: int, simplex: bool, count: int) -> Rule:
    even = np.outer(np.arange(count) + 0.5, [1 / count, *_STRIDES[: dimension - 1]]) % 1
    points, weights = np.sin(np.pi * even / 2) ** 2, np.sin(np.pi * even).prod(axis=1)
    if simplex:  # Duffy's map of the cube
        for axis in range(1, dimension):
            left = 1 - points[:, :axis].sum(axis=1)
            points[:, axis] *= left
            weights *= left
    centre = np.full(dimension, 1 / (dimension + 1) if simplex else 0.5)
    # The least change of the weights that makes the rule exact for linear functions.
    linear = np.column_stack([np.ones(count), points - centre])
    weights *= linear @ np.linalg.solve(linear.T @ (weights[:, None] * linear), np.eye(dimension + 1)[0])
    return Rule(np.vstack([centre, points]), np.append(0, weights))


class Facets:
    """Those ``among`` some DMPlex points, with the ``places`` and the ``weights`` of a rule on each."""

    def __init__(self, mesh: Any, among: np.ndarray) -> None:
        self._mesh, dimension = mesh, mesh.geometric_dimension - 1
        self.numbers, self._vertices, self.corners = cells.facets(mesh, among)
        count = int(parallel.total(mesh.comm, len(self.numbers)))
        points, self.weights = rule(dimension, self.corners.shape[1] < 4, count)
        sides = self.corners[:, [1, -1][:dimension]] - self.corners[:, :1]
        self.places = self.corners[:, :1] + points @ sides
        self.areas = np.sqrt(np.linalg.det(sides @ sides.swapaxes(1, 2)))

    def cells_of(self, chosen: np.ndarray) -> np.ndarray:
        """Whether each of this rank's own cells has one of these."""
        linear = fd.FunctionSpace(self._mesh, "CG", 1)
        in_cells = cells.global_nodes(linear)[cells.cell_nodes(linear)]
        vertices = parallel.joined(self._mesh.comm, self._vertices[chosen])
        return np.isin(in_cells, vertices).sum(axis=1) >= self.corners.shape[1]
