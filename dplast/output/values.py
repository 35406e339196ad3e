"""The quantities that users read, under the same names in probes, profiles, snapshots and arrays."""

from collections.abc import Sequence
from operator import or_
from typing import Any

import firedrake as fd
import numpy as np

from dplast.errors import InputError
from dplast.fem import Arrays, Body, Part, Sample, cells, parallel


def named_values(solvers: Sequence[Part], sample: Sample) -> tuple[Arrays, Arrays]:
    """Every solver's quantities: those from the nodes, then those from the quadrature points."""
    found = [solver.quantities(sample) for solver in solvers]
    nodal, pointwise = ({name: a for each in kind for name, a in each.items()} for kind in zip(*found, strict=True))
    if len(nodal | pointwise) < sum(len(each) for pair in found for each in pair):
        raise InputError(f"Two quantities have the same name, among {', '.join(nodal | pointwise)}. Rename one.")
    return nodal, pointwise


def at_cell_points(function: fd.Function, space: Any) -> np.ndarray:
    """A field at the nodes of ``space`` in each of this rank's cells, as (cell, node, ...)."""
    own = function.function_space()
    if not cells.is_quadrature(own):
        basis, data = cells.tabulate(own, cells.reference_nodes(space)), function.dat.data_ro_with_halos
    elif cells.is_quadrature(space):
        return function.dat.data_ro[cells.cell_nodes(own)]
    else:
        linear = fd.FunctionSpace(own.mesh(), "CG", 1)
        basis = cells.tabulate(linear, cells.reference_nodes(space)) @ cells.to_vertices(own, linear)
        data = function.dat.data_ro
    nodal = data[cells.cell_nodes(own)]
    return np.moveaxis(np.tensordot(basis, nodal, (1, 1)), 0, 1)


def apart(nodes: np.ndarray, zones: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """A point for each node of these cells in each zone: the node of each point, and the cells as points."""
    count = 1 if zones is None else zones.max(initial=0) + 1
    keys, points = np.unique(
        nodes if zones is None else count * nodes.astype(int) + zones[:, None], return_inverse=True
    )
    return keys // count, points.reshape(nodes.shape)


def cell_means(body: Body, function: fd.Function) -> np.ndarray:
    """A quadrature field's mean over the volume of each of this rank's cells."""
    values = at_cell_points(function, function.function_space())
    if values.shape[1] == 1:
        return values[:, 0]
    return np.einsum("cp,cp...->c...", body.point_volumes / body.point_volumes.sum(axis=1, keepdims=True), values)


def quadrature_values(body: Body, solvers: Sequence[Part]) -> Arrays:
    """Coordinates, volumes and every quantity at the quadrature points, from all ranks."""
    space = cells.quadrature_space(body.mesh, body.quadrature_degree)

    def sample(function: fd.Function) -> np.ndarray:
        values = at_cell_points(function, space)
        return parallel.joined(body.comm, values.reshape(-1, *values.shape[2:]))

    points = sample(body.mesh.coordinates).reshape(-1, body.dimension)
    volume = parallel.joined(body.comm, body.point_volumes.ravel())
    return dict(zip(cells.AXES, points.T, strict=False)) | {"volume": volume} | or_(*named_values(solvers, sample))
