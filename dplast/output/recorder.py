"""Writes a run to its folder as it goes, and picks it up from there."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from dplast import parallel
from dplast.errors import InputError
from dplast.output.checkpoint import Checkpoint
from dplast.output.folder import CHECKPOINT, REMEDY, SERIES, Folder
from dplast.output.history import History
from dplast.output.identity import Describer, differences
from dplast.output.paraview import Series
from dplast.stepping import Stepper


class Recorder:
    """``request`` describes what was asked of the run: its start, and its probes and extra columns."""

    def __init__(self, path: Path, stepper: Stepper, times: Sequence[float], request: dict[str, Any]) -> None:
        self.stepper, self.coupled, self.times, self.request = stepper, stepper.coupled, list(times), request
        self.comm = self.coupled.domain.comm
        self.folder = Folder(path, self.comm)
        self._checkpoint = Checkpoint(path / CHECKPOINT, self.coupled.domain)
        self._describer = Describer(self.coupled)
        self._loads_at = cache(self._describer.loads)
        self._series: Series | None = None
        self._identity_at: tuple[list[float], dict[str, Any]] | None = None

    def _identity(self, scales: list[float], times: Sequence[float]) -> dict[str, Any]:
        """The problem, with its loads at ``times`` and at the corners before the last."""
        if self._identity_at is None or self._identity_at[0] != scales:
            self._identity_at = scales, self._describer.problem(self.request["start time"], scales)
        stepping = self.stepper.stepping
        corners = [[time, self._loads_at(time)] for time in self.stepper.corners if time < times[-1]]
        steps = [stepping.max_step and float(stepping.max_step), self.stepper._tolerance]
        loads = [self._loads_at(time) for time in times]
        return self._identity_at[1] | self.request | {"stepping": steps, "load history": corners, "loads": loads}

    def _scales(self) -> list[float]:
        """Concentrations at which to compare laws: none, and near the largest that the run has seen."""
        mechanics, model, size = self.coupled.mechanics, self.coupled.model, 0.0
        if self.stepper.time is not None and model:
            size = max(map(abs, model.accepted.seen))
        elif self.stepper.time is not None and mechanics:
            size = parallel.magnitude(self.comm, mechanics.concentration.dat.data_ro)
        return [share * 2.0 ** np.floor(np.log2(size or 1)) for share in (0.0, 0.37, 1.0)]

    def claim(self, overwrite: bool, resume: bool) -> None:
        """Start the folder afresh, unless that would lose another run or an unfinished one."""
        record = None if overwrite else self.folder.record()
        if record is not None and self.folder.has("history.csv"):
            if changed := differences(record["run"], self._whole_run(record["scales"])):
                raise InputError(f"'{self.folder.path}' holds a different run (other {', '.join(changed)}). {REMEDY}")
            if record["status"] == "running" and not resume:
                raise InputError(
                    f"'{self.folder.path}' holds an unfinished run. Carry on with resume=True (--resume), "
                    "or start again with overwrite=True (--overwrite)."
                )
        self._whole_run(self._scales())  # a load that cannot be evaluated must not cost the old results
        self.folder.clear()
        self.mark("running")

    def _whole_run(self, scales: list[float]) -> dict[str, Any]:
        return self._identity(scales, self.times) | {"times": self.times}

    def mark(self, status: str) -> None:
        scales = self._scales()
        self.folder.write_record({"scales": scales, "run": self._whole_run(scales)}, status)

    def resume(self) -> History | None:
        """Restore the checkpoint and return the history up to it; None if there is none yet."""
        if not self.folder.has(CHECKPOINT):
            return None
        meta, arrays = self._checkpoint.read()
        columns, table = meta["columns"], arrays["history"]
        done = table[:, columns.index("time")].tolist()
        if differences({"times": done}, {"times": self.times[: len(done)]}):
            raise InputError(
                f"'{self._checkpoint.path}' belongs to another problem: its {len(done)} times, up to {done[-1]:g}, "
                "are not the first of those requested. Repeat them, and add later ones if you wish."
            )
        if changed := differences(meta["problem"], self._identity(meta["scales"], done)):
            raise InputError(
                f"'{self._checkpoint.path}' belongs to another problem (other {', '.join(changed)}). "
                "Resume with the same problem, or write to another folder."
            )
        mechanics, model = self.coupled.mechanics, self.coupled.model
        spaces = [self.coupled.domain._linear]
        if mechanics:
            spaces += [mechanics._element.scalar_space, mechanics._points.state.function_space()]
        state = self._checkpoint.state(meta, arrays, spaces)
        self.coupled.take_over()
        if mechanics:
            mechanics._restore(_within("mechanics.", state))
        if model:
            model.restore(_within("transport.", state))
        self.stepper.time, self.stepper.suggested = self.times[len(done) - 1], state["suggested_step"]

        history = History(
            {name: int(value) if name in meta["integers"] else value for name, value in zip(columns, row, strict=True)}
            for row in table.tolist()
        )
        for step in meta["snapshots"]:
            if snapshot := self.folder.read_snapshot(step):
                history.snapshots[self.times[step - 1]] = snapshot
        self.folder.write_history(history)
        self.mark("running")
        return history

    def write(self, history: History, fields: bool, checkpoint: bool) -> None:
        """Write the last row. The checkpoint goes last: all that it counts as done is then on disk."""
        step, time = history._count, history._row(-1)["time"]
        self.folder.append_history(history)
        if time in history.snapshots:
            self.folder.write_snapshot(step, history.snapshots[time])
        if fields:
            if self._series is None:
                self._series = Series(self.folder.path / SERIES, self.coupled, time)
            self._series.write(step, time)
        if checkpoint:
            self._save(history)

    def _save(self, history: History) -> None:
        state: dict[str, Any] = {"suggested_step": self.stepper.suggested}
        if self.coupled.mechanics:
            state |= {f"mechanics.{name}": value for name, value in self.coupled.mechanics._state().items()}
        if self.coupled.model:
            state |= {f"transport.{name}": value for name, value in self.coupled.model.state().items()}
        scales, last = self._scales(), history._row(-1)
        meta = {
            "scales": scales,
            "problem": self._identity(scales, self.times[: history._count]),
            "columns": list(last),
            "integers": [name for name, value in last.items() if isinstance(value, int)],
            "snapshots": [self.times.index(time) + 1 for time in history.snapshots],
        }
        self._checkpoint.save(state, meta, history._table())


def _within(prefix: str, state: dict[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}
