"""Reference cells and coordinates, as NumPy arrays."""

from itertools import product
from typing import Any

import firedrake as fd
import numpy as np

from dplast.errors import place
from dplast.fem import parallel
from dplast.fem.gauss import GaussPoints
from dplast.fem.kernels import pointwise

AXES = "xyz"


def reference_nodes(space: Any) -> np.ndarray:
    """Where the nodes of a Lagrange or Quadrature space lie in the reference cell."""
    element = space.finat_element
    return np.array(getattr(element, "base_element", element).dual_basis[1].points)


def _polynomials(space: Any) -> tuple[np.ndarray, np.ndarray]:
    """The exponents of the space's monomials, and each basis function's coefficients of them.

    FIAT could tabulate the basis on every cell but the hexahedron.
    """
    nodes, degree = reference_nodes(space), space.ufl_element().degree()
    powers = np.array(list(product(range(degree + 1), repeat=nodes.shape[1])))
    if len(powers) > len(nodes):
        powers = powers[powers.sum(axis=1) <= degree]
    return powers, np.linalg.inv(np.prod(nodes[:, None] ** powers, axis=2))


def tabulate(space: Any, points: np.ndarray) -> np.ndarray:
    """Basis functions at reference points, as (point, function). At a node they are exactly 0 or 1."""
    powers, coefficients = _polynomials(space)
    table = np.prod(points[:, None] ** powers, axis=2) @ coefficients
    return np.where(np.abs(table - table.round()) < 1e-13, table.round(), table)


def tabulate_gradient(space: Any, points: np.ndarray) -> np.ndarray:
    """Reference gradients at reference points, as (point, function, direction)."""
    powers, coefficients = _polynomials(space)
    slopes = [
        powers @ unit * np.prod(points[:, None] ** np.maximum(powers - unit, 0), axis=2) @ coefficients
        for unit in np.eye(points.shape[1], dtype=int)
    ]
    return np.stack(slopes, axis=-1)


def is_quadrature(space: Any) -> bool:
    element = space.ufl_element()
    return bool(element.family() == "Quadrature" or (element.family() == "DQ" and element.variant() == "spectral"))


def cell_nodes(space: Any) -> np.ndarray:
    """The nodes of each of this rank's own cells. They index arrays that include the halo."""
    return space.cell_node_map().values


def cell_coordinates(mesh: Any) -> np.ndarray:
    """(cell, node, axis) for this rank's own cells."""
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return points[cell_nodes(mesh.coordinates.function_space())]


def bounding_box(mesh: Any) -> np.ndarray:
    """Its lowest and its highest corner."""
    axes = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension).T
    return np.array([parallel.extremes(mesh.comm, x) for x in axes]).T


def position(mesh: Any) -> dict[str, Any]:
    """The coordinates as symbols, by name."""
    return dict(zip(AXES, fd.SpatialCoordinate(mesh), strict=False))


def extent(mesh: Any) -> float:
    """The longest side of the bounding box."""
    return float(np.ptp(bounding_box(mesh), axis=0).max())


def positions(mesh: Any, reference: np.ndarray) -> np.ndarray:
    """(cell, point, axis) of reference points in this rank's cells, halo included."""
    geometry = mesh.coordinates.function_space()
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return tabulate(geometry, reference) @ points[geometry.cell_node_map().values_with_halo]


def node_coordinates(space: Any, halo: bool = False) -> np.ndarray:
    """(node, axis) for this rank's own nodes, or for all that it has."""
    points = np.empty((space.node_set.total_size, space.mesh().geometric_dimension))
    points[space.cell_node_map().values_with_halo] = positions(space.mesh(), reference_nodes(space))
    return points if halo else points[: space.node_set.size]


def round_order(mesh: Any) -> Any:
    """Firedrake numbers the corners of quadrilaterals and hexahedra like binary digits; this index goes round them."""
    orders = {"quadrilateral": [0, 2, 3, 1], "hexahedron": [0, 4, 6, 2, 1, 5, 7, 3]}
    return orders.get(mesh.ufl_cell().cellname, slice(None))


def outer_facets(mesh: Any) -> np.ndarray:
    """As DMPlex points of this rank."""
    plex = mesh.topology_dm
    return plex.getStratumIS("exterior_facets", 1).indices if plex.getStratumSize("exterior_facets", 1) else np.empty(0)


def facets(mesh: Any, among: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The facets among some DMPlex points: each once, with the global numbers and the positions of its vertices."""
    linear = fd.FunctionSpace(mesh, "CG", 1)
    corners = np.array(list(linear.finat_element.entity_closure_dofs()[mesh.geometric_dimension - 1].values()))
    corners = corners[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else corners
    cell, side = np.nonzero(np.isin(own := mesh.cell_closure[:, -1 - len(corners) : -1], among))
    points, first = np.unique(own[cell, side], return_index=True)
    at = cell[first, None], corners[side[first]]
    numbers = global_nodes(linear)[linear.cell_node_map().values_with_halo[at]]
    return points, numbers, positions(mesh, reference_nodes(linear))[at]


def nearest(among: np.ndarray, points: np.ndarray, reach: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the distance to the nearest of ``among``, and its index. Beyond ``reach`` it may be infinite."""
    if len(among) <= 27:
        distances = np.linalg.norm(points[:, None] - among, axis=2)
        return distances.min(axis=1), distances.argmin(axis=1)
    tree, origin = _tree(among)
    return tree.query(points - origin, distance_upper_bound=reach)


def close_pairs(points: np.ndarray, reach: float) -> np.ndarray:
    """The indices of each two that are within ``reach`` of each other."""
    return _tree(points)[0].query_pairs(reach, output_type="ndarray")


def _tree(among: np.ndarray) -> tuple[Any, np.ndarray]:
    """With the origin that its coordinates are measured from."""
    from scipy.spatial import KDTree  # slow to import, and most runs do without

    # Loading a kernel makes the processor flush subnormal numbers to zero, and SciPy's tree then
    # recurses without end on many coordinates that are exactly 0. So keep them all positive.
    origin = among.min(axis=0) - (np.abs(among).max() or 1)
    return KDTree(among - origin), origin


def global_nodes(space: Any) -> np.ndarray:
    """The global number of each node, halo included."""
    return space.dof_dset.lgmap.block_indices


def quadrature_space(mesh: Any, degree: int, shape: tuple[int, ...] = ()) -> Any:
    element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
    if mesh.ufl_cell().cellname == "hexahedron":
        # Firedrake has no Quadrature space on hexahedra. This space has its nodes at the same Gauss points.
        element = GaussPoints("DQ", mesh.ufl_cell(), degree // 2, variant="spectral")
    return shaped(mesh, element, shape)


def shaped(mesh: Any, element: Any, shape: tuple[int, ...]) -> Any:
    """The space of tensors whose components have this element."""
    if shape:
        element = fd.TensorElement(element, shape=shape) if shape[1:] else fd.VectorElement(element, dim=shape[0])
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


def worst_node(space: Any, bad: np.ndarray, values: np.ndarray, *others: np.ndarray) -> tuple[Any, ...] | None:
    """The least of the ``values`` that are ``bad``, its place as text, and the ``others`` there. None if none is."""
    comm = space.mesh().comm
    if not parallel.anywhere(comm, bad):
        return None
    value, point, *rest = parallel.at_minimum(comm, *(each[bad] for each in (values, node_coordinates(space), *others)))
    return value, place(point), *rest
