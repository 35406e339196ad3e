"""Section: what the bounds cost in species, and the formulation that keeps both."""

import importlib.util

import numpy as np

from dplast.plate.study.bounds import STRONG
from dplast.plate.study.drawing import Curves, Panel, maps
from dplast.plate.study.report import Report
from dplast.plate.study.runs import LAST, PEAK, Run, Runs

_NAMES = {"cg": "CG", "nn": "NN", "conservative": "conservative"}
_SETTINGS: dict[str, dict] = {"Case I": {}, "Case I, d = (1, 500)": STRONG, "Case II, high": {"case": "II"}}


def _lost(run: Run) -> float:
    """The largest gap between inflow and outflow, as a percentage of the inflow."""
    inflow, outflow = -run.history["flux_hole"], run.history["flux_top"]
    return float(100 * np.abs(outflow / inflow - 1).max()) if len(inflow) else np.nan


def write(report: Report, runs: Runs) -> None:
    report.heading("Bounds and balance")
    rows, lost = [], dict.fromkeys(_NAMES.values(), 0.0)
    for setting, flags in _SETTINGS.items():
        for formulation, name in _NAMES.items():
            run = runs.plate("I", formulation=formulation, **flags)
            extremes = [run.history["c_min"].min(), run.history["c_max"].max()] if run.history else [np.nan] * 2
            flows = -run.at("flux_hole", PEAK), run.at("flux_top", PEAK)
            rows.append([setting, name, *extremes, *flows, _lost(run), run.at("ux_A", PEAK), run.at("ux_A", LAST)])
            lost[name] = float(np.fmax(lost[name], _lost(run)))
    report.text(
        "In a steady state, what enters at the hole must leave at the top. CG keeps that balance and leaves the "
        f"bounds. NN keeps the bounds by adding or removing species: here up to {lost['NN']:.2g} % of the inflow. "
        "The conservative formulation, which is dplast's and not the paper's, limits the fluxes that would break a "
        f"bound instead. It keeps the bounds, and the balance to {lost['conservative']:.0g} %."
    )
    header = ["Setting", "Diffusion", "Least c", "Greatest c", "Inflow at peak", "Outflow at peak", "Largest gap (%)"]
    header += ["ux at A, peak (mm)", "ux at A, unloaded (mm)"]
    report.table("three_formulations", "Model I under the three formulations.", header, rows)
    three = {name: runs.plate("I", formulation=formulation, **STRONG) for formulation, name in _NAMES.items()}
    grid = [[Panel(name, run.fields(PEAK)) for name, run in three.items()]]
    maps(report, "three_concentrations", "c", grid, "Concentration at peak load; Case I's solid with d = (1, 500).")
    if importlib.util.find_spec("netgen") is not None:
        _with_the_mesh(report, runs)


def _with_the_mesh(report: Report, runs: Runs) -> None:
    curves, cells = Curves(1, 2, height=3.2), [runs.domain(size).cell_count for size in runs.mesh_sizes]
    inflow, gap = curves.axes[0]
    inflow.set(title="Inflow at peak load", xlabel="cells", ylabel="inflow at the hole", xscale="log")
    gap.set(title="Inflow against outflow", xlabel="cells", ylabel="largest gap (% of the inflow)", xscale="log")
    for formulation, name in _NAMES.items():
        series = [runs.plate("I", formulation=formulation, size=size, **STRONG) for size in runs.mesh_sizes]
        curves.add(inflow, name, cells, [-run.at("flux_hole", PEAK) for run in series], marker="o")
        curves.add(gap, name, cells, [_lost(run) for run in series], marker="o")
    curves.into(report, "three_flows", "The flow as the mesh is refined; Case I's solid with d = (1, 500).")
