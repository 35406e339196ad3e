"""python shear.py FILE [CELLS SECONDS]: the notched square in shear, with l = 0.015, to a displacement of 0.013.

It runs under converge to 10 %, from 16 by 16 squares of two triangles. With CELLS, it runs on that many squares a side
instead, and stops after SECONDS. The sides are held in y, as in Miehe, Hofacker and Welschinger (2010).
"""

import runpy
import sys
from pathlib import Path
from time import perf_counter

output, *uniform = sys.argv[1:]
del sys.argv[1:]

import matplotlib.pyplot as plt  # noqa: E402
import numpy as np  # noqa: E402

import dplast as dp  # noqa: E402
from dplast.mesh.selection import longest_edges  # noqa: E402

square = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "notched.py"))["square"]
count, deadline = (int(uniform[0]), float(uniform[1])) if uniform else (16, np.inf)
began = perf_counter()


def peak_force(domain):
    held = [dp.Displacement("bottom", 0, 0), dp.Displacement(["left", "right"], y=0)]
    top = dp.Displacement("top", lambda t: t, 0)
    mechanics = dp.Mechanics(domain, dp.Solid(dp.Elasticity(210e3, 0.3)), "plane_strain", [*held, top])
    simulation = dp.Simulation(mechanics, fracture=dp.Fracture(domain, 2.7, 0.015, split="spectral"))
    history = simulation.run([0, 0.013], every_step=True, until=lambda _: perf_counter() - began > deadline)
    return simulation, history["reaction_x_top"].max()


coarse = square(*[np.linspace(-0.5, 0.5, count + 1)] * 2)
if uniform:
    (simulation, peak), error = peak_force(coarse), np.nan
else:
    print(result := dp.converge(peak_force, coarse, tolerance=0.1))
    simulation, peak, error = result.simulation, result.value, result.error
seconds, domain, final = perf_counter() - began, simulation.domain, simulation.snapshot()
cracked = final["damage"][final.cells].max(axis=1) > 0.5
edge = np.median(longest_edges(domain.mesh)[cracked]) if cracked.any() else np.nan
figures = {"seconds": seconds, "cells": domain.cell_count, "peak": peak, "error": error, "reached": simulation.time}
Path(output).write_text(",".join([*figures, "edge"]) + "\n" + ",".join(map(str, [*figures.values(), edge])) + "\n")

if not uniform:
    figure, (mesh, opened) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    mesh.triplot(*final.points.T, final.cells, color="0.2", linewidth=0.12)
    mesh.set(aspect="equal", title=f"The last mesh, of {domain.cell_count:,} cells", xlabel="mm")
    dp.plot.field(opened, final, "ux", label="Displacement along x (mm)", deform=2, hide=0.8)
    opened.set(title=f"Peak force {peak:.0f} ± {error * peak:.0f} N", xlabel="mm")
    dp.plot.save(figure, "shear.png")
