"""The creep strain in time: the backward difference formula of second order, and the error of its steps.

Arrays are (point, column). The columns are the modes of the tensor, and then the equivalent strain.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dplast.fem import Attempt, StepRejected, Verdict, parallel
from dplast.fem.verdict import MINOR, NEGLIGIBLE, VANISHED
from dplast.mechanics.element import Element

_HOPELESS = 30  # a first step that is this many times too long is not worth solving
_REASON = "the changing rate of creep"


class CreepSteps:
    """A trial step's strain is ``explicit + weight rate``, with the rate at its end."""

    def __init__(self, element: Element) -> None:
        self._element, self._comm = element, element.comm
        self._space = element.at_points().function_space()
        self.reset()

    def reset(self) -> None:
        shape = self._space.node_set.size, len(self._element.basis) + 1
        self.accepted, self._mean_rate, self._rate = np.zeros((3, *shape))  # the mean is over the last step
        self._elastic = np.zeros(shape[0])
        self._last_length = 0.0  # zero at the start and after a jump, where there is no history
        self._peak = 0.0
        self._unresolved = 0.0  # the strain of a first step in which the rate fell from infinity
        self.explicit, self.weight = self.accepted, 0.0
        self.rollback()

    def rollback(self) -> None:
        self.trial = self.accepted

    @property
    def change(self) -> np.ndarray:
        return self.trial - self.accepted

    def jump(self) -> None:
        self._last_length = 0.0

    def begin(self, attempt: Attempt) -> None:
        """Fixed steps are backward Euler's, which is stable however their lengths vary."""
        self._attempt, self._length = attempt, 0.0 if attempt.instant else attempt.length
        length, last = self._length, self._last_length
        share = length / (last + 2 * length) if last and attempt.tolerance else 0.0
        self.weight = (1 - share) * length
        self.explicit = self.accepted + share * length * self._mean_rate
        if attempt.tolerance and not last and length > attempt.shortest:
            relaxed = parallel.magnitude(self._comm, length * self._finite_rate()[:, -1])
            ratio = relaxed / (attempt.tolerance**0.5 * self._scale(self._elastic) or np.inf)
            if ratio > _HOPELESS:
                raise StepRejected(Verdict(ratio, 1, _REASON))

    def take(self, made: np.ndarray, rate: np.ndarray, direction: np.ndarray, elastic: np.ndarray) -> None:
        """The solution: the equivalent strain that ``weight`` has made, its rate, and ``dev(T) / q``."""
        unit = np.column_stack([1.5 * direction, np.ones_like(made)])
        self.trial, self._trial_rate = self.explicit + made[:, None] * unit, rate[:, None] * unit
        self._trial_elastic = np.where(rate > 0, elastic, 0)

    def _finite_rate(self) -> np.ndarray:
        """A law of primary creep starts at an infinite rate. Half of the first step's strain is then its error."""
        return np.where(np.isfinite(self._rate), self._rate, 0)

    def _scale(self, elastic: np.ndarray) -> float:
        return max(parallel.magnitude(self._comm, elastic), NEGLIGIBLE * self._peak)

    def _sizes(self, intact: Any) -> tuple[float, float, float]:
        """The largest error of the step, from the trapezoidal rule; the largest increment; and elastic strain."""
        trapezoid, size = self._length * (self._finite_rate() + self._trial_rate) / 2, self._element.equivalent_strain
        missed = self.change - trapezoid
        # Where the stress reverses, the equivalent rate passes through zero between the two ends.
        reversal = (trapezoid[:, -1] - size(trapezoid[:, :-1])) / 2
        errors = np.maximum(size(missed[:, :-1]), np.abs(missed[:, -1]) + reversal)
        error = parallel.magnitude(self._comm, intact * errors)
        increment = parallel.magnitude(self._comm, intact * self.change[:, -1])
        return error, increment, self._scale(intact * self._trial_elastic)

    def _so_far(self, intact: Any) -> float:
        return parallel.magnitude(self._comm, intact * self.accepted[:, -1])

    def verdict(self, intact: Any) -> Verdict:
        """``intact`` is the share of the stiffness that damage has left.

        The error shows in the stress, beside the elastic strain, and in the creep strain itself, however small that is.
        """
        tolerance = self._attempt.tolerance
        if not (tolerance and self._length):
            return Verdict()
        error, change, elastic = self._sizes(intact)
        for_stress = tolerance * elastic + MINOR * tolerance**0.5 * change
        for_strain = tolerance**0.5 * max(change, VANISHED * elastic) + tolerance * self._so_far(intact)
        allowed = min(for_stress, for_strain)
        return Verdict(error / allowed if error else 0.0, 3 if self._last_length else 2, _REASON)

    def accept(self, intact: Any) -> float:
        """Returns the relative error that step control has not seen to."""
        attempt, change = self._attempt, self.change
        unseen = 0.0
        if self._length:
            error, largest, elastic = self._sizes(intact)
            if parallel.anywhere(self._comm, np.isinf(self._rate[:, -1])):
                self._unresolved = largest
            if not attempt.tolerance:
                unseen = error and error / (elastic + parallel.magnitude(self._comm, self.trial[:, -1]))
            elif not attempt.to_row and self._unresolved:
                unseen = self._unresolved / MINOR / (elastic + parallel.magnitude(self._comm, self.trial[:, -1]))
            self._mean_rate = change / self._length
        self.accepted, self._rate, self._elastic = self.trial, self._trial_rate, self._trial_elastic
        self._peak = max(self._peak, parallel.magnitude(self._comm, intact * self._elastic))
        self._last_length = self._length
        self.rollback()
        return unseen

    def state(self) -> dict[str, Any]:
        arrays = {"strain": self.accepted, "mean_rate": self._mean_rate, "rate": self._rate, "elastic": self._elastic}
        numbers = {"creep_step": self._last_length, "creep_peak": self._peak, "creep_unresolved": self._unresolved}
        return {f"creep_{name}": (self._space, values) for name, values in arrays.items()} | numbers

    def restore(self, state: Mapping[str, Any]) -> None:
        self.accepted, self._mean_rate = state["creep_strain"], state["creep_mean_rate"]
        self._rate, self._elastic = state["creep_rate"], state["creep_elastic"]
        self._last_length, self._peak = state["creep_step"], state["creep_peak"]
        self._unresolved = state["creep_unresolved"]
        self.rollback()
