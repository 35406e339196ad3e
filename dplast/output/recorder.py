"""Writes a run to its folder as it goes, and picks it up from there."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dplast.errors import InputError
from dplast.fem import Body, Part
from dplast.output.checkpoint import Checkpoint
from dplast.output.folder import CHECKPOINT, HISTORY, REMEDY, SERIES, Folder
from dplast.output.history import History
from dplast.output.identity import Describer, differences
from dplast.output.paraview import Series


class Recorder:
    def __init__(
        self, path: Path, body: Body, solvers: Sequence[Part], describer: Describer, times: Sequence[float]
    ) -> None:
        self._body, self._solvers, self._describer, self._times = body, solvers, describer, list(times)
        self._folder, self._checkpoint = Folder(path, body.comm), Checkpoint(path / CHECKPOINT, body)
        self._series: Series | None = None
        self.resumed = 0  # how many of the times a checkpoint has passed

    def claim(self, overwrite: bool, resume: bool) -> None:
        """Start the folder afresh, unless that would lose another run or an unfinished one."""
        folder = self._folder
        record = None if overwrite else folder.record()
        if record is not None and folder.has(HISTORY):
            if changed := differences(record["run"], self._whole_run(record["sizes"])):
                raise InputError(f"'{folder.path}' holds a different run (other {', '.join(changed)}). {REMEDY}")
            if record["status"] == "running" and not resume:
                raise InputError(
                    f"'{folder.path}' holds an unfinished run. Carry on with resume=True (--resume), "
                    "or start again with overwrite=True (--overwrite)."
                )
        self._whole_run(self._describer.sizes())  # a load that cannot be evaluated must not cost the old results
        folder.clear()
        self.mark("running")

    def _whole_run(self, sizes: dict[str, float]) -> dict[str, Any]:
        return self._describer.identity(sizes, self._times) | {"times": self._times}

    def mark(self, status: str) -> None:
        sizes = self._describer.sizes()
        self._folder.write_record({"sizes": sizes, "run": self._whole_run(sizes)}, status)

    def resume(self) -> tuple[History, dict[str, Any]] | None:
        """The checkpoint's history and its whole state; None if there is no checkpoint yet."""
        if not self._folder.has(CHECKPOINT):
            return None
        meta, arrays = self._checkpoint.load()
        columns, table = meta["columns"], arrays["history"]
        row_times = table[:, columns.index("time")].tolist()
        done = meta.get("times", row_times)  # before format 4, every row was at a requested time
        passed = [time for time in self._times if time < row_times[-1] or np.isclose(time, row_times[-1], 1e-9, 0)]
        if differences({"times": done}, {"times": passed[: len(done)] if done[-1:] == row_times[-1:] else passed}):
            raise InputError(
                f"'{self._checkpoint.path}' belongs to another problem: its {len(done)} times, up to "
                f"{row_times[-1]:g}, are not the first of those requested. Repeat them, and add later ones if you wish."
            )
        if changed := differences(
            meta["problem"], self._describer.identity(meta["sizes"], _up_to(done, row_times[-1]))
        ):
            raise InputError(
                f"'{self._checkpoint.path}' belongs to another problem (other {', '.join(changed)}). "
                "Resume with the same problem, or write to another folder."
            )
        state = self._checkpoint.state(meta, arrays)
        rows = (
            {name: int(value) if name in meta["integers"] else value for name, value in zip(columns, row, strict=True)}
            for row in table.tolist()
        )
        # An earlier release did not record these.
        later = {name: np.nan for solver in self._solvers for name in solver.layout.appended if name not in columns}
        history = History(row | later for row in rows)
        for step in meta["snapshots"]:
            if snapshot := self._folder.read_snapshot(step):
                history.snapshots[row_times[step - 1]] = snapshot
        self._folder.write_history(history)
        self.resumed = len(done)
        return history, state

    def restore(self, state: Mapping[str, Any]) -> None:
        """Give each solver its part, after it has been reset."""
        for solver in self._solvers:
            prefix = f"{solver.name}."
            solver.restore({key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)})

    def write(self, history: History, row: Mapping[str, float], fields: bool) -> None:
        """Write the history's last row, with its snapshot and its ParaView ``fields``."""
        step, time = int(row["step"]), row["time"]
        if step == 1:
            self._folder.write_history(history)
        else:
            self._folder.append_history(row[name] for name in history)
        if time in history.snapshots:
            self._folder.write_snapshot(step, history.snapshots[time])
        if fields:
            if self._series is None:
                outputs = {name: function for solver in self._solvers for name, function in solver.outputs().items()}
                self._series = Series(self._folder.path / SERIES, self._body, outputs, time)
            self._series.write(step, time)

    def save(self, history: History, reached: int, state: dict[str, Any]) -> None:
        """Checkpoint the solvers and the caller's own ``state``, after ``reached`` of the requested times.

        All that it counts as done must be on disk.
        """
        state = state | {f"{each.name}.{key}": value for each in self._solvers for key, value in each.state().items()}
        sizes, columns = self._describer.sizes(), dict(history)
        row_times = columns["time"].tolist()
        meta = {
            "sizes": sizes,
            "times": self._times[:reached],
            "problem": self._describer.identity(sizes, _up_to(self._times[:reached], row_times[-1])),
            "columns": list(columns),
            "integers": [name for name, values in columns.items() if values.dtype.kind == "i"],
            "snapshots": [row_times.index(time) + 1 for time in history.snapshots],
        }
        self._checkpoint.save(state, meta, np.column_stack(list(columns.values())))


def _up_to(requested: list[float], last_row: float) -> list[float]:
    """The times at which loads are compared. A run may have been ended between two that were requested."""
    return requested if requested[-1:] == [last_row] else [*requested, last_row]
