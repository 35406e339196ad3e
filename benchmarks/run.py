"""python run.py [NAME ...]: time whole processes with warm kernels, check their answers, and print the table.

Keep the machine otherwise idle. Meshes, logs and results go to results/bench.
"""

import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from statistics import median
from time import perf_counter

import calculix
import numpy as np

HERE = Path(__file__).resolve().parent
WORK = HERE.parent / "results" / "bench"
MESHES = {  # arguments of meshes.py
    "tiny": (2, 0),
    "10k": (0.187, 0),
    "100k": (0.24, 2),
    "1M": (0.0757, 2),
    "tiny3d": (4, 0, 2),
    "3d": (0.66, 1, 2),
}
LEAN = ("--no-paraview", "--checkpoint-every", "0")  # as the programs that it is compared with
ANISOTROPIC = ("--d1", "1", "--d2", "500")
FESTIM_STEP, SPECTRUM_STEP = 0.1, 50  # seconds, at most, during the heating
FESTIM_GROWTH = 0.01  # of its steps, from one to the next, with heat
CALCULIX_CREEP = 1e-5  # its CETOL
# From finite volumes under SciPy's BDF: the rises of temperature at 0.2 s, and the species at 2,000 s and 20,000 s.
WALL = {"hot": 265.14, "cold": 55.03, "content": 1.7683e19, "last_content": 2.0831e19}


@dataclass
class Result:
    seconds: float
    megabytes: float  # of 2^20 bytes, in the largest process
    history: np.ndarray | None

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:,.0f} MB"

    @property
    def krylov(self) -> float:
        return self.history["linear_iterations"].sum() / self.history["newton_iterations"].sum()


def measure(name: str, *command, history: str | None = None, **environment) -> Result:
    with (WORK / f"{name}.log").open("w") as log:
        began = perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), cwd=WORK, stdout=log, stderr=log, env=os.environ | environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = perf_counter() - began
    if status:
        sys.exit(f"{name} failed; see {log.name}")
    table = np.genfromtxt(WORK / history, delimiter=",", names=True) if history else None
    result = Result(seconds, usage.ru_maxrss / 1024, table)
    counts = [f"{table[key].sum():.0f} {key}" for key in table.dtype.names if "iterations" in key] if history else []
    print(f"  {name}: {result}", *counts, sep=", ", file=sys.stderr, flush=True)
    return result


def script(name: str, *arguments) -> list:
    return [sys.executable, HERE / f"{name}.py", *arguments]


@cache
def mesh(name: str) -> Path:
    path = WORK / f"{name}.msh"
    subprocess.run(list(map(str, script("meshes", path, *MESHES[name]))), check=True, stdout=subprocess.DEVNULL)
    return path


def plate_once(size: str | None, *flags, ranks: int = 1, **environment) -> Result:
    name = "_".join(["dplast", size or "paper", *(flag.strip("-") for flag in flags), f"n{ranks}"])
    launcher = ["mpiexec", "-n", ranks] if ranks > 1 else []
    options = [*flags, *(["--mesh", mesh(size)] if size else []), "--no-plots", "--out", name, "--overwrite"]
    command = [*launcher, sys.executable, "-m", "dplast", "plate", *options]
    return measure(name, *command, history=f"{name}/history.csv", **environment)


@cache
def plate(size: str, *flags, ranks: int = 1) -> Result:
    if size != "tiny":
        plate("tiny", *LEAN)  # compiles the kernels
    return plate_once(size, *flags, ranks=ranks)


def agree(first: np.ndarray, second: np.ndarray, tolerance: float) -> str:
    gap = np.abs(first - second).max() / np.abs(second).max()
    if not gap <= tolerance:
        sys.exit(f"The answers differ by {gap:.2g} of the largest displacement; at most {tolerance:g} is allowed.")
    return f"answers agree to {gap:.0e}"


def row(work: str, value: float, limit: float, details: str, at_least: bool = False) -> tuple[str, ...]:
    met = value >= limit if at_least else value <= limit
    target = f"{'at least' if at_least else 'at most'} {limit:g}"
    return work, f"{value:.3g}", target, "met" if met else "MISSED", details


def baseline():
    measure("baseline_tiny", *script("baseline", mesh("tiny"), "baseline.csv"))
    plate("tiny")
    rounds = [
        (
            plate_once("100k"),
            measure("baseline_100k", *script("baseline", mesh("100k"), "baseline.csv"), history="baseline.csv"),
        )
        for _ in range(3)
    ]
    ours, plain = (sorted(runs, key=lambda run: run.seconds)[1] for runs in zip(*rounds, strict=True))
    same = agree(ours.history["ux_A"], plain.history["ux_A"], 1e-5)
    details = f"{ours} against {plain}, medians of 3; {same}"
    yield row("100k, two-way, with files: speed-up on the plain script", plain.seconds / ours.seconds, 4, details, True)
    lean = plate("100k", *LEAN)
    yield row("... peak memory without those files (MB)", lean.megabytes, 700, f"{lean.seconds:.1f} s")


def parts():
    for part in ("disc", "cantilever", "footing", "crack_tip", "bracket"):
        runs = {
            solver: measure(f"{part}_{solver}", *script("parts", part, solver, "run.csv"), history="run.csv").history
            for solver in ("auto", "amg", "direct")
        }
        same = agree(runs["auto"]["answer"], runs["direct"]["answer"], 1e-4)
        details = ", ".join(f"{solver} {run['seconds']:.2f} s" for solver, run in runs.items())
        details += f"; {runs['amg']['krylov']:.0f} iterations of amg"
        details += "; auto factorises" * bool(runs["auto"]["factorised"])
        best = min(runs[solver]["seconds"] for solver in ("amg", "direct"))
        yield row(
            f"{part}: the default's time over the faster solver's",
            runs["auto"]["seconds"] / best,
            2,
            f"{details}; {same}",
        )


def block():
    _, large, ours = (measure(f"block_{n}", *script("block", n, "run.csv"), history="run.csv") for n in (2, 18, 6))
    theirs = measure("block_calculix", "ccx", "block")
    same = agree(ours.history["reaction_z_END"], calculix.read_totals(WORK / "block.dat"), 2e-3)
    yield row(
        "Block, 11k: speed-up on CalculiX", theirs.seconds / ours.seconds, 1, f"{ours} against {theirs}; {same}", True
    )
    history = large.history
    details = f"{large}; {history['plastic_area_pct'][-1]:.0f} % plastic, kappa up to {history['kappa_max'][-1]:.2g}"
    details += f"; {history['newton_iterations'].sum():.0f} Newton steps of {large.krylov:.0f} iterations"
    yield row("Block, 250k: rows that are factorised", history["factorised"].sum(), 0, details)


def first_run():
    with tempfile.TemporaryDirectory() as empty:
        cold = measure("first_run", *script("first_run"), FIREDRAKE_CACHE_DIR=empty)
        said = (WORK / "first_run.log").read_text()
        warm = measure("second_run", *script("first_run"), FIREDRAKE_CACHE_DIR=empty)
    if "Compiling" not in said or "Warning" in said or "Compiling" in (WORK / "second_run.log").read_text():
        sys.exit(f"Only a first run should say that it compiles, and it should not warn. It said:\n{said}")
    details = f"{cold.seconds:.1f} s, then {warm.seconds:.1f} s"
    yield row("Quadratic hexahedra: seconds of compilation", cold.seconds - warm.seconds, 20, details)


def against_calculix():
    ours = plate("100k", *LEAN, "--coupling", "uncoupled")
    calculix.write_deck(mesh("100k"), WORK / "ccx.inp", ours.history["traction"])
    theirs = measure("calculix", "ccx", "ccx")
    same = agree(ours.history["ux_A"], calculix.read_displacements(WORK / "ccx.dat"), 2e-3)
    yield row(
        "100k, uncoupled: speed-up on CalculiX",
        theirs.seconds / ours.seconds,
        10,
        f"{ours} against {theirs}; {same}",
        True,
    )


def scaling():
    small, large = plate("100k"), plate("1M")
    same = agree(small.history["ux_A"], large.history["ux_A"], 0.01)
    yield row("100k to 1M, with files: time", large.seconds / small.seconds, 13, f"{large}; {same}")
    yield row("... memory", large.megabytes / small.megabytes, 13, "")
    yield row(
        "... Krylov iterations a Newton step",
        large.krylov / small.krylov,
        1.5,
        f"{small.krylov:.1f} to {large.krylov:.1f}",
    )


def ranks():
    one, two = plate("1M"), plate("1M", ranks=2)
    same = agree(two.history["ux_A"], one.history["ux_A"], 1e-5)
    yield row("1M, with files: speed-up on 2 ranks", one.seconds / two.seconds, 1.7, f"{two} a rank; {same}", True)


def solid():
    _, ours, plain = (
        measure(f"{size}_{settings}", *script("solid", mesh(size), "solid", settings), history="solid/history.csv")
        for size, settings in (("tiny3d", "default"), ("3d", "default"), ("3d", "baseline"))
    )
    same = agree(ours.history["ux_A"], plain.history["ux_A"], 1e-5)
    yield row(
        "3D: speed-up on the plain solver settings",
        plain.seconds / ours.seconds,
        3,
        f"{ours} against {plain}; {same}",
        True,
    )


def bounds():
    for name, flags, limit in (("Case I", (), 1.15), ("anisotropy 500", ANISOTROPIC, 1.5)):
        bounded, galerkin = plate("100k", *LEAN, *flags), plate("100k", *LEAN, *flags, "--formulation", "cg")
        same = agree(galerkin.history["ux_A"], bounded.history["ux_A"], 0.01)
        yield row(
            f"100k, {name}: NN's time over CG's",
            bounded.seconds / galerkin.seconds,
            limit,
            f"{bounded} against {galerkin}; {same}",
        )
    coarse, fine = (
        plate(size, *LEAN, "--case", "II").history["transport_iterations"].mean() for size in ("10k", "100k")
    )
    yield row("10k, Case II high: active-set iterations a step", coarse, 10, f"{fine:.1f} at 100k")


def conservative():
    for name, flags in (("Case I", ()), ("Case II high", ("--case", "II"))):
        bounded, balanced = (plate("100k", *LEAN, *flags, *more) for more in ((), ("--formulation", "conservative")))
        leak = np.abs(balanced.history["flux_top"] / balanced.history["flux_hole"] + 1).max()
        if not leak < 1e-8:
            sys.exit(f"The conservative plate loses {leak:.2g} of its inflow.")
        details = f"{balanced} against {bounded}; inflow equals outflow to {leak:.0e}"
        yield row(f"100k, {name}: conservative time over NN's", balanced.seconds / bounded.seconds, 2, details)


def in_turns(name: str, programs: dict[str, dict[str, str]], *arguments, rounds: int = 3) -> dict[str, np.ndarray]:
    """Each program's median run, from a script that times itself. The dicts are their environments."""
    runs = {program: [] for program in programs}
    for _, (program, environment) in product(range(rounds), programs.items()):
        python = HERE.parent / ".venv" / "festim" / "bin" / "python" if program == "festim" else sys.executable
        command = python, HERE / f"{name}.py", "dplast" if environment else program, "run.csv", *arguments
        runs[program].append(measure(f"{name}_{program}", *command, history="run.csv", **environment).history)
    return {program: sorted(each, key=lambda run: float(run["seconds"]))[rounds // 2] for program, each in runs.items()}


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


@cache
def release(commit: str) -> dict[str, str]:
    """The environment in which a script gets this release."""
    folder = WORK / commit
    folder.mkdir(exist_ok=True)
    archive = subprocess.run(["git", "archive", commit, "dplast"], cwd=HERE.parent, check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return {"PYTHONPATH": str(folder)}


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


def no_slower():
    """Equal work varies by about 15 %."""
    commands = {
        "plate, 10k": [
            sys.executable,
            "-m",
            "dplast",
            "plate",
            *LEAN,
            "--mesh",
            mesh("10k"),
            "--no-plots",
            "--overwrite",
        ],
        "desorption": script("implantation", "dplast", "run.csv", FESTIM_STEP),
        "crack tip": script("crack_tip", "run.csv"),
        "necking": script("necking", "dplast", "run.csv", 8),
        "notched square": script("square", "dplast", "run.csv"),
    }
    for name, command in commands.items():
        rounds = [
            [measure("no_slower", *command, **each).seconds for each in ({}, release("b3ff164"))] for _ in range(2)
        ]
        ours, old = np.min(rounds, axis=0)
        yield row(
            f"{name}: time over b3ff164's", ours / old, 1.15, f"{ours:.1f} s against {old:.1f} s, the better of 2"
        )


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


def necking():
    for cells in (8, 4):
        rounds = [
            [
                measure(f"necking_{name}", *script("necking", name, "run.csv", cells, 70), history="run.csv").history
                for name in ("dplast", "calculix")
            ]
            for _ in range(3)
        ]
        ours, theirs = (median(run["seconds"][0] for run in runs) for runs in zip(*rounds, strict=True))
        errors = [np.maximum(np.abs(run["force"]), np.abs(run["radius"])) for run in rounds[0]]
        details = f"{ours:.1f} s against {theirs:.1f} s, medians of 3; errors to 5 mm, at 6 and at 7: "
        details += " against ".join(f"{x[:5].max():.2f}, {x[5]:.2f} and {x[6]:.1f} %" for x in errors)
        yield row(f"Necking, {cells} by {4 * cells} cells: speed-up on CalculiX", theirs / ours, 3, details, True)


def creep():
    def run(program, tolerance):
        command = script("creep", program, "run.csv", 12, tolerance)
        return measure(f"creep_{program}", *command, history="run.csv").history

    def error(found, limit):
        return 100 * max(np.abs(found[name] / limit[name] - 1).max() for name in ("stretch", "root"))

    ours, theirs = run("dplast", 1e-4), run("calculix", CALCULIX_CREEP)
    limits = run("dplast", 1e-6), run("calculix", CALCULIX_CREEP / 16)
    errors = error(ours, limits[0]), error(theirs, limits[1])
    if errors[0] > errors[1]:
        sys.exit("CalculiX is the more accurate, so the comparison is unfair to it. Raise CALCULIX_CREEP.")
    details = " against ".join(
        f"{each['seconds'][0]:.1f} s, {each['steps'][0]:.0f} steps, off by {off:.2g} %"
        for each, off in zip((ours, theirs), errors, strict=True)
    )
    yield row("Creep at a notch: speed-up on CalculiX", theirs["seconds"][0] / ours["seconds"][0], 3, details, True)
    yield row("... off CalculiX's finer run (%)", error(ours, limits[1]), 1, "")


def finite():
    for name, tiny, source in (("plate", mesh("tiny"), mesh("100k")), ("quadrilaterals", "quads4", "quads")):
        with tempfile.TemporaryDirectory() as empty:
            command = script("finite", tiny, "finite", "run.csv")
            cold, warm = (measure("finite_first", *command, FIREDRAKE_CACHE_DIR=empty).seconds for _ in range(2))
        runs = [
            measure(f"finite_{kind}", *script("finite", size, kind, "run.csv"), history="run.csv").history
            for size in (tiny, source)
            for kind in ("small", "finite")
        ][2:]
        small, large = (run["mechanics_seconds"].sum() / run["substeps"].sum() for run in runs)
        details = f"{large:.2f} s against {small:.2f} s; {agree(runs[0]['ux_A'], runs[1]['ux_A'], 0.05)}"
        details += f"; {runs[1]['substeps'].sum():.0f} steps against {runs[0]['substeps'].sum():.0f}"
        yield row(f"100k, {name}: a step at finite strain over one at small", large / small, 2.5, details)
        yield row("... seconds of compilation", cold - warm, 60, "")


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


def shear():
    ours = measure("shear", *script("shear", "run.csv"), history="run.csv").history
    # The error of a crack is set by the cells along it, so a uniform mesh of those has the same.
    count = 2 * round(2**-0.5 / float(ours["edge"]))
    even = measure(
        "shear_uniform", *script("shear", "run.csv", count, 5.5 * ours["seconds"]), history="run.csv"
    ).history
    details = (
        f"{ours['cells']:,.0f} against {even['cells']:,.0f}; peak {ours['peak']:.1f} ± {100 * ours['error']:.1f} %"
    )
    yield row(
        "Crack in shear: cells of a uniform mesh over converge's", even["cells"] / ours["cells"], 10, details, True
    )
    details = f"{ours['seconds']:.0f} s in all; the uniform run was stopped at {even['reached']:.4f} of 0.013"
    yield row(
        "... time, at least", even["seconds"] / ours["seconds"], 5, f"{details}, at a peak of {even['peak']:.1f}", True
    )


def surface_flaw():
    run = measure("surface_flaw", "mpiexec", "-n", 2, sys.executable, HERE.parent / "demos" / "surface_flaw.py")
    unknowns = re.search(r"[\d,]+ unknowns", (WORK / "surface_flaw.log").read_text())[0]
    yield row("Surface flaw to separation, on 2 ranks: minutes", run.seconds / 60, 15, f"{run} a rank; {unknowns}")


def small():
    cache_folder = WORK / f"cache{os.getpid()}"
    cold = plate_once(None, FIREDRAKE_CACHE_DIR=str(cache_folder))
    plate_once(None)
    rounds = [
        (measure("import", sys.executable, "-c", "import firedrake"), plate_once(None, *LEAN), plate_once(None))
        for _ in range(5)
    ]
    bare, lean, full = (median(result.seconds for result in column) for column in zip(*rounds, strict=True))
    yield row(
        "Paper-sized plate: time over `import firedrake`",
        lean / bare,
        1.5,
        f"{lean:.1f} s against {bare:.1f} s, medians of 5",
    )
    yield row(
        "... writing ParaView files and checkpoints too",
        full / bare,
        1.5,
        f"{full:.1f} s; {cold.seconds:.0f} s with a cold cache",
    )


def memory():
    resident = measure("long_run", *script("long_run", "long"), history="long/history.csv").history["resident_mb"]
    growth = 100 * (resident[-1] / resident[100] - 1)
    yield row(
        "1,000 steps: growth of memory from step 100 (%)", growth, 2, f"{resident[100]:.0f} to {resident[-1]:.0f} MB"
    )


def direct():
    for size in ("10k", "100k"):
        factored, default = plate(size, *LEAN, "--solver", "direct"), plate(size, *LEAN)
        same = agree(factored.history["ux_A"], default.history["ux_A"], 1e-5)
        ratio = f"{factored.seconds / default.seconds:.2f}"
        yield f"{size}: direct solver's time over the default's", ratio, "", "", f"{factored} against {default}; {same}"


def reading():
    for kind in ("solid deck", "mixed deck", "assembly", "MED"):
        small, large = (
            measure(f"reading_{count}", *script("reading", kind, count, "run.csv"), history="run.csv")
            for count in (100_000, 1_000_000)
        )
        each = [float(run.history["seconds"] / run.history["cells"]) for run in (small, large)]
        details = f"{small.history['seconds']:.2f} s and {large.history['seconds']:.1f} s; {large.megabytes:,.0f} MB"
        yield row(f"Reading a {kind}: time a cell at 1M over that at 100k", each[1] / each[0], 1.5, details)


BENCHMARKS = {f.__name__: f for f in (small, memory, baseline, bounds, conservative, implantation, crack_tip, direct)}
BENCHMARKS |= {f.__name__: f for f in (desorption, parts, block, first_run, reading, against_calculix, solid)}
BENCHMARKS |= {f.__name__: f for f in (necking, finite, fracture, charged_square, no_slower)}
BENCHMARKS |= {f.__name__: f for f in (spectrum, heated_wall, heated_block, isotopes, shear, surface_flaw)}
BENCHMARKS |= {f.__name__: f for f in (creep, scaling, ranks)}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(BENCHMARKS)
    if unknown := set(chosen) - set(BENCHMARKS):
        sys.exit(f"Unknown benchmark {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}")
    WORK.mkdir(parents=True, exist_ok=True)
    os.environ["OMP_NUM_THREADS"] = "1"
    rows = [("Work", "Measured", "Target", "Verdict", "Details"), ("---",) * 5]
    for name in chosen:
        print(name, file=sys.stderr, flush=True)
        rows += BENCHMARKS[name]()
        (WORK / "table.md").write_text("".join(f"| {' | '.join(cells)} |\n" for cells in rows))
    print((WORK / "table.md").read_text())
