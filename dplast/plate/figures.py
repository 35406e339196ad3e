"""The figures of one plate run."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import dplast as dp
from dplast import plot
from dplast.plate.benchmark import END_TIME, PEAK_TIME, TRACTION, remove_figures

_MOMENTS = {PEAK_TIME: "At peak load", END_TIME: "After unloading"}
NEVER_YIELDED = "0.9"


def save_all(history: dp.History, folder: str | PathLike[str]) -> list[Path]:
    figures = {"load_displacement": _loop(history)}
    if snapshots := list(history.snapshots.values()):
        figures["concentration"] = _concentration(snapshots)
        figures["von_mises"] = _panels(snapshots, "von_mises", "von Mises stress (MPa)", "inferno")
        figures["plastic_zone"] = _plastic_zone(snapshots, history)
    paths = [Path(folder, "figures", f"{name}.png") for name in figures]
    remove_figures(folder)
    for figure, path in zip(figures.values(), paths, strict=True):
        plot.save(figure, path)
    return paths


def _loop(history: dp.History) -> Figure:
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    ax = figure.subplots()
    time, u = history["time"], history["ux_A"]
    p = history["traction"] if "traction" in history else np.array([TRACTION(t) for t in time])
    peak = int(np.argmax(p))
    ax.plot(u[: peak + 1], p[: peak + 1], "o-", color="#0072b2", markersize=4, label="loading")
    if peak + 1 < len(p):
        ax.plot(u[peak:], p[peak:], "s--", color="#d55e00", markersize=4, label="unloading")
    ax.set(xlabel="Displacement $u_x$ at A (mm)", ylabel="Traction $p$ (MPa)")
    ax.grid(alpha=0.3)
    ax.legend()
    return figure


def _panels(snapshots: list[dp.Snapshot], name: str, label: str, cmap: Any, limits: Any = None) -> Figure:
    """Without ``limits`` each panel has its own scale: residual stress would not show on the peak's."""
    figure = Figure(figsize=(1.2 + 4.8 * len(snapshots), 3.5), layout="compressed")
    axes = figure.subplots(1, len(snapshots), sharey=True, squeeze=False)[0]
    for ax, snapshot in zip(axes, snapshots, strict=True):
        image = plot.field(ax, snapshot, name, label=label, limits=limits, cmap=cmap, mirror="xy", colorbar=not limits)
        moment = _MOMENTS.get(snapshot.time)
        ax.set(xlabel="x (mm)", title=f"{moment} (t = {snapshot.time:g})" if moment else f"t = {snapshot.time:g}")
    axes[0].set_ylabel("y (mm)")
    if limits:
        figure.colorbar(image, ax=axes, label=label)
    return figure


def _concentration(snapshots: list[dp.Snapshot]) -> Figure:
    figure = _panels(snapshots, "c", "Concentration (1 at the hole)", "viridis", (0, 1))
    marks = {
        mark.get_label(): mark
        for ax, snapshot in zip(figure.axes, snapshots, strict=False)
        for mark in plot.mark_out_of_bounds(ax, snapshot, (0, 1), mirror="xy")
    }
    if marks:
        figure.legend(handles=list(marks.values()), loc="outside lower center", ncols=2, frameon=False, markerscale=2)
    return figure


def plastic_colours() -> Colormap:
    """For limits that start just above zero: cells that never yielded are grey."""
    return ListedColormap(colormaps["magma_r"](np.linspace(0.12, 1, 256))).with_extremes(under=NEVER_YIELDED)


def _plastic_zone(snapshots: list[dp.Snapshot], history: dp.History) -> Figure:
    top = max(snapshot["kappa"].max() for snapshot in snapshots) or 1e-3
    figure = _panels(snapshots, "kappa", r"Equivalent plastic strain $\kappa$", plastic_colours(), (1e-300, top))
    shares = dict(zip(history["time"].tolist(), history.get("plastic_area_pct", ()), strict=False))
    for ax, snapshot in zip(figure.axes, snapshots, strict=False):
        if np.isfinite(share := shares.get(snapshot.time, np.nan)):
            ax.set_title(f"{ax.get_title()}: {share:.1f} % of the area")
    elastic = Patch(facecolor=NEVER_YIELDED, edgecolor="0.2", label="never yielded")
    figure.legend(handles=[elastic], loc="outside lower center", frameon=False)
    return figure
