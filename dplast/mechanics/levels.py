"""The last converged load levels, and the guess at the next one that they give."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dplast.fem import parallel
from dplast.mechanics.element import Element

_NAMES = "before", "last"


class LoadLevel(NamedTuple):
    time: float
    u: np.ndarray
    force: np.ndarray


class LoadLevels:
    """``before`` and ``last`` are None until they have been reached. ``fixed`` lists the prescribed unknowns."""

    def __init__(self, element: Element, fixed: np.ndarray) -> None:
        self._element, self._fixed = element, fixed
        self.before: LoadLevel | None = None
        self.last: LoadLevel | None = None
        self._older: tuple[LoadLevel, float] | None = None  # the one before those, if the loads went on by this ratio
        self._ratio: float | None = None  # that of the trial step

    def accept(self, level: LoadLevel) -> None:
        self._older = (self.before, self._ratio) if self.before and self._ratio else None
        self.before, self.last = self.last, level

    def extrapolated(self, time: float, force: np.ndarray, prescribed: np.ndarray) -> np.ndarray | None:
        """The displacement under these loads, if they go on as in the last step."""
        before, last = self.before, self.last
        self._ratio = ratio = before and last and self._continuation(before, last, time, force, prescribed)
        if not (before and last and ratio):
            return None
        guess = last.u + ratio * (last.u - before.u)
        if self._element.finite and self._older and self._older[0].time < before.time < last.time < time:
            older, earlier_ratio = self._older  # a third level follows the curve of the path
            bend = last.u - before.u - earlier_ratio * (before.u - older.u)
            guess += bend * ratio * (1 + ratio) * earlier_ratio / (1 + earlier_ratio)
        return guess

    def _continuation(
        self, before: LoadLevel, last: LoadLevel, time: float, force: np.ndarray, prescribed: np.ndarray
    ) -> float | None:
        """If the loads go on as in the last step, how far, as a multiple of that step."""
        comm, fixed = self._element.comm, self._fixed
        changes = [
            (last.force - before.force, force - last.force),
            ((last.u - before.u)[fixed], prescribed - last.u[fixed]),
        ]
        ratio = (time - last.time) / (last.time - before.time) if last.time > before.time else 0.0
        for old, new in changes:
            size = parallel.dot(comm, old, old)
            if size:
                ratio = parallel.dot(comm, old, new) / size
        aligned = all(parallel.norm(comm, new - ratio * old) <= 1e-8 * parallel.norm(comm, new) for old, new in changes)
        return ratio if aligned and 0 < ratio <= 5 else None

    def state(self, shape: tuple[int, ...]) -> dict[str, Any]:
        """``shape`` is that of the displacement at the nodes."""
        nodes = self._element.scalar_space
        state: dict[str, Any] = {}
        for name, level in zip(_NAMES, (self.before, self.last), strict=True):
            time, u, force = level or LoadLevel(np.nan, np.zeros(shape), np.zeros(shape))
            state[f"{name}_time"] = time
            state[f"{name}_displacement"] = (nodes, u.reshape(shape))
            state[f"{name}_force"] = (nodes, force.reshape(shape))
        if self._element.finite and self._older:  # the error of a step is estimated from its guess
            older, ratio = self._older
            state |= {"older_time": older.time, "older_ratio": ratio}
            state["older_displacement"] = (nodes, older.u.reshape(shape))
        return state

    def restore(self, state: Mapping[str, Any]) -> None:
        self.before, self.last = (
            LoadLevel(state[f"{name}_time"], state[f"{name}_displacement"].ravel(), state[f"{name}_force"].ravel())
            if np.isfinite(state[f"{name}_time"])
            else None
            for name in _NAMES
        )
        if "older_time" in state:
            u = state["older_displacement"].ravel()
            self._older = LoadLevel(state["older_time"], u, np.zeros_like(u)), state["older_ratio"]
