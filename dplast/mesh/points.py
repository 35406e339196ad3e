"""Named nodes. They are held as flags on the nodes of the quadratic space, which has one in every edge."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from dplast.errors import InputError, place
from dplast.fem import cells, parallel


class NodeSet(NamedTuple):
    coordinates: np.ndarray  # what the user sees of it
    flags: Callable[[Any], np.ndarray]  # of the quadratic space: for each of this rank's nodes, halo included
    exact: bool = True  # whether it is an error that a space lacks one of its nodes


def at_coordinates(name: str, coordinates: np.ndarray) -> NodeSet:
    return NodeSet(coordinates, partial(_near, name, coordinates))


def _near(name: str, points: np.ndarray, space: Any) -> np.ndarray:
    mesh = space.mesh()
    distance, nearest = cells.nearest(points, cells.node_coordinates(space, halo=True))
    hits = distance < 1e-8 * cells.extent(mesh)
    if missed := set(range(len(points))) - set(parallel.joined(mesh.comm, nearest[hits]).tolist()):
        raise InputError(f"The mesh has no node at {place(points[min(missed)])}, named {name!r}.")
    return hits


class Quadratic:
    """How the quadratic space's nodes lie between the vertices."""

    def __init__(self, mesh: Any) -> None:
        self.comm, self.space, linear = mesh.comm, fd.FunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1)
        self._nodes = self.space.cell_node_map().values_with_halo
        self._support = cells.tabulate(linear, cells.reference_nodes(self.space)) > 0  # (node, corner)
        self._corners = self._nodes[:, (self._support & (self._support.sum(axis=1, keepdims=True) == 1)).argmax(axis=0)]
        self.vertices = np.empty(linear.node_set.total_size, dtype=int)  # for each node of the linear space
        self.vertices[linear.cell_node_map().values_with_halo] = self._corners

    def between(self, flags: np.ndarray) -> np.ndarray:
        """The flagged vertices, and the nodes of the edges, faces and cells whose vertices are all flagged."""
        found = np.zeros_like(flags)
        for nodes, support in zip(self._nodes.T, self._support, strict=True):
            found[nodes] = flags[self._corners[:, support]].all(axis=1)
        return found

    def _of(self, space: Any) -> np.ndarray:
        """Where each own node of a linear or quadratic space is among these."""
        own = space.node_set.size
        return np.arange(own) if space.ufl_element().degree() == 2 else self.vertices[:own]

    def flags(self, sets: dict[str, NodeSet], space: Any) -> np.ndarray:
        found = np.zeros(self.space.node_set.total_size, dtype=bool)
        for name, named in sets.items():
            found |= (flags := named.flags(self.space))
            absent = flags & ~self.between(flags) & (space.ufl_element().degree() == 1)
            if parallel.anywhere(self.comm, absent) and (
                named.exact or not parallel.anywhere(self.comm, flags ^ absent)
            ):
                _, point = parallel.at_minimum(self.comm, -1.0 * absent, cells.node_coordinates(self.space, halo=True))
                raise InputError(
                    f"The mesh has no node at {place(point)}, named {name!r}, except at degree=2: it lies between "
                    "vertices. Name a vertex; the concentration has no other nodes."
                )
        return found

    def nodes(self, sets: dict[str, NodeSet], space: Any) -> np.ndarray:
        """This rank's own."""
        return np.flatnonzero(self.flags(sets, space)[self._of(space)])

    def shares(self, sets: dict[str, NodeSet], space: Any) -> np.ndarray:
        """Each own node's share of a force: equal for separate points, and by length along edges."""
        flags, own = self.flags(sets, space), self.space.node_set.size
        inside = flags & self.between(flags)
        rows = [
            np.column_stack([nodes, self._corners[:, support]])[inside[nodes] & (nodes < own)]
            for nodes, support in zip(self._nodes.T, self._support, strict=True)
            if support.sum() == 2
        ]
        edges = np.concatenate(rows)
        edges = edges[np.unique(edges[:, 0], return_index=True)[1]]  # the middle, then the ends
        x, numbers = cells.node_coordinates(self.space, halo=True)[edges], cells.global_nodes(self.space)
        lengths = np.linalg.norm(x[:, 1:] - x[:, :1], axis=2).sum(axis=1, keepdims=True)
        parts = parallel.joined(self.comm, lengths * ([4, 1, 1] if space.ufl_element().degree() == 2 else [0, 1, 1]))
        along = np.bincount(parallel.joined(self.comm, numbers[edges]).ravel(), parts.ravel(), self.space.dim())
        flags, along = flags[self._of(space)], along[numbers[self._of(space)]]
        shares = 1.0 * flags if parallel.anywhere(self.comm, flags & (along == 0)) else along
        return shares / parallel.total(self.comm, shares)
