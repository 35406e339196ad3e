"""All the fluxes, sources and surface laws that read the fields, as one term of the equations."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import MaterialError
from dplast.fem import Body, DrivenLaw, parallel
from dplast.fem.cells import worst_node
from dplast.fem.fingerprint import STAND_IN_TEMPERATURE
from dplast.loads.conditions import loads_of
from dplast.loads.load import Scope
from dplast.loads.nodal import NodalValue, part_name
from dplast.mesh.domain import Domain
from dplast.transport.rate_law import LEVELS, RateLaw

_STAND_IN = 0.37  # for any other field, where a law is sampled in time
_ITERATIONS = 60


class Unknown(NamedTuple):
    """A species' concentration, under its ``names``. The fields in ``slopes`` change with it at these rates."""

    names: Sequence[str]
    function: fd.Function
    slopes: Mapping[str, Expr]


class Kinetics:
    """``unknowns`` are its own, and then the other species' that it reads. ``scope`` has the remaining fields."""

    def __init__(
        self, body: Body, domain: Domain, conditions: Sequence[Any], scope: Scope, unknowns: Sequence[Unknown]
    ) -> None:
        own, *others = unknowns
        self._body, self._comm, self._concentration, self._unknown = body, body.comm, own.function, own.names[0]
        self.point = body.at_sites()
        variables = [ufl.variable(each) for each in (self.point, *(other.function for other in others))]
        for (names, function, slopes), c in zip(unknowns, variables, strict=True):
            following = {name: scope.fields[name] + slope * (c - function) for name, slope in slopes.items()}
            scope = scope.with_fields(following | dict.fromkeys(names, c))
        self._laws = [RateLaw(body, domain, condition, scope, self.point, variables) for condition in conditions]
        self.others = [other.function for other in others]
        self.loads = [self._in_time(load, scope) for each in conditions for load in loads_of(each).values()]

    def _in_time(self, load: Any, scope: Scope) -> NodalValue:
        """The load as a function of the time alone, for the search for its turns and for a run's record."""
        stand_ins = {}
        for name in load.bound(scope).reads:
            function = self._body.at_sites(*scope.fields[name].ufl_shape)
            function.dat.data[:] = STAND_IN_TEMPERATURE if name == "T" else _STAND_IN
            stand_ins[name] = ufl.variable(function)
        return NodalValue(load, self._body.sites.space).bind(scope.with_fields(stand_ins))

    def prepare(self, time: float) -> None:
        for law in self._laws:
            law.prepare(time)

    @property
    def laws(self) -> list[DrivenLaw]:
        """At the time for which they were last prepared."""
        return [each.law for each in self._laws]

    def update(self, c: np.ndarray) -> None:
        """Set the ``outflow`` at each site, its ``slope``, and the ``size`` of the terms that make it."""
        for law in self._laws:
            law.update(c)
        self.outflow: Any = sum(law.outflow for law in self._laws)
        self.slope: Any = sum(law.slope for law in self._laws)
        self.size: Any = sum(np.abs(law.outflow) + np.abs(law.slope * c) for law in self._laws)
        self.outside = parallel.anywhere(self._comm, [law.outside for law in self._laws])
        self._c = c

    def slope_by(self, other: fd.Function) -> Any:
        """Of the outflow, by another species' concentration."""
        return sum(
            slope for law in self._laws for each, slope in zip(self.others, law.by_others, strict=True) if each is other
        )

    def outflows(self) -> list[tuple[str, np.ndarray]]:
        """By boundary."""
        return [(part_name(law.condition.where), law.outflow) for law in self._laws if not law.condition.in_volume]

    def check(self) -> None:
        for law in self._laws:
            if worst := worst_node(self._body.sites.space, law.least < 0, law.least, self._c):
                value, point, c = worst
                raise MaterialError(
                    f"A value of {law.name} is {value:.4g} at {point}, where {self._unknown} = {c:.4g}. It must be "
                    "zero or positive."
                )

    def trouble(self) -> str:
        """Why a solve may have failed."""
        for law in self._laws:
            if worst := worst_node(self._body.sites.space, law.outside & np.isfinite(self._c), self._c):
                c, point = worst
                return (
                    f"The likely cause is {law.name}, which has no value at {point}, where {self._unknown} = "
                    f"{c:.4g}. Check its law over all {self._unknown} that the run may reach."
                )
        return (
            f"The likely cause is {' or '.join(law.name for law in self._laws)}. A law has no solution if it jumps "
            f"with {self._unknown}, or if it adds more than can leave. Smooth a jump with ufl.tanh, or weaken the law."
        )

    def balanced_level(self, inflow: float) -> float:
        """Roughly, the uniform c at which as much leaves as enters: the start of a steady solve."""
        found = None
        for level in LEVELS.tolist():
            self.update(np.full(self._body.sites.size, level))
            leaves = self.outside or parallel.total(self._comm, self.outflow) > inflow
            if found and leaves:
                return found
            found = None if leaves else level
        return 0.0

    def bound(self, level: float, ratio: Any, side: int) -> float:
        """The nearest value of the unknown, from ``level`` up (1) or down (-1), that the laws push no site past.

        The maximum principle holds with it as with a prescribed value. It is infinite if there is none.
        """
        start, found = level, side * np.inf
        if self.others:  # which change within the solve
            return found
        remembered = [law.defined_at for law in self._laws]
        for _ in range(_ITERATIONS if np.isfinite(level) else 0):
            self.update(level * ratio + np.zeros(self._body.sites.size))
            pushed, restoring = ~(side * self.outflow >= 0), self.slope > 0
            if not parallel.anywhere(self._comm, pushed):
                found = level
            if found == start or parallel.anywhere(self._comm, pushed & ~restoring):
                break
            step = parallel.largest(self._comm, -side * self.outflow[restoring] / (self.slope * ratio)[restoring])
            if abs(step) <= 1e-13 * abs(level):
                found = level + side * max(step, 0)
                break
            if side * (level := level + side * step) <= side * start:
                break
        for law, point in zip(self._laws, remembered, strict=True):
            law.defined_at = point
        return found

    def kernels(self) -> list[Callable[[], fd.Function]]:
        """Calls that evaluate each law at the solver's fields."""

        def evaluate(law: RateLaw) -> fd.Function:
            self.point.assign(self._concentration)
            return law.kernel()

        return [partial(evaluate, law) for law in self._laws]
