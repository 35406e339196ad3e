"""The steps of a block's simulations, kept so that a run with other parameters can take the same ones.

Steps that adapt change abruptly with the parameters, and so do their errors. On fixed steps a result is smooth.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeAlias

from dplast.errors import InputError
from dplast.simulation.controller import Controller

# By the number of a simulation and of an interval within it: where the steps end, as shares of the interval.
Plan: TypeAlias = dict[tuple[int, int], list[float]]


@dataclass
class Record:
    """A ``planned`` step is taken unless its error is over ``leniency`` times what is allowed."""

    planned: Plan = field(default_factory=dict)
    leniency: float = 1.0
    taken: Plan = field(default_factory=dict)
    rough: bool = False  # whether a result may jump with the parameters on any steps, as a time of failure does
    shared: bool = False  # whether a simulation has run on several ranks
    _simulations: int = 0
    _intervals: int = 0

    def begin(self, ranks: int, cracks: bool) -> None:
        """A simulation starts."""
        self._simulations += 1
        self._intervals = 0
        self.shared |= ranks > 1
        self.rough |= cracks

    def admit(self, output: object, until: object) -> None:
        """The arguments of a run. The row at which ``until`` ends it may change with the parameters."""
        if output is not None:
            raise InputError("The runs of a fit would share their output folder. Leave output out of the model.")
        self.rough |= until is not None

    def guide(self, controller: Controller) -> None:
        """Through the next interval. A crack must find its own steps."""
        self._intervals += 1
        key = self._simulations, self._intervals
        self.taken[key] = controller.taken
        if not self.rough:
            controller.follow(self.planned.get(key, []), self.leniency)


_RECORD: ContextVar[Record | None] = ContextVar("record", default=None)
current_record = _RECORD.get


@contextmanager
def recording(record: Record) -> Iterator[None]:
    token = _RECORD.set(record)
    try:
        yield
    finally:
        _RECORD.reset(token)
