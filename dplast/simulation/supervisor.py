"""How a tool that calls a user's function, as ``fit`` and ``converge`` do, follows the simulations within it."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from contextvars import ContextVar
from typing import Any

from dplast.fem import Body, Solver, parallel
from dplast.simulation.controller import Controller


class Supervisor:
    """This one does nothing. ``warnings`` are those of the block that it has supervised."""

    warnings: Sequence[tuple[str, type[Warning]]] = ()

    def step_tolerance(self, given: float | None) -> float | None:
        """For a simulation that is being made."""
        return given

    def begin(self, simulation: Any, body: Body, solvers: Sequence[Solver]) -> None:
        """A simulation starts."""

    def steps_vary(self) -> None:
        """It will choose its own steps."""

    def admit(self, output: object, until: object) -> None:
        """These are the arguments of a run."""

    def guide(self, controller: Controller) -> None:
        """It is about to choose the steps of an interval."""

    def stepped(self, simulation: Any, share: float) -> None:
        """A step has covered this share of the time to the next row. The step that reaches the row counts as 1."""

    def probed(self, simulation: Any, points: Any) -> None:
        """Its values are read at these points."""

    def meshes_vary(self, comm: parallel.Comm) -> None:
        """These ranks are about to choose their meshes, under another supervisor."""

    def repeat_warnings(self, comm: parallel.Comm) -> None:
        for message, category in dict.fromkeys(self.warnings):
            parallel.warn(comm, message, category)


_NOBODY = Supervisor()
_CURRENT = ContextVar("supervisor", default=_NOBODY)
supervisor = _CURRENT.get


@contextmanager
def supervised(by: Supervisor) -> Iterator[None]:
    """Progress is not shown in this block, and warnings are kept for later."""
    token = _CURRENT.set(by)
    try:
        with redirect_stderr(io.StringIO()), warnings.catch_warnings(record=True, action="always") as caught:
            yield
    finally:
        _CURRENT.reset(token)
        by.warnings = [(str(each.message), each.category) for each in caught]
