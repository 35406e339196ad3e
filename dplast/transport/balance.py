"""The solver of transport: its state from step to step, and its species balance."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from dplast.fem import Arrays, Body, Fingerprint, Inputs, Sample, Solver, parallel
from dplast.fem.fingerprint import ANY
from dplast.loads.load import Load
from dplast.loads.nodal import NodalValue
from dplast.transport.accuracy import Accuracy
from dplast.transport.integrator import Integrator
from dplast.transport.stages import State, Step
from dplast.transport.terms import Terms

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
        self.terms, self.c, self._initial = terms, terms.concentration, Load("initial", terms.initial)
        self.transient, self.conditions = terms.transient, terms.conditions
        self._integrator = integrator = Integrator(body, inputs, terms, self.cost)
        self._flux, self._traps, self._bounds = integrator.flux, integrator.traps, integrator.bounds
        self.snes, self._accuracy = integrator.equations.snes, Accuracy(self.comm, body.volumes, integrator.fixed)
        self._step: Step | None = None  # the trial one
        self.loads = [*integrator.supply.loads, *(self._bounds.varying if self._bounds else ())]
        self.arguments = inputs.functions | {"c": self.c}
        if (terms.drift and not self._flux.potential) or any(each.at_points for each in inputs.unseen):
            parallel.warn(
                self.comm,
                "Transport sees an undeformed body here: it has no drift, and its laws get zero strain and "
                "kappa. Those need mechanics and coupling=TwoWay().",
            )

    def reset(self, time: float) -> None:
        c = NodalValue(self._initial, self.body.space).at(time)
        self.accepted, self._rate = State(c, np.zeros((len(c), len(self.terms.traps))), time), 0 * c
        self.rollback()

    def start(self, time: float) -> None:
        """Fill the traps and, if steady, solve in the undeformed body."""
        if self._traps:
            self.accepted = self.trial = replace(self.accepted, held=self._traps.initial())
        state, c = self.accepted, self.accepted.c
        if not self.transient:
            # From zero every node would start on the lower bound, and be freed layer by layer.
            low, high = parallel.extremes(self.comm, self._integrator.supply.at(time, None).levels)
            self.c.dat.data[:] = (low + high) / 2
            self.solve(time)
        else:
            if self._bounds:
                self._bounds.check("The initial concentration", time, slice(None), c)
            # Species has not moved yet, so the fluxes through prescribed boundaries are undefined.
            columns = dict.fromkeys(self._integrator.supply.flows(self._integrator.prepare(time), c, 0 * c), np.nan)
            columns |= {"violations_pct": 0.0, "floored_pct": 0.0, "bounds_rate": 0.0}
            content = parallel.dot(self.comm, self.body.volumes, state.stored)
            extremes = parallel.extremes(self.comm, c)
            self.trial = replace(state, principle=extremes, initial_content=content, columns=columns)
        self.accept()

    def jump(self, time: float) -> None:
        self.accepted = self.trial = replace(self.accepted, time=time, sudden=True)

    def solve(self, time: float, fraction: float = 1.0) -> None:
        before, changes = self.accepted, dict[str, Any](time=time, sudden=False)
        if not self.transient:
            last = self._integrator.steady(before, time)
            changes |= {"added": last.added, "moved": last.moved}
        elif time > before.time:
            self._step = step = self._integrator.step(before, time, self._rate, self._step)
            last = step.second
            for name, rate in (("added", "added"), ("moved", "moved"), ("supplied", "entering")):
                changes[name] = getattr(before, name) + step.amount(rate)
            if last.coefficients is not None:
                slopes = (last.coefficients - step.first.coefficients) / ((1 - step.reach) * step.length)
                changes |= {"coefficients": last.coefficients, "slopes": slopes, "length": step.length}
        else:
            return
        largest = max(abs(level) for level in (*last.levels, 0) if np.isfinite(level))
        slack = 1e-10 * (largest or parallel.magnitude(self.comm, last.c))
        outside = (last.c < last.bounds[0] - slack) | (last.c > last.bounds[1] + slack)
        columns = last.flows | {
            "violations_pct": parallel.percentage(self.comm, outside),
            "floored_pct": parallel.percentage(self.comm, self._flux.floored()),
            "bounds_rate": last.added,
        }
        self.trial = replace(before, c=last.c, held=last.held, principle=last.principle, columns=columns, **changes)
        self._show(self.trial)

    def diagnose(self, time: float, fraction: float) -> str | None:
        return _FORCED if self._integrator.forced else None

    def error(self, to_row: float, to_turn: float) -> float:
        return self._accuracy.error(self._step, to_row, to_turn) if self._step else 0.0

    def _show(self, state: State) -> None:
        self.c.dat.data[:] = state.c
        self.terms.trapped.dat.data[:] = state.trapped

    def accept(self) -> None:
        (low, high), seen = parallel.extremes(self.comm, self.trial.c), self.trial.seen
        self.accepted = self.trial = state = replace(self.trial, seen=(min(low, seen[0]), max(high, seen[1])))
        if self._step:
            self._rate, self._step = self._step.final_rate(lambda level: level.c), None
        self._show(state)
        if state.columns["floored_pct"]:
            self._warn_once(
                "floor",
                f"From t = {state.time:g}, compression drives the diffusivity down to its floor in part of the body. "
                "The column floored_pct gives the share.",
            )

    def rollback(self) -> None:
        self.trial, self._step = self.accepted, None
        self._integrator.forget()
        self._show(self.accepted)

    def field(self, name: str) -> np.ndarray:
        return self.trial.c if name == "c" else self.trial.stored if name == "c_total" else self.trial.trapped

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
        if self._traps:
            row["trapped_content"] = parallel.dot(comm, volumes, state.trapped)
        if self.transient:
            row |= {
                "stored": content - state.initial_content,
                "supplied": state.supplied,
                "added_by_bounds": state.added,
            }
        reference = max(state.moved, abs(state.initial_content))
        if not self.transient:  # a uniform field has no throughput but rounding error
            reference += 1e-6 * self._flux.matrix.norm(PETSc.NormType.INFINITY) * abs(row["c_max"])
        if abs(state.added) > _NOTABLE_SHARE * reference:
            self._warn_once(
                "balance",
                f"At t = {state.time:g} the bounds {'add' if state.added > 0 else 'remove'} "
                f"{100 * abs(state.added) / max(reference, abs(state.added)):.2g} % of the species that "
                f"{'has been in or through' if self.transient else 'passes through'} the body. "
                "Transport(conservative=True) keeps the bounds without that, unless a sink or a source pushes c "
                "against one.",
            )
        peaks = {name: float(np.fmax(abs(value), state.peaks.get(name, 0))) for name, value in state.columns.items()}
        self.accepted = self.trial = replace(state, peaks=peaks)
        return row | dict(sorted(state.columns.items()))

    def outputs(self) -> dict[str, fd.Function]:
        return {"concentration": self.c} | ({"trapped": self.terms.trapped} if self._traps else {})

    def quantities(self, sample: Sample) -> tuple[Arrays, Arrays]:
        return {"c": sample(self.c), "c_trapped": sample(self.terms.trapped)}, {}

    def state(self) -> dict[str, Any]:
        values = vars(self.accepted).items()
        return {key: (self.body.space, value) if isinstance(value, np.ndarray) else value for key, value in values}

    def restore(self, state: Mapping[str, Any]) -> None:
        # Format 1 lacks what error control has learnt, which then starts afresh.
        self.accepted = State(**{key: state[key] for key in vars(self.accepted) if key in state})
        self.rollback()

    def describe(self, fingerprint: Fingerprint) -> dict[str, Any]:
        terms, start, bounds = self.terms, fingerprint.start, self.terms.bounds
        trials = fingerprint.trials(self.arguments)
        if self._bounds:
            sides = self._bounds.at(start)
            bounds = [fingerprint.moments(np.where(np.isfinite(side), side, -1)) for side in sides]
        traps: list[Any] = [[type(trap).__name__, getattr(trap, "initial_occupancy", None)] for trap in terms.traps]
        for number, rate in product(range(len(trials)), (0, 1)) if self._traps else ():
            traps.append(fingerprint.sampled(trials[number], partial(self._traps.filled, rate)))  # type: ignore[union-attr]
            if number:  # the slope of a nearly full trap is mostly rounding error
                traps[-1][len(terms.traps) :] = [ANY] * len(terms.traps)
        return {
            "diffusivity": [fingerprint.sampled(trial, self._flux.evaluate) for trial in trials],
            "bounds": ["conservative", bounds] if terms.conservative else bounds,
            "time dependence": [terms.transient, terms.lumped, fingerprint.load(self._initial, start)],
            "drift": terms.drift and [float(value) for value in vars(terms.drift).values()],
            "traps": traps,
        }
