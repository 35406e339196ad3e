"""Section: the two material models in a bar."""

from typing import Any

import firedrake as fd
import numpy as np

import dplast as dp
from dplast.plate.benchmark import Plate
from dplast.plate.study.drawing import COLOURS, Curves
from dplast.plate.study.report import Report
from dplast.plate.study.runs import MODELS, Run, Runs

_STRAINS = np.linspace(0, 0.012, 97)


def _bar(runs: Runs, model: str, solid: str, c: float) -> Run:
    def compute(**options: Any) -> dp.History:
        domain = dp.Domain(fd.UnitSquareMesh(2, 2), {"left": 1, "right": 2, "bottom": 3})
        held = [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0), dp.Displacement("right", x=lambda t: t)]
        material = Plate(model=model, solid=solid).material()
        mechanics = dp.Mechanics(domain, material, "plane_stress", held, concentration=c)
        return dp.Simulation(mechanics).run(_STRAINS[:: 8 if runs.coarse else 1], **options)

    return runs.get(f"bar_{model}_{solid}_c-{c}", compute)


def write(report: Report, runs: Runs) -> None:
    report.heading("Material behaviour")
    report.text(
        "In model I the species lowers the Lamé constants and the flow stress hardens linearly. In model II it "
        "lowers the flow stress, which hardens as a fifth power. The curves are uniaxial tests of one block at a "
        "uniform concentration, with Case I's parameters, through the same return map as the plate."
    )
    curves = Curves(2, 2)
    for model, (upper, lower) in zip(MODELS, curves.axes.T, strict=True):
        upper.set(title=f"Model {model}: uniaxial curve", xlabel="strain (%)", ylabel="stress (MPa)")
        lower.set(title=f"Model {model}: flow stress", xlabel="plastic strain (%)", ylabel="flow stress (MPa)")
        bars: dict[str, Any] = {f"c = {c:g}": (_bar(runs, model, "elastoplastic", c), {}) for c in (0.0, 0.5, 1.0)}
        bars["elastic, c = 0"] = _bar(runs, "I", "elastic", 0.0), {"color": "0.55", "linestyle": "-", "linewidth": 1}
        bars["perfectly plastic, c = 0"] = _bar(runs, "I", "perfect", 0.0), {"color": COLOURS[5], "linestyle": ":"}
        for label, (run, style) in bars.items():
            stress, kappa = run.history["reaction_x_right"], run.history["kappa_max"]
            curves.add(upper, label, 100 * run.history["time"], stress, **style)
            curves.add(lower, label, 100 * kappa[kappa > 0], stress[kappa > 0], **style)
        # Model II hardens so steeply that its curves part visibly only near first yield.
        upper.set(xlim=(0, 1.2 if model == "I" else 0.6), ylim=(0, 420))
        lower.set(xlim=(0, 0.8 if model == "I" else 0.06), ylim=(0, 420))
    curves.into(report, "material", "Uniaxial response. In model I the flow stress does not depend on c.")
