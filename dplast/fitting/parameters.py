"""The parameters of a fit, as a point. One that varies by factors is its logarithm there."""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from dplast.errors import InputError, check_number
from dplast.fem.symbolic import is_sequence


class Parameters:
    def __init__(self, guess: Mapping[str, float], bounds: Mapping[str, Any] | None, log: Collection[str]) -> None:
        if not isinstance(guess, Mapping) or not guess or not all(isinstance(name, str) for name in guess):
            raise InputError(f"guess must be a dict of numbers by name, such as {{'energy': 0.9}}, not {guess!r}.")
        if not isinstance(bounds, Mapping | None):
            raise InputError(f"bounds must be a dict by name, such as {{'energy': (0.5, 2)}}, not {bounds!r}.")
        if not isinstance(log, Collection):
            raise InputError(f"log must list the parameters that vary by factors, such as ['density'], not {log!r}.")
        self.names, bounds = list(guess), bounds or {}
        log = [log] if isinstance(log, str) else list(log)
        for argument, names in (("bounds", bounds), ("log", log)):
            for name in (name for name in names if name not in guess):
                raise InputError(f"{argument} names {name!r}, which is not in the guess: {', '.join(guess)}.")
        rows = [_checked(name, guess[name], bounds.get(name), name in log) for name in guess]
        self._guess, self._least, self._most = np.array(rows, dtype=float).T
        self.logarithmic = np.isin(self.names, log)
        self.start, self.low, self.high = map(self._as_point, (self._guess, self._least, self._most))
        width = np.nan_to_num(self.high - self.low, posinf=0)
        self._guessed_sizes = np.where(self.start != 0, np.abs(self.start), width)  # zero if there is no hint
        self._usual_sizes = self._guessed_sizes

    def _as_point(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self.logarithmic, np.log(np.maximum(values, 0)), values)

    def values(self, point: np.ndarray) -> dict[str, float]:
        with np.errstate(over="ignore"):
            values = np.where(self.logarithmic, np.exp(point), point)
        # A logarithm and back again must not round a guess, or take a value beyond its bound.
        values = np.where(point == self.start, self._guess, np.clip(values, self._least, self._most))
        return dict(zip(self.names, values.tolist(), strict=True))

    def magnitudes(self, point: np.ndarray) -> np.ndarray:
        """The change of each that is as large as its value."""
        return np.where(self.logarithmic, 1, np.abs(point))

    def sizes(self, point: np.ndarray) -> np.ndarray:
        """What would be a large change of each, even of one that is near zero."""
        return np.where(self.logarithmic, 1, np.maximum(np.abs(point), self._usual_sizes))

    def learn_sizes(self, decisive: np.ndarray) -> None:
        """From the changes that alter the result wholly. A guess may have been zero, or far too large."""
        guessed = self._guessed_sizes
        self._usual_sizes = np.where(guessed > 0, np.minimum(guessed, decisive), np.nan_to_num(decisive, posinf=1))

    def times(self, point: np.ndarray, index: int, factor: float) -> np.ndarray:
        """The point with one value multiplied."""
        moved = point.copy()
        moved[index] = point[index] + np.log(factor) if self.logarithmic[index] else point[index] * factor
        return moved

    def allows(self, point: np.ndarray) -> bool:
        return bool(((self.low <= point) & (point <= self.high)).all())

    def text(self, point: np.ndarray) -> str:
        return ", ".join(f"{name} = {value:.5g}" for name, value in self.values(point).items())


def _checked(name: str, guess: float, bounds: Any, logarithmic: bool) -> tuple[float, float, float]:
    check_number(f"The guess for {name}", guess)
    if logarithmic and guess <= 0:
        raise InputError(f"{name} is in log, so its guess must be positive, not {guess:g}.")
    bounds = (None, None) if bounds is None else bounds
    if not is_sequence(bounds) or len(bounds) != 2 or not all(isinstance(side, Real | None) for side in bounds):
        raise InputError(f"The bounds of {name} must be (low, high), each a number or None, not {bounds!r}.")
    low = -np.inf if bounds[0] is None else bounds[0]
    high = np.inf if bounds[1] is None else bounds[1]
    if not low < high:
        raise InputError(f"The bounds of {name}, {bounds!r}, leave it no room. To fix it, leave it out of the guess.")
    if not low <= guess <= high:
        raise InputError(f"The guess for {name}, {guess:g}, is outside its bounds {bounds!r}. Change one of them.")
    return guess, low, high
