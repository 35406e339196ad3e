"""The paper's benchmark: a plate with a circular hole, loaded and unloaded. Units are mm and MPa."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dplast import _require_firedrake

_require_firedrake()

from dplast.plate.benchmark import PEAK_TIME, PROBES, TIMES, Plate, plate_mesh  # noqa: E402

if TYPE_CHECKING:
    from os import PathLike
    from pathlib import Path

    from dplast import History

__all__ = ["PEAK_TIME", "PROBES", "TIMES", "Plate", "plate_mesh", "save_figures"]


def save_figures(history: History, folder: str | PathLike[str]) -> list[Path]:
    """Draw the load-displacement loop and the history's snapshots into ``folder/figures``; return the files."""
    from dplast.plate import figures  # Matplotlib takes a while to import

    return figures.save_all(history, folder)
