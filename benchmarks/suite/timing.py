"""Times a process, compares answers, and makes a row of the table."""

import os
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from time import perf_counter

import numpy as np

HERE = Path(__file__).resolve().parents[1]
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


def agree(first: np.ndarray, second: np.ndarray, tolerance: float) -> str:
    gap = np.abs(first - second).max() / np.abs(second).max()
    if not gap <= tolerance:
        sys.exit(f"The answers differ by {gap:.2g} of the largest displacement; at most {tolerance:g} is allowed.")
    return f"answers agree to {gap:.0e}"


def row(work: str, value: float, limit: float, details: str, at_least: bool = False) -> tuple[str, ...]:
    met = value >= limit if at_least else value <= limit
    target = f"{'at least' if at_least else 'at most'} {limit:g}"
    return work, f"{value:.3g}", target, "met" if met else "MISSED", details


def in_turns(name: str, programs: dict[str, dict[str, str]], *arguments, rounds: int = 3) -> dict[str, np.ndarray]:
    """Each program's median run, from a script that times itself. The dicts are their environments."""
    runs = {program: [] for program in programs}
    for _, (program, environment) in product(range(rounds), programs.items()):
        python = HERE.parent / ".venv" / "festim" / "bin" / "python" if program == "festim" else sys.executable
        command = python, HERE / f"{name}.py", "dplast" if environment else program, "run.csv", *arguments
        runs[program].append(measure(f"{name}_{program}", *command, history="run.csv", **environment).history)
    return {program: sorted(each, key=lambda run: float(run["seconds"]))[rounds // 2] for program, each in runs.items()}


@cache
def release(commit: str) -> dict[str, str]:
    """The environment in which a script gets this release."""
    folder = WORK / commit
    folder.mkdir(exist_ok=True)
    archive = subprocess.run(["git", "archive", commit, "dplast"], cwd=HERE.parent, check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return {"PYTHONPATH": str(folder)}
