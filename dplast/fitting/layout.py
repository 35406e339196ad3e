"""One array or a list of them, as a single flat array."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dplast.errors import InputError


class Layout:
    """That of ``example``. Each array is an experiment, and ``values`` has them end to end.

    ``peaks`` serve only to show a misfit, for they change if a constant is added to the values. ``ranges`` do not.
    """

    def __init__(self, name: str, example: Any) -> None:
        self.several = isinstance(example, list | tuple) and any(hasattr(each, "__len__") for each in example)
        self._shapes = [_array(name, each).shape for each in (example if self.several else [example])]
        lengths = [int(np.prod(shape)) for shape in self._shapes]
        if not all(lengths):
            raise InputError(f"{name} is empty, or has an array that is. Give at least one number in each.")
        self.count, self.experiment = len(lengths), np.repeat(np.arange(len(lengths)), lengths)
        self.values = self.flat(name, example)
        self.peaks = self.by_experiment(np.max, np.abs(self.values))
        self.peaks[self.peaks == 0] = 1
        self.ranges = self.by_experiment(np.ptp, self.values)

    def by_experiment(self, reduce: Callable[[np.ndarray], Any], values: np.ndarray) -> np.ndarray:
        """At each value, what ``reduce`` makes of its whole experiment."""
        return np.array([reduce(each) for each in self.split(values)], dtype=float)[self.experiment]

    def flat(self, name: str, given: Any, spread: bool = False) -> np.ndarray:
        """With ``spread``, one number may stand for an experiment or for all."""
        if self.several and spread and not hasattr(given, "__len__"):
            given = [given] * self.count
        if self.several and not (hasattr(given, "__len__") and len(given) == self.count):
            raise InputError(f"{name} must be a list with an array for each of the {self.count} experiments.")
        arrays = []
        for number, (part, shape) in enumerate(zip(given if self.several else [given], self._shapes, strict=True), 1):
            label = f"{name} for experiment {number}" if self.several else name
            array = _array(label, part)
            array = np.full(shape, array) if spread and not array.ndim else array
            if array.squeeze().shape != np.empty(shape).squeeze().shape:
                raise InputError(
                    f"{label} has the shape {array.shape}, and must have {shape}. Give one value for each measurement; "
                    "numpy.interp does that from a run with other times, or one that ends early."
                )
            for index in np.flatnonzero(~np.isfinite(array))[:1]:
                raise InputError(
                    f"{label} is {array.flat[index]} at the index {index}. Leave that point out; a flow, for one, has "
                    "no value at the start of a run."
                )
            arrays.append(array.ravel())
        return np.concatenate(arrays)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return [values[self.experiment == number] for number in range(self.count)]

    def shaped(self, values: np.ndarray) -> Any:
        """Like the example."""
        parts = [part.reshape(shape) for part, shape in zip(self.split(values), self._shapes, strict=True)]
        numbers = [part if part.ndim else float(part) for part in parts]
        return numbers if self.several else numbers[0]


def _array(name: str, given: Any) -> np.ndarray:
    if np.ma.is_masked(given):
        raise InputError(f"{name} has masked values. Leave those points out of the data and of the model's result.")
    try:
        array = np.asarray(given)
        if array.dtype.kind in "iuf" or (array.dtype.kind == "O" and None not in array):
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be an array of numbers, or a list of such arrays, not {type(given).__name__}.")
