"""The loads of a solver that read fields, as laws of those."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import firedrake as fd
from ufl.classes import Expr

from dplast.fem import DrivenLaw, Solver
from dplast.loads.load import Load
from dplast.loads.nodal import NodalValue


class LoadLaws:
    """A load gets a prescribed temperature as a number. Here it gets the Function ``temperature`` in its place."""

    def __init__(self, solver: Solver) -> None:
        self._solver, space = solver, solver.body.space
        self.temperature = fd.Function(space)
        self._given = NodalValue(solver.inputs.law("T"), space) if solver.inputs.law("T") else None
        self._last: dict[Any, DrivenLaw] = {}  # by load, since each new one is analysed again

    def show(self, time: float) -> None:
        if self._given and any(each.load.of_temperature for each in self._solver.loads):
            self.temperature.dat.data[:] = self._given.at(time)

    def at(self, time: float) -> Iterator[DrivenLaw]:
        for each in self._solver.loads:
            if isinstance(value := self._value(each.load, time), Expr):
                if each not in self._last or self._last[each].value != value:
                    self._last[each] = DrivenLaw(each.name, value, self._solver.body.sites.space)
                yield self._last[each]

    def _value(self, load: Load, time: float) -> Any:
        if load.of_temperature:
            with suppress(Exception):  # one that is written for numbers alone is sampled in time, as any load is
                return load.of_temperature(time, self.temperature)
        return load.at(time, self._solver.comm) if load.reads else None
