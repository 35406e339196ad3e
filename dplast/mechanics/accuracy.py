"""The verdict on a load step of a solid that can yield or crack."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dplast.fem import Attempt, Verdict, parallel, strictest
from dplast.fem.verdict import BRIEF
from dplast.mechanics.drivers import Drivers, Threshold
from dplast.mechanics.path import FlowPattern, path_error, yield_thresholds
from dplast.mechanics.points import MaterialPoints


class Accuracy:
    """``drivers`` is None unless a temperature or a concentration changes with time."""

    def __init__(self, points: MaterialPoints, volumes: np.ndarray, drivers: Drivers | None) -> None:
        self._points, self._volumes, self._drivers = points, volumes, drivers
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
            verdicts.append(self._drivers.verdict(attempt, [*thresholds, *others]))
        if points.plastic:
            changed = parallel.anywhere(points.comm, forces[0] != forces[1])
            self.path_error = path_error(points, stress, self.guessed, self._volumes, changed)
        if allowed:
            span = min(attempt.interval, attempt.elapsed + attempt.length)
            ratio = min(self.path_error / allowed, attempt.length / (BRIEF * span))
            verdicts.append(Verdict(ratio, 1, "the turning direction of plastic flow"))
        return strictest(verdicts)
