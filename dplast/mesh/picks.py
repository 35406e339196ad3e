"""Boundaries, regions and points that a function of position picks."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from dplast.errors import InputError, place
from dplast.fem import cells, parallel
from dplast.mesh.build import mark
from dplast.mesh.parts import Boundary, Region
from dplast.mesh.points import NodeSet, Quadratic


class Pick:
    """A user's function. It is called once, with all ranks' points, so that it may ask for ``x.max()``."""

    def __init__(self, mesh: Any, kind: str, name: str, function: Callable[..., Any]) -> None:
        self.mesh, self.comm, self._function = mesh, mesh.comm, function
        self._name = f"The function for the {kind} {name!r}"

    def ask(self, points: np.ndarray) -> np.ndarray:
        """Whether it holds at each of this rank's points."""
        everywhere = parallel.gathered(self.comm, points)
        start = sum(self.comm.allgather(len(points))[: self.comm.rank])
        return parallel.on_root(self.comm, lambda: self._call(everywhere))[start : start + len(points)]

    def _call(self, points: np.ndarray) -> np.ndarray:
        usage = (
            f"It gets NumPy arrays ({', '.join(cells.AXES[: points.shape[1]])}), and must compare them, as in "
            "(x < 1e-9) & (y > 2). Use & and | in place of `and` and `or`."
        )
        try:
            chosen = np.broadcast_to(self._function(*points.T.copy()), len(points))
        except Exception as error:
            raise InputError(f"{self._name} failed ({type(error).__name__}: {error}). {usage}") from error
        if chosen.dtype != bool:
            raise InputError(f"{self._name} gives values of type {chosen.dtype}, not True or False. {usage}")
        return chosen

    def _check(self, chosen: Any, rule: str) -> None:
        if not parallel.anywhere(self.comm, chosen):
            low, high = map(lambda x: place(x, 10), cells.bounding_box(self.mesh))
            raise InputError(
                f"{self._name} selects nothing: {rule}. The mesh reaches from {low} to {high}. "
                "Check the units, and allow for rounding, as in abs(x - 2) < 1e-6."
            )

    def _mark(self, label: str, points: np.ndarray, marker: int | None) -> int:
        marker = marker or 1 + max([0, *Boundary.numbers(self.mesh), *Region.numbers(self.mesh)])
        self.mesh.topology_dm.createLabel(label)
        mark(self.mesh.topology_dm, label, points, marker)
        return marker

    def region(self, marker: int | None = None) -> int:
        """Mark the cells whose centres are chosen, in place of any that have this ``marker`` from a coarser mesh."""
        linear = fd.FunctionSpace(self.mesh, "CG", 1)
        centre = cells.reference_nodes(linear).mean(axis=0, keepdims=True)
        chosen = self.ask(cells.positions(self.mesh, centre)[:, 0])
        if marker is None:
            self._check(chosen, "it must hold at the centre of a cell")
        elif self.mesh.topology_dm.hasLabel(Region.label):
            self.mesh.topology_dm.clearLabelStratum(Region.label, marker)
        return self._mark(Region.label, self.mesh.cell_closure[chosen, -1], marker)

    def touched_cells(self, required: bool) -> np.ndarray:
        """Whether each own cell has its centre or a corner chosen."""
        corners = cells.positions(self.mesh, cells.reference_nodes(fd.FunctionSpace(self.mesh, "CG", 1)))
        points = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)[: self.mesh.cell_set.size]
        chosen: Any = self.ask(points.reshape(-1, points.shape[2])).reshape(points.shape[:2]).any(axis=1)
        if required:
            self._check(chosen, "it must hold at the centre or at a corner of a cell")
        return chosen

    def boundary(self, marker: int | None = None) -> int:
        """Mark the outer facets whose vertices are all chosen.

        Those that have this ``marker`` from a coarser mesh keep it, since new vertices on a chord are off its curve.
        """
        mesh, comm = self.mesh, self.comm
        facets, nodes, x = cells.facets(mesh, cells.outer_facets(mesh))
        answers = self.ask(np.concatenate([x, x.mean(axis=1, keepdims=True)], axis=1).reshape(-1, x.shape[2]))
        answers = answers.reshape(len(x), x.shape[1] + 1)
        chosen, central = answers[:, :-1].all(axis=1), answers[:, -1]
        if marker is None:
            self._check(chosen, "it must hold at all vertices of a side on the outer boundary")
        if x.shape[2] > 1 and parallel.anywhere(comm, chosen & ~central):
            # The centre of a chord is off its curve. But a side that only bridges two chosen faces, across a
            # part that is one cell thick, is steep to those at each of its vertices.
            sides = x[:, 1:3] - x[:, :1]
            normals = np.cross(*sides.swapaxes(0, 1)) if x.shape[2] == 3 else sides[:, 0, ::-1] * [1, -1]
            normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
            sure, around = (parallel.joined(comm, each[chosen & central]) for each in (nodes, normals))
            known = np.append(np.unique(sure), np.iinfo(int).max)
            spread = np.zeros((len(known), x.shape[2], x.shape[2]))
            np.add.at(spread, np.searchsorted(known, sure), (around[:, :, None] * around[:, None])[:, None])
            near = spread[np.searchsorted(known, nodes)] * np.isin(nodes, known)[..., None, None]
            steep = np.einsum("fa,fvab,fb->fv", normals, near, normals) < 0.4 * np.einsum("fvaa->fv", near)
            chosen &= central | ~steep.all(axis=1)
        marker = self._mark(Boundary.label, facets[chosen], marker)
        mesh.topology_dm.labelComplete(mesh.topology_dm.getLabel(Boundary.label))
        for kind in (mesh.exterior_facets, mesh.interior_facets):  # Firedrake lists the markers once
            kind.unique_markers = np.union1d(kind.unique_markers, [marker]).astype(int)
        return marker

    def points(self) -> NodeSet:
        """The chosen nodes, mid-side ones included."""
        quadratic = Quadratic(self.mesh)
        x, own = cells.node_coordinates(quadratic.space, halo=True), quadratic.space.node_set.size
        flags = self.ask(x).copy()
        self._check(flags, "it must hold at a node")
        vertices = quadratic.vertices[flags[quadratic.vertices] & (quadratic.vertices < own)]
        count = parallel.total(self.comm, len(vertices))
        if count > 2 and self.mesh.coordinates.ufl_element().degree() == 1:
            flags |= quadratic.between(flags)  # the middle of a chord is off its curve
        shown = parallel.joined(self.comm, x[vertices] if count else x[:own][flags[:own]])
        return NodeSet(shown[np.lexsort(shown.T[::-1])], lambda space: flags, exact=False)
