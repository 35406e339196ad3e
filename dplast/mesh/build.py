"""A Firedrake mesh from conforming cells, which every rank holds."""

from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list

from dplast.fem import cells, parallel
from dplast.mesh.conforming import Conforming, NamedNodes
from dplast.mesh.points import NodeSet
from dplast.mesh.shapes import SHAPES, all_keys, bulge_shares, edges_of, faces_of, keys, stacked

# By Firedrake's mesh, since users make a new Domain of one to add names.
GEOMETRIES: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


class Built(NamedTuple):
    mesh: Any
    boundaries: dict[str, Any]
    regions: dict[str, Any]
    node_sets: dict[str, NodeSet]


def build(source: Conforming, comm: parallel.Comm) -> Built:
    dimension, used = SHAPES[source.shape].dimension, np.unique(source.cells)
    vertex = np.full(len(source.points), -1)
    vertex[used] = np.arange(len(used))
    # DMPlex lists a hexahedron's bottom face the other way round.
    order = [0, 3, 2, 1, 4, 5, 6, 7] if source.shape == "hexahedron" else slice(None)
    plex = plex_from_cell_list(dimension, vertex[source.cells][:, order], source.points[used], comm)
    first = comm.bcast(plex.getDepthStratum(0)[0])

    names: list[dict[str, Any]] = []
    for label, parts in (("Face Sets", source.boundaries), ("Cell Sets", source.regions)):
        plex.createLabel(label)
        markers: dict[str | None, set[int]] = {}
        for name, marker, members in parts:
            markers.setdefault(name, set()).add(marker)
            if comm.rank == 0:
                if members.ndim > 1:
                    rows = (vertex[members] + first).astype(fd.PETSc.IntType)
                    members = rows[:, 0] if dimension == 1 else np.array([plex.getFullJoin(row)[0] for row in rows])
                mark(plex, label, members, marker)
        names.append({name: tuple(sorted(x)) if len(x) > 1 else min(x) for name, x in markers.items() if name})

    mesh = fd.Mesh(plex, comm=comm)
    # Nodes are told apart by their numbers in the file: the two faces of a crack are in one place.
    corners = used[_before_distribution(mesh)[mesh.cell_closure[:, : source.cells.shape[1]]] - first]
    if source.bulges.values.any():
        mesh = _curved(mesh, source, corners)
    if source.geometry is not None:
        GEOMETRIES[mesh] = source.geometry
    sets = {name: NodeSet(x.coordinates, partial(_flags, x, corners)) for name, x in source.nodes.items()}
    return Built(mesh, names[0], names[1], sets)


def mark(plex: Any, label: str, points: Any, marker: int) -> None:
    if len(points):
        members = fd.PETSc.IS().createGeneral(np.asarray(points, dtype=fd.PETSc.IntType), comm=fd.COMM_SELF)
        plex.getLabel(label).insertIS(members, marker)
        members.destroy()


def _before_distribution(mesh: Any) -> np.ndarray:
    """The number that each of this rank's DMPlex points had on rank 0."""
    numbers = np.arange(mesh.topology_dm.getChart()[1])
    if mesh.topology.sfBC:
        _, local, remote = mesh.topology.sfBC.getGraph()
        numbers[local] = remote[:, 1]
    return numbers


def corner_weights(space: Any) -> np.ndarray:
    """(node, corner): the linear basis at the nodes of a cell."""
    return cells.tabulate(fd.FunctionSpace(space.mesh(), "CG", 1), cells.reference_nodes(space))


def _flags(named: NamedNodes, corners: np.ndarray, space: Any) -> np.ndarray:
    entities = named.entities
    larger = [all_keys(entities), all_keys(faces_of(entities)), keys(edges_of(entities)), named.edges]
    wanted = np.unique(stacked([*larger, keys(np.unique(stacked(entities.values()))[:, None])], np.uint64))
    own = np.empty(space.node_set.total_size, dtype=np.uint64)
    for nodes, weights in zip(space.cell_node_map().values_with_halo.T, corner_weights(space), strict=True):
        own[nodes] = keys(corners[:, weights > 0])
    return np.isin(own, wanted)


def _curved(mesh: Any, source: Conforming, corners: np.ndarray) -> Any:
    """The mesh with quadratic geometry. Face and cell centres follow the edges, as in a serendipity element."""
    coordinates = fd.Function(space := fd.VectorFunctionSpace(mesh, "CG", 2))
    order = cells.round_order(mesh)
    corners, weights = corners[:, order], corner_weights(space)[:, order]
    bulges = source.bulges.get(keys(corners[:, SHAPES[source.shape].edges]), 0)
    nodes = weights @ source.points[corners] + bulge_shares(source.shape, weights) @ bulges
    coordinates.dat.data_wo_with_halos[space.cell_node_map().values_with_halo] = nodes
    return fd.Mesh(coordinates)
