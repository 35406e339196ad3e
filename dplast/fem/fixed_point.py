"""Fixed-point iteration on a list of fields, and two ways to accelerate it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from dplast.fem import parallel

Fields: TypeAlias = list[np.ndarray]


class Pass(NamedTuple):
    """What one pass has ``found`` from the fields that it was given."""

    found: Fields
    converged: bool
    switched: bool = False  # the equations have changed, so earlier passes say nothing of the next


class Acceleration(Protocol):
    def following(self, given: Fields, found: Fields) -> Fields:
        """What to give the next pass."""


def fixed_point(
    make_pass: Callable[[Fields], Pass], given: Fields, accelerate: Callable[[], Acceleration], most: int
) -> bool:
    """Whether the passes converge before ``most`` of them have been made on the same equations."""
    acceleration, count = accelerate(), 0
    while count < most:
        result = make_pass(given)
        if result.converged:
            return True
        count += 1
        if result.switched:
            acceleration, count = accelerate(), 0
        given = acceleration.following(given, result.found)
    return False


def relative_change(comm: parallel.Comm, given: np.ndarray, found: np.ndarray) -> float:
    """The largest change, over the largest value. It is infinite if a value is not finite."""
    change, size = parallel.magnitude(comm, found - given), parallel.magnitude(comm, found)
    if change == 0:
        return 0.0
    return change / size if 0 < size < np.inf else np.inf


class Contraction:
    """``rate`` is the share of its error that a plain pass would remove, by the last two passes; 0 at first."""

    def __init__(self, comm: parallel.Comm) -> None:
        self._comm, self.rate = comm, 0.0

    def observe(self, given: np.ndarray, found: np.ndarray, compare: bool) -> None:
        """``compare`` is whether the last pass was on the same equations."""
        misfit = found - given
        if compare:
            moved = given - self._given
            self.rate = parallel.dot(self._comm, self._misfit - misfit, moved) / (
                parallel.dot(self._comm, moved, moved) or 1
            )
        self._given: np.ndarray = given
        self._misfit: np.ndarray = misfit


class Anderson:
    """Mixes the last passes so that their misfits cancel. Each field is weighed against its own size."""

    def __init__(self, comm: parallel.Comm, depth: int = 25) -> None:
        self._comm, self._depth = comm, depth
        self._passes: list[tuple[Fields, Fields]] = []

    def following(self, given: Fields, found: Fields) -> Fields:
        self._passes = [*self._passes[-self._depth :], (given, found)]
        if len(self._passes) == 1:
            return found
        # For each field, an array with a row for each pass.
        inputs = [np.array([each[0][field] for each in self._passes]) for field in range(len(found))]
        outputs = [np.array([each[1][field] for each in self._passes]) for field in range(len(found))]
        misfits = [
            (new - old).reshape(len(new), -1) / (parallel.magnitude(self._comm, new) or 1)
            for old, new in zip(inputs, outputs, strict=True)
        ]
        weights = self._weights(np.hstack(misfits))
        mixed = []
        for past in outputs:
            values = past[-1] - np.tensordot(weights, np.diff(past, axis=0), 1)
            # A law must never see a value beyond those that the field's own solver has produced.
            mixed.append(np.clip(values, *parallel.extremes(self._comm, past)))
        return mixed

    def _weights(self, misfits: np.ndarray) -> np.ndarray:
        """Of the differences between successive misfits whose sum is nearest to the last misfit."""
        changes = np.diff(misfits, axis=0)
        gram = self._comm.allreduce(changes @ changes.T)
        right = self._comm.allreduce(changes @ misfits[-1])
        if not np.isfinite(gram).all():
            return np.zeros(len(changes))
        sizes = np.sqrt(np.diag(gram)) + np.finfo(float).tiny
        return np.linalg.lstsq(gram / sizes / sizes[:, None], right / sizes, rcond=1e-12)[0] / sizes


class Nesterov:
    """Momentum for one field between bounds. Unlike Anderson's mixing, it cannot settle on an unstable state."""

    def __init__(self, comm: parallel.Comm, low: np.ndarray, high: float) -> None:
        self._comm, self._low, self._high = comm, low, high
        self._last: np.ndarray | None = None
        self._streak = 0  # passes in a row that have gone on in the same direction

    def following(self, given: Fields, found: Fields) -> Fields:
        [old], [new] = given, found
        velocity = np.zeros_like(new) if self._last is None else new - self._last
        self._last = new
        onward = parallel.dot(self._comm, new - old, velocity) > 0
        self._streak = self._streak + 1 if onward else 0
        momentum = self._streak / (self._streak + 3)
        return [np.clip(new + momentum * velocity, self._low, self._high)]
