"""The standard deviation of each measurement: given, or estimated from the misfit."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from dplast.errors import InputError
from dplast.fitting.layout import Layout

CHANCE = 1e-3  # a finding that is less likely than this is not put down to chance
_ROUNDING = 1e-10  # of an experiment's scale
_LEAST_FREEDOM = 3  # with fewer degrees of freedom, a misfit says little of the scatter


class Weights:
    """The deviations are ``sigma`` times the root of ``variance``. If not given, each experiment has its own.

    ``short`` has the numbers, from 0, of the experiments that are too short to show theirs.
    """

    def __init__(self, measured: Layout, sigma: Any, unknowns: int) -> None:
        self._measured, self.given = measured, sigma is not None
        self.freedom = float(len(measured.values) - unknowns)
        self.sigma = measured.flat("sigma", sigma, spread=True) if self.given else np.ones(len(measured.values))
        self.short: list[int] = []
        if not (self.sigma > 0).all():
            raise InputError("sigma is the standard deviation of each measurement, and must be positive.")
        if not self.given and self.freedom < 1:
            raise InputError(
                f"{len(measured.values)} measurements cannot give {unknowns} parameters and their errors too. Fit "
                "fewer, or give the measurements' standard deviation as sigma."
            )

    def begin(self, responses: np.ndarray) -> None:
        """``responses`` are what each result changes by if the parameters change by their own size."""
        if not self.given:
            self.sigma = self._scales(responses)

    def _scales(self, responses: np.ndarray) -> np.ndarray:
        """The range of each experiment or, if its values are all the same, the model's response there."""
        measured = self._measured
        scales = np.where(measured.ranges > 0, measured.ranges, measured.by_experiment(np.max, responses))
        return np.where(scales > 0, scales, 1)

    def residuals(self, result: np.ndarray) -> np.ndarray:
        return (result - self._measured.values) / self.sigma

    def squares(self, result: np.ndarray) -> float:
        return float((self.residuals(result) ** 2).sum())

    def explains(self, result: np.ndarray) -> bool:
        """Whether a given sigma can explain the misfit."""
        return self.given and self.squares(result) <= chdtri(max(self.freedom, 1), CHANCE)

    def variance(self, result: np.ndarray) -> float:
        return 1.0 if self.explains(result) else max(self.squares(result) / max(self.freedom, 1), _ROUNDING**2)

    def rms(self, result: np.ndarray) -> float:
        """Of the misfit, as a share of each experiment's peak."""
        return float(np.sqrt((((result - self._measured.values) / self._measured.peaks) ** 2).mean()))

    def revise(self, result: np.ndarray, leverages: np.ndarray, responses: np.ndarray) -> bool:
        """Estimate each experiment's scatter anew, and tell whether their proportions have changed by over 10 %."""
        measured = self._measured
        self.freedom = len(leverages) - leverages.sum()
        if self.given:
            return False
        scales = self._scales(responses)
        squares = np.bincount(measured.experiment, ((result - measured.values) / scales) ** 2)
        freedom = np.bincount(measured.experiment, 1 - leverages)
        short = freedom.round(6) < _LEAST_FREEDOM
        self.short = np.flatnonzero(short).tolist()
        pooled = max(squares.sum() / freedom.sum(), _ROUNDING**2)
        # The fit may match a short experiment by chance, so its scatter is taken to be at least that of the others.
        others = squares[~short].sum() / freedom[~short].sum() if not short.all() else pooled
        variances = np.maximum(squares / np.maximum(freedom, 1), np.maximum(others * short, _ROUNDING**2))
        before, self.sigma = self.sigma, scales * np.sqrt(variances / pooled)[measured.experiment]
        return bool(np.ptp(np.log(self.sigma / before)) > 0.1)
