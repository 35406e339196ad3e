"""The curves and surfaces that Netgen has meshed, onto which new nodes are put."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from dplast.fem import cells
from dplast.mesh.shapes import keys

_SAMPLES = 64  # on each curve and surface, from the nearest of which a projection starts
_ON = 1e-6  # of the body's size: a vertex that is nearer to a curve or a surface lies on it


class Patch(NamedTuple):
    """A curve or a surface, as a function of one or two parameters within ``limits``."""

    value: Callable[..., Any]
    samples: np.ndarray
    limits: tuple[float, float] = (-np.inf, np.inf)

    def _at(self, parameters: np.ndarray, dimension: int) -> np.ndarray:
        points = (self.value(*row) for row in parameters.tolist())
        return np.array([(point.x, point.y, point.z) for point in points])[:, :dimension]

    def may_have(self, points: np.ndarray) -> np.ndarray:
        """A quick test for a curve, by the box around it."""
        if self.samples.shape[1] > 1:
            return np.ones(points.shape[:-1], dtype=bool)
        known = self._at(self.samples, points.shape[-1])
        margin = 0.1 * np.ptp(known, axis=0).max()
        return ((known.min(axis=0) - margin <= points) & (points <= known.max(axis=0) + margin)).all(axis=-1)

    def project(self, points: np.ndarray) -> np.ndarray:
        """By Gauss and Newton's method."""
        size = points.shape[1]
        parameters = self.samples[cells.nearest(self._at(self.samples, size), points)[1]]
        steps = np.diag(1e-6 * np.maximum(np.ptp(self.samples, axis=0), np.abs(self.samples).max(axis=0) + 1e-3))
        found = self._at(parameters, size)
        for _ in range(30):
            tangents = np.stack([self._at(parameters + step, size) - found for step in steps], axis=2)
            change = np.einsum("pua,pa->pu", np.linalg.pinv(tangents), points - found) @ steps
            parameters, before = np.clip(parameters + change, *self.limits), found
            found = self._at(parameters, size)
            if np.abs(found - before).max() <= 1e-9 * np.abs(points).max():
                break
        return found


def geometry_of(mesh: Any) -> "Geometry | None":
    """That of a Netgen mesh, if it is of an OpenCASCADE shape."""
    return Geometry(mesh) if hasattr(mesh.GetGeometry(), "faces") else None


class Geometry:
    """It stays on the rank that has made it: other ranks are sent None."""

    def __init__(self, mesh: Any) -> None:
        self._shape = mesh.GetGeometry()
        self._faces: dict[int, tuple[Any, Patch]] = {}
        if mesh.dim == 3:
            from netgen.meshing import ElementId2D

            elements, faces = mesh.Elements2D(), self._shape.faces
            indices = elements.NumPy()["index"]
            for index, descriptor in enumerate(mesh.FaceDescriptors(), 1):
                own = np.flatnonzero(indices == index)
                chosen = own[:: len(own) // _SAMPLES + 1].tolist()
                samples = np.array([np.mean(elements[ElementId2D(each)].uv[:3], axis=0) for each in chosen])
                if chosen and 0 < descriptor.surfnr <= len(faces):  # a mesh from a file may lack its geometry
                    face = faces[descriptor.surfnr - 1]
                    self._faces[descriptor.bc] = face, Patch(face.surf.Value, samples)
        # Any other marker is a user's, and may span several faces.
        self._markers = set(self._faces if mesh.dim == 3 else mesh.Elements1D().NumPy()["index"].tolist())

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def patches(self, points: np.ndarray, edges: dict[int, np.ndarray]) -> Iterator[tuple[Patch, np.ndarray]]:
        """Each with those of the ``edges`` that lie on it, surfaces before curves. The edges are given by marker."""
        edges = {marker: rows for marker, rows in edges.items() if marker in self._markers and len(rows)}
        if points.shape[1] == 2:
            yield from _matched(self._outline, points, np.concatenate([np.empty((0, 2), int), *edges.values()]))
            return
        for marker, rows in edges.items():
            yield from _matched([self._faces[marker][1]], points, rows)
        own = {marker: keys(rows) for marker, rows in edges.items()}
        for first, second in combinations(own, 2):
            if (shared := np.isin(own[first], own[second])).any():
                yield from _matched(_curves(self._faces[first][0].edges), points, edges[first][shared])

    @cached_property
    def _outline(self) -> list[Patch]:
        return _curves(self._shape.edges)


def _curves(edges: Any) -> list[Patch]:
    curves = []
    for edge in edges:
        if edge.mass > 0:  # the pole of a sphere is an edge too
            low, high = edge.parameter_interval
            samples = low + (high - low) * (np.arange(_SAMPLES)[:, None] + 0.5) / _SAMPLES
            curves.append(Patch(edge.Value, samples, (low, high)))
    return curves


def _matched(patches: list[Patch], points: np.ndarray, edges: np.ndarray) -> Iterator[tuple[Patch, np.ndarray]]:
    """Each edge goes to the patch that is nearest to its middle, among those that have both of its ends."""
    ends, reach = points[edges], _ON * np.ptp(points, axis=0).max()
    gaps = np.full((len(patches), len(edges)), np.inf)
    for patch, gap in zip(patches, gaps, strict=True):
        near = patch.may_have(ends).all(axis=1)
        if near.any():
            nodes = np.concatenate([ends[near], ends[near].mean(axis=1, keepdims=True)], axis=1)
            distances = np.linalg.norm(patch.project(np.concatenate(nodes)).reshape(nodes.shape) - nodes, axis=2)
            gap[near] = np.where(distances[:, :2].max(axis=1) <= reach, distances[:, 2], np.inf)
    for number, patch in enumerate(patches):
        if (own := (gaps.argmin(axis=0) == number) & np.isfinite(gaps[number])).any():
            yield patch, edges[own]
