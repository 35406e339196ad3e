"""The study's two kinds of figure: grids of curves, and grids of maps of the plate."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import dplast as dp
from dplast import plot
from dplast.plate.figures import NEVER_YIELDED, plastic_colours
from dplast.plate.study.report import Report

# Okabe and Ito's palette, which readers with any common colour-vision deficiency can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#000000")
STYLE: Any = {"font.size": 10, "axes.titlesize": 10.5, "legend.fontsize": 10, "lines.linewidth": 1.5}
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (1, 1)))
_WIDTH = 10


class Curves:
    """A grid of axes with one legend. Lines with the same label look the same in every axis."""

    def __init__(self, rows: int, columns: int, height: float = 2.9, **sharing: Any) -> None:
        self.figure = Figure(figsize=(_WIDTH, 0.5 + rows * height), layout="constrained")
        self.axes = self.figure.subplots(rows, columns, squeeze=False, **sharing)
        self._lines: dict[str, Any] = {}
        self._records: list[dict[str, Any]] = []

    def add(self, ax: Any, label: str, x: Any, y: Any, **style: Any) -> None:
        """Draw on an axis whose title and labels are set; they go into the CSV too."""
        index = list(self._lines).index(label) if label in self._lines else len(self._lines)
        look = {"color": COLOURS[index % 6], "linestyle": _DASHES[index % 6], "markersize": 4} | style
        self._lines.setdefault(label, ax.plot(x, y, **look)[0])
        ax.grid(alpha=0.25)
        about = {"panel": ax.get_title(), "curve": label, "x_is": ax.get_xlabel(), "y_is": ax.get_ylabel()}
        self._records += [about | {"x": float(a), "y": float(b)} for a, b in zip(x, y, strict=True)]

    def into(self, report: Report, name: str, caption: str, columns: int = 6) -> None:
        self.figure.legend(self._lines.values(), self._lines, loc="outside lower center", ncols=columns, frameon=False)
        report.figure(name, self.figure, caption, self._records)


class Panel(NamedTuple):
    """``snapshot`` is None where the run stopped before this moment."""

    title: str
    snapshot: dp.Snapshot | None
    values: np.ndarray | None = None  # in place of the snapshot's own
    signed: bool = False  # a difference, on a colour scale centred on zero


_SCALES: Mapping[str, tuple[str, str, Any]] = {
    "c": ("concentration c (1 at the hole)", "difference in c", "viridis"),
    "von_mises": ("von Mises (MPa)", "difference (MPa)", "inferno"),
    "kappa": (r"$\kappa$ (mm/mm)", "difference (mm/mm)", plastic_colours()),
}


def minus(title: str, first: dp.Snapshot | None, second: dp.Snapshot | None, name: str) -> Panel:
    return Panel(title, first, first[name] - second[name], True) if first and second else Panel(title, None)


def maps(report: Report, key: str, name: str, grid: Sequence[Sequence[Panel]], caption: str, deform: float = 0) -> None:
    """Concentration has one colour scale, and stress or strain one for each row. Differences have their own."""
    rows, columns = len(grid), len(grid[0])
    bars = len({panel.signed for panel in grid[0]})
    height = 0.32 + (_WIDTH - 0.6 - 1.05 * bars) / columns / (2.2 if deform else 1.8)
    figure = Figure(figsize=(_WIDTH, 0.95 + rows * height), layout="compressed")
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    groups = defaultdict(list)
    for (row, column), ax in np.ndenumerate(axes):
        panel = grid[row][column]
        _frame(ax, panel)
        if panel.snapshot:
            values = panel.snapshot[name] if panel.values is None else panel.values
            groups[panel.signed, row * (name != "c")].append((ax, panel, panel.snapshot, values))

    label, difference, colours = _SCALES[name]
    handles: dict[str, Any] = {}
    records = []
    for (signed, _), group in groups.items():
        top = max(np.abs(values).max() for *_, values in group) or 1
        limits = (-top, top) if signed else {"c": (0, 1), "kappa": (1e-300, top)}.get(name, (0, top))
        for ax, panel, snapshot, values in group:
            cmap = "RdBu_r" if signed else colours
            image = plot.field(ax, snapshot, values, limits=limits, cmap=cmap, deform=deform, colorbar=False)
            if name == "c" and panel.values is None:
                handles |= {mark.get_label(): mark for mark in plot.mark_out_of_bounds(ax, snapshot, (0, 1), size=26)}
            where = snapshot.points if name == "c" else snapshot.points[snapshot.cells].mean(axis=1)
            records += [
                {"panel": panel.title, "x": x, "y": y, name: value}
                for (x, y), value in zip(where.tolist(), values.tolist(), strict=True)
            ]
        spanned = rows if name == "c" else 1
        beside = [ax for ax, *_ in group]
        figure.colorbar(image, ax=beside, label=difference if signed else label, aspect=12 * spanned, pad=0.02)
    if name == "kappa":
        handles["never yielded"] = Patch(facecolor=NEVER_YIELDED, edgecolor="0.2")
    if handles:
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False, markerscale=1.5)
    report.figure(key, figure, caption + ("" if name == "c" else " Each row has its own colour scale."), records)


def _frame(ax: Any, panel: Panel) -> None:
    ax.set(title=panel.title, xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    ax.label_outer()
    if panel.snapshot is None:
        ax.text(0.5, 0.5, "the run stopped\nbefore this step", ha="center", va="center", transform=ax.transAxes)


def along(snapshot: dp.Snapshot, name: str, points: np.ndarray) -> np.ndarray:
    """A field at points: linear in each triangle if nodal, or else the value of the triangle that holds the point."""
    corners = snapshot.points[snapshot.cells]
    matrices = np.concatenate([np.ones((len(corners), 3, 1)), corners], axis=2)
    weights = np.column_stack([np.ones(len(points)), points]) @ np.linalg.inv(matrices)  # (cell, point, corner)
    cell = weights.min(axis=2).argmax(axis=0)
    if name in snapshot.cellwise:
        return snapshot[name][cell]
    return (weights[cell, np.arange(len(points))] * snapshot[name][snapshot.cells[cell]]).sum(axis=1)
