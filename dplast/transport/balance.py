"""One species' state from step to step, and its balance."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from dplast.errors import InputError
from dplast.fem import Arrays, Attempt, Body, Fingerprint, Inputs, Layout, Part, Sample, parallel
from dplast.fem.arguments import species_fields
from dplast.loads.load import Load
from dplast.loads.nodal import NodalValue
from dplast.mesh.parts import ByRegion
from dplast.transport.accuracy import Accuracy, peaks_after
from dplast.transport.description import describe
from dplast.transport.species import Species
from dplast.transport.stages import Stage, State, Step
from dplast.transport.supply import Data

_NOTABLE_SHARE = 0.01
_STORED = [each.name for each in fields(State)]


class Balance(Part):
    """The columns and fields of a species that has a name begin with that."""

    accepted: State
    trial: State

    def __init__(self, body: Body, inputs: Inputs, species: Species) -> None:
        super().__init__(body, inputs)
        self.species, self.terms = species, (terms := species.terms)
        self.c, self._space, self._volumes = terms.concentration, body.sites.space, body.site_volumes
        self._prefix = prefix = f"{terms.name}_" if terms.name else ""
        self.name, self._label = prefix + terms.physics, terms.name or terms.unknown
        self.layout = Layout(
            counters=(f"{self.name}_iterations", f"{self.name}_linear_iterations"), summary=self._summary()
        )
        self.conditions = terms.conditions
        initial = ByRegion(terms.domain, terms.initial, "initial value")
        self._initial_of = body.sites.of_cells(initial.index)
        self._initial = [Load("initial", value).bound(species.scope, spatial=True) for value in initial.materials]
        self.starts_from_inputs = any(load.reads for load in self._initial)
        self._flux, self._traps, self._bounds = species.flux, species.traps, species.bounds
        self._reactions, self._potential, self._kinetics = species.reactions, species.potential, species.kinetics
        self.accuracy = Accuracy(body, species, inputs.alone)
        self.loads = [*species.supply.loads, *(self._bounds.varying if self._bounds else ())]
        self.loads += self._kinetics.loads if self._kinetics else []
        self.arguments = inputs.functions | {self._label: self.c} | species.solved
        self._check_inputs()

    def _summary(self) -> str:
        return f"{self._label} in [{{{self._prefix}c_min:.3g}}, {{{self._prefix}c_max:.3g}}]"

    def _check_inputs(self) -> None:
        inputs, drifts = self.inputs, self.terms.drifts
        if (drifts and not self._potential.stressed) or any(each.at_points for each in inputs.unseen):
            parallel.warn(
                self.comm,
                "Transport sees an undeformed body here: it has no drift, and its laws get zero strain and "
                "kappa. Those need mechanics and coupling=TwoWay().",
            )
        prescribed = inputs.law("T") and inputs.law("T").given
        if "T" in inputs and any(drift.temperature not in (None, prescribed) for drift, _ in drifts):
            raise InputError("StressDrift has a temperature, and so has the Simulation. Leave the drift's out.")

    def reset(self, time: float, reading: bool = False) -> None:
        """An initial value that reads a solved temperature is zero until the inputs are there for ``reading``."""
        c = np.zeros(len(self._volumes))
        for number, load in enumerate(self._initial):
            if reading or not load.reads:
                c = np.where(self._initial_of == number, NodalValue(load, self._space).at(time), c)
        held = np.zeros((len(c), self._traps.count if self._traps else 0))
        extents = self._reactions.initial if self._reactions else None
        self.accepted = State(c, held, time, extents=extents)
        self.rate = np.zeros_like(c)  # of c, at the end of the last step
        self.rollback()

    def guess(self, time: float) -> None:
        """For a steady start. From zero every node would start on the lower bound, and be freed layer by layer."""
        data = self.species.conditions(time)
        low, high = parallel.extremes(self.comm, data.levels)
        level = (low + high) / 2 if low <= high else 0.0
        if low > high and self._kinetics:
            level = self._kinetics.balanced_level(parallel.total(self.comm, data.inflow))
        self.c.dat.data[:] = self._potential.concentration(np.full(self.body.space.node_set.size, level))

    def take_start(self, data: Data) -> None:
        """That of a transient run, once its traps have been filled."""
        species, state = self.species, self.accepted
        if self._traps:
            state = replace(state, held=self._traps.held)
        if self._bounds:
            self._bounds.check("The initial concentration", state.time, slice(None), state.c)
        # Species has not moved yet, so the fluxes through prescribed boundaries are undefined.
        if self._kinetics:
            self._kinetics.update(state.c)
        flows = species.supply.flows(species.with_kinetics(data), state.c, self.body.volumes)
        columns = dict.fromkeys(flows, np.nan) | {"violations_pct": 0.0, "floored_pct": 0.0, "bounds_rate": 0.0}
        if self._reactions:
            columns["consumption_rate"] = np.nan
        if self.terms.decay:
            columns["decay_rate"] = self.terms.decay * self._content(state)
        ratio = 1.0 if self._potential.ratio is None else self._potential.ratio
        extremes = parallel.extremes(self.comm, state.c / ratio)
        self.trial = replace(state, principle=extremes, initial_content=self._content(state), columns=columns)

    def _content(self, state: State) -> float:
        stored = state.stored + self._reactions.bound(state.extents) if self._reactions else state.stored
        return parallel.dot(self.comm, self._volumes, stored)

    def jump(self, time: float) -> None:
        self.accepted = self.trial = replace(self.accepted, time=time, sudden=True)

    def take_steady(self, stage: Stage, time: float, sudden: bool) -> None:
        self._take(replace(self.accepted, time=time, sudden=sudden), stage)

    def take_step(self, step: Step, time: float) -> None:
        before = self.accepted
        state = replace(
            before,
            time=time,
            sudden=False,
            added=before.added + step.amount("added"),
            moved=before.moved + step.amount("moved"),
            supplied=before.supplied + step.amount("entering"),
            decayed=before.decayed + step.amount("decayed"),
        )
        if step.second.coefficients is not None:
            slopes = (step.second.coefficients - step.first.coefficients) / ((1 - step.reach) * step.length)
            state = replace(state, coefficients=step.second.coefficients, slopes=slopes, length=step.length)
        self._take(state, step.second)

    def _take(self, state: State, last: Stage) -> None:
        """``state`` has the totals up to the stage."""
        if not self.terms.transient:  # these are then rates, and not amounts
            state = replace(state, added=last.added, moved=last.moved)
        self.trial = replace(
            state, c=last.c, held=last.held, extents=last.extents, principle=last.principle, columns=self._columns(last)
        )
        self.show(self.trial)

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
        if self.terms.decay:
            columns["decay_rate"] = last.decayed
        return columns

    def show(self, state: State) -> None:
        for function in self.species.concentrations:
            function.dat.data[:] = state.c
        self.terms.trapped.dat.data[:] = state.trapped
        if self._reactions:
            self._reactions.show(state.extents)

    def learn_from(self, step: Step, attempt: Attempt) -> None:
        """Before it is accepted."""
        self.trial = replace(self.trial, peaks=peaks_after(self.body, step, attempt))
        self.rate = step.final_rate(lambda level: level.c)
        if self._reactions and self.accuracy.is_unresolved(step, attempt):
            self._warned.once(
                "unresolved",
                f"At t = {attempt.start:g} a reaction is faster than the shortest step, of {attempt.shortest:.2g}. "
                "If reactions compete there, their products may be wrong. Request a time soon after that one.",
            )

    def accept(self) -> None:
        state = self.trial
        low, high = parallel.extremes(self.comm, state.c)
        state = replace(state, seen=(min(low, state.seen[0]), max(high, state.seen[1])))
        self.accepted = self.trial = state
        self.show(state)
        if state.columns["floored_pct"]:
            self._warned.once(
                "floor",
                f"From t = {state.time:g}, compression drives the diffusivity down to its floor in part of the body. "
                "The column floored_pct gives the share.",
            )

    def rollback(self) -> None:
        self.trial = self.accepted
        self.show(self.accepted)

    def field(self, name: str) -> np.ndarray:
        if name in self.terms.extents:
            return self.trial.extents[:, list(self.terms.extents).index(name)]
        mobile, trapped, _ = species_fields("c" if name in species_fields("c") else self._label)
        return {mobile: self.trial.c, trapped: self.trial.trapped}.get(name, self.trial.stored)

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
            row |= {"decayed": state.decayed} if self.terms.decay else {}
        self._check_balance(row["c_max"])
        return self._prefixed(row | dict(sorted(state.columns.items())))

    def _check_balance(self, largest: float) -> None:
        state = self.accepted
        reference = max(state.moved, abs(state.initial_content))
        if not self.terms.transient:  # a uniform field has no throughput but rounding error
            reference += 1e-6 * self._flux.matrix.norm(PETSc.NormType.INFINITY) * abs(largest)
        if abs(state.added) > _NOTABLE_SHARE * reference:
            self._warned.once(
                "balance",
                f"At t = {state.time:g} the bounds {'add' if state.added > 0 else 'remove'} "
                f"{100 * abs(state.added) / max(reference, abs(state.added)):.2g} % of "
                f"{self.terms.name or 'the species'} that "
                f"{'has been in or through' if self.terms.transient else 'passes through'} the body. "
                "Transport(conservative=True) keeps the bounds without that, unless a sink or a source pushes c "
                "against one.",
            )

    def outputs(self) -> dict[str, fd.Function]:
        own = {"concentration": self.c} | ({"trapped": self.terms.trapped} if self._traps else {})
        return self._prefixed(own | self.terms.extents)

    def quantities(self, sample: Sample) -> tuple[Arrays, Arrays]:
        extents = {name: sample(function) for name, function in self.terms.extents.items()}
        return self._prefixed({"c": sample(self.c), "c_trapped": sample(self.terms.trapped)} | extents), {}

    def state(self) -> dict[str, Any]:
        values = [(key, getattr(self.accepted, key)) for key in _STORED]
        return {key: (self._space, value) if isinstance(value, np.ndarray) else value for key, value in values}

    def restore(self, state: Mapping[str, Any]) -> None:
        # Format 1 lacks what error control has learnt, which then starts afresh.
        self.accepted = State(**{key: state[key] for key in _STORED if key in state})
        self.rollback()

    def describe(self, fingerprint: Fingerprint) -> dict[str, Any]:
        found = describe(self.species, fingerprint, fingerprint.trials(self.arguments), self._initial)
        found["regions"], sites = None, self.body.sites
        if sites.zones is not None:
            labels = np.column_stack([sites.of_cells(sites.zones), self._initial_of])
            found["regions"] = fingerprint.moments(1.0 * labels, self._space)
        return found

    def _prefixed(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {self._prefix + name: value for name, value in values.items()}
