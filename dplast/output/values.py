"""The quantities that users read, under the same names in probes, profiles, snapshots and arrays."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import firedrake as fd
import numpy as np

from dplast import parallel
from dplast.conditions import AXES
from dplast.coupling import Coupled
from dplast.mesh import cells


def fields(coupled: Coupled) -> dict[str, fd.Function]:
    """The fields of a simulation, by their names in ParaView."""
    found: dict[str, fd.Function] = {}
    if transport := coupled.transport:
        found |= {"concentration": transport.concentration} | (
            {"trapped": transport.trapped} if transport.traps else {}
        )
    if mechanics := coupled.mechanics:
        found["displacement"] = mechanics.displacement
        found |= {name: mechanics._field(name) for name in ("stress", "von_mises", "kappa")}
    return found


def named_values(coupled: Coupled, sample: Callable[[fd.Function], np.ndarray]) -> dict[str, np.ndarray]:
    """Every scalar quantity; ``sample`` turns a field into an array with one row per place."""
    sampled = {name: sample(function) for name, function in fields(coupled).items()}
    size = coupled.domain.dimension
    values: dict[str, np.ndarray] = {}
    if coupled.mechanics:
        values |= {f"u{AXES[axis]}": sampled["displacement"][:, axis] for axis in range(size)}
    if coupled.transport:
        values["c"] = sampled["concentration"]
        values["c_trapped"] = sampled.get("trapped", np.zeros_like(values["c"]))
    if coupled.mechanics:
        # Extrapolation from the quadrature points can dip below zero at the edge of a plastic zone.
        values |= {name: np.maximum(sampled[name], 0) for name in ("von_mises", "kappa")}
        for i, j in sorted(combinations_with_replacement(range(3), 2), key=lambda ij: ij[0] != ij[1]):
            if i == j or j < size:
                values[f"sigma_{AXES[i]}{AXES[j]}"] = sampled["stress"][:, i, j]
        values["sigma_h"] = np.einsum("pii->p", sampled["stress"]) / 3
    return values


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
    return (basis @ nodal.reshape(*nodal.shape[:2], int(np.prod(data.shape[1:])))).reshape(
        -1, len(basis), *data.shape[1:]
    )


def cell_means(function: fd.Function) -> np.ndarray:
    """A quadrature field's plain mean over the points of each of this rank's cells."""
    values = at_cell_points(function, function.function_space())
    return values[:, 0] if values.shape[1] == 1 else values.mean(axis=1)


def quadrature_values(coupled: Coupled) -> dict[str, np.ndarray]:
    """Coordinates, volumes and every quantity at the quadrature points, from all ranks."""
    mesh, comm = coupled.domain.mesh, coupled.domain.comm
    degree = cells.quadrature_degree(mesh, coupled.mechanics.degree if coupled.mechanics else 1)
    space = cells.quadrature_space(mesh, degree)

    def sample(function: fd.Function) -> np.ndarray:
        values = at_cell_points(function, space)
        return parallel.joined(comm, values.reshape(-1, *values.shape[2:]))

    points = sample(mesh.coordinates).reshape(-1, coupled.domain.dimension)
    dx = fd.dx(domain=mesh, degree=degree)
    weights = fd.assemble(fd.TestFunction(space) * coupled.domain._weight(coupled.axisymmetric) * dx)
    volume = sample(fd.Function(space, val=weights.dat))
    return dict(zip(AXES, points.T, strict=False)) | {"volume": volume} | named_values(coupled, sample)
