"""Section: how far the results depend on the mesh, the step, the passes and the floor."""

import importlib.util
from collections.abc import Mapping, Sequence

import numpy as np

from dplast.plate.study.drawing import Curves
from dplast.plate.study.report import Report
from dplast.plate.study.runs import LAST, MODELS, PEAK, Run, Runs, percent_above

_SETTINGS = {
    f"model {model}, {name}": (model, case)
    for name, case in (("Case I", "I"), ("Case II high", "II"))
    for model in MODELS
}
_QUANTITIES = {
    "ux at A, peak (mm)": ("ux_A", PEAK),
    "ux at A, unloaded (mm)": ("ux_A", LAST),
    "mean c, peak": ("c_mean", PEAK),
}


def write(report: Report, runs: Runs) -> None:
    report.heading("What the paper did not check")
    if importlib.util.find_spec("netgen") is None:
        report.text("Convergence with the mesh needs Netgen, which is not installed.")
    else:
        cells = [runs.domain(size).cell_count for size in runs.mesh_sizes]
        _sweep(report, runs, "mesh", "cells", cells, [{"size": size} for size in runs.mesh_sizes], "the finest mesh")
        _bounds_share(report, runs)
    steps = [25 * divide for divide in runs.divisions]
    _sweep(report, runs, "step", "load steps", steps, [{"divide": n} for n in runs.divisions], "the shortest steps")
    _passes(report, runs)
    floors = (0.1, 0.01) if runs.coarse else (0.1, 0.01, 0.001, 0.0001)
    report.text(
        "The paper's strain factor on the diffusivity turns negative under enough compression, where diffusion has "
        "no meaning. dplast keeps it above a floor, 0.01 by default."
    )
    _sweep(report, runs, "floor", "diffusivity floor", floors, [{"floor": each} for each in floors], "the lowest floor")


def _values(run: Run) -> list[float]:
    return [run.at(*quantity) for quantity in _QUANTITIES.values()]


def _sweep(
    report: Report, runs: Runs, key: str, axis: str, levels: Sequence[float], flags: Sequence[Mapping], best: str
) -> None:
    curves, rows, last_change = Curves(1, 3, height=3), [], []
    for setting, (model, case) in _SETTINGS.items():
        values = np.array([_values(runs.plate(model, case=case, **variant)) for variant in flags])
        rows += [[setting, level, *row] for level, row in zip(levels, values.tolist(), strict=True)]
        changes = 100 * (values / values[-1] - 1)
        last_change.append(np.abs(changes[-2]))
        for ax, title, change in zip(curves.axes[0], _QUANTITIES, changes.T, strict=True):
            ax.set(title=title.replace(" (mm)", ""), xlabel=axis, ylabel="difference (%)", xscale="log")
            ax.set_xticks(levels, [f"{level:g}" for level in levels])
            ax.minorticks_off()
            curves.add(ax, setting, levels, change, marker="o")
    peak, unloaded, mean = np.max(last_change, axis=0)
    report.text(
        f"With the {axis} going from {levels[-2]:g} to {levels[-1]:g}, the displacement at A changes by at most "
        f"{peak:.2g} % at peak and {unloaded:.2g} % after unloading, "
        f"and the mean concentration at peak by {mean:.2g} %."
    )
    curves.into(report, f"convergence_{key}", f"Differences from the result with {best}; two-way, NN, one pass.")
    report.table(f"convergence_{key}_values", "Its values.", ["Setting", axis.capitalize(), *_QUANTITIES], rows)


def _bounds_share(report: Report, runs: Runs) -> None:
    rows = []
    for size in runs.mesh_sizes:
        pair = [runs.plate("I", case=case, size=size) for case in ("I", "II")]
        shares = [100 * abs(run.at("bounds_rate", PEAK) / run.at("flux_hole", PEAK)) for run in pair]
        rows.append([runs.domain(size).cell_count, *shares])
    report.text("NN keeps its bounds by adding or removing species at the nodes that touch them.")
    caption = "The net rate at which the bounds do so at peak load, against the inflow at the hole; model I."
    report.table("bounds_share", caption, ["Cells", "Case I (%)", "Case II high (%)"], rows)


def _passes(report: Report, runs: Runs) -> None:
    rows = []
    for setting, (model, case) in _SETTINGS.items():
        one, converged = runs.plate(model, case=case), runs.plate(model, case=case, passes=None)
        changes = [percent_above(a, b) for a, b in zip(_values(one), _values(converged), strict=True)]
        history = converged.history
        rows.append([setting, *changes, history["passes"].mean(), history["cuts"].sum(), converged.outcome])
    report.text(
        "The paper's algorithm makes one pass of deformation and transport in each step, so the solid sees the last "
        "step's concentration. Its text describes passes until the two agree."
    )
    header = ["Setting", *(f"{name.replace(' (mm)', '')} (%)" for name in _QUANTITIES)]
    header += ["Passes a step", "Cuts", "Outcome"]
    report.table("passes", "One pass against converged coupling, and what convergence took.", header, rows)
