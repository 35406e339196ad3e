"""The solver of transport: its state from step to step, and its species balance."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from dplast.errors import InputError, StepFailure
from dplast.fem import Arrays, Body, Fingerprint, Inputs, Layout, Sample, Solver, Verdict, parallel
from dplast.fem.fingerprint import ANY
from dplast.loads.load import Load
from dplast.loads.nodal import NodalValue
from dplast.mesh.parts import ByRegion
from dplast.transport.accuracy import Accuracy, peaks_after
from dplast.transport.integrator import Integrator
from dplast.transport.stages import Stage, State, Step
from dplast.transport.terms import Terms, placed

_NOTABLE_SHARE = 0.01
_STORED = [each.name for each in fields(State)]
_FORCED = (
    "The likely cause is a sink that takes more than reaches it, or a source that fills the body beyond its upper "
    "bound. No field then has both bounds and a balance. Weaken it or make it a SurfaceExchange, widen the bounds, or "
    "drop conservative=True to let the bounds hold it back."
)


class TransportSolver(Solver):
    name = "transport"
    layout = Layout(
        counters=("transport_iterations", "transport_linear_iterations"), summary="c in [{c_min:.3g}, {c_max:.3g}]"
    )

    def __init__(self, body: Body, inputs: Inputs, terms: Terms) -> None:
        super().__init__(body, inputs)
        self.terms, self.c = terms, terms.concentration
        self._space, self._volumes = body.sites.space, body.site_volumes
        self.transient = self.adaptive = terms.transient or bool(terms.reactions)
        self.conditions = terms.conditions
        initial = ByRegion(terms.domain, terms.initial, "initial value")
        self._initial_of = body.sites.of_cells(initial.index)
        self._integrator = integrator = Integrator(body, inputs, terms, self.cost)
        self._initial = [Load("initial", value).bound(integrator.scope, spatial=True) for value in initial.materials]
        self._flux, self._traps, self._bounds = integrator.flux, integrator.traps, integrator.bounds
        self._reactions, self._potential = integrator.reactions, integrator.potential
        self.snes = integrator.equations.snes
        self._accuracy = Accuracy(body, integrator, terms.transient, inputs.alone)
        self._step: Step | None = None  # the trial one
        self._kinetics = integrator.kinetics
        self.loads = [*integrator.supply.loads, *(self._bounds.varying if self._bounds else ())]
        self.loads += self._kinetics.loads if self._kinetics else []
        self.arguments = inputs.functions | {"c": self.c} | terms.extents
        if (terms.drift and not self._potential.stressed) or any(each.at_points for each in inputs.unseen):
            parallel.warn(
                self.comm,
                "Transport sees an undeformed body here: it has no drift, and its laws get zero strain and "
                "kappa. Those need mechanics and coupling=TwoWay().",
            )
        if terms.drift and inputs.law("T") and terms.drift.temperature not in (None, inputs.law("T").given):
            raise InputError("StressDrift has a temperature, and so has the Simulation. Leave the drift's out.")

    def reset(self, time: float) -> None:
        c = np.zeros(len(self._volumes))
        for number, load in enumerate(self._initial):
            c = np.where(self._initial_of == number, NodalValue(load, self._space).at(time), c)
        held = np.zeros((len(c), self._traps.count if self._traps else 0))
        extents = self._reactions.initial if self._reactions else None
        self.accepted = State(c, held, time, extents=extents)
        self._rate = np.zeros_like(c)  # of c, at the end of the last step
        self.rollback()

    def start(self, time: float) -> None:
        """Fill the traps and, if steady, solve in the undeformed body."""
        if self._traps:
            self._integrator.fields.refresh()
            self.accepted = self.trial = replace(self.accepted, held=self._traps.initial())
        if self.terms.transient:
            self.trial = self._initial_state(time)
        else:
            guess = np.full(self.body.space.node_set.size, self._first_guess(time))
            self.c.dat.data[:] = self._potential.concentration(guess)
            self.solve(time)
        self.accept()

    def _first_guess(self, time: float) -> float:
        """From zero every node would start on the lower bound, and be freed layer by layer."""
        data = self._integrator.conditions(time)
        low, high = parallel.extremes(self.comm, data.levels)
        if low <= high:
            return (low + high) / 2
        return self._kinetics.balanced_level(parallel.total(self.comm, data.inflow)) if self._kinetics else 0.0

    def _initial_state(self, time: float) -> State:
        integrator, state = self._integrator, self.accepted
        if self._bounds:
            self._bounds.check("The initial concentration", time, slice(None), state.c)
        # Species has not moved yet, so the fluxes through prescribed boundaries are undefined.
        data = integrator.prepare(time)
        if self._kinetics:
            self._kinetics.update(state.c)
        flows = integrator.supply.flows(integrator.with_kinetics(data), state.c, self.body.volumes)
        columns = dict.fromkeys(flows, np.nan) | {"violations_pct": 0.0, "floored_pct": 0.0, "bounds_rate": 0.0}
        if self._reactions:
            columns["consumption_rate"] = np.nan
        ratio = 1.0 if self._potential.ratio is None else self._potential.ratio
        extremes = parallel.extremes(self.comm, state.c / ratio)
        return replace(state, principle=extremes, initial_content=self._content(state), columns=columns)

    def _content(self, state: State) -> float:
        stored = state.stored + self._reactions.bound(state.extents) if self._reactions else state.stored
        return parallel.dot(self.comm, self._volumes, stored)

    def jump(self, time: float) -> None:
        self.accepted = self.trial = replace(self.accepted, time=time, sudden=True)

    def solve(self, time: float, fraction: float = 1.0) -> None:
        advances = self.transient and time > self.accepted.time
        if self.terms.transient and not advances:
            return  # stored species does not move in an instant
        try:
            state, last = self._advanced(time) if advances else self._steady(time)
        except StepFailure as failure:
            if self._integrator.forced:
                failure.cause = _FORCED
            elif self._reactions and self._reactions.trouble:
                failure.cause = self._reactions.trouble
            raise
        if not self.terms.transient:  # these are then rates, and not amounts
            state = replace(state, added=last.added, moved=last.moved)
        self.trial = replace(
            state, c=last.c, held=last.held, extents=last.extents, principle=last.principle, columns=self._columns(last)
        )
        self._show(self.trial)

    def _steady(self, time: float) -> tuple[State, Stage]:
        return replace(self.accepted, time=time, sudden=self.transient), self._integrator.steady(self.accepted, time)

    def _advanced(self, time: float) -> tuple[State, Stage]:
        """The accepted state with what a step adds to its totals, and that step's last stage."""
        before = self.accepted
        self._step = step = self._integrator.step(before, time, self._rate, self._step)
        state = replace(
            before,
            time=time,
            sudden=False,
            added=before.added + step.amount("added"),
            moved=before.moved + step.amount("moved"),
            supplied=before.supplied + step.amount("entering"),
        )
        if step.second.coefficients is not None:
            slopes = (step.second.coefficients - step.first.coefficients) / ((1 - step.reach) * step.length)
            state = replace(state, coefficients=step.second.coefficients, slopes=slopes, length=step.length)
        return state, step.second

    def _columns(self, last: Stage) -> dict[str, float]:
        u = last.c / last.ratio
        largest = max(abs(level) for level in (*last.levels, 0) if np.isfinite(level))
        slack = 1e-10 * (largest or parallel.magnitude(self.comm, u))
        outside = (u < last.bounds[0] - slack) | (u > last.bounds[1] + slack)
        columns = last.flows | {
            "violations_pct": parallel.percentage(self.comm, self.body.sites.nodes.largest(1.0 * outside)),
            "floored_pct": parallel.percentage(self.comm, self._flux.floored()),
            "bounds_rate": last.added,
        }
        if self._reactions:
            columns["consumption_rate"] = last.consumed
        return columns

    def verdict(self) -> Verdict:
        if self._step is None or self._attempt.tolerance is None:
            return Verdict()
        return self._accuracy.verdict(self._step, self._attempt)

    def _show(self, state: State) -> None:
        self.c.dat.data[:] = state.c
        self.terms.trapped.dat.data[:] = state.trapped
        if self._reactions:
            self._reactions.show(state.extents)

    def accept(self) -> None:
        state = self.trial
        low, high = parallel.extremes(self.comm, state.c)
        state = replace(state, seen=(min(low, state.seen[0]), max(high, state.seen[1])))
        if self._step:
            state = replace(state, peaks=peaks_after(self.comm, self._step, self._attempt))
            self._rate = self._step.final_rate(lambda level: level.c)
            self._step = None
        self.accepted = self.trial = state
        self._show(state)
        if state.columns["floored_pct"]:
            self._warned.once(
                "floor",
                f"From t = {state.time:g}, compression drives the diffusivity down to its floor in part of the body. "
                "The column floored_pct gives the share.",
            )

    def rollback(self) -> None:
        self.trial, self._step = self.accepted, None
        self._integrator.forget()
        self._show(self.accepted)

    def field(self, name: str) -> np.ndarray:
        if name in self.terms.extents:
            return self.trial.extents[:, list(self.terms.extents).index(name)]
        return getattr(self.trial, {"c": "c", "c_total": "stored", "c_trapped": "trapped"}[name])

    def report(self) -> dict[str, float]:
        state, comm, volumes = self.accepted, self.comm, self._volumes
        content = self._content(state)
        row = {
            "c_min": parallel.smallest(comm, state.c),
            "c_max": parallel.largest(comm, state.c),
            "c_mean": parallel.dot(comm, volumes, state.c) / parallel.total(comm, volumes),
            **{name: state.columns[name] for name in ("violations_pct", "floored_pct")},
            "content": content,
        }
        if self._traps:
            row["trapped_content"] = parallel.dot(comm, volumes, state.trapped)
            for name, columns in self._traps.named.items():
                row[f"{name}_content"] = parallel.total(comm, volumes @ state.held[:, columns])
        if self._reactions:
            row["consumed_content"] = parallel.dot(comm, volumes, self._reactions.bound(state.extents))
            for name, extent in zip(self.terms.extents, state.extents.T, strict=True):
                mean = parallel.dot(comm, volumes, extent) / parallel.total(comm, volumes)
                row |= {f"{name}_max": parallel.largest(comm, extent), f"{name}_mean": mean}
        if self.terms.transient:
            row |= {
                "stored": content - state.initial_content,
                "supplied": state.supplied,
                "added_by_bounds": state.added,
            }
        self._check_balance(row["c_max"])
        return row | dict(sorted(state.columns.items()))

    def _check_balance(self, largest: float) -> None:
        state = self.accepted
        reference = max(state.moved, abs(state.initial_content))
        if not self.terms.transient:  # a uniform field has no throughput but rounding error
            reference += 1e-6 * self._flux.matrix.norm(PETSc.NormType.INFINITY) * abs(largest)
        if abs(state.added) > _NOTABLE_SHARE * reference:
            self._warned.once(
                "balance",
                f"At t = {state.time:g} the bounds {'add' if state.added > 0 else 'remove'} "
                f"{100 * abs(state.added) / max(reference, abs(state.added)):.2g} % of the species that "
                f"{'has been in or through' if self.terms.transient else 'passes through'} the body. "
                "Transport(conservative=True) keeps the bounds without that, unless a sink or a source pushes c "
                "against one.",
            )

    def outputs(self) -> dict[str, fd.Function]:
        return {"concentration": self.c} | ({"trapped": self.terms.trapped} if self._traps else {}) | self.terms.extents

    def quantities(self, sample: Sample) -> tuple[Arrays, Arrays]:
        extents = {name: sample(function) for name, function in self.terms.extents.items()}
        return {"c": sample(self.c), "c_trapped": sample(self.terms.trapped)} | extents, {}

    def state(self) -> dict[str, Any]:
        values = [(key, getattr(self.accepted, key)) for key in _STORED]
        return {key: (self._space, value) if isinstance(value, np.ndarray) else value for key, value in values}

    def restore(self, state: Mapping[str, Any]) -> None:
        # Format 1 lacks what error control has learnt, which then starts afresh.
        self.accepted = State(**{key: state[key] for key in _STORED if key in state})
        self.rollback()

    def describe(self, fingerprint: Fingerprint) -> dict[str, Any]:
        terms, start = self.terms, fingerprint.start
        bounds = terms.bounds
        trials = fingerprint.trials(self.arguments)
        if self._bounds:
            sides = self._bounds.at(start)
            bounds = [fingerprint.moments(np.where(np.isfinite(side), side, -1), self._space) for side in sides]
        laws = [trap for trap, _ in placed(terms.domain, terms.traps)]
        traps: list[Any] = [[type(trap).__name__, getattr(trap, "initial_occupancy", None)] for trap in laws]
        for number, rate in product(range(len(trials)), (0, 1)) if self._traps else ():
            traps.append(fingerprint.sampled(trials[number], partial(self._traps.filled, rate)))  # type: ignore[union-attr]
            if number:  # the slope of a nearly full trap is mostly rounding error
                traps[-1][len(laws) :] = [ANY] * len(laws)
        return {
            "diffusivity": [fingerprint.sampled(trial, self._flux.evaluate) for trial in trials],
            "bounds": ["conservative", bounds] if terms.conservative else bounds,
            "time dependence": [
                terms.transient,
                terms.lumped,
                *(fingerprint.load(load, start) for load in self._initial),
            ],
            "drift": terms.drift and [value if value is None else float(value) for value in vars(terms.drift).values()],
            "traps": traps,
        } | self._describe_environment(fingerprint, trials)

    def _law_at_fields(self, law: Callable[[], fd.Function]) -> fd.Function:
        if self._traps:
            self._traps.filled(1)
        return law()

    def _describe_environment(self, fingerprint: Fingerprint, trials: list[Any]) -> dict[str, Any]:
        def sampled(evaluate: Callable[[], fd.Function]) -> list[Any]:
            def afresh() -> fd.Function:
                self._integrator.fields.refresh()
                return evaluate()

            return [fingerprint.sampled(trial, afresh) for trial in trials]

        reactions, zones = self._reactions, self.body.sites.zones
        found: dict[str, Any] = dict.fromkeys(("solubility", "reactions", "regions"))
        if self._potential.laws:
            found["solubility"] = [moments[:1] for moments in sampled(self._potential.evaluate)]
        if reactions:
            given = fingerprint.moments(np.hstack([reactions.consumes, reactions.initial]), self._space)
            rates = [moments[:: len(self.terms.extents) + 2] for moments in sampled(reactions.evaluate)]
            found["reactions"] = [list(self.terms.extents), given, rates]
        if kinetics := self._kinetics:
            kinetics.prepare(fingerprint.start)
            laws = [sampled(partial(self._law_at_fields, law)) for law in kinetics.kernels()]
            found["laws of the conditions"] = [[moments[:1] for moments in law] for law in laws]
        if self._traps and self._traps.named:
            found["trap names"] = [[name, *columns] for name, columns in self._traps.named.items()]
        if zones is not None:
            found["regions"] = fingerprint.moments(
                1.0 * np.column_stack([self.body.sites.of_cells(zones), self._initial_of]), self._space
            )
        return found
