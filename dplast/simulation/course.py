"""The values of a law while its arguments go along straight lines. Times are shares of a step."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dplast.fem import parallel
from dplast.fem.interval_law import Reduction
from dplast.fem.intervals import Interval, hull
from dplast.fem.verdict import ROUNDING

_SEARCHED = 1024  # the parts of steps that are halved at a time, which are those with the most room for an extremum
_QUARTERS = np.linspace(0, 1, 5)[:, None]


class Line(NamedTuple):
    """An argument within the step. Arrays have an entry for each place.

    With a ``power`` under 1 it runs ahead of the straight line, and with one over 1 it lags.
    """

    start: np.ndarray
    change: np.ndarray
    power: float = 1.0

    def at(self, places: Any, shares: Any) -> np.ndarray:
        return self.start[places] + shares**self.power * self.change[places]


@dataclass(frozen=True)
class Course:
    """``fixed`` has what the law needs beside its ``lines``, as numbers or as arrays."""

    comm: parallel.Comm
    law: Reduction
    fixed: Mapping[int, Any]
    lines: Mapping[int, Line]

    def uneven(self, argument: int, power: float) -> "Course":
        return replace(self, lines={**self.lines, argument: self.lines[argument]._replace(power=power)})

    def _range(self, places: Any, first: Any, last: Any) -> Interval:
        ranges = {}
        for number, value in self.fixed.items():
            ranges[number] = (value[places] if value.ndim else value,) * 2
        for number, line in self.lines.items():
            value = line.at(places, first)
            ranges[number] = (value, value) if first is last else hull(value, line.at(places, last))
        return self.law(ranges)

    def _at(self, places: Any, shares: Any) -> np.ndarray:
        """A law that has no value is for a step to report, once one ends there."""
        values, _ = self._range(places, shares, shares)
        return np.where(np.isfinite(values), values, np.nan)

    def _largest(self, values: np.ndarray) -> float:
        """Or zero. NaN is left out."""
        return parallel.largest(self.comm, np.fmax.reduce(values, axis=None, initial=0.0))

    @np.errstate(all="ignore")
    def bend(self, before: float, after: float, allowed: float) -> float:
        """How far the law is from the line between its two ends, over the integral of its size.

        That integral reaches this far ``before`` and ``after`` the step. It is left out if the result is ``allowed``
        even so, and else taken where the law bends most, or where it is greatest.
        """
        values = self._at(slice(None), _QUARTERS)
        bends, sizes = np.abs(values - values[0] - _QUARTERS * (values[-1] - values[0])), np.abs(values)
        bend, size = self._largest(bends), self._largest(sizes)
        if bend <= allowed * size:
            return bend / (size or 1)
        places = np.concatenate([np.nonzero(bends == bend)[1][:1], np.nonzero(sizes == size)[1][:1]])
        sums = self._lower_sum(places, 0, -before) + self._lower_sum(places, 1, after)
        return bend / (size + self._largest(sums))

    def _lower_sum(self, places: np.ndarray, origin: float, reach: float) -> np.ndarray:
        """Of the law's size, over parts that double in length."""
        doubling = 2.0 ** np.arange(-2, np.log2(max(abs(reach), 0.25)))
        distances = np.concatenate([[0], doubling, [abs(reach)]])
        sizes = np.abs(self._at(places, origin + np.sign(reach) * distances[:, None]))
        return np.diff(distances) @ np.nan_to_num(np.minimum(sizes[1:], sizes[:-1]))

    @np.errstate(all="ignore")
    def extremum(self, signs: Collection[int], allowed: float) -> tuple[float, int]:
        """The depth of a peak (1) or a trough (-1) within the step, as a share of the law's size, and its sign.

        The search is by branch and bound, at every place. It ends at the first that is deeper than ``allowed``.
        """
        places = np.arange(len(next(iter(self.lines.values())).start))
        first, last = np.zeros(len(places)), np.ones(len(places))
        ends = np.array([self._at(places, first), self._at(places, last)])
        size, found = self._largest(np.abs(ends)), (0.0, 0)

        def beyond(values: Interval, sign: int) -> np.ndarray:
            return values[1] - ends.max(axis=0) if sign > 0 else ends.min(axis=0) - values[0]

        while found[0] <= allowed:
            bounds = self._range(places, first, last)
            room = np.max([beyond(bounds, sign) for sign in signs], axis=0)
            kept = np.flatnonzero((room > allowed * size) & (last - first > ROUNDING))
            kept = kept[np.argsort(-room[kept], kind="stable")[:_SEARCHED]]
            if not parallel.anywhere(self.comm, len(kept)):
                break
            places, first, last, ends = places[kept], first[kept], last[kept], ends[:, kept]
            middle = (first + last) / 2
            values = self._at(places, middle)
            size = max(size, self._largest(np.abs(values)))
            found = max(found, *((self._largest(beyond((values, values), sign)) / (size or 1), sign) for sign in signs))
            places, first, last = np.tile(places, 2), np.append(first, middle), np.append(middle, last)
            ends = np.array([np.append(ends[0], values), np.append(values, ends[1])])
        return found
