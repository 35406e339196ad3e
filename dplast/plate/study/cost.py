"""Sections: the cost of each subproblem, and its growth with anisotropy."""

from itertools import product

from dplast.plate.study.bounds import pair
from dplast.plate.study.drawing import Curves
from dplast.plate.study.report import Report
from dplast.plate.study.runs import MODELS, Runs


def write(report: Report, runs: Runs) -> None:
    report.heading("Cost")
    report.text(
        "Case I, two-way, one pass a step, under BoomerAMG. Assembly covers the kernels and the return map; solve is "
        "the rest of each subproblem's time. Step 1 carries no load; it finds the initial concentration, "
        "and its times include loading the kernels. Times are single measurements on the machine "
        "that made this page."
    )
    for part, title, method, outer, inner in (
        ("mechanics", "Deformation", "Newton", "newton_iterations", "linear_iterations"),
        ("transport", "Transport", "Outer", "transport_iterations", "transport_linear_iterations"),
    ):
        rows = []
        for model, step in product(MODELS, (1, 6, 11, 16, 21, 26)):
            for name, run in pair(runs, model).items():
                whole, assembly = (1000 * run.at(f"{part}_{kind}", step) for kind in ("seconds", "assembly_seconds"))
                times = round(assembly, 1), round(whole - assembly, 1)
                counts = run.at(outer, step), run.at(inner, step)
                rows.append([model, step, name, *counts, *times, run.at("violations_pct", step)])
        header = ["Model", "Step", "Diffusion", f"{method} iterations", "Krylov iterations", "Assembly (ms)"]
        report.table(f"cost_{part}", f"{title}.", [*header, "Solve (ms)", "Nodes outside [0, 1] (%)"], rows)
    _anisotropy(report, runs)


def _anisotropy(report: Report, runs: Runs) -> None:
    report.heading("Anisotropy")
    curves, means = Curves(2, 2, height=2.6, sharey="row"), []
    for model, column in zip(MODELS, curves.axes.T, strict=True):
        for level, ratio in (("isotropic", 1), ("low", 5), ("high", 500)):
            history = runs.plate(model, case="II", anisotropy=None if level == "high" else level).history
            for ax, name, what in ((column[0], "transport", "active-set"), (column[1], "transport_linear", "Krylov")):
                ax.set(title=f"Model {model}", xlabel="step", ylabel=f"{what} iterations")
                ax.locator_params(integer=True)
                curves.add(ax, f"{level}, d = (1, {ratio})", history["step"], history[f"{name}_iterations"], marker="o")
            if model == "I":
                means.append(f"{history['transport_iterations'].mean():.1f} ({level})")
    for ax in curves.axes.flat:
        ax.set_ylim(bottom=0)
    report.text(
        f"Case II under NN. With model I, a step takes on average {', '.join(means)} active-set iterations. Each "
        "step starts from the last one's field; step 1 starts from c = 0.5."
    )
    curves.into(report, "anisotropy", "Transport iterations in each step of Case II.")
