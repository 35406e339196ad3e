"""The paper's plate: beside other programs, at other sizes, and with each kind of bounds."""

import os
import sys
from functools import cache
from statistics import median

import calculix
import numpy as np

from suite.timing import LEAN, WORK, Result, agree, measure, mesh, row, script

ANISOTROPIC = ("--d1", "1", "--d2", "500")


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
