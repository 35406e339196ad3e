"""One call of ``Simulation.run``: its history as it grows, when it is stored, and when it is over."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from dplast.errors import DplastError
from dplast.fem import parallel
from dplast.output.history import History
from dplast.output.recorder import Recorder
from dplast.output.snapshot import Snapshot


class Run:
    """``reached`` counts the requested ``times`` that the history has."""

    def __init__(
        self,
        comm: parallel.Comm,
        times: Sequence[float],
        history: History,
        recorder: Recorder | None,
        until: Callable[[History], Any] | None,
        paraview: bool,
        checkpoint_every: int,
    ) -> None:
        self._comm, self._times, self._history, self._recorder = comm, times, history, recorder
        self._until, self._paraview, self._checkpoint_every = until, paraview, checkpoint_every
        self.reached = recorder.resumed if recorder else 0
        self.row_count = len(history["time"])
        self.over = self.row_count > 0 and self._told_to_end()
        self.remaining = [] if self.over else times[self.reached :]

    @property
    def target(self) -> float:
        return self._times[self.reached]

    def _told_to_end(self) -> bool:
        return self._until is not None and parallel.anywhere(self._comm, self._until(self._history))

    def add(
        self, row: Mapping[str, float], requested: bool, snapshot: Snapshot | None, state: dict[str, Any] | None
    ) -> None:
        """``state`` is what a checkpoint needs besides the solvers', or None if the run cannot go on."""
        self._history.append(row)
        self.row_count += 1
        self.reached += requested
        if snapshot is not None:
            self._history.snapshots[row["time"]] = snapshot
        if self._recorder:
            self._recorder.write(self._history, row, self._paraview)
        self.over = state is None or self._told_to_end() or self.reached == len(self._times)
        if not self._recorder or not self._checkpoint_every or state is None:
            return
        if self.over or (requested and self.reached % self._checkpoint_every == 0):
            self._recorder.save(self._history, self.reached, state)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """An error in this block carries the history so far. The folder records how the block ended."""
        try:
            yield
        except (DplastError, KeyboardInterrupt) as error:
            error.history = self._history  # type: ignore[union-attr]
            if self._recorder and isinstance(error, DplastError):
                with suppress(DplastError):  # the folder itself may be what failed
                    self._recorder.mark("failed")
            raise
        if self._recorder:
            self._recorder.mark("finished")
