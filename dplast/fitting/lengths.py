"""The length of a finite difference, chosen by how straight the model is over it.

The *bend* of a parabola is its second difference over its first. Curvature makes that grow with the length, and noise
makes it shrink. It depends on neither the unit nor the origin of the result.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dplast.fitting.stencil import Parabola

_SHORTEST, _LONGEST = 1e-12, 0.2  # of a parameter's size
_KINK = 0.5  # from this bend on, a difference says nothing of the slope or of the right length
_LEAP = 1e3  # the factor by which the length then changes


class Kind(NamedTuple):
    length: float  # to try first, as a share of the parameter's size
    bend: float  # the most that ends the search at once
    accuracy: float  # the relative error to expect of a slope


# On the same steps in time, a run is smooth down to the tolerances of its solvers. Otherwise its error, of some tenths
# of a per cent, jumps with the parameters.
SMOOTH, ROUGH = Kind(1e-3, 2e-3, 3e-4), Kind(0.1, 0.15, 3e-2)


class LengthSearch:
    """For one direction, in which ``size`` is a large change, or infinite if none is known.

    ``length`` is the next to try, or zero at the end. It starts no longer than the usual or the ``earlier`` one.
    Shorter ones come next, and then longer ones.
    """

    def __init__(self, kind: Kind, size: float, earlier: float) -> None:
        self.kind = kind
        known = size < np.inf
        self._shortest, self._longest = _SHORTEST * size if known else 0, _LONGEST * size
        usual = kind.length * (size if known else 1)
        self.length = max(min(earlier, usual), self._shortest)
        self._tried: list[Parabola] = []
        self.best: Parabola | None = None
        self.bend = np.inf  # of the best

    @property
    def has_slope(self) -> bool:
        return self.bend < _KINK

    @property
    def jump(self) -> np.ndarray:
        """By how much the result is seen to depart from a smooth function. Short differences show its stairs."""
        assert self.best
        if not self.has_slope:
            return np.abs(self.best.second_difference)
        shorter = (each for each in self._tried if each.length <= self.best.length)
        return np.max([np.abs(each.slope - self.best.slope) * each.length for each in shorter], axis=0)

    def failed(self) -> None:
        """The model has no results at this length."""
        self.length = self._longest = 0 if self._tried else self.length / 4

    def judge(self, new: Parabola, norm: Callable[[np.ndarray], float], rounding: np.ndarray) -> None:
        """``rounding`` is the error of a result."""
        first = norm(new.first_difference)
        second = norm(np.abs(new.second_difference) + rounding * (new.slope != 0))
        bend = second / first if first else np.inf
        if self.best is None or (bend < self.bend and self._agrees(new, self.best, norm)):
            self.best, self.bend = new, bend
        self._tried.append(new)
        self.length = self._following()

    def _agrees(self, new: Parabola, old: Parabola, norm: Callable[[np.ndarray], float]) -> bool:
        """Between two jumps the model looks straight, but its slope there is far from that over several."""
        return norm(new.slope - old.slope) <= 2 * self.bend * max(norm(new.slope), norm(old.slope))

    def _following(self) -> float:
        if self.bend <= self.kind.bend:
            return 0
        factor = 3 * self.bend / self.kind.bend if self.has_slope else _LEAP
        shortest, longest = (pick(self._tried, key=lambda each: each.length) for pick in (min, max))
        if self._promises(shortest) and shortest.slope.any() and shortest.length > self._shortest:
            return max(shortest.length / factor, self._shortest)
        if self._promises(longest) and longest.length < self._longest:
            # Within the size, short leaps show how wide a stair is.
            return min(longest.length * (min(factor, 5) if self._longest < np.inf else factor), self._longest)
        return 0

    def _promises(self, end: Parabola) -> bool:
        """Whether a better length may lie beyond this end of those tried."""
        return end is self.best or not self.has_slope
