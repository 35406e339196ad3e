"""Solids: the choice of solver, finite strain and creep, mostly beside CalculiX."""

import sys
import tempfile
from statistics import median

import calculix
import numpy as np

from suite.timing import WORK, agree, measure, mesh, row, script

CALCULIX_CREEP = 1e-5  # its CETOL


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
