"""A Firedrake mesh as conforming cells on rank 0: the reverse of ``build``."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from dplast.errors import InputError
from dplast.fem import cells, parallel
from dplast.mesh.build import GEOMETRIES, corner_weights
from dplast.mesh.conforming import Conforming, Marked, NamedNodes
from dplast.mesh.geometry import geometry_of
from dplast.mesh.parts import Boundary, Region
from dplast.mesh.points import NodeSet
from dplast.mesh.shapes import FACES, SHAPES, Lookup, distinct, keys, merged

_SHAPES = {"interval": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


def shape_of_mesh(mesh: Any) -> str:
    name = mesh.ufl_cell().cellname
    return _SHAPES.get(name, name)


def gather(mesh: Any, node_sets: Mapping[str, NodeSet]) -> Conforming:
    """The cells are in the order of the ranks, and parts have numbers but no names. Other ranks get no cells."""
    if mesh.coordinates.ufl_element().family() not in ("Lagrange", "Q") and not hasattr(mesh, "netgen_mesh"):
        raise InputError("A periodic mesh cannot be refined. Make it again with more cells.")
    comm, order = mesh.comm, cells.round_order(mesh)
    shape, linear = shape_of_mesh(mesh), fd.FunctionSpace(mesh, "CG", 1)
    corners = cells.global_nodes(linear)[cells.cell_nodes(linear)][:, order].astype(int)
    points = parallel.gathered(comm, cells.node_coordinates(linear))
    result = Conforming(shape, parallel.gathered(comm, corners), points, _bulges(mesh, shape, corners))
    result.geometry = geometry_of(mesh.netgen_mesh) if hasattr(mesh, "netgen_mesh") else GEOMETRIES.get(mesh)
    face = FACES[len(SHAPES[shape].faces[0])]
    for marker in Boundary.numbers(mesh):
        rows = parallel.gathered(comm, cells.facets(mesh, Boundary.marked(mesh, marker))[1].astype(int))
        result.boundaries.append(Marked(None, marker, distinct({face: rows})[face]))
    for marker in Region.numbers(mesh):
        inside = np.isin(mesh.cell_closure[: len(corners), -1], Region.marked(mesh, marker))
        result.regions.append(Marked(None, marker, np.flatnonzero(parallel.gathered(comm, inside))))
    result.nodes = {name: _named_nodes(mesh, shape, corners, named) for name, named in node_sets.items()}
    return result


def _bulges(mesh: Any, shape: str, corners: np.ndarray) -> Lookup:
    if mesh.coordinates.ufl_element().degree() == 1:
        return Lookup(np.empty(0, np.uint64), np.empty((0, mesh.geometric_dimension)))
    edges = np.array(SHAPES[shape].edges)
    ends = cells.reference_nodes(fd.FunctionSpace(mesh, "CG", 1))[cells.round_order(mesh)][edges]
    start, end, middle = (cells.positions(mesh, x)[: len(corners)] for x in (*ends.swapaxes(0, 1), ends.mean(axis=1)))
    bulges = middle - (start + end) / 2
    curved = np.abs(bulges).max(axis=2) > 1e-12 * np.abs(cells.bounding_box(mesh)).max()
    return Lookup(*(parallel.gathered(mesh.comm, each[curved]) for each in (keys(corners[:, edges]), bulges)))


def _named_nodes(mesh: Any, shape: str, corners: np.ndarray, named: NodeSet) -> NamedNodes:
    """The vertices, edges, faces and cells that have no node outside the set, and its other nodes."""
    space, kind = fd.FunctionSpace(mesh, "CG", 2), SHAPES[shape]
    flags = named.flags(space)[cells.cell_nodes(space)]
    support = corner_weights(space)[:, cells.round_order(mesh)] > 0
    corners, flags = (parallel.gathered(mesh.comm, each[flags.any(axis=1)]) for each in (corners, flags))
    parts = [(FACES[len(x)], x) for x in (*zip(range(kind.corners)), *kind.edges, *kind.faces)]
    entities = []
    for name, members in [*parts, (shape, tuple(range(kind.corners)))]:
        within = ~np.delete(support, members, axis=1).any(axis=1)
        entities.append((name, corners[flags[:, within].all(axis=1)][:, members]))
    nodes = [keys(corners[flagged][:, between]) for flagged, between in zip(flags.T, support, strict=True)]
    return NamedNodes(distinct(merged(entities)), np.unique(np.concatenate(nodes)), named.coordinates)
