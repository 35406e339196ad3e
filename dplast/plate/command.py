"""What ``dplast plate`` does once its flags are parsed."""

from argparse import Namespace
from dataclasses import fields
from math import isnan
from pathlib import Path
from time import perf_counter

import dplast as dp
from dplast.plate import save_figures
from dplast.plate.benchmark import END_TIME, FIGURES, PEAK_TIME, TRACTION, Plate, plate_mesh
from dplast.plate.console import on_root, say

DEFAULT_FOLDER = Path("results", "plate")


def run(flags: Namespace) -> None:
    began = perf_counter()
    plate = Plate(**{field.name: getattr(flags, field.name) for field in fields(Plate)})
    limit = {} if flags.max_cells is None else {"max_cells": flags.max_cells}
    domain = dp.read_mesh(flags.mesh, **limit) if flags.mesh else plate_mesh(flags.mesh_size, **limit)
    folder = flags.out or DEFAULT_FOLDER
    overwrite = flags.overwrite or (flags.out is None and not flags.resume)
    figures = on_root(lambda: any((folder / "figures" / f"{name}.png").exists() for name in FIGURES))
    if figures and not overwrite and not on_root((folder / "run.json").exists):
        raise dp.InputError(f"'{folder}' holds figures of unknown origin. Choose another folder, or add --overwrite.")
    say(f"Plate with a hole: model {plate.model}, {plate.solid}, {plate.coupling}, {plate.formulation.upper()}, "
        f"Case {plate.case}, {domain.cell_count:,} cells", result=True)  # fmt: skip
    try:
        history = plate.run(
            domain,
            output=folder,
            resume=flags.resume,
            overwrite=overwrite,
            snapshots=(PEAK_TIME, END_TIME),
            paraview=not flags.no_paraview,
            checkpoint_every=flags.checkpoint_every,
        )
    except (dp.DplastError, KeyboardInterrupt) as error:
        if isinstance(error, dp.ConvergenceError) and error.time is not None:
            error.add_note(f"The last traction carried was p = {TRACTION(error.time):.1f} MPa.")
        if finished := getattr(error, "history", None):
            error.add_note(f"The {len(finished['time'])} finished steps are in {folder / 'history.csv'}.")
            if isinstance(error, KeyboardInterrupt):
                error.add_note("Add --resume to the same command to carry on.")
            elif not flags.no_plots:
                save_figures(finished, folder)
        raise
    if not flags.no_plots:
        save_figures(history, folder)
    peak = history["traction"].argmax()
    written = ["history.csv", *["fields.pvd"] * (not flags.no_paraview), *["figures/"] * (not flags.no_plots)]
    area, count = history["plastic_area_pct"][-1], history["plastic_zone_pct"][-1]
    zone = f"{area:.1f} % of the area, " * (not isnan(area)) + f"{count:.1f} % of the cells"  # 0.1.0 stored no area
    say(
        f"\nux at A          {history['ux_A'][peak]:.5f} mm at peak, {history['ux_A'][-1]:.5f} mm after unloading\n"
        f"von Mises stress {history['von_mises_max'][peak]:.1f} MPa at peak, {history['von_mises_max'][-1]:.1f} MPa "
        "after unloading (largest)\n"
        f"plastic zone     {zone}\n"
        f"concentration    {history['c_min'].min():.4g} to {history['c_max'].max():.4g}; "
        f"up to {history['violations_pct'].max():.2g} % of the nodes outside [0, 1]\n"
        f"Wrote {', '.join(written)} to {folder} in {perf_counter() - began:.1f} s.",
        result=True,
    )
