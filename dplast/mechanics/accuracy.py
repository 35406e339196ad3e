"""The verdict on a load step of a solid that can yield or crack."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dplast.fem import Attempt, Verdict, parallel, strictest
from dplast.mechanics.drivers import Drivers, Threshold, Unknowable
from dplast.mechanics.path import FlowPattern, path_error, yield_thresholds
from dplast.mechanics.points import MaterialPoints

# Of an interval, or of the time so far. Where flow localises, its direction turns within any step.
_SHORTEST = 1e-4
_UNKNOWABLE = (
    "A load or a prescribed field has no value between the requested times (it raised {!r}), so the run cannot choose "
    "its steps, and may miss yield or cracking between them. Give it as a Ramp, or pass Stepping(tolerance=None)."
)


class Accuracy:
    """``drivers`` is None unless a temperature or a concentration changes with time."""

    def __init__(
        self, points: MaterialPoints, volumes: np.ndarray, drivers: Drivers | None, warned: parallel.Warned
    ) -> None:
        self._points, self._volumes, self._drivers, self._warned = points, volumes, drivers, warned
        self.pattern = FlowPattern(points, volumes) if points.finite and points.plastic else None
        self.guessed: Any = None  # the stress and the flow at Newton's first guess at the trial step
        self.path_error = 0.0  # of the trial step

    def verdict(
        self,
        attempt: Attempt,
        stress: np.ndarray,
        shear: np.ndarray,
        forces: tuple[np.ndarray, np.ndarray],
        others: Sequence[Threshold],
    ) -> Verdict:
        """``stress`` and ``shear`` are the accepted state's. ``forces`` are applied at the two ends of the step."""
        points, tolerance = self._points, attempt.tolerance
        verdicts = [points.creep.steps.verdict(points.intact)] if points.creep else []
        if tolerance and self.pattern:
            verdicts.append(self.pattern.verdict(attempt.length, tolerance))
        allowed = attempt.plastic_tolerance or (tolerance and tolerance**0.5)
        if tolerance and self._drivers and not attempt.instant:
            thresholds = yield_thresholds(points, stress, shear, parallel.anywhere(points.comm, forces))
            try:
                verdicts.append(self._drivers.verdict(attempt, [*thresholds, *others]))
            except Unknowable as unknowable:  # then no step can end between the requested times either
                allowed = attempt.plastic_tolerance
                self._warned.once("unknowable", _UNKNOWABLE.format(unknowable.__cause__))
        if points.plastic:
            changed = parallel.anywhere(points.comm, forces[0] != forces[1])
            self.path_error = path_error(points, stress, self.guessed, self._volumes, changed)
        if allowed:
            span = min(attempt.interval, attempt.elapsed + attempt.length)
            ratio = min(self.path_error / allowed, attempt.length / (_SHORTEST * span))
            verdicts.append(Verdict(ratio, 1, "the turning direction of plastic flow"))
        return strictest(verdicts)
