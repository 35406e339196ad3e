"""Run every demo, copy its pictures to docs/images, and draw the README's overview from the results."""

import os
import runpy
import shutil
from pathlib import Path

import matplotlib.pyplot as plt

import dplast as dp

ROOT = Path(__file__).resolve().parents[1]
IMAGES, WORK = ROOT / "docs" / "images", ROOT / "results" / "gallery"
ELSEWHERE = {"plate_hole": ["plate/figures/concentration.png"], "bracket_3d": ["bracket/bracket.png"]}


def overview(demos):
    figure, axes = plt.subplots(1, 4, figsize=(12.5, 2.9), width_ratios=(1.8, 1.2, 1.2, 1.2), layout="constrained")
    plate, spectrum, tip, crack = axes
    dp.plot.field(plate, demos["plate_hole"]["history"].snapshots[1.1], "c", colorbar=False)
    plate.set(title="A species in the paper's yielding plate", xlabel="mm")

    fit = demos["desorption_fit"]
    spectrum.plot(fit["T"], fit["measured"], "o", color="0.3", markersize=2.5)
    for alone in fit["each_trap"]:
        spectrum.fill_between(fit["T"], alone, alpha=0.4)
    spectrum.set(title="Traps fitted to a spectrum", xlabel="K (synthetic data)", box_aspect=1 / 1.2)

    dp.plot.field(tip, demos["crack_blunting"]["final"], "c", deform=1, mirror="y", scale=1e3, colorbar=False)
    tip.set(title="Hydrogen at a blunting tip", xlabel="µm", xlim=(-70, 230), ylim=(-125, 125))

    broken = [*demos["delayed_fracture"]["film"].values()][-1]
    dp.plot.field(crack, broken, "c", deform=1, mirror="y", hide=0.7, colorbar=False)
    crack.set(title=f"A bar parts after {broken.time / 60:.0f} min", xlabel="mm", ylim=(-1.06, 1.06))
    plt.setp(axes, yticks=[])
    dp.plot.save(figure, IMAGES / "overview.png", dpi=110)


if __name__ == "__main__":
    WORK.mkdir(parents=True, exist_ok=True)
    os.chdir(WORK)
    demos = {script.stem: runpy.run_path(str(script)) for script in sorted((ROOT / "demos").glob("*.py"))}
    for name in demos:
        for picture in ELSEWHERE.get(name) or [path.name for path in Path("results").glob(f"{name}.*")]:
            shutil.copy(Path("results", picture), IMAGES)
    overview(demos)
