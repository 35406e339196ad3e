"""The loads of a solver that read fields or the position, as laws."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import firedrake as fd
from ufl.classes import Expr

from dplast.fem import DrivenLaw, Solver
from dplast.loads.load import Load
from dplast.loads.nodal import NodalValue


class LoadLaws:
    """A load gets the time and a prescribed temperature as numbers. Here it gets the two ``fields`` in their place."""

    def __init__(self, solver: Solver) -> None:
        self._solver, space = solver, solver.body.space
        self.fields = self._time, self._temperature = fd.Function(space), fd.Function(space)
        self._given = NodalValue(solver.inputs.law("T"), space) if solver.inputs.law("T") else None
        self._last: dict[Any, DrivenLaw] = {}  # by load, since each new one is analysed again

    def show(self, time: float) -> None:
        if self._last:
            self._time.dat.data[:] = time
            self._temperature.dat.data[:] = self._given.at(time) if self._given else 0

    def at(self, time: float) -> Iterator[DrivenLaw]:
        for each in self._solver.loads:
            if isinstance(value := self._value(each.load, time), Expr):
                if each not in self._last or self._last[each].value != value:
                    self._last[each] = DrivenLaw(each.name, value, self._solver.body.sites.space)
                yield self._last[each]

    def _value(self, load: Load, time: float) -> Any:
        """A load that is written for numbers alone is sampled in time, as any load is."""
        if load.as_law is None:
            return None
        for arguments in (self.fields, (time, self._temperature)):
            with suppress(Exception):
                return load.as_law(*arguments)
        return load.at(time, self._solver.comm) if load.reads else None
