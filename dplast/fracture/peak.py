"""When every step is a row, one of them must be at the greatest force that a cracking body carries."""

import math

from dplast.fem import Attempt, Verdict

_SHARE = 0.5  # of the run's error


class Peak:
    """Damage bends the curve of the force downwards, so that it stays under the line through its last two values."""

    def __init__(self) -> None:
        self._greatest = self._last = 0.0
        self._slope: float | None = None  # unknown at first, and where the loads have turned

    def verdict(self, attempt: Attempt, force: float, undamaged: float) -> Verdict:
        """``force`` is that at the end of the step, and ``undamaged`` what it would be without the step's damage."""
        if not (attempt.every_step and attempt.tolerance) or attempt.instant:
            return Verdict()
        extrapolated = math.inf if self._slope is None else self._last + self._slope * attempt.length
        possible, seen = min(extrapolated, undamaged), max(self._greatest, force)
        missed = max(possible - seen, 0) / possible if possible > 0 else 0.0
        ratio = min(missed / (_SHARE * attempt.tolerance**0.5), attempt.length / attempt.shortest)
        return Verdict(ratio, 1, "the search for the greatest force")

    def accept(self, attempt: Attempt, force: float) -> None:
        smooth = not attempt.instant and attempt.to_turn > 0
        self._slope = (force - self._last) / attempt.length if smooth else None
        self._last = force
        self._greatest = max(self._greatest, force)
