"""What makes two runs the same problem.

Laws and loads are Python functions, which cannot be compared. They are evaluated instead, and the
numbers compared, so that the verdict depends on neither their spelling nor the number of ranks.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from dplast import parallel
from dplast.conditions import label, loads_of
from dplast.coupling import Coupled, TwoWay
from dplast.loads import value_at
from dplast.mesh import cells
from dplast.symbolic import lift

Identity = dict[str, Any]


def differences(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """The entries that differ, among those that the stored identity has."""
    return [name for name in stored if name not in current or not _same(stored[name], current[name])]


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return bool(np.isclose(a, b, rtol=1e-9, atol=0, equal_nan=True))
    return bool(a == b)


class Describer:
    def __init__(self, coupled: Coupled) -> None:
        self.coupled, self.domain, self.comm = coupled, coupled.domain, coupled.domain.comm
        self._weights: dict[Any, np.ndarray] = {}

    def _moments(self, space: Any, values: np.ndarray) -> list[float]:
        """Sums of the positive and the negative values, weighted by position. Having one sign, they round stably."""
        if space not in self._weights:
            x = cells.node_coordinates(space) / self.domain._extent
            self._weights[space] = 2 + np.sin(x @ np.array([3.1, 5.3, 7.7])[: x.shape[1]] + 1)
        columns = np.nan_to_num(values.reshape(len(values), -1 if len(values) else int(np.prod(values.shape[1:]))))
        sizes = np.array([parallel.magnitude(self.comm, column) for column in columns.T])
        positive = self.comm.allreduce(self._weights[space] @ (np.abs(columns) + sizes + columns / 2))
        return [*map(float, positive)]

    def _load(self, name: str, load: Any, time: float) -> Any:
        with parallel.together(self.comm):
            value = value_at(name, load, time)
        if not isinstance(value, Expr):
            return float(value)
        return self._moments(self.domain._linear, cells.evaluated(lift(value), self.domain._linear))

    def loads(self, time: float) -> list[Any]:
        """Every load at one time."""
        named = [
            (f"{name} of {label(condition)}", load)
            for problem in self.coupled.problems
            for condition in problem.conditions
            for name, load in loads_of(condition).items()
        ]
        if self.coupled.mechanics and self.coupled.mechanics._given:
            named.append(("The concentration", self.coupled.mechanics._given.load))
        return [self._load(name, load, time) for name, load in named]

    def problem(self, start: float, scales: Sequence[float]) -> Identity:
        """All but the loads' values. Laws are sampled at the concentrations in ``scales``."""
        coupled, linear = self.coupled, self.domain._linear
        coupling = coupled.coupling
        identity: Identity = {
            "mesh": [
                self.domain.cell_count,
                self.domain._extent,
                *self._moments(linear, np.ones(linear.node_set.size)),
            ],
            "physics": [type(problem).__name__ for problem in coupled.problems],
            "hypothesis": coupled.problems[0].hypothesis,
            "coupling": [type(coupling).__name__, coupling.passes if isinstance(coupling, TwoWay) else None],
            "degrading concentration": coupled.degrading,
            "start time": float(start),
            "conditions": [self._condition(c) for problem in coupled.problems for c in problem.conditions],
        }
        if coupled.mechanics:
            element = coupled.mechanics._element
            identity["element"] = [element.degree, element.pressure_space is not None]
            identity["solid"] = self._solid(scales)
            if not (coupled.transport or coupled.mechanics._given or coupled.mechanics._fed):
                identity["concentration"] = self._moments(linear, coupled.mechanics.concentration.dat.data_ro)
        if coupled.transport:
            identity |= self._transport(start, scales)
        return identity

    def _condition(self, condition: Any) -> list[Any]:
        description: list[Any] = [label(condition), *loads_of(condition)]
        if type(condition).__name__ not in ("BodyForce", "Source"):
            on = np.zeros(self.domain._linear.node_set.size)
            on[self.domain._nodes(self.domain._linear, condition.where)] = 1
            description += self._moments(self.domain._linear, on)
        return description

    def _sampled(self, inputs: Mapping[fd.Function, Any], evaluate: Any) -> list[float]:
        """The moments of ``evaluate()``, a Function, while the inputs hold trial values."""
        saved = {function: function.dat.data_ro.copy() for function in inputs}
        for function, values in inputs.items():
            function.dat.data[:] = values
        result = evaluate()
        moments = self._moments(result.function_space(), result.dat.data_ro)
        for function, values in saved.items():
            function.dat.data[:] = values
        evaluate()
        return moments

    def _solid(self, scales: Sequence[float]) -> list[Any]:
        assert self.coupled.mechanics
        points = self.coupled.mechanics._points
        spread = self._spread(points.state.function_space())
        # Plastic strains from 1e-5 to 1 across the body sample the whole hardening curve.
        return [
            self._sampled({points.c: c, points.state: (kappa * 10 ** (-2 * spread))[:, None]}, points.prepare)
            for c in scales
            for kappa in (0.0, 1e-3, 0.03, 1.0)
        ]

    def _spread(self, space: Any) -> np.ndarray:
        x = cells.node_coordinates(space) / self.domain._extent
        return (1 + np.sin(x @ np.array([37.0, 53.0, 71.0])[: x.shape[1]])) / 2

    def _transport(self, start: float, scales: Sequence[float]) -> Identity:
        transport, model = self.coupled.transport, self.coupled.model
        assert transport and model
        setting = model.setting
        strained = {setting.deformation(name): 1e-3 for name in setting.fields_used} if setting.deformation else {}
        bounds = transport.bounds
        if transport._given_bounds:
            sides = transport._given_bounds.at(start)
            bounds = [self._moments(setting.space, np.where(np.isfinite(side), side, -1)) for side in sides]
        identity = {
            "diffusivity": [self._sampled({model.c: c, **strained}, model.flux.evaluate) for c in scales],
            "bounds": bounds,
            "time dependence": [transport.transient, transport.lumped, self._load("initial", transport.initial, start)],
            "drift": transport.drift and [float(value) for value in vars(transport.drift).values()],
            "traps": [[type(trap).__name__, getattr(trap, "initial_occupancy", None)] for trap in transport.traps],
        }
        if traps := model.traps:

            def filled(inverse_step: float) -> fd.Function:
                traps.prepare(np.zeros_like(traps.held), inverse_step)
                return traps.update()

            identity["traps"] += [
                self._sampled({model.c: c, **strained}, lambda rate=rate: filled(rate))
                for c in scales
                for rate in (0, 1)
            ]
        return identity
