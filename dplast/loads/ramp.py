"""A load that is piecewise linear in time."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Self

import numpy as np

from dplast.errors import InputError, check_count
from dplast.fem.text import of_dataclass
from dplast.tables.lists import increasing, table_columns
from dplast.tables.read import Column, Wanted, read_table

_TIME = Wanted("time", lambda heading: 0 if heading.quantity == "time" else None)


@dataclass(frozen=True)
class Ramp:
    """Straight lines through ``(times, values)``, held constant before the first and after the last.

    A time given twice is a jump, and the later value holds from that time on.
    A run always steps through the corners, whether or not they are among the requested times.
    """

    times: Sequence[float]
    values: Sequence[float]

    __repr__ = of_dataclass

    def __post_init__(self) -> None:
        times, values = table_columns("Ramp", times=self.times, values=self.values)
        for index in np.flatnonzero(np.diff(times) < 0)[:1]:
            increasing("A Ramp's times", times[index : index + 2])
        for time in (first for first, third in zip(times, times[2:], strict=False) if first == third):
            raise InputError(f"A Ramp has the time {time:g} three times. Give it twice, for the two sides of a jump.")
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "values", values)

    def __call__(self, time: float) -> float:
        return float(np.interp(time, self.times, self.values))

    @classmethod
    def from_csv(
        cls,
        path: str | PathLike[str],
        columns: tuple[Column, Column] | None = None,
        *,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
    ) -> Self:
        """Read times and values, in their own units, from a text file or a workbook.

        ``columns`` picks them, by heading or position from 0, if headings do not.
        """
        return cls(*read_table(path, _TIME, columns=columns, sheet=sheet, decimal=decimal, encoding=encoding).columns)

    def repeat(self, cycles: int) -> "Ramp":
        """This history, ``cycles`` times end to end."""
        check_count("cycles", cycles)
        if len(self.times) < 2 or abs(self.values[-1] - self.values[0]) > 1e-12 * np.abs(self.values).max():
            raise InputError("A Ramp can be repeated only if it ends on the value that it starts from.")
        period = self.times[-1] - self.times[0]
        times = [self.times[0], *(time + cycle * period for cycle in range(cycles) for time in self.times[1:])]
        table = np.array([np.maximum.accumulate(times), [self.values[0], *list(self.values[1:]) * cycles]])
        # Where one cycle ends in a jump and the next starts with one, the two are one jump.
        return Ramp(*np.delete(table, 1 + np.flatnonzero(table[0, 2:] == table[0, :-2]), axis=1))
