"""What ``dplast study`` does once its flags are parsed."""

import warnings
from argparse import Namespace
from time import perf_counter

import matplotlib

import dplast as dp
from dplast.plate.benchmark import TIMES, Plate
from dplast.plate.console import on_root, say
from dplast.plate.study import bounds, conservation, cost, drawing, effects, findings, material, sensitivity
from dplast.plate.study.report import Report
from dplast.plate.study.runs import MODELS, Runs

_OWN = ("index.html", "data", "figures", "runs", "runs-coarse")
_SECTIONS = {
    "material behaviour": material,
    "CG against NN": bounds,
    "bounds and balance": conservation,
    "cost and anisotropy": cost,
    "effects on deformation and transport": effects,
    "mesh, step, passes and floor": sensitivity,
}


def run(flags: Namespace) -> None:
    began, folder = perf_counter(), flags.out
    store = folder / ("runs-coarse" if flags.coarse else "runs")
    found = on_root(lambda: [name for name in _OWN if (folder / name).exists()])
    if found and store.name not in found:
        raise dp.InputError(f"'{folder}' holds {', '.join(found)} from other work. Choose another folder with --out.")
    on_root(lambda: store.mkdir(parents=True, exist_ok=True))
    runs, report = Runs(store, flags.coarse), Report(folder, dpi=50 if flags.coarse else 170)
    try:
        say("Compiling kernels, so that it is not counted as cost")
        with warnings.catch_warnings(action="ignore", category=dp.DplastWarning):
            for model in MODELS:
                Plate(model=model).run(runs.domain(), TIMES[:2], progress=False)
        with matplotlib.rc_context(drawing.STYLE):
            for number, (title, section) in enumerate(_SECTIONS.items(), 1):
                say(f"[{number}/{len(_SECTIONS) + 1}] {title}")
                section.write(report, runs)
        say(f"[{len(_SECTIONS) + 1}/{len(_SECTIONS) + 1}] findings")
        verdicts = [bool(holds) for *_, holds in findings.write(report, runs)]
    except KeyboardInterrupt as interrupt:
        interrupt.add_note("The same command carries on from the runs that are done.")
        raise
    domain = runs.domain()
    report.save(
        "Coupled plasticity and diffusion: the plate with a hole",
        [
            *["This is a coarse trial of the study. Do not quote its numbers."] * flags.coarse,
            f"dplast {dp.__version__} repeats the numerical study of M. S. Joshaghani and K. B. Nakshatrala, "
            "“A modeling framework for coupling plasticity with species diffusion”, arXiv:2011.06652 (the paper). "
            f"Of the {len(verdicts)} findings checked in the last section, {sum(verdicts)} hold and "
            f"{len(verdicts) - sum(verdicts)} do not. Every result comes from this study's {len(runs.done)} runs, "
            "unless it is marked as published.",
            "A quarter of a 36 by 20 mm plate with a hole of radius 5 mm is pulled along x in plane stress, up to "
            "133.65 MPa at step 16, and unloaded by step 26. A species diffuses in, with c = 1 on the hole and c = 0 "
            "on the top edge. Point A is (18, 0) and point B is (0, 10). Case I has principal diffusivities (50, 1); "
            "Case II has (1, 1), (1, 5) or (1, 500), with stronger degradation and strain dependence. Unless stated, "
            f"coupling is two-way with one pass a step, on {domain.cell_count:,} linear triangles.",
            f"Each figure and table links to its values. The history of every run is under {store.name}/.",
        ],
    )
    written = f"Wrote {folder / 'index.html'} in {perf_counter() - began:.0f} s."
    say(f"{sum(verdicts)} of {len(verdicts)} findings hold. {written}", result=True)
