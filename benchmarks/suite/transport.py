"""Species and heat, beside FESTIM and earlier releases."""

import sys

import numpy as np

from suite.timing import agree, in_turns, measure, release, row, script

FESTIM_STEP, SPECTRUM_STEP = 0.1, 50  # seconds, at most, during the heating
FESTIM_GROWTH = 0.01  # of its steps, from one to the next, with heat
# From finite volumes under SciPy's BDF: the rises of temperature at 0.2 s, and the species at 2,000 s and 20,000 s.
WALL = {"hot": 265.14, "cold": 55.03, "content": 1.7683e19, "last_content": 2.0831e19}


def beside_festim(*arguments) -> tuple[np.ndarray, np.ndarray, float, str]:
    """dplast's results and FESTIM's, the speed-up, and the times."""
    ours, theirs = in_turns("implantation", {"dplast": {}, "festim": {}}, *arguments).values()
    details = f"{ours['seconds']:.2f} s against {theirs['seconds']:.2f} s, medians of 3"
    return ours, theirs, float(theirs["seconds"] / ours["seconds"]), details


def spectrum():
    runs = in_turns("spectrum", {"dplast": {}, "b3ff164": release("b3ff164"), "festim": {}, "numpy": {}}, SPECTRUM_STEP)
    seconds = {program: float(run["setup"] + run["seconds"]) for program, run in runs.items()}
    details = {
        program: f"{seconds[program]:.2f} s, {run['steps']:.0f} steps, off by {100 * run['error']:.2g} %"
        for program, run in runs.items()
    }
    yield row("Six traps: error in the spectrum (%)", 100 * runs["dplast"]["error"], 0.5, details["dplast"])
    for program, name in (("b3ff164", "b3ff164"), ("festim", "FESTIM 1.4")):
        yield row(f"... speed-up on {name}", seconds[program] / seconds["dplast"], 5, details[program], True)
    yield (
        "... time over plain NumPy's, the limit",
        f"{seconds['dplast'] / seconds['numpy']:.2g}",
        "",
        "",
        details["numpy"],
    )


def heated_wall():
    ours, theirs = in_turns("wall", {"dplast": {}, "festim": {}}, "wall", FESTIM_GROWTH).values()
    errors = [max(abs(run[name] / value - 1) for name, value in WALL.items()) for run in (ours, theirs)]
    yield beside_festim_with_heat("Heated wall", ours, theirs, errors)


def heated_block():
    """Each program's error is that of its steps. FESTIM's are of first order, which gives its limit."""
    ours, theirs = in_turns("wall", {"dplast": {}, "festim": {}}, "block", FESTIM_GROWTH).values()
    [coarser] = in_turns("wall", {"festim": {}}, "block", 2 * FESTIM_GROWTH, rounds=1).values()
    [tight] = in_turns("wall", {"dplast": {}}, "block", 0, 1e-6, rounds=1).values()
    found = [np.array([run[name] for name in WALL]) for run in (ours, theirs, tight, coarser)]
    limits = found[2], 2 * found[1] - found[3]
    errors = [np.abs(values / limit - 1).max() for values, limit in zip(found, limits, strict=False)]
    work, *rest, details = beside_festim_with_heat("Heated block with traps", ours, theirs, errors)
    yield work, *rest, f"{details}; {agree(limits[0] / limits[1], np.ones(1), 0.02)}"


def beside_festim_with_heat(name: str, ours: np.ndarray, theirs: np.ndarray, errors: list[float]) -> tuple[str, ...]:
    if errors[0] > errors[1]:
        sys.exit("FESTIM is the more accurate, so the comparison is unfair to it. Raise FESTIM_GROWTH.")
    details = " against ".join(
        f"{run['seconds']:.2f} s, {run['steps']:.0f} steps, off by {100 * error:.2g} %"
        for run, error in zip((ours, theirs), errors, strict=True)
    )
    return row(f"{name}: speed-up on FESTIM 1.4", theirs["seconds"] / ours["seconds"], 3, details, True)


def isotopes():
    one, two = in_turns("spectrum", {"dplast": {}, "isotopes": {}}).values()
    details = f"{two['seconds']:.2f} s against {one['seconds']:.2f} s; off by {100 * two['error']:.2g} %"
    yield row("Two isotopes in six shared traps: time over one's", two["seconds"] / one["seconds"], 3, details)


def desorption():
    ours, theirs, ratio, details = beside_festim(FESTIM_STEP)
    if ours["error"] > theirs["error"]:
        sys.exit("FESTIM is the more accurate, so the comparison is unfair to it. Lengthen FESTIM_STEP.")
    details += f"; {ours['steps']:.0f} steps against {theirs['steps']:.0f}"
    yield row("Desorption: speed-up on FESTIM 1.4", ratio, 3, details, True)
    yield row("... error in the spectrum (%)", 100 * ours["error"], 1, f"FESTIM: {100 * theirs['error']:.2g}")


def implantation():
    ours, theirs, ratio, details = beside_festim()
    errors = [
        100 * abs(run["content"] / 9.8949e19 - 1) for run in (ours, theirs)
    ]  # from finite volumes under SciPy's BDF
    yield row("Implantation: speed-up on FESTIM 1.4", ratio, 3, details, True)
    yield row("... steps", float(ours["steps"]), 300, f"FESTIM: {theirs['steps']:.0f}")
    yield row("... error in the content (%)", errors[0], 0.1, f"FESTIM: {errors[1]:.2g}")


def crack_tip():
    ours, fine, old = (
        measure(f"crack_tip_{name}", *script("crack_tip", "run.csv", *flags), history="run.csv", **environment).history
        for name, flags, environment in (
            ("now", (), {}),
            ("fine", ("fine",), {}),
            ("0.1.0", (), release("1dd8c9a")),
        )
    )
    details = f"{ours['seconds'][0]:.1f} s against {old['seconds'][0]:.0f} s"
    yield row("Crack tip: speed-up on release 0.1.0", old["seconds"][0] / ours["seconds"][0], 8, details, True)
    yield row("... steps", ours["steps"][0], 200, f"release 0.1.0: {old['steps'][0]:,.0f}")
    for name, column in (("mobile", "c"), ("trapped", "c_trapped")):
        gap = 100 * np.abs(ours[column] / fine[column] - 1).max()
        yield row(f"... {name} profile, off a finer run's (%)", gap, 2, f"that run has {fine['steps'][0]:,.0f} steps")
