"""Runs of a model beside one point, and the derivatives that they give."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dplast.fitting.parameters import Parameters
from dplast.fitting.runs import Outcome, Runs

_LENIENCY = 100  # so small a change leaves the steps in time good enough, unless the model has changed its kind


class Parabola(NamedTuple):
    """Through three results that are ``length`` apart."""

    length: float
    slope: np.ndarray
    curvature: np.ndarray

    @property
    def first_difference(self) -> np.ndarray:
        return 2 * self.slope * self.length

    @property
    def second_difference(self) -> np.ndarray:
        return self.curvature * self.length**2


class Stencil:
    """Lengths and results go by the number of their row in ``directions``.

    ``rough`` has the directions in which a run has not been able to take the base's steps in time.
    """

    def __init__(self, runs: Runs, parameters: Parameters, directions: np.ndarray, base: Outcome) -> None:
        self._runs, self._parameters, self._directions, self.base = runs, parameters, directions, base
        self._known: dict[tuple[int, float], Outcome] = {}  # by direction and offset
        self.rough = set(range(len(directions))) if base.record.rough else set()
        self.failure = ""

    def chords(self, lengths: Mapping[int, float]) -> dict[int, np.ndarray]:
        """Slopes from one run each. A direction in which the model fails is left out."""
        found = self._first_that_works(lengths, [(1,), (-1,)])
        return {index: self._slope(index, offset) for index, [offset] in found.items()}

    def parabolas(self, lengths: Mapping[int, float]) -> dict[int, Parabola]:
        """Likewise, from two runs each. Where a bound or a failure bars one side, both are on the other."""
        found = self._first_that_works(lengths, [(1, -1), (1, 2), (-1, -2)])
        return {index: self._parabola(index, *offsets) for index, offsets in found.items()}

    def _slope(self, index: int, offset: float) -> np.ndarray:
        return (self._known[index, offset].result - self.base.result) / offset

    def _parabola(self, index: int, near: float, far: float) -> Parabola:
        curvature = 2 * (self._slope(index, far) - self._slope(index, near)) / (far - near)
        return Parabola(abs(near), self._slope(index, near) - curvature * near / 2, curvature)

    def _first_that_works(
        self, lengths: Mapping[int, float], choices: Sequence[Sequence[int]]
    ) -> dict[int, list[float]]:
        """The offsets in each direction, from the first choice of multiples at which the model has results."""
        found: dict[int, list[float]] = {}
        for multiples in choices:
            wanted = {index: [each * lengths[index] for each in multiples] for index in lengths if index not in found}
            wanted = {index: offsets for index, offsets in wanted.items() if self._may_work(index, offsets)}
            self._run([(index, offset) for index, offsets in wanted.items() for offset in offsets])
            found |= {index: offsets for index, offsets in wanted.items() if self._may_work(index, offsets)}
        return found

    def _point(self, index: int, offset: float) -> np.ndarray:
        return self.base.point + offset * self._directions[index]

    def _may_work(self, index: int, offsets: Sequence[float]) -> bool:
        failed = any(self._known.get((index, offset), self.base).failure for offset in offsets)
        return not failed and all(self._parameters.allows(self._point(index, offset)) for offset in offsets)

    def _run(self, places: Sequence[tuple[int, float]]) -> None:
        places = [place for place in places if place not in self._known]
        if not places:
            return
        plan = self.base.record.taken
        outcomes = self._runs.at([self._point(*place) for place in places], plan, _LENIENCY)
        for (index, offset), outcome in zip(places, outcomes, strict=True):
            self._known[index, offset] = outcome
            if outcome.failure:
                self.failure = outcome.failure
            elif outcome.record.rough or outcome.record.taken != plan:
                self.rough.add(index)
