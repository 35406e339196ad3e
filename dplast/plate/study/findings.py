"""Section: each of the paper's findings, with a verdict computed from the runs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import dplast as dp
from dplast.plate.study.bounds import STRONG, pair
from dplast.plate.study.effects import collapse_load, comparison, transport_runs
from dplast.plate.study.report import FAILS, HOLDS, Report
from dplast.plate.study.runs import LAST, MODELS, PEAK, Run, Runs, difference, percent_above

Finding = tuple[str, str, Any]  # the paper's claim, what was measured, whether it holds
# A difference smaller than this share of a quantity is taken as none; the solvers are far more accurate.
_NEGLIGIBLE = 1e-4
# ux at A in mm at steps 2, 16 and 26, read from the authors' EMI 2019 poster; one-way, d = (75, 1).
PUBLISHED = {
    ("II", "zeta", -0.1): (0.02127, 0.05367, 0.00054),
    ("II", "zeta", -0.6): (0.02127, 0.05545, 0.00243),
    ("I", "c_ref", 10): (0.02129, 0.05793, 0.00579),
}


def poster_run(runs: Runs, model: str, name: str, value: float) -> Run:
    flags: Any = {name: value}
    return runs.plate(model, coupling="one-way", d1=75, **flags)


def write(report: Report, runs: Runs) -> list[Finding]:
    report.heading("The paper's findings")
    rows = []
    for key, published in PUBLISHED.items():
        run = poster_run(runs, *key)
        for step, value in zip((2, PEAK, LAST), published, strict=True):
            found = run.at("ux_A", step)
            rows.append([f"Model {key[0]}, {key[1]} = {key[2]}", step, value, found, percent_above(found, value)])
    caption = "Displacement at A against the curves on the authors' EMI 2019 poster; one-way, d = (75, 1)."
    report.table("published", caption, ["Run", "Step", "Published (mm)", "dplast (mm)", "Difference (%)"], rows)

    findings = [*_on_bounds(runs), *_on_deformation(runs), *_on_the_rest(runs)]
    report.table(
        "findings",
        "Figures in the first column are published; those in the second come from this run.",
        ["The paper finds", "dplast measures", "Verdict"],
        [[claim, measured, HOLDS if holds else FAILS] for claim, measured, holds in findings],
    )
    return findings


def _least_factor(run: Run, phi: float) -> float:
    """The paper's strain factor at peak, at its lowest and without the floor."""
    snapshot = run.fields(PEAK)
    if snapshot is None:
        return np.nan
    x, u = snapshot.points[snapshot.cells], np.column_stack([snapshot["ux"], snapshot["uy"]])[snapshot.cells]
    dilatation = np.einsum("cii->c", np.linalg.solve(x[:, 1:] - x[:, :1], u[:, 1:] - u[:, :1]))
    return float(1 + 2 * (phi - 1) * np.expm1(dilatation.min()) / np.expm1(1e-3))


def _on_bounds(runs: Runs) -> Iterator[Finding]:
    one, two = (pair(runs, model) for model in MODELS)
    shares = np.concatenate([group["CG"].history["violations_pct"] for group in (one, two)])
    bounded = [runs.done[name].history for name, plate in runs.plates.items() if plate.formulation == "nn"]
    worst = max(history["violations_pct"].max() for history in bounded if history)
    yield (
        "CG leaves the bounds (0.4 to 0.8 % of the nodes in Case I), and NN never does.",
        f"CG: {shares.min():.2g} to {shares.max():.2g} % of the nodes. NN: at most {worst:g} % in {len(bounded)} runs.",
        shares.max() > 0 and worst == 0,
    )
    share = one["CG"].at("violations_pct", PEAK)
    least = _least_factor(one["CG"], runs.plates[one["CG"].name].value("phi"))
    yield (
        "CG has 61.76 % of the nodes outside the bounds at model I's peak (held if within a tenth of that).",
        f"{share:.2g} %, with the diffusivity floor. Without it, the strain factor would be as low as {least:.2g} at "
        "that step" + (", which makes the diffusivity negative." if least < 0 else "."),
        abs(share / 61.76 - 1) < 0.1,
    )
    tops = [run.history["c_max"].max() for run in (two["CG"], pair(runs, "II", case="II")["CG"])]
    yield (
        "With model II, CG also exceeds 1.",
        f"Its greatest c is {tops[0]:.3g} in Case I, and {tops[1]:.3g} in Case II at high anisotropy.",
        max(tops) > 1 + _NEGLIGIBLE,
    )
    gaps = [difference(group["CG"], group["NN"], "von_mises", LAST) for group in (one, pair(runs, "I", **STRONG))]
    stopped = isinstance(pair(runs, "I", case="II")["CG"].error, dp.MaterialError)
    residual = one["NN"].at("von_mises_max", LAST)
    yield (
        "CG's errors reach the stresses.",
        f"Model I's residual stress, at most {residual:.0f} MPa, differs from NN's by up to {gaps[0]:.2g} MPa in "
        f"Case I, and by up to {gaps[1]:.2g} MPa with d = (1, 500)."
        + (" In Case II at high anisotropy, CG's overshoot makes the solid inadmissible." if stopped else ""),
        np.nanmax(gaps) > _NEGLIGIBLE * residual,
    )


def _on_deformation(runs: Runs) -> Iterator[Finding]:
    one, two = (comparison(runs, model) for model in MODELS)
    u = [one[name].at("ux_A", PEAK) for name in ("elastic", "uncoupled", "two-way")]
    yield (
        "Model I: the displacement rises from elastic to uncoupled to coupled.",
        "ux at A at peak: {:.4f}, {:.4f} and {:.4f} mm.".format(*u),
        u[0] <= u[1] <= u[2],
    )
    coupled, alone = (two[name].at("ux_A", PEAK) for name in ("two-way", "uncoupled"))
    yield (
        "Model II: the coupled displacement is below the uncoupled.",
        f"ux at A at peak in Case I: {coupled:.4f} mm coupled, {alone:.4f} mm uncoupled.",
        coupled < alone,
    )
    limit, excess = (
        collapse_load(one["perfectly plastic"]),
        percent_above(u[2], one["perfectly plastic"].at("ux_A", PEAK)),
    )
    yield (
        "The coupled displacement at peak is 24 % above perfect plasticity's.",
        f"Perfect plasticity has no equilibrium at peak: it collapses at p = {limit:.1f} MPa, short of "
        f"{one['two-way'].at('traction', PEAK):.2f}." if limit else f"{excess:.0f} %.",
        abs(excess / 24 - 1) < 0.1,
    )  # fmt: skip
    zones = [group[name].at("plastic_area_pct", PEAK) for group in (one, two) for name in ("uncoupled", "two-way")]
    yield (
        "Coupling enlarges the plastic zone, and model I has the larger one.",
        "From {:.1f} to {:.1f} % of the area in model I, and from {:.1f} to {:.1f} % in model II.".format(*zones),
        zones[0] < zones[1] and zones[2] < zones[3] < zones[1],
    )
    shares = [
        one["two-way"].at(name, step) for name in ("plastic_area_pct", "yielding_area_pct") for step in (PEAK, LAST)
    ]
    yield (
        "Model I's plastic zone shrinks on unloading.",
        "Area with plastic strain: {:.1f} % at peak, {:.1f} % unloaded. Area that is yielding in the step: "
        "{:.1f} %, then {:.1f} %.".format(*shares),
        shares[1] < shares[0],
    )
    coupled, alone = (one[name].at("von_mises_max", LAST) for name in ("two-way", "uncoupled"))
    yield (
        "Under model I, coupling lowers the residual stresses.",
        f"At most {coupled:.0f} MPa coupled, and {alone:.0f} MPa uncoupled.",
        coupled < alone,
    )


def _on_the_rest(runs: Runs) -> Iterator[Finding]:
    pure, *others = transport_runs(runs).values()
    gaps = [difference(run, pure, "c", LAST) for run in others]
    yield (
        "After unloading, c is the pure-diffusion field in an elastic solid but not in a plastic one.",
        "Largest differences: {:.1g} (elastic), {:.2g} (model I), {:.2g} (model II).".format(*gaps),
        gaps[0] < _NEGLIGIBLE < np.min(gaps[1:]),
    )
    histories = [runs.plate(model).history for model in MODELS]
    outer, inner, *seconds = (
        np.concatenate([history[name][1:] for history in histories])
        for name in ("transport_iterations", "transport_linear_iterations", "mechanics_seconds", "transport_seconds")
    )
    yield (
        "NN takes 19 to 25 iterations and 560 to 1,050 Krylov iterations a step, and a step takes 2 to 3 s.",
        f"In Case I, {outer.min()} to {outer.max()} and {inner.min()} to {inner.max()} a loaded step, which takes "
        f"{np.median(sum(seconds)):.2g} s (median). The solver, its settings and the machine are not the paper's.",
        19 <= np.median(outer) <= 25 and 560 <= np.median(inner) <= 1050,
    )
    for model in reversed(MODELS):
        values = [(poster_run(runs, *key).at("ux_A", PEAK), mm[1]) for key, mm in PUBLISHED.items() if key[0] == model]
        yield (
            f"Model {model}: ux at A peaks at {' and '.join(f'{b}' for _, b in values)} mm "
            "(poster; held if within 1 %).",
            " and ".join(f"{a:.5f} mm ({percent_above(a, b):+.1f} %)" for a, b in values) + ".",
            all(abs(percent_above(a, b)) <= 1 for a, b in values),
        )
