"""The solver of transport: its state from step to step, and its species balance."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from dplast.fem import Arrays, Body, Fingerprint, Inputs, Sample, Solver, parallel
from dplast.fem.laws import reading
from dplast.fem.symbolic import RuntimeValue
from dplast.loads.conditions import loads_of
from dplast.loads.load import Load
from dplast.loads.nodal import NodalValue
from dplast.materials.diffusivity import Diffusivity
from dplast.mesh.parts import ByRegion
from dplast.transport.bounds import NOTHING, given_bounds, principle
from dplast.transport.equations import Equations
from dplast.transport.flux import FluxOperator
from dplast.transport.supply import Data, Supply
from dplast.transport.terms import Terms
from dplast.transport.traps import Traps

_UNDEFORMED = {"strain": (3, 3), "plastic_strain": (3, 3), "kappa": ()}  # zero without mechanics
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


class Balance(Solver):
    name, counters = "transport", ("transport_iterations", "transport_linear_iterations")
    summary = "c in [{c_min:.3g}, {c_max:.3g}]"

    def __init__(self, body: Body, inputs: Inputs, terms: Terms) -> None:
        super().__init__(body, inputs)
        self.terms, self.c = terms, terms.concentration
        self.transient, self.conditions = terms.transient, terms.conditions
        self.loads = [load for condition in self.conditions for load in loads_of(condition).values()]
        self._given_bounds, self._initial = given_bounds(terms.bounds, body.space), Load("initial", terms.initial)
        undeformed = {name: RuntimeValue(np.zeros(shape)) for name, shape in _UNDEFORMED.items()}
        with reading(ChainMap(inputs, undeformed)):  # type: ignore[arg-type]
            laws = ByRegion(terms.domain, terms.diffusivity, Diffusivity)
            self.flux = FluxOperator(body, inputs, laws, terms.drift, self.c)
            self.traps = Traps(body, inputs, terms.traps, self.c) if terms.traps else None
        self.supply = Supply(body, terms.domain, terms.conditions)
        self.system = Equations(terms, self.flux, self.traps, self.c, self.supply.prescribed.fixed, self.cost)
        self._solved_for: Any = []
        self.arguments = inputs.functions | {"c": self.c}
        if (terms.drift and not self.flux.potential) or any(each.at_points for each in inputs.unseen):
            parallel.warn(
                self.comm,
                "Transport sees an undeformed body here: it has no drift, and its laws get zero strain and "
                "kappa. Those need mechanics and coupling=TwoWay().",
            )

    def reset(self, time: float) -> None:
        c = NodalValue(self._initial, self.body.space).at(time)
        self.accepted = _State(time, c, np.zeros((len(c), len(self.terms.traps))), np.zeros((len(c), 2)))
        self.rollback()

    def start(self, time: float) -> None:
        """Fill the traps and, if steady, solve in the undeformed body."""
        if self.traps:
            self.accepted = self.trial = replace(self.accepted, held=self.traps.initial())
        state, c = self.accepted, self.accepted.c
        if not self.transient:
            # From zero every node would start on the lower bound, and be freed layer by layer.
            levels = self.supply.at(time, None).levels
            self.c.dat.data[:] = (parallel.smallest(self.comm, levels) + parallel.largest(self.comm, levels)) / 2
            self.solve(time)
        else:
            if self._given_bounds:
                self._given_bounds.check("The initial concentration", time, slice(None), c)
            self.flux.update()
            self.flux.check()
            # Species has not moved yet, so the fluxes through prescribed boundaries are undefined.
            columns = {name: np.nan for name in self._flows(self.supply.at(time, None), 0 * c)}
            extremes = parallel.smallest(self.comm, c), parallel.largest(self.comm, c)
            columns |= {"violations_pct": 0.0, "floored_pct": 0.0, "bounds_rate": 0.0}
            content = parallel.dot(self.comm, self.body.volumes, state.stored)
            self.trial = replace(state, principle=extremes, initial_content=content, columns=columns)
        self.accept()

    def solve(self, time: float, fraction: float = 1.0) -> None:
        before, comm = self.accepted, self.comm
        if self.transient and time == before.time:
            return
        inverse_step = 1 / (time - before.time) if self.transient else 0.0
        with self.cost.timing("assembly_seconds"):
            data = self._prepare(time, inverse_step)
        past = before.principle if self.transient else NOTHING
        natural = principle(comm, past, data.levels, data.inflow, bool(self.traps or self.flux.potential))
        bounds: Any = natural
        if self._given_bounds:
            self._given_bounds.check("A prescribed concentration", time, self.system.fixed, data.held)
            bounds = self._given_bounds.at(time)
        inputs: Any = [self.flux.version, data.held, data.inflow, data.conductance, data.exchanged, *bounds]
        same = self._solved_for and all(map(np.array_equal, inputs, self._solved_for))
        if self.transient or self.traps or parallel.anywhere(comm, not same):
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
            self.traps.check()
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
        if self.transient:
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

    def error(self) -> float:
        """Backward Euler's local error, ``dt/2`` times the change in rate, over the range of values so far."""
        trial, before = self.trial, self.accepted
        change = np.abs(trial.rates - before.rates) * (trial.time - before.time) / 2
        change[self.system.fixed] = 0
        seen = np.reshape(self._extremes(trial), (2, 2))
        ranges = np.maximum(seen[:, 1] - seen[:, 0], 1e-3 * np.abs(seen).max(axis=1))
        return parallel.magnitude(self.comm, change / np.where(ranges > 0, ranges, 1))

    def _show(self, state: _State) -> None:
        self.c.dat.data[:] = state.c
        self.terms.trapped.dat.data[:] = state.held.sum(axis=1)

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
        self.trial = self.accepted
        self._solved_for = []
        self._show(self.accepted)

    def field(self, name: str) -> np.ndarray:
        return self.trial.c if name == "c" else self.trial.stored if name == "c_total" else self.trial.held.sum(axis=1)

    def report(self) -> dict[str, float]:
        state, comm, volumes = self.accepted, self.comm, self.body.volumes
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
        if self.transient:
            row |= {
                "stored": content - state.initial_content,
                "supplied": state.supplied,
                "added_by_bounds": state.added,
            }
        reference = max(state.moved, abs(state.initial_content))
        if not self.transient:  # a uniform field has no throughput but rounding error
            reference += 1e-6 * self.flux.matrix.norm(PETSc.NormType.INFINITY) * abs(row["c_max"])
        if abs(state.added) > _NOTABLE_SHARE * reference:
            self._warn_once(
                "balance",
                f"At t = {state.time:g} the bounds {'add' if state.added > 0 else 'remove'} "
                f"{100 * abs(state.added) / max(reference, abs(state.added)):.2g} % of the species that "
                f"{'has been in or through' if self.transient else 'passes through'} the body. Refine the "
                "mesh, and check that no sink or source pushes c against a bound.",
            )
        return row | dict(sorted(state.columns.items()))

    def outputs(self) -> dict[str, fd.Function]:
        return {"concentration": self.c} | ({"trapped": self.terms.trapped} if self.traps else {})

    def quantities(self, sample: Sample) -> tuple[Arrays, Arrays]:
        return {"c": sample(self.c), "c_trapped": sample(self.terms.trapped)}, {}

    def state(self) -> dict[str, Any]:
        values = vars(self.accepted).items()
        return {key: (self.body.space, value) if isinstance(value, np.ndarray) else value for key, value in values}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.accepted = _State(**state)
        self.rollback()

    def describe(self, fingerprint: Fingerprint) -> dict[str, Any]:
        terms, start, bounds = self.terms, fingerprint.start, self.terms.bounds
        trials = fingerprint.trials(self.arguments)
        if self._given_bounds:
            sides = self._given_bounds.at(start)
            bounds = [fingerprint.moments(np.where(np.isfinite(side), side, -1)) for side in sides]
        traps: list[Any] = [[type(trap).__name__, getattr(trap, "initial_occupancy", None)] for trap in terms.traps]
        if self.traps:
            traps += [fingerprint.sampled(each, partial(self.traps.filled, rate)) for each in trials for rate in (0, 1)]
        return {
            "diffusivity": [fingerprint.sampled(trial, self.flux.evaluate) for trial in trials],
            "bounds": bounds,
            "time dependence": [terms.transient, terms.lumped, fingerprint.load(self._initial, start)],
            "drift": terms.drift and [float(value) for value in vars(terms.drift).values()],
            "traps": traps,
        }
