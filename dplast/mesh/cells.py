"""Reference cells and coordinates, as NumPy arrays."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from dplast.kernels import pointwise


def tabulate(space: Any, points: np.ndarray) -> np.ndarray:
    """Basis functions at reference points, as (point, function)."""
    table = space.finat_element.fiat_equivalent.tabulate(0, points)
    return table[(0,) * points.shape[1]].T


def tabulate_gradient(space: Any, points: np.ndarray) -> np.ndarray:
    """Reference gradients at reference points, as (point, function, direction)."""
    table = space.finat_element.fiat_equivalent.tabulate(1, points)
    return np.stack([table[tuple(direction)].T for direction in np.eye(points.shape[1], dtype=int)], axis=-1)


def reference_nodes(space: Any) -> np.ndarray:
    """Where the nodes of a Lagrange or Quadrature space lie in the reference cell."""
    if is_quadrature(space):
        return np.array(space.finat_element.dual_basis[1].points)
    return np.array([next(iter(node.get_point_dict())) for node in space.finat_element.fiat_equivalent.dual_basis()])


def is_quadrature(space: Any) -> bool:
    return bool(space.ufl_element().family() == "Quadrature")


def cell_nodes(space: Any) -> np.ndarray:
    """The nodes of each of this rank's own cells. They index arrays that include the halo."""
    return space.cell_node_map().values


def cell_coordinates(mesh: Any) -> np.ndarray:
    """(cell, node, axis) for this rank's own cells."""
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return points[cell_nodes(mesh.coordinates.function_space())]


def node_coordinates(space: Any) -> np.ndarray:
    """(node, axis) for this rank's own nodes."""
    mesh = space.mesh()
    geometry = mesh.coordinates.function_space()
    points = np.empty((space.node_set.total_size, mesh.geometric_dimension))
    corners = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    basis = tabulate(geometry, reference_nodes(space))
    points[space.cell_node_map().values_with_halo] = basis @ corners[geometry.cell_node_map().values_with_halo]
    return points[: space.node_set.size]


def global_nodes(space: Any) -> np.ndarray:
    """The global number of each node, halo included."""
    return space.dof_dset.lgmap.block_indices


def quadrature_space(mesh: Any, degree: int, shape: tuple[int, ...] = ()) -> Any:
    element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
    if len(shape) == 1:
        element = fd.VectorElement(element, dim=shape[0])
    elif shape:
        element = fd.TensorElement(element, shape=shape)
    return fd.FunctionSpace(mesh, element)


def quadrature_degree(mesh: Any, degree: int) -> int:
    """The rule that integrates the stiffness of an undistorted cell of this degree exactly."""
    return max(2 * degree - 2, 1) if mesh.ufl_cell().is_simplex else 2 * degree


def evaluated(expression: Any, space: Any) -> np.ndarray:
    """An expression at this rank's own nodes of ``space``."""
    return pointwise(expression, fd.Function(space))().dat.data_ro


def to_vertices(space: Any, linear: Any) -> np.ndarray:
    """(vertex, node): a cell's values of ``space`` to its vertex values.

    Quadrature values are fitted by the linear (or multilinear) polynomial, and so extrapolated.
    """
    if not is_quadrature(space):
        return tabulate(space, reference_nodes(linear))
    basis = tabulate(linear, reference_nodes(space))
    return np.ones(basis.T.shape) if len(basis) == 1 else np.linalg.pinv(basis)
