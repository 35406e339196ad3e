"""Derivatives of a model by finite differences, whose steps are sized by the change that they make."""

import numpy as np

from dplast.errors import ConvergenceError
from dplast.fitting.parameters import Parameters
from dplast.fitting.runs import Outcome, Runs

# The change in the result that a step aims at, as a share of its peak. On the same steps in time, a run is smooth down
# to the tolerances of its solvers. Otherwise its error, of some tenths of a per cent, jumps with the parameters.
_SMOOTH, _ROUGH = 1e-3, 5e-2
_MISS = 4  # the factor by which a step may miss that aim
_SHORTEST, _LONGEST = 1e-8, 0.2  # of a parameter's size
_LENIENCY = 100  # so small a change leaves the steps in time good enough, unless the model has changed its kind
_ROUNDS = 16


class Differences:
    """Along the rows of ``directions``. The lengths of the steps carry over from one point to the next."""

    def __init__(self, runs: Runs, parameters: Parameters, directions: np.ndarray) -> None:
        self._runs, self._parameters, self._directions = runs, parameters, directions
        self._peaks = np.where(runs.layout.peaks > 0, runs.layout.peaks, 1)
        self._lengths = np.zeros(len(directions))  # negative where the last step forwards has failed
        self._rough = np.zeros(len(directions), dtype=bool)
        self._base: Outcome | None = None
        self._known: dict[bytes, Outcome] = {}  # around the base, by point

    @property
    def accuracy(self) -> float:
        """The relative error to expect of a central difference."""
        return 3e-2 if self._rough.any() else 3e-4

    def at(self, base: Outcome, central: bool) -> np.ndarray:
        """A column for each direction."""
        if base is not self._base:
            self._base, self._known = base, {}
        self._rough |= base.record.rough
        shortest, longest, usual = self._limits(base.point)
        self._lengths = np.where(self._lengths == 0, usual, self._lengths)
        columns, pending, failure = {}, list(range(len(usual))), ""
        for _ in range(_ROUNDS):
            sides = self._sides(base, pending, central)
            for index in list(pending):
                good = [each for each in sides[index] if not each.failure]
                length = abs(self._lengths[index])
                if not good:
                    failure = max([failure, *(each.failure for each in sides[index])], key=len)
                    longest[index] = length / 2
                    self._lengths[index] /= -2
                    continue
                columns[index], change = self._slope(base, good, index)
                aim = _ROUGH if self._rough[index] else _SMOOTH
                better = np.clip(length * aim / max(change, 1e-3 * aim), shortest[index], longest[index])
                if 1 / _MISS <= better / length <= _MISS:
                    pending.remove(index)
                else:
                    self._lengths[index] *= better / length
            if not pending:
                break
        if len(columns) < len(usual):
            raise ConvergenceError(f"The model fails on both sides of {self._parameters.text(base.point)}. {failure}")
        return np.column_stack([columns[index] for index in range(len(usual))])

    def _limits(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shortest, the longest and the usual length in each direction. A parameter of no size sets no limit."""
        sizes = self._parameters.sizes(point)
        shares = np.abs(self._directions) / np.where(sizes > 0, sizes, np.inf)
        sized = shares.any(axis=1)
        whole = 1 / np.where(sized, shares.max(axis=1), 1)
        usual = whole * np.where(self._rough, _ROUGH, _SMOOTH)
        return sized * _SHORTEST * whole, np.where(sized, _LONGEST * whole, np.inf), usual

    def _sides(self, base: Outcome, indices: list[int], central: bool) -> dict[int, list[Outcome]]:
        """The runs beside the base, within the bounds."""
        points = {}
        for index in indices:
            step = self._lengths[index] * self._directions[index]
            allowed = list(filter(self._parameters.allows, (base.point + step, base.point - step)))
            points[index] = allowed if central or self._rough[index] else allowed[:1]
        new = [point for each in points.values() for point in each if point.tobytes() not in self._known]
        self._known |= {each.point.tobytes(): each for each in self._runs.at(new, base.record.taken, _LENIENCY)}
        return {index: [self._known[point.tobytes()] for point in each] for index, each in points.items()}

    def _slope(self, base: Outcome, sides: list[Outcome], index: int) -> tuple[np.ndarray, float]:
        """Also the change of the result, as a share of its peak."""
        self._rough[index] |= any(each.record.rough or each.record.taken != base.record.taken for each in sides)
        first, second = [*sides, base][:2]
        direction = self._directions[index]
        largest = np.argmax(np.abs(direction))
        distance = (first.point - second.point)[largest] / direction[largest]
        change = max(np.abs((each.result - base.result) / self._peaks).max() for each in sides)
        return (first.result - second.result) / distance, change
