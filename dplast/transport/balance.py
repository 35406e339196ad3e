"""The solver of transport: its state from step to step, and its species balance."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from dplast.errors import InputError
from dplast.fem import Arrays, Body, Fingerprint, Inputs, Sample, Solver, parallel
from dplast.fem.fingerprint import ANY
from dplast.loads.load import Load
from dplast.loads.nodal import NodalValue
from dplast.mesh.parts import ByRegion
from dplast.transport.accuracy import Accuracy
from dplast.transport.integrator import Integrator
from dplast.transport.stages import State, Step
from dplast.transport.terms import Terms, placed

_NOTABLE_SHARE = 0.01
_FORCED = (
    "The likely cause is a sink that takes more than reaches it, or a source that fills the body beyond its upper "
    "bound. No field then has both bounds and a balance. Weaken it or make it a SurfaceExchange, widen the bounds, or "
    "drop conservative=True to let the bounds hold it back."
)


class Balance(Solver):
    name, counters = "transport", ("transport_iterations", "transport_linear_iterations")
    summary = "c in [{c_min:.3g}, {c_max:.3g}]"

    def __init__(self, body: Body, inputs: Inputs, terms: Terms) -> None:
        super().__init__(body, inputs)
        self.terms, self.c, self._space, self._volumes = terms, terms.concentration, body.sites.space, body.site_volumes
        self.transient, self.conditions = terms.transient or bool(terms.reactions), terms.conditions
        initial = ByRegion(terms.domain, terms.initial, "initial value")
        self._initial = [Load("initial", value).at_temperature(inputs.law("T")) for value in initial.materials]
        self._initial_of = body.sites.of_cells(initial.index)
        self._integrator = integrator = Integrator(body, inputs, terms, self.cost)
        self._flux, self._traps, self._bounds = integrator.flux, integrator.traps, integrator.bounds
        self._reactions, self._potential = integrator.reactions, integrator.potential
        self.snes, self._accuracy = integrator.equations.snes, Accuracy(self.comm, self._volumes, integrator.fixed)
        self._step: Step | None = None  # the trial one
        self.loads = [*integrator.supply.loads, *(self._bounds.varying if self._bounds else ())]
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
        held, extents = (
            np.zeros((len(c), self._traps.count if self._traps else 0)),
            self._reactions and self._reactions.initial,
        )
        self.accepted, self._rate = State(c, held, time, extents=extents), 0 * c
        self.rollback()

    def start(self, time: float) -> None:
        """Fill the traps and, if steady, solve in the undeformed body."""
        integrator = self._integrator
        if self._traps:
            integrator.fields.refresh()
            self.accepted = self.trial = replace(self.accepted, held=self._traps.initial())
        state, c = self.accepted, self.accepted.c
        if not self.terms.transient:
            # From zero every node would start on the lower bound, and be freed layer by layer.
            low, high = parallel.extremes(self.comm, integrator.conditions(time).levels)
            middle = np.full(self.body.space.node_set.size, (low + high) / 2 if low <= high else 0.0)
            self.c.dat.data[:] = self._potential.concentration(middle)
            self.solve(time)
        else:
            if self._bounds:
                self._bounds.check("The initial concentration", time, slice(None), c)
            # Species has not moved yet, so the fluxes through prescribed boundaries are undefined.
            flows = integrator.supply.flows(integrator.prepare(time), c, self.body.volumes)
            columns = dict.fromkeys([*flows, *["consumption_rate"] * bool(self._reactions)], np.nan)
            columns |= {"violations_pct": 0.0, "floored_pct": 0.0, "bounds_rate": 0.0}
            extremes = parallel.extremes(self.comm, c if self._potential.ratio is None else c / self._potential.ratio)
            self.trial = replace(state, principle=extremes, initial_content=self._content(state), columns=columns)
        self.accept()

    def _content(self, state: State) -> float:
        stored = state.stored + self._reactions.bound(state.extents) if self._reactions else state.stored
        return parallel.dot(self.comm, self._volumes, stored)

    def jump(self, time: float) -> None:
        self.accepted = self.trial = replace(self.accepted, time=time, sudden=True)

    def solve(self, time: float, fraction: float = 1.0) -> None:
        before, changes = self.accepted, dict[str, Any](time=time, sudden=False)
        if self.transient and time > before.time:
            self._step = step = self._integrator.step(before, time, self._rate, self._step)
            last = step.second
            for name, rate in (("added", "added"), ("moved", "moved"), ("supplied", "entering")):
                changes[name] = getattr(before, name) + step.amount(rate)
            if last.coefficients is not None:
                slopes = (last.coefficients - step.first.coefficients) / ((1 - step.reach) * step.length)
                changes |= {"coefficients": last.coefficients, "slopes": slopes, "length": step.length}
        elif self.terms.transient:
            return
        else:
            last, changes["sudden"] = self._integrator.steady(before, time), self.transient
        if not self.terms.transient:
            changes |= {"added": last.added, "moved": last.moved}
        largest, u = max(abs(level) for level in (*last.levels, 0) if np.isfinite(level)), last.c / last.ratio
        slack = 1e-10 * (largest or parallel.magnitude(self.comm, u))
        outside = self.body.sites.nodes.largest(1.0 * ((u < last.bounds[0] - slack) | (u > last.bounds[1] + slack)))
        columns = last.flows | {
            "violations_pct": parallel.percentage(self.comm, outside),
            "floored_pct": parallel.percentage(self.comm, self._flux.floored()),
            "bounds_rate": last.added,
        }
        columns |= {"consumption_rate": last.consumed} if self._reactions else {}
        changes |= {"c": last.c, "held": last.held, "extents": last.extents, "principle": last.principle}
        self.trial = replace(before, columns=columns, **changes)
        self._show(self.trial)

    def diagnose(self, time: float, fraction: float) -> str | None:
        return _FORCED if self._integrator.forced else self._reactions.trouble if self._reactions else None

    def error(self, to_row: float, to_turn: float) -> float:
        return self._accuracy.error(self._step, to_row, to_turn) if self._step else 0.0

    def _show(self, state: State) -> None:
        self.c.dat.data[:] = state.c
        self.terms.trapped.dat.data[:] = state.trapped
        if self._reactions:
            self._reactions.show(state.extents)

    def accept(self) -> None:
        (low, high), seen = parallel.extremes(self.comm, self.trial.c), self.trial.seen
        self.accepted = self.trial = state = replace(self.trial, seen=(min(low, seen[0]), max(high, seen[1])))
        if self._step:
            self._rate, self._step = self._step.final_rate(lambda level: level.c), None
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
        return self.trial.c if name == "c" else self.trial.stored if name == "c_total" else self.trial.trapped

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
        reference = max(state.moved, abs(state.initial_content))
        if not self.terms.transient:  # a uniform field has no throughput but rounding error
            reference += 1e-6 * self._flux.matrix.norm(PETSc.NormType.INFINITY) * abs(row["c_max"])
        if abs(state.added) > _NOTABLE_SHARE * reference:
            self._warned.once(
                "balance",
                f"At t = {state.time:g} the bounds {'add' if state.added > 0 else 'remove'} "
                f"{100 * abs(state.added) / max(reference, abs(state.added)):.2g} % of the species that "
                f"{'has been in or through' if self.terms.transient else 'passes through'} the body. "
                "Transport(conservative=True) keeps the bounds without that, unless a sink or a source pushes c "
                "against one.",
            )
        peaks = {name: float(np.fmax(abs(value), state.peaks.get(name, 0))) for name, value in state.columns.items()}
        self.accepted = self.trial = replace(state, peaks=peaks)
        return row | dict(sorted(state.columns.items()))

    def outputs(self) -> dict[str, fd.Function]:
        return {"concentration": self.c} | ({"trapped": self.terms.trapped} if self._traps else {}) | self.terms.extents

    def quantities(self, sample: Sample) -> tuple[Arrays, Arrays]:
        extents = {name: sample(function) for name, function in self.terms.extents.items()}
        return {"c": sample(self.c), "c_trapped": sample(self.terms.trapped)} | extents, {}

    def state(self) -> dict[str, Any]:
        values = vars(self.accepted).items()
        return {key: (self._space, value) if isinstance(value, np.ndarray) else value for key, value in values}

    def restore(self, state: Mapping[str, Any]) -> None:
        # Format 1 lacks what error control has learnt, which then starts afresh.
        self.accepted = State(**{key: state[key] for key in vars(self.accepted) if key in state})
        self.rollback()

    def describe(self, fingerprint: Fingerprint) -> dict[str, Any]:
        terms, start, bounds = self.terms, fingerprint.start, self.terms.bounds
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
        if zones is not None:
            found["regions"] = fingerprint.moments(
                1.0 * np.column_stack([self.body.sites.of_cells(zones), self._initial_of]), self._space
            )
        return found
