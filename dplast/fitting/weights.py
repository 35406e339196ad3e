"""The standard deviation of each measurement: given, or estimated from the misfit."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from dplast.errors import InputError
from dplast.fitting.layout import Layout

CHANCE = 1e-3  # a finding that is less likely than this is not put down to chance
_ROUNDING = 1e-10  # of a peak


class Weights:
    """The deviations are ``sigma`` times the root of ``variance``. If not given, each experiment has its own."""

    def __init__(self, measured: Layout, sigma: Any, unknowns: int) -> None:
        self._measured, self.given = measured, sigma is not None
        self.freedom = float(len(measured.values) - unknowns)
        if not measured.peaks.all():
            raise InputError("An experiment's measurements are all zero, so they have no size. Leave it out.")
        self.sigma = measured.flat("sigma", sigma, spread=True) if self.given else measured.peaks
        if not (self.sigma > 0).all():
            raise InputError("sigma is the standard deviation of each measurement, and must be positive.")
        if not self.given and self.freedom < 1:
            raise InputError(
                f"{len(measured.values)} measurements cannot give {unknowns} parameters and their errors too. Fit "
                "fewer, or give the measurements' standard deviation as sigma."
            )

    def residuals(self, result: np.ndarray) -> np.ndarray:
        return (result - self._measured.values) / self.sigma

    def squares(self, result: np.ndarray) -> float:
        return float((self.residuals(result) ** 2).sum())

    def variance(self, result: np.ndarray) -> float:
        """A given sigma stands, unless it cannot explain the misfit."""
        squares, freedom = self.squares(result), max(self.freedom, 1)
        if self.given and squares <= chdtri(freedom, CHANCE):
            return 1.0
        return max(squares / freedom, _ROUNDING**2)

    def rms(self, result: np.ndarray) -> float:
        """Of the misfit, as a share of each experiment's peak."""
        return float(np.sqrt((((result - self._measured.values) / self._measured.peaks) ** 2).mean()))

    def revise(self, result: np.ndarray, leverages: np.ndarray) -> bool:
        """Estimate each experiment's scatter anew, and tell whether their proportions have changed by over 10 %."""
        measured = self._measured
        self.freedom = len(leverages) - leverages.sum()
        if self.given or measured.count == 1:
            return False
        squares = np.bincount(measured.experiment, ((result - measured.values) / measured.peaks) ** 2)
        freedom = np.bincount(measured.experiment, 1 - leverages)
        # An experiment that the fit can match exactly shows no scatter, and is given that of all.
        pooled = max(squares.sum() / freedom.sum(), _ROUNDING**2)
        variances = np.where(freedom < 3, pooled, np.maximum(squares / np.maximum(freedom, 3), _ROUNDING**2))
        before, self.sigma = self.sigma, measured.peaks * np.sqrt(variances / pooled)[measured.experiment]
        return bool(np.ptp(np.log(self.sigma / before)) > 0.1)
