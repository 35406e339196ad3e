"""The study's runs. Each is computed once, in its own folder, and picked up from there."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import ufl

import dplast as dp
from dplast.plate.benchmark import TIMES, Plate, plate_mesh, reference_mesh
from dplast.plate.console import on_root, say

MODELS = ("I", "II")
EARLY, PEAK, LAST = 6, 16, 26  # step numbers, from 1
MOMENTS = {PEAK: "at peak", LAST: "after unloading"}


class ClippedPlate(Plate):
    """Plain Galerkin diffusion, with c cut off at 0 and 1 wherever the solid reads it."""

    def material(self) -> dp.Solid:
        def clip(c: Any) -> Any:
            return ufl.min_value(ufl.max_value(c, 0), 1)

        solid: Any = super().material()
        if self.model == "II":
            return dp.Solid(solid.elasticity, lambda kappa, c: solid.hardening(kappa, clip(c)))
        lam, mu = solid.elasticity.lam, solid.elasticity.mu
        return dp.Solid(dp.Elasticity.from_lame(lambda c: lam(clip(c)), lambda c: mu(clip(c))), solid.hardening)


@dataclass(frozen=True)
class Run:
    """A history, complete or up to the ``error`` that ended it."""

    name: str
    history: dp.History
    error: dp.DplastError | None = None

    def at(self, column: str, step: int) -> float:
        """A value at one of the paper's 26 steps; NaN if the run did not get there."""
        rows = np.flatnonzero(self.history["time"] == TIMES[step - 1])
        return float(self.history[column][rows[0]]) if len(rows) else np.nan

    def fields(self, step: int) -> dp.Snapshot | None:
        return self.history.snapshots.get(TIMES[step - 1])

    @property
    def outcome(self) -> str:
        return ". ".join(str(self.error or "Finished").replace("\n", " ").split(". ")[:2]) + "."


class Runs:
    def __init__(self, folder: Path, coarse: bool) -> None:
        self.folder, self.coarse = folder, coarse
        self.done: dict[str, Run] = {}
        self.plates: dict[str, Plate] = {}
        self.mesh_sizes = (2.6, 1.3) if coarse else (1.3, 0.65, 0.325, 0.1625)
        self.divisions = (1, 2) if coarse else (1, 2, 4, 8)
        self.domain = cache(self._domain)

    def _domain(self, size: float | None = None) -> dp.Domain:
        if size is None:
            return plate_mesh(1.5) if self.coarse else reference_mesh()
        return plate_mesh(size)

    def plate(
        self, model: str, *, size: float | None = None, divide: int = 1, clipped: bool = False, **flags: Any
    ) -> Run:
        """The plate with these flags, on a Netgen mesh if ``size`` is given, with each step divided."""
        plate = (ClippedPlate if clipped else Plate)(model=model, **flags)
        changed = {f.name: getattr(plate, f.name) for f in fields(plate) if getattr(plate, f.name) != f.default}
        changed |= {"size": size} if size else {}
        changed |= {"divide": divide} if divide > 1 else {}
        words = [f"{key}-{'converged' if value is None else value}" for key, value in changed.items() if key != "model"]
        name = "_".join([model, *words, *["clipped"] * clipped])
        self.plates[name] = plate
        times = np.interp(np.arange(25 * divide + 1) / divide, range(26), TIMES)
        keep = [TIMES[step - 1] for step in (1, EARLY, PEAK, LAST)]
        return self.get(name, lambda **options: plate.run(self.domain(size), list(times), snapshots=keep, **options))

    def _lacks_areas(self, name: str) -> bool:
        """Whether the folder is from a release that did not record the plastic area, which the figures show."""

        def look() -> bool:
            history = dp.read_history(file) if (file := self.folder / name / "history.csv").exists() else {}
            return "plastic_zone_pct" in history and "plastic_area_pct" not in history

        return bool(on_root(look))

    def get(self, name: str, compute: Callable[..., dp.History]) -> Run:
        if name not in self.done:
            began = perf_counter()
            fresh = self._lacks_areas(name)
            options = {
                "resume": not fresh,
                "overwrite": fresh,
                "paraview": False,
                "progress": False,
                "checkpoint_every": 13,
            }
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", dp.DplastWarning)  # the report gives their substance
                    self.done[name] = Run(name, compute(output=self.folder / name, **options))
            except (dp.ConvergenceError, dp.MaterialError) as error:
                self.done[name] = Run(name, error.history, error)
            note = "  (stopped early)" if self.done[name].error else ""
            say(f"  run {len(self.done):>2}  {perf_counter() - began:5.1f} s  {name}{note}")
        return self.done[name]


def difference(first: Run, second: Run, name: str, step: int) -> float:
    """The largest difference of a field between two runs on one mesh; NaN if one did not get there."""
    a, b = first.fields(step), second.fields(step)
    return float(np.abs(a[name] - b[name]).max()) if a and b else np.nan


def percent_above(value: float, base: float) -> float:
    return 100 * (value / base - 1)
