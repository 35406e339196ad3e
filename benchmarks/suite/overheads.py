"""Compiling, reading meshes, and the time of common problems over that of the last release."""

import sys
import tempfile

import numpy as np

from suite.timing import LEAN, WORK, measure, mesh, release, row, script
from suite.transport import FESTIM_STEP


def first_run():
    with tempfile.TemporaryDirectory() as empty:
        cold = measure("first_run", *script("first_run"), FIREDRAKE_CACHE_DIR=empty)
        said = (WORK / "first_run.log").read_text()
        warm = measure("second_run", *script("first_run"), FIREDRAKE_CACHE_DIR=empty)
    if "Compiling" not in said or "Warning" in said or "Compiling" in (WORK / "second_run.log").read_text():
        sys.exit(f"Only a first run should say that it compiles, and it should not warn. It said:\n{said}")
    details = f"{cold.seconds:.1f} s, then {warm.seconds:.1f} s"
    yield row("Quadratic hexahedra: seconds of compilation", cold.seconds - warm.seconds, 20, details)


def reading():
    for kind in ("solid deck", "mixed deck", "assembly", "MED"):
        small, large = (
            measure(f"reading_{count}", *script("reading", kind, count, "run.csv"), history="run.csv")
            for count in (100_000, 1_000_000)
        )
        each = [float(run.history["seconds"] / run.history["cells"]) for run in (small, large)]
        details = f"{small.history['seconds']:.2f} s and {large.history['seconds']:.1f} s; {large.megabytes:,.0f} MB"
        yield row(f"Reading a {kind}: time a cell at 1M over that at 100k", each[1] / each[0], 1.5, details)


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
