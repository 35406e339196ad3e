"""Transport in one setting: its state from step to step, and its species balance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake import PETSc

from dplast import parallel
from dplast.nodal import NodalValue
from dplast.transport.bounds import NOTHING, principle
from dplast.transport.flux import FluxOperator
from dplast.transport.setting import Setting
from dplast.transport.storage import Traps
from dplast.transport.supply import Data, Supply
from dplast.transport.system import System

if TYPE_CHECKING:
    from dplast.transport.problem import Transport

_NOTABLE_SHARE = 0.01


@dataclass(frozen=True)
class _State:
    time: float
    c: np.ndarray
    held: np.ndarray  # (node, trap)
    rates: np.ndarray  # (node, 2): of the mobile and the total concentration over the last step
    principle: tuple[float, float] = NOTHING
    seen: tuple[float, ...] = NOTHING * 2  # least and greatest so far: mobile, then total
    initial_content: float = 0.0
    supplied: float = 0.0
    added: float = 0.0  # by the bounds
    moved: float = 0.0  # the sum of all inflows, for comparison with `added`
    columns: dict[str, float] = field(default_factory=dict)

    @property
    def stored(self) -> np.ndarray:
        return self.c + self.held.sum(axis=1)


class Model:
    def __init__(self, problem: Transport, setting: Setting) -> None:
        self.problem, self.setting, self.comm = problem, setting, setting.comm
        self.c = problem.concentration
        self.flux = FluxOperator(setting, problem._laws, problem.drift, self.c)
        self.traps = Traps(setting, problem.traps, self.c) if problem.traps else None
        self.supply = Supply(setting, problem.conditions)
        self.system = System(
            self.flux,
            self.traps,
            self.c,
            self.supply.prescribed.fixed,
            bounded=problem.bounds is not None,
            transient=problem.transient,
            lumped=problem.lumped,
            solver=problem.solver,
            cost=problem._cost,
        )
        self.sees_deformation = setting.deformation is not None and bool(setting.fields_used)
        self._warned: set[str] = set()
        self._solved_for: list[Any] = []

    def start(self, time: float) -> None:
        """Take the initial condition or, if steady, solve in the undeformed body."""
        problem = self.problem
        self.c.dat.data[:] = c = NodalValue("initial", problem.initial, self.setting.space).at(time)
        held = self.traps.initial() if self.traps else np.empty((len(c), 0))
        state = _State(time, c, held, np.zeros((len(c), 2)))
        self.accepted, self.trial, self._solved_for = state, state, []
        if not problem.transient:
            # From zero every node would start on the lower bound, and be freed layer by layer.
            levels = self.supply.at(time, None).levels
            self.c.dat.data[:] = (parallel.smallest(self.comm, levels) + parallel.largest(self.comm, levels)) / 2
            self.solve(time)
        else:
            if problem._given_bounds:
                problem._given_bounds.check("The initial concentration", time, slice(None), c)
            self.flux.update()
            self.flux.check()
            # Species has not moved yet, so the fluxes through prescribed boundaries are undefined.
            columns = {name: np.nan for name in self._flows(self.supply.at(time, None), 0 * c)}
            extremes = parallel.smallest(self.comm, c), parallel.largest(self.comm, c)
            columns |= {"violations_pct": 0.0, "floored_pct": 0.0, "bounds_rate": 0.0}
            content = parallel.dot(self.comm, self.setting.volumes, state.stored)
            self.trial = replace(state, principle=extremes, initial_content=content, columns=columns)
        self.accept()

    def solve(self, time: float) -> None:
        """Solve the step from the accepted state to ``time``, in the current deformation."""
        problem, before, comm = self.problem, self.accepted, self.comm
        if problem.transient and time == before.time:
            return
        inverse_step = 1 / (time - before.time) if problem.transient else 0.0
        with problem._cost.timing("seconds"):
            with problem._cost.timing("assembly_seconds"):
                data = self._prepare(time, inverse_step)
            past = before.principle if problem.transient else NOTHING
            natural = principle(comm, past, data.levels, data.inflow, bool(self.traps or self.flux.potential))
            bounds: Any = natural
            if problem._given_bounds:
                problem._given_bounds.check("A prescribed concentration", time, self.system.fixed, data.held)
                bounds = problem._given_bounds.at(time)
            inputs = [self.flux.version, data.held, data.inflow, data.conductance, data.exchanged, *bounds]
            same = self._solved_for and all(map(np.array_equal, inputs, self._solved_for))
            if problem.transient or self.traps or parallel.anywhere(comm, not same):
                self._solved_for = []
                self.system.solve(data, bounds, before.stored, inverse_step)
                if self.flux.nonlinear:
                    self.flux.check()
                self._solved_for = [self.flux.version, *inputs[1:]]
            self._record(time, data, bounds, natural)

    def _prepare(self, time: float, inverse_step: float) -> Data:
        potential = self.flux.potential
        if potential:
            potential.update()
        version = self.flux.version
        self.flux.update()
        if self.flux.version != version or not self._solved_for:
            self.flux.check()
        if self.traps:
            self.traps.prepare(self.accepted.held, inverse_step)
        return self.supply.at(time, potential.function.dat.data_ro if potential else None)

    def _flows(self, data: Data, imbalance: np.ndarray) -> dict[str, float]:
        """The rate at which species leaves through each boundary that has a condition."""
        totals = self.supply.prescribed.totals(self.comm, imbalance)
        flows = {f"flux_{part}": -value for (part, _), value in totals.items()}
        for part, factor, constant in data.outflows:
            rate = parallel.total(self.comm, factor * self.c.dat.data_ro + constant)
            flows[f"flux_{part}"] = flows.get(f"flux_{part}", 0.0) + rate
        return flows

    def _record(self, time: float, data: Data, bounds: Any, natural: tuple[float, float]) -> None:
        comm, before, system = self.comm, self.accepted, self.system
        c = self.c.dat.data_ro.copy()
        entering = data.inflow + data.exchanged - data.conductance * c
        entering[system.fixed] += system.imbalance[system.fixed]
        slack = 1e-10 * (parallel.magnitude(comm, data.levels) or parallel.magnitude(comm, c))
        added = parallel.total(comm, system.imbalance[system.active])
        columns = self._flows(data, system.imbalance) | {
            "violations_pct": parallel.percentage(comm, (c < bounds[0] - slack) | (c > bounds[1] + slack)),
            "floored_pct": parallel.percentage(comm, self.flux.floored()),
            "bounds_rate": added,
        }
        held = self.traps.held.copy() if self.traps else before.held
        state = replace(before, time=time, c=c, held=held, principle=natural, columns=columns)
        moved = max(parallel.total(comm, np.maximum(sign * entering, 0)) for sign in (1, -1))
        if self.problem.transient:
            step = time - before.time
            self.trial = replace(
                state,
                rates=np.column_stack([c - before.c, state.stored - before.stored]) / step,
                supplied=before.supplied + step * parallel.total(comm, entering),
                added=before.added + step * added,
                moved=before.moved + step * moved,
            )
        else:
            self.trial = replace(state, added=added, moved=moved)
        self._show(self.trial)

    def _extremes(self, state: _State) -> tuple[float, ...]:
        """``state.seen``, widened by its own values."""
        widened: list[float] = []
        for values, (low, high) in zip((state.c, state.stored), (state.seen[:2], state.seen[2:]), strict=True):
            widened += [min(low, parallel.smallest(self.comm, values)), max(high, parallel.largest(self.comm, values))]
        return tuple(widened)

    def step_error(self) -> float:
        """Backward Euler's local error, ``dt/2`` times the change in rate, over the range of values so far."""
        trial, before = self.trial, self.accepted
        change = np.abs(trial.rates - before.rates) * (trial.time - before.time) / 2
        change[self.system.fixed] = 0
        seen = np.reshape(self._extremes(trial), (2, 2))
        ranges = np.maximum(seen[:, 1] - seen[:, 0], 1e-3 * np.abs(seen).max(axis=1))
        return parallel.magnitude(self.comm, change / np.where(ranges > 0, ranges, 1))

    def _show(self, state: _State) -> None:
        self.c.dat.data[:] = state.c
        self.problem.trapped.dat.data[:] = state.held.sum(axis=1)

    def accept(self) -> None:
        self.accepted = self.trial = state = replace(self.trial, seen=self._extremes(self.trial))
        self._show(state)
        if state.columns["floored_pct"]:
            self._warn_once(
                "floor",
                f"From t = {state.time:g}, compression drives the diffusivity down to its floor in part of the body. "
                "The column floored_pct gives the share.",
            )

    def rollback(self) -> None:
        self.trial, self._solved_for = self.accepted, []
        self._show(self.accepted)

    def _warn_once(self, key: str, message: str) -> None:
        if key not in self._warned:
            self._warned.add(key)
            parallel.warn(self.comm, message)

    def report(self) -> dict[str, float]:
        state, comm, volumes = self.accepted, self.comm, self.setting.volumes
        content = parallel.dot(comm, volumes, state.stored)
        row = {
            "c_min": parallel.smallest(comm, state.c),
            "c_max": parallel.largest(comm, state.c),
            "c_mean": parallel.dot(comm, volumes, state.c) / parallel.total(comm, volumes),
            **{name: state.columns[name] for name in ("violations_pct", "floored_pct")},
            "content": content,
        }
        if self.traps:
            row["trapped_content"] = parallel.dot(comm, volumes, state.held.sum(axis=1))
        if self.problem.transient:
            row |= {
                "stored": content - state.initial_content,
                "supplied": state.supplied,
                "added_by_bounds": state.added,
            }
        reference = max(state.moved, abs(state.initial_content))
        if not self.problem.transient:  # a uniform field has no throughput but rounding error
            reference += 1e-6 * self.flux.matrix.norm(PETSc.NormType.INFINITY) * abs(row["c_max"])
        if abs(state.added) > _NOTABLE_SHARE * reference:
            self._warn_once(
                "balance",
                f"At t = {state.time:g} the bounds {'add' if state.added > 0 else 'remove'} "
                f"{100 * abs(state.added) / max(reference, abs(state.added)):.2g} % of the species that "
                f"{'has been in or through' if self.problem.transient else 'passes through'} the body. Refine the "
                "mesh, and check that no sink or source pushes c against a bound.",
            )
        return row | dict(sorted(state.columns.items()))

    def state(self) -> dict[str, Any]:
        """All that a restart needs, as plain values and as (space, values at its own nodes)."""
        values = vars(self.accepted).items()
        return {key: (self.setting.space, value) if isinstance(value, np.ndarray) else value for key, value in values}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take back ``state()``, with plain arrays in place of its pairs."""
        self.accepted = _State(**state)
        self.rollback()
