"""Many points in a cell or a facet, to find what lies between those that a simulation reads."""

from functools import cache
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from dplast.fem import cells, parallel

_IN_ALL, _LEAST = 2**17, 16  # points in the whole mesh, and in each cell
_STRIDES = np.sqrt([2, 3, 5]) + 0.5  # of Kronecker's sequence
_SHARE = 1 / 8  # of the tolerance: by how much the mesh may misjudge the integral of a function
_CANCELLING = 10  # the cells' errors may add up to this many times that, if they differ in sign
_MARKED = 0.1  # of the largest error of a cell, from which cells are halved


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


def misjudged(
    comm: parallel.Comm, values: np.ndarray, weights: np.ndarray, volumes: np.ndarray, tolerance: float
) -> np.ndarray:
    """The cells whose centres are far from their means, against how far the function departs from its own mean."""
    volumes = volumes * np.isfinite(values).all(axis=1)  # it need have no value where it is not used
    values = np.where(volumes[:, None] > 0, values, 0)
    mean = parallel.dot(comm, volumes, values @ weights) / (parallel.total(comm, volumes) or 1)
    size = parallel.dot(comm, volumes, np.abs(values - mean) @ weights)
    size = max(size, 1e-9 * abs(mean) * parallel.total(comm, volumes))
    return largest_errors(comm, volumes * (values @ weights - values[:, 0]), size, tolerance)


def largest_errors(comm: parallel.Comm, errors: np.ndarray, size: float, tolerance: float) -> np.ndarray:
    """None are, if they add up to little enough of the size."""
    error = max(abs(parallel.total(comm, errors)), parallel.total(comm, np.abs(errors)) / _CANCELLING)
    return (np.abs(errors) >= _MARKED * parallel.magnitude(comm, errors)) & (error > _SHARE * tolerance * size)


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
