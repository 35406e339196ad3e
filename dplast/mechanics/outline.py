"""The boundary of the body near a crack's tip, and the tips that it shows."""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from dplast.fem import cells, parallel
from dplast.mechanics.loading import Loading

_BENT = 0.5  # the cosine of the angle by which a boundary may be bent, and still count as straight or as folded back


class SharpTip(NamedTuple):
    point: np.ndarray
    direction: np.ndarray  # of growth, as a unit vector


class Outline:
    """The edges of the boundary that have an end within ``radius`` of ``centre``. Every rank has all of them.

    ``nodes`` are positions as (edge, node, axis), with the two ends first. ``normals`` point out of the body, and are
    as long as their edges. ``held`` is whether each component of the displacement is prescribed along the edge.
    """

    def __init__(self, loading: Loading, centre: np.ndarray, radius: float) -> None:
        element = loading.element
        space, self._comm = element.scalar_space, element.comm
        in_cells, on_edges = _boundary_nodes(space)
        positions = cells.node_coordinates(space, halo=True)
        near = (np.linalg.norm(positions[on_edges[:, :2]] - centre, axis=2) < radius * (1 - 1e-9)).any(axis=1)
        self._own = on_edges[near]
        self.nodes = parallel.joined(self._comm, positions[self._own])
        self._ends = parallel.joined(self._comm, cells.global_nodes(space)[self._own[:, :2]])
        self._inside = np.linalg.norm(self.nodes[:, :2] - centre, axis=2) < radius * (1 - 1e-9)
        normals = (self.nodes[:, 1] - self.nodes[:, 0])[:, ::-1] * [1, -1]
        inwards = parallel.joined(self._comm, positions[in_cells[near]].mean(axis=1)) - self.nodes.mean(axis=1)
        self.normals = -normals * np.sign((normals * inwards).sum(axis=1, keepdims=True))
        fixed = fd.Function(element.vector_space)
        fixed.dat.data.flat[loading.supports.fixed] = 1
        self.held = self.values(fixed).all(axis=1)
        self.free = ~self.held.any(axis=1)

    def values(self, function: fd.Function) -> np.ndarray:
        """At ``nodes``."""
        return parallel.joined(self._comm, function.dat.data_ro_with_halos[self._own])

    def facing(self, direction: np.ndarray) -> np.ndarray:
        """The cosine between each edge's normal and a unit vector."""
        return self.normals @ direction / np.linalg.norm(self.normals, axis=1)

    def sharp_tips(self) -> list[SharpTip]:
        """Where two free edges fold back around the body's material, or a free edge runs on as a held one."""
        edges, ends = np.nonzero(self._inside)
        order = np.argsort(self._ends[edges, ends], kind="stable")
        edges, ends = edges[order], ends[order]
        meeting = np.flatnonzero(np.diff(self._ends[edges, ends]) == 0)
        found = (self._tip_between(edges[first : first + 2], ends[first : first + 2]) for first in meeting)
        return [tip for tip in found if tip]

    def _tip_between(self, edges: np.ndarray, ends: np.ndarray) -> SharpTip | None:
        point, free = self.nodes[edges[0], ends[0]], self.free[edges]
        away = self.nodes[edges, 1 - ends] - point
        away /= np.linalg.norm(away, axis=1, keepdims=True)
        normal = self.normals[edges[0]] / np.linalg.norm(self.normals[edges[0]])
        if free.all() and away[0] @ away[1] > _BENT and away[1] @ normal > -1e-6:
            return SharpTip(point, -away.sum(axis=0) / np.linalg.norm(away.sum(axis=0)))
        if free.sum() == 1 and away[0] @ away[1] < -_BENT:
            return SharpTip(point, away[~free][0])
        return None


def _boundary_nodes(space: fd.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """For each of this rank's own edges of the boundary: the nodes of its cell, and its own with the ends first."""
    closures, middles = space.finat_element.entity_closure_dofs()[1], space.finat_element.entity_dofs()[1]
    local = np.array([[*np.setdiff1d(closures[side], middles[side]), *middles[side]] for side in sorted(closures)])
    in_cells = space.exterior_facet_node_map().values
    sides = space.mesh().exterior_facets.local_facet_dat.data_ro.ravel()
    return in_cells, np.take_along_axis(in_cells, local[sides], axis=1)
