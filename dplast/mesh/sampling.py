"""Fields at arbitrary points.

Firedrake's point evaluation picks one cell, and which one depends on the partition. Quadrature
fields jump between cells, so here a point on a side or a vertex takes the mean of all its cells.
On an interface where the concentration may jump, it takes those of the first zone alone.
"""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from dplast.errors import InputError, place
from dplast.fem import cells, parallel
from dplast.mesh.domain import Domain
from dplast.mesh.parts import Region

# A point on a curved edge lies just outside a straight-sided mesh. This is the allowance, in cell sizes.
_OUTSIDE = 0.1


class Sampler:
    """``names`` is for probes, which are told when they lie between ``zones``. Only the ``region``'s cells count."""

    def __init__(
        self,
        domain: Domain,
        points: Any,
        names: Sequence[str] | None = None,
        zones: np.ndarray | None = None,
        region: Any = None,
    ) -> None:
        self.domain = domain
        try:
            self.points = np.array([np.atleast_1d(point) for point in points], dtype=float)
        except (TypeError, ValueError):
            self.points = np.empty(0)
        if self.points.shape[1:] != (domain.dimension,) or not np.isfinite(self.points).all():
            raise InputError(f"Each point needs {domain.dimension} finite coordinates, but the points are {points!r}.")

        point, cell, reference, distance = self._candidates()
        if region is not None:
            distance = np.where(np.isin(cell, Region(domain, region).cells()), distance, np.inf)
        nearest = self._least(point, distance)
        for index in np.flatnonzero(nearest > _OUTSIDE)[:1]:
            what = f"The probe {names[index]!r} at" if names else "The point"
            where = "the mesh" if region is None else f"the region {region!r}"
            raise InputError(f"{what} {place(self.points[index])} is outside {where}. Check its position and units.")
        keep = distance <= nearest[point] + 1e-8
        if zones is not None:
            first, last = (sign * self._least(point[keep], sign * zones[cell[keep]]) for sign in (1, -1))
            keep &= zones[cell] == first[point]
            for index in np.flatnonzero(first != last)[: names is not None]:
                parallel.warn(
                    domain.comm,
                    f"The probe {f'{names[index]!r} ' if names else ''}at {place(self.points[index])} is on an "
                    "interface, and shows the side of the region that is listed first. To choose, move it a little, "
                    "or call probe(point, region=).",
                )
        self._point, self._cell, self._reference = point[keep], cell[keep], reference[keep]
        self._count = domain.comm.allreduce(np.bincount(self._point, minlength=len(self.points)))
        self._weights: dict[Any, np.ndarray] = {}

    def _least(self, point: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each point, over all its cells on all ranks."""
        least = np.full(len(self.points), np.inf)
        np.minimum.at(least, point, values)
        self.domain.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        return least

    def _candidates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Pairs of a point and a nearby cell, the point in the reference cell, and how far outside it is."""
        mesh = self.domain.mesh
        geometry, x = mesh.coordinates.function_space(), cells.cell_coordinates(mesh)
        low, high = x.min(axis=1), x.max(axis=1)
        margin = 2 * _OUTSIDE * (high - low)
        low, high = low - margin, high + margin
        near = [np.flatnonzero(((low <= target) & (target <= high)).all(axis=1)) for target in self.points]
        point, cell = np.repeat(np.arange(len(near)), list(map(len, near))), np.concatenate(near)
        reference = np.tile(cells.reference_nodes(geometry).mean(axis=0), (len(cell), 1))
        if not len(cell):
            return point, cell, reference, np.empty(0)
        nodes = x[cell] - self.points[point, None]
        for _ in range(30):
            miss = np.einsum("pn,pna->pa", cells.tabulate(geometry, reference), nodes)
            jacobian = np.einsum("pnd,pna->pad", cells.tabulate_gradient(geometry, reference), nodes)
            step = np.einsum("pda,pa->pd", np.linalg.pinv(jacobian), miss)
            reference, before = np.clip(reference - step, -0.5, 1.5), reference
            if np.abs(reference - before).max() < 1e-11:
                break
        far_side = reference.sum(axis=1) if mesh.ufl_cell().is_simplex else reference.max(axis=1)
        distance = np.maximum(np.maximum(far_side - 1, -reference.min(axis=1)), 0)
        # A point just outside takes the value at the cell's side, so that it stays within the nodal bounds.
        inside = np.clip(reference, 0, 1)
        if mesh.ufl_cell().is_simplex:
            inside /= np.maximum(inside.sum(axis=1, keepdims=True), 1)
        return point, cell, inside, np.where(np.abs(step).max(axis=1) < 1e-6, distance, np.inf)

    def __call__(self, function: fd.Function) -> np.ndarray:
        """The values at the points, on every rank."""
        space = function.function_space()
        quadrature = cells.is_quadrature(space)
        data = function.dat.data_ro if quadrature else function.dat.data_ro_with_halos
        values = np.zeros((len(self.points), *data.shape[1:]))
        if len(self._cell):
            if space not in self._weights:
                linear = fd.FunctionSpace(self.domain.mesh, "CG", 1)
                basis = cells.tabulate(linear if quadrature else space, self._reference)
                basis = basis @ cells.to_vertices(space, linear) if quadrature else basis
                self._weights[space] = basis / self._count[self._point, None]
            nodal = data[cells.cell_nodes(space)[self._cell]]
            np.add.at(values, self._point, np.einsum("pn,pn...->p...", self._weights[space], nodal))
        return self.domain.comm.allreduce(values)
