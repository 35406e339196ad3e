"""Which cells resolve a field poorly.

The stress, and the gradient of a linear field, jump between cells. Their means at the nodes are more accurate, so the
difference estimates the error, as Zienkiewicz and Zhu proposed.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from dplast.fem import Body, cells, parallel
from dplast.fem.graph import Groups
from dplast.fem.sites import Sites, zones
from dplast.output.values import at_cell_points

_BULK = 0.5  # the cells with the largest errors are refined, until they have this share of the squared error
_WORST = 0.1  # and so is this share of the cells, by their errors over the field's size in them
_FLAT = 1e-3  # a field that varies by less than this share of its size over the body has no gradient to resolve


class Corners:
    """Fields as (cell, corner, component), for this rank's own cells. A field may jump between the ``regions``."""

    def __init__(self, body: Body, regions: Sequence[np.ndarray]) -> None:
        self.comm, self._extent = body.comm, body.extent
        labels = [*regions, *([] if body.sites.zones is None else [body.sites.zones])]
        sites = Sites(body.mesh, zones(body.comm, labels))
        numbers, count = sites.side_numbers()
        self._space, self._shape, self._nodes = sites.space, numbers.shape, Groups(numbers.ravel(), count, body.comm)
        self._sharing = self._nodes.total(np.ones(numbers.size))
        self.volumes = body.point_volumes.sum(axis=1)
        reference = cells.reference_nodes(sites.space)
        self.positions = cells.positions(body.mesh, reference)[: len(numbers)]
        slopes = cells.tabulate_gradient(sites.space, reference.mean(axis=0, keepdims=True))[0]
        self._gradients = slopes @ np.linalg.inv(np.einsum("cna,nd->cad", self.positions, slopes))

    def values(self, function: fd.Function) -> np.ndarray:
        found = at_cell_points(function, self._space)
        if found.ndim == 4:  # a symmetric tensor, whose entries off the diagonal count twice
            rows, columns = np.triu_indices(3)
            return found[..., rows, columns] * np.where(rows == columns, 1, 2**0.5)
        return found[..., None]

    def differentiated(self, function: fd.Function) -> tuple[np.ndarray, float]:
        """A nodal field's gradient, or a field of the quadrature points itself. Also a size that is negligible."""
        values = self.values(function)
        if cells.is_quadrature(function.function_space()):
            return values, 0.0
        gradients = np.einsum("cn,cna->ca", values[..., 0], self._gradients)
        least = _FLAT * parallel.magnitude(self.comm, values) / self._extent
        return np.repeat(gradients[:, None], values.shape[1], axis=1), least

    def squared_jumps(self, values: np.ndarray) -> np.ndarray:
        """From the means at the nodes, as a mean over each cell's corners."""
        total = np.zeros(self._shape)
        for component in np.moveaxis(values, 2, 0):
            means = self._nodes.spread(self._nodes.total(component.ravel()) / self._sharing)
            total += (means.reshape(self._shape) - component) ** 2
        return total.mean(axis=1)


class Indicator:
    """Of one field, with each cell's greatest values in a run."""

    def __init__(self, corners: Corners, function: fd.Function) -> None:
        self._corners, self._function, self._comm = corners, function, corners.comm
        self.sizes, self._errors, self._least = *np.zeros((2, len(corners.volumes))), 0.0

    def update(self, weight: float) -> float:
        """``weight`` is for the squares of the field as it is now. Returns its relative error over the whole body."""
        values, least = self._corners.differentiated(self._function)
        self._least = max(self._least, least)
        squares, jumps = (values**2).sum(axis=2).max(axis=1), self._corners.squared_jumps(values)
        self.sizes = np.maximum(self.sizes, np.sqrt(weight * squares))
        self._errors = np.maximum(self._errors, np.sqrt(weight * jumps))
        volumes = self._corners.volumes
        size = parallel.dot(self._comm, volumes, np.maximum(squares, self._least**2))
        return (parallel.dot(self._comm, volumes, jumps) / (size or 1)) ** 0.5

    def interpolation_errors(self, edges: np.ndarray, from_least: bool) -> np.ndarray:
        """Of a nodal field as it is now, over its value in each cell. That may count ``from_least`` value of all."""
        values = self._corners.values(self._function)
        low, high = parallel.extremes(self._comm, values)
        sizes = np.abs(values - low * from_least).max(axis=(1, 2))
        least = _FLAT * max(high - low, _FLAT * abs(high))
        gradients, _ = self._corners.differentiated(self._function)
        return np.sqrt(self._corners.squared_jumps(gradients)) * edges / 4 / (np.maximum(sizes, least) if least else 1)

    @property
    def relative_errors(self) -> np.ndarray:
        """Over the field's size in the cell, or over its mean size if that is larger."""
        volumes = self._corners.volumes
        mean = (parallel.dot(self._comm, volumes, self.sizes**2) / parallel.total(self._comm, volumes)) ** 0.5
        return self._errors / np.maximum(self.sizes, max(mean, self._least) or 1)

    @property
    def shares(self) -> np.ndarray:
        """Each cell's, of the squared error over the body."""
        squares = self._corners.volumes * self._errors**2
        return squares / (parallel.total(self._comm, squares) or 1)

    def marked(self, tolerance: float) -> np.ndarray:
        """The cells to refine, among those whose relative error could matter at this tolerance."""
        relative, shares = self.relative_errors, self.shares
        ranked = np.sort(parallel.joined(self._comm, shares))[::-1]
        in_bulk = shares >= (1 - 1e-6) * ranked[np.searchsorted(np.cumsum(ranked), _BULK * ranked.sum())]
        worst = relative >= (1 - 1e-6) * np.quantile(parallel.joined(self._comm, relative), 1 - _WORST)
        return (in_bulk | worst) & (relative > tolerance / 4)
