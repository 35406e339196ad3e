"""Plotting helpers. Each draws on the Matplotlib axis that it is given."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from dplast.errors import InputError
from dplast.fem import parallel
from dplast.output.cutting import cut_open
from dplast.output.snapshot import Snapshot, outline, polygons

__all__ = ["curve", "field", "mark_out_of_bounds", "save"]


def _copies(snapshot: Snapshot, deform: float, mirror: str, scale: float) -> list[np.ndarray]:
    """The points of each mirror image."""
    points, size = snapshot.points, snapshot.points.shape[1]
    if size == 1:
        raise InputError("A 1D result has no picture. Use plot.curve with simulation.profile(...).")
    if deform:
        points = points + deform * np.column_stack([snapshot[f"u{axis}"] for axis in "xyz"[:size]])
    if not set(mirror) <= set("xyz"[:size]):
        raise InputError(f"mirror must name the coordinates to reflect, such as 'x' or 'xy', not {mirror!r}.")
    copies = [scale * points]
    for axis in set(mirror):
        copies += [copy * np.where(np.arange(size) == "xyz".index(axis), -1, 1) for copy in copies]
    return copies


def field(
    ax: Any,
    snapshot: Snapshot,
    name: str | np.ndarray,
    *,
    label: str | None = None,
    limits: tuple[float, float] | None = None,
    cmap: Any = "viridis",
    deform: float = 0.0,
    mirror: str = "",
    scale: float = 1.0,
    colorbar: bool = True,
    hide: float | None = None,
) -> Any:
    """Colour the body by a field, or by an array with a value for each point or cell; return the mappable.

    ``deform`` magnifies the displacement. ``mirror="xy"`` reflects x and y. ``scale`` multiplies the
    coordinates, to draw metres as millimetres. A 3D body shows its surface,
    on an axis made with ``projection="3d"``. ``hide=0.95`` cuts away the material whose damage is above that.
    """
    values = snapshot[name] if isinstance(name, str) else np.asarray(name, dtype=float)
    nodal = name in snapshot.nodal if isinstance(name, str) else len(values) != len(snapshot.cells)
    if values.shape != (len(snapshot.points if nodal else snapshot.cells),):
        raise InputError(f"Give {len(snapshot.points)} values for the points, or {len(snapshot.cells)} for the cells.")
    if hide is not None:
        snapshot, values = cut_open(snapshot, hide, values, nodal)
    copies = _copies(snapshot, deform, mirror, scale)
    for points in copies if hide is not None else ():  # those that are not drawn must not stretch the axes
        points[np.setdiff1d(np.arange(len(points)), snapshot.cells)] = points[snapshot.cells[0, 0]]
    faces, owners = polygons(snapshot)
    drawn = values[snapshot.cells] if nodal else values
    low, high = limits or (drawn.min(), drawn.max())
    style = {"cmap": cmap, "norm": Normalize(low, high if high > low else low + (abs(low) or 1)), "rasterized": True}
    corners: Any = np.concatenate([points[faces] for points in copies])
    by_face = np.tile(values[faces].mean(axis=1) if nodal else values[owners], len(copies))
    if corners.shape[2] == 3:
        image = _surface(ax, corners, by_face, style)
    else:
        if nodal:
            triangles = np.concatenate([faces[:, [0, k, k + 1]] for k in range(1, faces.shape[1] - 1)])
            for points in copies:
                image = ax.tripcolor(*points.T, triangles, values, shading="gouraud", **style)
        else:
            image = ax.add_collection(PolyCollection(corners, array=by_face, linewidths=0, antialiased=False, **style))
        edges = outline(snapshot, mirror)
        ax.add_collection(LineCollection([e for points in copies for e in points[edges]], colors="0.2", linewidths=0.5))
        ax.margins(0.01)
        ax.autoscale_view()
    ax.set_aspect("equal")
    if colorbar:
        text = label or (name if isinstance(name, str) else "")
        ax.figure.colorbar(image, ax=ax, label=text, **({"shrink": 0.6, "pad": 0.16} if corners.shape[2] == 3 else {}))
    return image


def _surface(ax: Any, corners: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> Any:
    if ax.name != "3d":
        raise InputError("A 3D body needs a 3D axis: figure.add_subplot(projection='3d').")
    image = Poly3DCollection(corners, edgecolors=(0, 0, 0, 0.25), linewidths=0.15, **style)
    image.set_array(values)
    ax.add_collection3d(image)
    ax.set(**{f"{axis}lim": (x.min(), x.max()) for axis, x in zip("xyz", corners.T, strict=True)})
    return image


def mark_out_of_bounds(
    ax: Any,
    snapshot: Snapshot,
    bounds: tuple[float, float],
    *,
    deform: float = 0.0,
    mirror: str = "",
    scale: float = 1.0,
    size: float = 14,
) -> list[Any]:
    """Mark the nodes where ``c`` is below or above ``bounds``; return the labelled markers, for a legend."""
    c, (low, high) = snapshot["c"], bounds
    slack = 1e-10 * np.abs(c).max()
    kinds = [(c < low - slack, f"c < {low:g}", "v", "#ff9dd1"), (c > high + slack, f"c > {high:g}", "^", "#d55e00")]
    return [
        ax.scatter(
            *np.concatenate([points[outside] for points in _copies(snapshot, deform, mirror, scale)]).T,
            s=size, marker=marker, color=colour, edgecolors="black", linewidths=0.3, label=text, zorder=3,
        )
        for outside, text, marker, colour in kinds
        if outside.any()
    ]  # fmt: skip


def curve(ax: Any, table: Mapping[str, np.ndarray], x: str, y: str, **style: Any) -> Any:
    """Draw one column of a history or a profile against another; return the line."""
    for name in (x, y):
        if name not in table:
            raise InputError(f"Unknown column {name!r}. The columns are: {', '.join(table)}.")
    ax.set(xlabel=ax.get_xlabel() or x, ylabel=ax.get_ylabel() or y)
    return ax.plot(table[x], table[y], **style)[0]


def save(figure: Any, path: str | PathLike[str], dpi: int = 150) -> None:
    """Write a figure from one rank, making its folder if need be. Every rank must call this."""

    def write() -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=dpi)

    parallel.on_root(parallel.world(), write)
