"""The time as a field, for laws that read ``t``. A simulation has it only if one does."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr, GeometricQuantity

from dplast.fem import Body, Field, Inputs, Layout, Solver
from dplast.fem.laws import Timed
from dplast.fem.symbolic import RuntimeValue, parts_of, without_variables
from dplast.loads.load import Load
from dplast.loads.nodal import NodalValue
from dplast.mesh.domain import Domain


class Clock:
    """``laws`` is filled while the other problems are built, which is before this one is."""

    stage = 0

    def __init__(self, domain: Domain, laws: Sequence[Timed]) -> None:
        self.domain, self._laws = domain, laws
        self.offers = {"t": Field(prescribed=True)}

    def build(self, body: Body, inputs: Inputs) -> "ClockSolver":
        solver = ClockSolver(body, inputs)
        solver.loads = [NodalValue(load, body.space) for load in _as_loads(self._laws)]
        return solver


def _as_loads(laws: Sequence[Timed]) -> list[Load]:
    """The parts of laws that depend on the time alone. Steps then end at their jumps and peaks."""
    clock, parts = RuntimeValue(0.0), dict[Expr, str]()
    for name, value, field in laws:
        timed = ufl.replace(without_variables(value), {field: clock})
        parts |= dict.fromkeys(parts_of(timed, lambda terminal: terminal is clock, _is_spatial), name)
    parts.pop(clock, None)

    def load(part: Expr, name: str) -> Load:
        def given(time: float) -> float:
            clock.assign(time)
            return float(part.evaluate((), {}, (), {}))

        return Load(name, given, "laws in time")

    return [load(part, name) for part, name in parts.items()]


def _is_spatial(terminal: Expr) -> bool:
    return isinstance(terminal, fd.Function | GeometricQuantity)


class ClockSolver(Solver):
    name = "clock"
    layout = Layout(timed=False)

    def reset(self, time: float) -> None:
        self._accepted = self._trial = time

    def solve(self, time: float, fraction: float) -> None:
        # A field is interpolated with rounding, which must not put it on the wrong side of a jump in a law.
        self._trial = time + (16 if self._attempt.instant else -16) * math.ulp(time)

    def accept(self) -> None:
        self._accepted = self._trial

    def rollback(self) -> None:
        self._trial = self._accepted

    def field(self, name: str) -> np.ndarray:
        return np.full(self.body.space.node_set.size, self._trial)

    def state(self) -> dict[str, Any]:
        return {"t": self._accepted}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.reset(state["t"])
