"""The integral of a capacity over the temperature, as a table that follows the law however narrow its peaks are.

Between two temperatures of the table the capacity is a straight line, with the area of Simpson's rule. They come from
halving the intervals between powers of two, until interval arithmetic shows that the law hardly varies in each. So they
do not depend on the range that the table covers.
"""

from collections.abc import Callable

import numpy as np

from dplast.fem.intervals import Interval

_VARIATION = 1e-2  # of the capacity, within an interval
_UNCERTAIN = 1e-6  # that variation times the interval's width, as a share of the temperature
_BITS = 24  # the table tells temperatures apart to this many binary digits

Bounds = Callable[[np.ndarray, Interval], Interval]  # of the capacities of these curves, in these ranges of T


class Enthalpy:
    """Several curves, each from its ``lowest`` temperature to its ``highest``. Beyond those the capacity is constant.

    Newton's method may pass where a law has no positive value. The ``usual`` capacity of the curve stands in there.
    """

    def __init__(self, bounds: Bounds, lowest: np.ndarray, highest: np.ndarray, usual: np.ndarray) -> None:
        self.lowest, self.highest = lowest, highest
        curves, self._start, end, *values = _intervals(bounds, lowest, highest)
        self._keys = curves + 1j * self._start  # NumPy sorts these by curve, and then by temperature
        self._width = end - self._start
        self._low, self._high = (np.where(np.isnan(each), usual[curves], each) for each in values)
        self._areas = self._width * (self._low + self._high) / 2
        self._before = np.cumsum(self._areas) - self._areas
        self._first = np.searchsorted(curves, np.arange(len(lowest)))
        self._last = np.searchsorted(curves, np.arange(len(lowest)), side="right") - 1

    def _within(self, curves: np.ndarray, index: np.ndarray) -> np.ndarray:
        return np.clip(index, self._first[curves], self._last[curves])

    def at(self, curves: np.ndarray, T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The enthalpy, from an origin that differs by curve and by table, and the capacity."""
        i = self._within(curves, np.searchsorted(self._keys, curves + 1j * T, side="right") - 1)
        within = np.clip(T - self._start[i], 0, self._width[i])
        slope = self._low[i] + (self._high[i] - self._low[i]) * within / self._width[i]
        return self._before[i] + (self._low[i] + slope) / 2 * within + slope * (T - self._start[i] - within), slope

    def temperature(self, curves: np.ndarray, enthalpy: np.ndarray) -> np.ndarray:
        i = self._within(curves, np.searchsorted(self._before, enthalpy, side="right") - 1)
        rest = enthalpy - self._before[i]
        within = np.clip(rest, 0, self._areas[i])
        slope = np.sqrt(self._low[i] ** 2 + 2 * (self._high[i] - self._low[i]) * within / self._width[i])
        return self._start[i] + 2 * within / (self._low[i] + slope) + (rest - within) / slope


@np.errstate(all="ignore")
def _intervals(bounds: Bounds, lowest: np.ndarray, highest: np.ndarray) -> list[np.ndarray]:
    """In order: the curve of each, its two temperatures, and the capacities there."""

    def capacity(curves: np.ndarray, T: np.ndarray) -> np.ndarray:
        values, _ = bounds(curves, (T, T))
        return np.where(np.isfinite(values) & (values > 0), values, np.nan)

    curves, start, end = np.arange(len(lowest)), np.zeros_like(lowest), 2 ** np.ceil(np.log2(highest))
    low, high = capacity(curves, start), capacity(curves, end)
    found: list[list[np.ndarray]] = []
    while not found or len(curves):
        least, most = bounds(curves, (start, end))
        middle, width = (start + end) / 2, (end - start) / end
        variation = (most - least) / np.minimum(low, high)
        done = (variation <= _VARIATION) & (variation * width <= _UNCERTAIN)
        done |= np.isnan(low) & np.isnan(high) & (width**2 <= _UNCERTAIN)
        done |= (middle == start) | (middle == end)
        found.append([each[done] for each in (curves, start, end, low, high)])
        curves, start, end, low, high, middle = (each[~done] for each in (curves, start, end, low, high, middle))
        between = capacity(curves, middle)
        halves = (curves, curves), (start, middle), (middle, end), (low, between), (between, high)
        needed = np.append(middle > lowest[curves], middle <= highest[curves])
        curves, start, end, low, high = (np.append(*pair)[needed] for pair in halves)
    columns = [np.concatenate(column) for column in zip(*found, strict=True)]
    order = np.lexsort((columns[1], columns[0]))
    curves, start, end, low, high = (column[order] for column in columns)
    simpson = np.nan_to_num((1 + 4 * capacity(curves, (start + end) / 2) / (low + high)) / 3, nan=1)
    return _merged(curves, start, end, simpson * low, simpson * high)


def _merged(
    curves: np.ndarray, start: np.ndarray, end: np.ndarray, low: np.ndarray, high: np.ndarray
) -> list[np.ndarray]:
    """Runs of very short intervals become one of the same area. Within them, the rounding of T would lose heat."""
    least = np.ldexp(1.0, np.frexp(start)[1] - _BITS)
    first = np.flatnonzero((start % least == 0) | (np.diff(curves, prepend=-1) != 0))
    last = np.append(first[1:], len(start)) - 1
    mean = np.add.reduceat((end - start) * (low + high) / 2, first) / (end[last] - start[first])
    low, high = (np.where(first == last, each[first], mean) for each in (low, high))
    return [curves[first], start[first], end[last], low, high]
