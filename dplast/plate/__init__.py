"""The paper's benchmark: a plate with a circular hole, loaded and unloaded. Units are mm and MPa."""

from os import PathLike
from pathlib import Path

from dplast import History  # first: without Firedrake, this says how to get it
from dplast.plate.benchmark import PEAK_TIME, PROBES, TIMES, Plate, plate_mesh

__all__ = ["PEAK_TIME", "PROBES", "TIMES", "Plate", "plate_mesh", "save_figures"]


def save_figures(history: History, folder: str | PathLike[str]) -> list[Path]:
    """Draw the load-displacement loop and the history's snapshots into ``folder/figures``; return the files."""
    from dplast.plate import figures  # Matplotlib takes a while to import

    return figures.save_all(history, folder)
