"""Section: plain Galerkin (CG) against the bounded formulation (NN)."""

import numpy as np

from dplast.plate.benchmark import LENGTH, RADIUS, WIDTH
from dplast.plate.study.drawing import COLOURS, Curves, Panel, along, maps, minus
from dplast.plate.study.report import Report
from dplast.plate.study.runs import EARLY, LAST, MODELS, MOMENTS, PEAK, Run, Runs, difference, percent_above

STRONG: dict = {"d1": 1, "d2": 500}  # Case II's high anisotropy, with Case I's solid


def _paths() -> dict[str, tuple[str, np.ndarray, np.ndarray]]:
    """Each path's coordinate, its values, and the points."""
    x, y, degrees = np.linspace(RADIUS, LENGTH, 131), np.linspace(RADIUS, WIDTH, 101), np.linspace(0, 90, 91)
    circle = np.column_stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    return {
        "path A (y = 0)": ("x (mm)", x, np.column_stack([x, 0 * x])),
        "path B (x = 0)": ("y (mm)", y, np.column_stack([0 * y, y])),
        "arc r = 7 mm": ("angle from x (degrees)", degrees, 7 * circle),
        "path C (hole)": ("angle from x (degrees)", degrees, RADIUS * circle),
    }


def pair(runs: Runs, model: str, **flags: object) -> dict[str, Run]:
    return {"CG": runs.plate(model, formulation="cg", **flags), "NN": runs.plate(model, **flags)}  # type: ignore[arg-type]


def write(report: Report, runs: Runs) -> None:
    report.heading("CG against NN")
    galerkin = [pair(runs, model)["CG"].history for model in MODELS]
    report.text(
        "The paper's claim: under anisotropy plain Galerkin diffusion (CG) leaves the physical range, the bounded "
        "formulation (NN) does not, and the error passes into the stresses. Here, in Case I with two-way coupling, "
        f"CG puts up to {max(history['violations_pct'].max() for history in galerkin):.2g} % of the nodes outside "
        f"[0, 1], and its lowest value is {min(history['c_min'].min() for history in galerkin):.2g}."
    )
    grid = [
        [Panel(f"{name}, model {model}, {moment}", run.fields(step)) for name, run in pair(runs, model).items()]
        for model in MODELS
        for step, moment in MOMENTS.items()
    ]
    maps(report, "cg_nn_concentration", "c", grid, "Concentration in the plate; nodes outside [0, 1] are marked.")
    _profiles(report, runs, "c", "c", "Concentration along the paths. On path C, the hole, it is prescribed.")
    _profiles(report, runs, "von_mises", "von Mises stress (MPa)", "Stress along the paths, constant in each cell.")
    for name, what in (("von_mises", "Residual von Mises stress"), ("kappa", "Plastic strain")):
        grid = []
        for model in MODELS:
            cg, nn = (run.fields(LAST) for run in pair(runs, model).values())
            gap = minus(f"CG minus NN, model {model}", cg, nn, name)
            grid.append([Panel(f"CG, model {model}", cg), Panel(f"NN, model {model}", nn), gap])
        maps(report, f"cg_nn_residual_{name}", name, grid, f"{what} after unloading, Case I.")
    _high_anisotropy(report, runs)


def _profiles(report: Report, runs: Runs, name: str, label: str, caption: str) -> None:
    paths = list(_paths().items())[: 3 if name == "c" else 4]
    curves = Curves(3 if name == "c" else 2, len(paths), height=2.4, sharey="row")
    for column, (path, (coordinate, x, points)) in zip(curves.axes.T, paths, strict=True):
        for step, colour in zip((EARLY, PEAK, LAST), COLOURS, strict=False):
            solid = {"color": colour, "linestyle": "-"}
            for ax, model in zip(column, MODELS, strict=False):
                ax.set(title=f"Model {model}, {path}", xlabel=coordinate, ylabel=label)
                values = {k: along(s, name, points) for k, run in pair(runs, model).items() if (s := run.fields(step))}
                if "NN" in values:
                    curves.add(ax, f"NN, step {step}", x, values["NN"], linewidth=1.1, **solid)
                if "CG" in values:
                    curves.add(ax, f"CG, step {step}", x, values["CG"], color=colour, linestyle=":", linewidth=2.4)
                if name == "c" and model == "I" and len(values) == 2:
                    column[2].set(title=f"Model I, {path}", xlabel=coordinate, ylabel="c: CG minus NN")
                    curves.add(column[2], f"NN, step {step}", x, values["CG"] - values["NN"], **solid)
    for ax in curves.axes[:, 1:].flat:
        ax.set_ylabel("")
    curves.into(report, f"cg_nn_paths_{name}", f"{caption} Step 16 is the peak, and step 26 is unloaded.")


def trio(runs: Runs, model: str, **flags: object) -> dict[str, Run]:
    both = pair(runs, model, **flags)
    clipped = runs.plate(model, formulation="cg", clipped=True, **flags)  # type: ignore[arg-type]
    return {"CG": both["CG"], "clipped CG": clipped, "NN": both["NN"]}


def _high_anisotropy(report: Report, runs: Runs) -> None:
    cg, clipped, nn = trio(runs, "I", **STRONG).values()
    first, bounded = cg.fields(1), nn.fields(1)
    assert first and bounded
    gap = np.abs(first["c"].clip(0, 1) - bounded["c"])
    inside = (first["c"] >= 0) & (first["c"] <= 1)
    report.text(
        "Next, the principal diffusivities are (1, 500). A tempting shortcut is to solve CG and cut the result off "
        "at 0 and 1. That changes only the nodes that were outside, while NN solves for the best field within the "
        f"bounds. Before any load, when both have the same diffusivity, clipped CG differs from NN by up to "
        f"{gap.max():.2g}, and by up to {gap[inside].max():.2g} at nodes where CG was within the bounds. In the "
        "coupled runs called clipped, c is cut off at each point where the solid reads it."
    )
    grid = []
    for step, moment in MOMENTS.items():
        cut, exact = clipped.fields(step), nn.fields(step)
        values = cut["c"].clip(0, 1) if cut else None
        change = values - exact["c"] if cut and exact else None  # type: ignore[operator]
        grid.append([
            Panel(f"CG {moment}", cg.fields(step)),
            Panel(f"NN {moment}", exact),
            Panel(f"clipped minus NN {moment}", cut if exact else None, change, signed=True),
        ])  # fmt: skip
    maps(report, "high_anisotropy", "c", grid, "Model I with Case I's solid and principal diffusivities (1, 500).")

    rows, stopped = [], []
    for setting, flags in (("Case I", {}), ("Case I, d = (1, 500)", STRONG), ("Case II, high", {"case": "II"})):
        for model in MODELS:
            group = trio(runs, model, **flags) if flags else pair(runs, model)
            for name, run in group.items():
                history, base = run.history, group["NN"]
                extremes = [history["c_min"].min(), history["c_max"].max()] if history else [np.nan] * 2
                rows.append([
                    setting, model, name, *(np.clip(extremes, 0, 1) if "clipped" in name else extremes),
                    run.at("ux_A", PEAK), percent_above(run.at("ux_A", PEAK), base.at("ux_A", PEAK)),
                    difference(run, base, "von_mises", LAST),
                ])  # fmt: skip
                stopped += [f"{setting}, model {model}, {name}: {run.outcome}"] if run.error else []
    header = ["Setting", "Model", "Diffusion", "Least c", "Greatest c", "ux at A, peak (mm)", "Against NN (%)"]
    header.append("Residual stress against NN, largest (MPa)")
    report.table("formulations", "What the formulation does to the deformation.", header, rows)
    for text in stopped:
        report.text(text)
