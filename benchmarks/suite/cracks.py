"""Cracks, on fixed meshes and on those that refine themselves."""

import re
import sys

from suite.timing import HERE, WORK, measure, release, row, script


def fracture():
    for name in ("dplast", "plain"):
        measure(f"square_{name}", *script("square", name, "run.csv", "coarse"))
    ours, plain = (
        measure(f"square_{name}", *script("square", name, "run.csv"), history="run.csv") for name in ("dplast", "plain")
    )
    peaks = [run.history["force"].max() for run in (ours, plain)]
    if abs(peaks[0] / peaks[1] - 1) > 0.01:
        sys.exit(f"The peak forces differ: {peaks}.")
    details = f"{ours} against {plain}; peaks {peaks[0]:.1f} and {peaks[1]:.1f}"
    yield row(
        "Notched square: speed-up on plain alternate minimisation", plain.seconds / ours.seconds, 5, details, True
    )
    yield row("... passes", ours.history["passes"].sum(), 500, f"the plain script: {plain.history['passes'].sum():.0f}")


def charged_square():
    def run(name, *flags, **environment):
        return measure(
            f"charged_{name}", *script("charged_square", "run.csv", *flags), history="run.csv", **environment
        )

    run("first", "fixed", **release("b3ff164"))  # compiles its kernels
    fixed, ours, old = run("fixed", "fixed"), run("now"), run("b3ff164", **release("b3ff164"))
    steps, passes = ([each.history[name].sum() for each in (ours, fixed, old)] for name in ("substeps", "passes"))
    peaks = [each.history["reaction_y_top"].max() for each in (ours, fixed)]
    yield row("Charged square: speed-up on b3ff164", old.seconds / ours.seconds, 8, f"{ours} against {old}", True)
    yield row("... steps", steps[0], 150, f"b3ff164: {steps[2]:,.0f}")
    yield row("... passes over those of fixed steps", passes[0] / passes[1], 2, f"{passes[0]:.0f} and {passes[1]:.0f}")
    yield row("... peak, off that of fixed steps (%)", 100 * abs(peaks[0] / peaks[1] - 1), 0.5, f"{peaks[0]:.1f}")
    now, before = (
        100 * each.history["mechanics_assembly_seconds"].sum() / each.history["mechanics_seconds"].sum()
        for each in (ours, old)
    )
    each = [x.history["mechanics_assembly_seconds"].sum() / x.history["newton_iterations"].sum() for x in (ours, old)]
    details = f"{1e3 * each[0]:.1f} ms against {1e3 * each[1]:.1f}; {now:.0f} % of mechanics' time against {before:.0f}"
    yield row("... assembly in a Newton step, over b3ff164's", each[0] / each[1], 1, details)


def shear():
    measure("shear_first", *script("shear", "run.csv", 4, 60))  # compiles the kernels
    ours = measure("shear", *script("shear", "run.csv"), history="run.csv").history
    # The error of a crack is set by the cells along it, so a uniform mesh of those has the same.
    count = 2 * round(2**-0.5 / float(ours["edge"]))
    even = measure(
        "shear_uniform", *script("shear", "run.csv", count, 8 * ours["seconds"]), history="run.csv"
    ).history
    details = (
        f"{ours['cells']:,.0f} against {even['cells']:,.0f}; peak {ours['peak']:.1f} ± {100 * ours['error']:.1f} %"
    )
    yield row(
        "Crack in shear: cells of a uniform mesh over converge's", even["cells"] / ours["cells"], 10, details, True
    )
    details = f"{ours['seconds']:.0f} s in all; the uniform run reached {even['reached']:.4f} of 0.013"
    details += f", with a peak of {even['peak']:.1f}"
    yield row("... time, at least", even["seconds"] / ours["seconds"], 5, details, True)


def surface_flaw():
    run = measure("surface_flaw", "mpiexec", "-n", 2, sys.executable, HERE.parent / "demos" / "surface_flaw.py")
    said = (WORK / "surface_flaw.log").read_text()
    strength = re.search(r"has converged to ([\d.]+)", said)
    unknowns, force = re.search(r"([\d,]+ unknowns); the last force is (\S+)", said).groups()
    if not strength or float(force) > 0.02 * float(strength[1]):
        sys.exit(f"The bar has not converged, or has not parted:\n{said}")
    yield row("Surface flaw to separation, on 2 ranks: minutes", run.seconds / 60, 15, f"{run} a rank; {unknowns}")
