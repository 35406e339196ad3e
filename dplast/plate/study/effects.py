"""Sections: what the species does to the deformation, and the deformation to the species."""

import dplast as dp
from dplast.plate.benchmark import TRACTION
from dplast.plate.study.drawing import Curves, Panel, maps, minus
from dplast.plate.study.report import Report
from dplast.plate.study.runs import LAST, MODELS, MOMENTS, PEAK, Run, Runs, difference, percent_above

COUPLINGS = ("uncoupled", "one-way", "two-way")


def comparison(runs: Runs, model: str) -> dict[str, Run]:
    return {coupling: runs.plate(model, coupling=coupling) for coupling in COUPLINGS} | {
        "elastic": runs.plate("I", solid="elastic", coupling="uncoupled"),
        "perfectly plastic": runs.plate("I", solid="perfect", coupling="uncoupled"),
    }


def collapse_load(run: Run) -> float | None:
    failed = isinstance(run.error, dp.ConvergenceError) and "collapse" in str(run.error)
    return TRACTION(run.error.time) if failed else None  # type: ignore[union-attr, arg-type]


def transport_runs(runs: Runs) -> dict[str, Run]:
    return {
        "pure diffusion": runs.plate("I", case="II", solid="elastic", coupling="uncoupled"),
        "degrading elastic solid": runs.plate("I", case="II", solid="elastic"),
        "model I": runs.plate("I", case="II"),
        "model II": runs.plate("II", case="II"),
    }


def write(report: Report, runs: Runs) -> None:
    report.heading("Effect on deformation")
    limit = collapse_load(comparison(runs, "I")["perfectly plastic"])
    changes = [
        percent_above(*(comparison(runs, model)[name].at("ux_A", PEAK) for name in ("two-way", "uncoupled")))
        for model in MODELS
    ]
    report.text(
        f"Case I under NN. Two-way coupling changes the peak displacement at A by {changes[0]:+.1f} % in model I and "
        f"by {changes[1]:+.1f} % in model II. The elastic and perfectly plastic solids do not see the species."
        + (f" The perfectly plastic one collapses at p = {limit:.1f} MPa, and its curve ends there." if limit else "")
    )
    curves = Curves(2, 2, height=3.2, sharey=True)
    for model, row in zip(MODELS, curves.axes, strict=True):
        for ax, column, what in zip(row, ("ux_A", "uy_B"), ("$u_x$ at A", "$u_y$ at B"), strict=True):
            ax.set(title=f"Model {model}", xlabel=f"{what} (mm)", ylabel="traction p (MPa)")
            for name, run in comparison(runs, model).items():
                end = {"marker": "x", "markevery": [-1], "markersize": 8} if run.error else {}
                curves.add(ax, name, run.history[column], run.history["traction"], **end)
    curves.into(report, "displacement", "Loading and unloading. A cross marks the last step that converged.")

    for name, what in (("von_mises", "von Mises stress"), ("kappa", "plastic strain and the plastic zone")):
        for step, moment in MOMENTS.items():
            grid = [
                [Panel(f"Model {model}, {name}", runs.plate(model, coupling=name).fields(step)) for name in COUPLINGS]
                for model in MODELS
            ]
            maps(report, f"{name}_step{step}", name, grid, f"The {what} {moment}, deformed 50 times.", deform=50)

    curves = Curves(2, 2, height=2.6, sharey=True)
    for model, (upper, lower) in zip(MODELS, curves.axes.T, strict=True):
        for ax, name, what in (
            (upper, "plastic_area_pct", "ever yielded"),
            (lower, "yielding_area_pct", "yielding now"),
        ):
            ax.set(title=f"Model {model}: {what}", xlabel="step", ylabel="share of the area (%)")
            for coupling in COUPLINGS:
                history = runs.plate(model, coupling=coupling).history
                curves.add(ax, coupling, history["step"], history[name])
    curves.into(report, "plastic_share", "The area with any plastic strain, and that in which it grew in the step.")
    _transport(report, runs)


def _transport(report: Report, runs: Runs) -> None:
    report.heading("Effect on transport")
    (_, pure), *others = transport_runs(runs).items()
    gaps = ", ".join(f"{difference(run, pure, 'c', LAST):.2g} ({name})" for name, run in others)
    report.text(
        "Case II at high anisotropy, after unloading. The diffusivity depends on the total strain, so it remembers "
        f"whatever strain is left. The largest differences from pure diffusion are {gaps}."
    )
    base = pure.fields(LAST)
    grid = [[Panel(name, run.fields(LAST)) for name, run in row]
            for row in ([("pure diffusion", pure), others[0]], others[1:])]  # fmt: skip
    maps(report, "transport", "c", grid, "Concentration after unloading.")
    grid = [[minus(f"{name} minus pure diffusion", run.fields(LAST), base, "c") for name, run in others[1:]]]
    maps(report, "transport_change", "c", grid, "The change that residual strain makes.")
