"""The values of a law while its arguments go along straight lines. Times are shares of a step."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dplast.fem import parallel
from dplast.fem.intervals import Argument, Interval, IntervalLaw, hull
from dplast.fem.verdict import ROUNDING

_SEARCHED = 1024  # the parts of steps that are halved at a time, which are those with the most room for an extremum
_EVERYWHERE = slice(None)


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
    """The arguments that have no line are ``fixed``, as numbers or as arrays."""

    comm: parallel.Comm
    law: IntervalLaw
    fixed: Mapping[Argument, Any]
    lines: Mapping[Argument, Line]

    def uneven(self, argument: Argument, power: float) -> "Course":
        return replace(self, lines={**self.lines, argument: self.lines[argument]._replace(power=power)})

    def _range(self, places: Any, first: Any, last: Any) -> Interval:
        def argument(each: Argument) -> Interval:
            if each not in self.lines:
                value = self.fixed[each]
                value = value[places] if np.ndim(value) else value
                return value, value
            value = self.lines[each].at(places, first)
            return (value, value) if first is last else hull(value, self.lines[each].at(places, last))

        return self.law(list(map(argument, self.law.arguments)))

    def _at(self, places: Any, shares: Any) -> np.ndarray:
        """A law that has no value is for a step to report, once one ends there."""
        values, _ = self._range(places, shares, shares)
        return np.where(np.isfinite(values), values, np.nan)

    def _largest(self, values: np.ndarray) -> float:
        """Or zero. NaN is left out."""
        return parallel.largest(self.comm, np.fmax.reduce(values, axis=None, initial=0.0))

    @np.errstate(all="ignore")
    def bend(self) -> tuple[float, float]:
        """How far samples are from the line between the law's values at the two ends, and the size of all."""
        shares = np.linspace(0, 1, 5)[:, None]
        values = self._at(_EVERYWHERE, shares)
        straight = values[0] + shares * (values[-1] - values[0])
        return self._largest(np.abs(values - straight)), self._largest(np.abs(values))

    @np.errstate(all="ignore")
    def integral(self, before: float, after: float) -> float:
        """A lower sum of the law's size, this far to either side of the step, at the place where it is greatest."""
        total: Any = 0.0
        for origin, sign, reach in ((0, -1, before), (1, 1, after)):
            distance, near = 0.0, np.abs(self._at(_EVERYWHERE, origin))
            while distance < reach:
                width = min(distance or 0.25, reach - distance)
                distance += width
                far = np.abs(self._at(_EVERYWHERE, origin + sign * distance))
                total, near = total + width * np.nan_to_num(np.minimum(near, far)), far
        return self._largest(np.asarray(total))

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
