"""A picture of a domain, with a panel for each of its parts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from dplast.fem import cells, parallel
from dplast.mesh.domain import Domain
from dplast.mesh.parts import Boundary, Region
from dplast.mesh.shapes import Lookup, keys, outer_faces, shape_of

_COLOURS = {"boundary": "#d55e00", "region": "#56b4e9", "points": "#b5179e"}
# Rows: right, up and towards the reader, who looks from above the corner (+x, -y, +z).
_VIEW = np.array([[0.866, 0.5, 0], [-0.211, 0.366, 0.906], [0.453, -0.785, 0.423]])


class Panel(NamedTuple):
    """``where`` is a marker, or the name of some points."""

    kind: str
    where: Any
    names: list[str]


def panels(domain: Domain) -> list[Panel]:
    """A name that has several markers is one panel."""
    found = []
    for part, names in ((Boundary, domain.boundaries), (Region, domain.regions)):
        by_markers: dict[tuple[int, ...], list[str]] = {}
        for name, markers in names.items():
            by_markers.setdefault(tuple(np.atleast_1d(markers).tolist()), []).append(name)
        named = {marker for markers in by_markers for marker in markers}
        by_markers |= {(marker,): [] for marker in part.numbers(domain.mesh) if marker not in named}
        found += [Panel(part.kind, markers, own) for markers, own in by_markers.items()]
    return found + [Panel("points", name, [name]) for name in domain.points]


class Picture:
    def __init__(self, domain: Domain) -> None:
        self._domain, self._solid, comm = domain, domain.dimension == 3, domain.comm
        linear = fd.FunctionSpace(domain.mesh, "CG", 1)
        self._own = cells.global_nodes(linear)[cells.cell_nodes(linear)][:, cells.round_order(domain.mesh)]
        self._shape = str(shape_of(domain.dimension, self._own.shape[1]))
        self._points = parallel.joined(comm, cells.node_coordinates(linear))
        self._seen = self._projected(self._points)
        self._cells = parallel.joined(comm, self._own)
        self._outer = outer_faces(self._shape, self._cells)[0]
        if self._solid:
            self._outer = self._outer[np.argsort(self._seen[self._outer, 2].mean(axis=1))]
            x = self._seen[self._outer]
            normals = np.cross(x[:, 2] - x[:, 0], x[:, -1] - x[:, 1])
            self._normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
        self._outline = self._creases() if self._solid else self._outer

    def _creases(self) -> np.ndarray:
        """The edges at which a solid's surface turns sharply."""
        edges = np.stack([self._outer, np.roll(self._outer, 1, axis=1)], axis=2).reshape(-1, 2)
        normals = np.repeat(self._normals, self._outer.shape[1], axis=0)
        other = Lookup(own := keys(edges)).get(own)
        return edges[np.abs(np.einsum("ea,ea->e", normals, normals[other])) < 0.75]

    def _projected(self, points: np.ndarray) -> np.ndarray:
        return points @ _VIEW.T if self._solid else points

    def figure(self, shown: Sequence[Panel], title: str) -> Figure:
        """The mesh, and then each part on it."""
        width, height = np.ptp(self._seen[:, :2], axis=0)
        aspect = float(np.clip(height / width, 0.25, 1.5))
        columns = int(np.clip(round(np.sqrt(1.5 * aspect * (len(shown) + 1))), 1, min(len(shown) + 1, 6)))
        rows, size = len(shown) // columns + 1, max(3.0, 9 / columns / max(aspect, 1))
        figure = Figure(figsize=(size * columns, (size * aspect + 0.55) * rows + 0.3), layout="constrained")
        figure.suptitle(title + "  (hidden faces are faint)" * self._solid, parse_math=False)
        first, *others = figure.subplots(rows, columns, squeeze=False).ravel()
        self._body(first, edges=True)
        self._axes(first)
        first.set_title(f"{len(self._cells):,} cells", fontsize=10)
        for ax in others:
            ax.set_axis_off()
        for ax, panel in zip(others, shown, strict=False):
            self._part(ax, panel)
            number = "" if panel.kind == "points" else " " + ", ".join(map(str, panel.where[:4]))
            text = f"{', '.join(panel.names)} ({panel.kind}{number})" if panel.names else f"{panel.kind}{number}"
            ax.set_title(text, fontsize=10 if len(text) < 40 else 7, parse_math=False)
        return figure

    def _body(self, ax: Any, edges: bool = False, colours: Any = None) -> None:
        faces = self._outer if self._solid else self._cells
        colours = np.full((len(faces), 3), 0.92) if colours is None else colours
        if self._solid:
            light = np.abs(self._normals @ [0.2, 0.7, 0.69])
            colours = colours * (0.7 + 0.3 * np.minimum(light, 1))[:, None]
        width = min(0.5, 15 / np.sqrt(len(faces))) if edges else 0.3
        style = {"facecolors": colours, "edgecolors": "0.25" if edges else colours, "linewidths": width}
        ax.add_collection(PolyCollection(list(self._seen[faces, :2]), **style))
        if not (edges and self._solid):
            lines = list(self._seen[self._outline, :2])
            ax.add_collection(LineCollection(lines, colors="0.35", linewidths=0.3 if self._solid else 0.6))
        ax.margins(0.06)
        ax.autoscale_view()
        ax.set_aspect("equal")

    def _axes(self, ax: Any) -> None:
        if not self._solid:
            ax.set(xlabel="x", ylabel="y")
            return
        ax.set_axis_off()
        for name, direction in zip("xyz", 26 * _VIEW[:2].T, strict=True):
            arrow = {"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0}
            ax.annotate(
                name, (0.02, 0.06), direction, "axes fraction", "offset points", arrow, ha="center", va="center"
            )

    def _part(self, ax: Any, panel: Panel) -> None:
        domain, colour = self._domain, _COLOURS[panel.kind]
        if panel.kind == "points":
            self._body(ax)
            x = self._projected(domain.points[panel.where])[:, :2]
            ax.scatter(*x.T, s=np.clip(2000 / len(x), 1, 40), color=colour, linewidths=0, zorder=3)
            return
        if panel.kind == "region":
            rows = parallel.joined(domain.comm, self._own[Region(domain, panel.where).cells()])
            rows = outer_faces(self._shape, rows)[0] if self._solid else rows
        else:
            rows = parallel.joined(domain.comm, cells.facets(domain.mesh, Boundary(domain, panel.where).entities())[1])
        x = self._seen[rows, :2]
        if rows.shape[1] == 2:
            self._body(ax)
            ax.add_collection(LineCollection(list(x), colors=colour, linewidths=3, capstyle="round"))
        else:
            inside = np.isin(keys(self._outer if self._solid else self._cells), keys(rows))
            self._body(ax, colours=np.where(inside[:, None], to_rgb(colour), 0.92))
            if self._solid:  # what is hidden shows through, faintly
                ax.add_collection(
                    PolyCollection(list(x), facecolors=colour, alpha=0.25, linewidths=0, antialiased=False)
                )
        if np.ptp(x.reshape(-1, 2), axis=0).max() < 0.04 * np.ptp(self._seen[:, :2], axis=0).max():
            ax.scatter(*x.mean(axis=(0, 1)), s=250, facecolors="none", edgecolors=colour, linewidths=1.5, zorder=3)
