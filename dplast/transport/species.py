"""One species' part in a stage: its laws and conditions, what it starts from, and what it has reached."""

from collections import ChainMap
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import PETSc

from dplast.errors import InputError, StepFailure
from dplast.fem import Body, DrivenLaw, Inputs, parallel
from dplast.fem.arguments import species_fields
from dplast.fem.laws import reading
from dplast.fem.recovery import AtSites
from dplast.fem.symbolic import RuntimeValue, reads
from dplast.loads.load import Scope
from dplast.materials.species import KineticTrap
from dplast.transport.bounds import NOTHING, given_bounds, principle
from dplast.transport.capacity import Capacity
from dplast.transport.equations import Equations
from dplast.transport.flux import FluxOperator
from dplast.transport.kinetics import Kinetics, Unknown
from dplast.transport.potential import Potential
from dplast.transport.reactions import Reactions
from dplast.transport.stages import Level, Stage, State
from dplast.transport.supply import Data, Outflow, Supply, solved_fields
from dplast.transport.terms import Terms, placed
from dplast.transport.traps import Traps

PSI = 1  # its column among a stage's coefficients
_STRESS_ERROR = 1e-6  # ten times the tolerance of equilibrium, and that of the passes between the solvers
_UNDEFORMED = {"strain": (3, 3), "plastic_strain": (3, 3), "kappa": ()}  # zero without mechanics


class Start(NamedTuple):
    """What a stage starts from. Steady diffusion stores nothing, but for what an extrapolation has left over."""

    stored: Any
    held: np.ndarray
    extents: Any


class Task(NamedTuple):
    """What a species brings to a stage. ``past`` is its range so far."""

    data: Data
    start: Start
    guess: np.ndarray
    past: tuple[float, float]


class Species:
    """``mixture`` has the terms of all that are solved for together. ``connect`` completes each, once all exist."""

    def __init__(self, body: Body, inputs: Inputs, terms: Terms, mixture: Sequence[Terms]) -> None:
        self._body, self._comm, self._inputs, self.terms = body, body.comm, inputs, terms
        undeformed = {name: RuntimeValue(np.zeros(shape)) for name, shape in _UNDEFORMED.items()}
        self.solved = {name: extent for each in mixture for name, extent in each.extents.items()}
        self.solved |= {each.name: each.concentration for each in mixture if each.name}
        others = [function for name, function in self.solved.items() if name not in (terms.name, *terms.extents)]
        fields = ChainMap(self.solved, inputs, undeformed)
        self.fields = AtSites(body, fields)
        self.potential = Potential(body, self.fields, terms, inputs)
        self._stress_error = inputs.get("stress error") if self.potential.stressed else None
        traps, reactions = placed(terms.domain, terms.traps), placed(terms.domain, terms.reactions)
        self._remembers = bool(reactions) or any(isinstance(trap, KineticTrap) for trap, _ in traps)
        self.reactions = Reactions(body, self.fields, terms, reactions) if reactions else None
        with reading(fields):
            self.flux = FluxOperator(body, inputs, terms, self.potential, others)
            slopes = self.reactions.slopes if self.reactions else {}
            self.traps = Traps(body, self.fields, terms, traps, slopes, others) if traps else None
        self.capacity = None if terms.capacity is None else Capacity(body, self.fields, terms)
        self.scope = scope = Scope.of(body.mesh, inputs, self.solved)
        given = [each for each in terms.conditions if not solved_fields(terms, each, scope.names)]
        self.supply = Supply(body, terms.domain, given, self.potential, scope)
        self.bounds = given_bounds(terms.bounds, body.sites.space)
        for side in self.bounds.varying if self.bounds else ():
            side.bind(scope)
        is_fixed = np.isin(np.arange(body.space.node_set.size), self.supply.prescribed.fixed)
        self.fixed = np.flatnonzero(body.sites.nodes.spread(1.0 * is_fixed))  # sites
        # These laws stand still within a solve, so one that reads a solved field has it solved again.
        # A drift follows its own species, but the psi that surfaces and interfaces see does not.
        potential = self.potential
        volumes = [each.law for each in potential.volumes if each.law is not None]
        for_own = [*potential.laws, *volumes, *(self.traps.density_laws if self.traps else ())]
        self.lagged = [
            function
            for function in (terms.concentration, *self.solved.values())
            for law in (for_own if function is terms.concentration else [*for_own, *potential.drift_laws])
            if reads(law, [function])
        ]
        self.forced = False  # whether the last attempt failed because bounds and balance exclude each other

    def connect(self, others: Sequence["Species"]) -> None:
        terms = self.terms
        wanted = [solved_fields(terms, each, self.scope.names) for each in terms.conditions]
        conditions = [each for each, names in zip(terms.conditions, wanted, strict=True) if names]
        asked = {name for names in wanted for name in names}
        self.partners = [each for each in others if not asked.isdisjoint(each.terms.offered_names)]
        self.kinetics = None
        if conditions:
            scope, unknowns = self.scope.with_fields(self.fields.among({*self._inputs, *self.solved})), []
            for species in (self, *self.partners):
                fields, unknown = species.symbols(terms.names if species is self else species.terms.names[-1:])
                scope = scope.with_fields(fields)
                unknowns.append(unknown)
            self.kinetics = Kinetics(self._body, terms.domain, conditions, scope, unknowns)
        self.equations = Equations(
            terms, self.flux, self.traps, self.reactions, self.kinetics, self.supply, self.capacity
        )

    def symbols(self, names: Sequence[str]) -> tuple[dict[str, Any], Unknown]:
        """For rate laws that know it by these names: its trapped and total concentrations, and their slopes."""
        c, fields = self.terms.concentration, dict[str, Any]()
        trapped, capacity = self.traps.symbols() if self.traps else (RuntimeValue(0.0), 0)
        slopes = dict(self.reactions.slopes) if self.reactions else {}
        for _, in_traps, total in map(species_fields, set(names) - {"T"}):
            fields |= {in_traps: trapped, total: c + trapped}
            slopes |= {in_traps: capacity, total: 1 + capacity}
        return fields, Unknown(names, c, slopes)

    def laws(self) -> list[DrivenLaw]:
        """At the time of the last solve."""
        owners = self.flux, self.traps, self.reactions, self.kinetics
        return self._of_potential + [law for owner in owners if owner for law in owner.laws]

    @cached_property
    def _of_potential(self) -> list[DrivenLaw]:
        space = self._body.sites.space
        laws = [DrivenLaw("the solubility", law, space) for law in self.potential.laws]
        return laws + [DrivenLaw("the drift", law, space) for law in self.potential.drift_laws]

    @property
    def concentrations(self) -> list[fd.Function]:
        """The Functions from which its laws read it."""
        return [self.terms.concentration, *([self.kinetics.point] if self.kinetics else [])]

    def conditions(self, time: float) -> Data:
        self.fields.refresh()
        self.potential.update()
        if self.kinetics:
            self.kinetics.prepare(time)
        return self.supply.at(time)

    def with_kinetics(self, data: Data) -> Data:
        """With the outflows of the laws, as they were last evaluated."""
        if not self.kinetics:
            return data
        outflows = [(part, Outflow(constant=values)) for part, values in self.kinetics.outflows()]
        return replace(data, inflow=data.inflow - self.kinetics.outflow, outflows=[*data.outflows, *outflows])

    def prepare(self, time: float) -> Data:
        """Evaluate the conditions and the laws."""
        data = self.conditions(time)
        self.flux.update()
        self.flux.check()
        if self.traps:
            self.traps.prepare()
            self.traps.check()
        return data

    def steady_data(self, data: Data, time: float) -> list[Any]:
        """All that a steady solve depends on, if no law is solved for with it."""
        bounds = self.bounds.at(time) if self.bounds else ()
        return [self.flux.version, self.potential.version, data.prescribed, data.inflow, *data.exchange, *bounds]

    def past(self, level: State | Stage) -> tuple[float, float]:
        """The range so far. What is stored counts anew, since the solubility may have changed."""
        if not self.terms.transient:
            return NOTHING
        if self.potential.ratio is None:
            return level.principle
        low, high = parallel.extremes(self._comm, level.c / self.potential.ratio)
        return min(low, level.principle[0]), max(high, level.principle[1])

    def first_start(self, before: Level) -> Start:
        if self.capacity:
            self.capacity.begin(before.c)
            return Start(self.capacity.enthalpy(before.c), before.held, None)
        return Start(self.terms.transient * before.stored, before.held, before.extents)

    def extrapolated(self, before: Level, first: Level, factor: float) -> Start:
        """What this would put in a product beyond the end of its reaction stays in the lattice."""
        stored = self.terms.transient * (before.stored + factor * (first.stored - before.stored))
        extents = None
        if self.reactions:
            wanted = before.extents + factor * (first.extents - before.extents)
            extents = self.reactions.short_of_rest(wanted)
            stored += self.reactions.bound(wanted - extents)
        return Start(stored, before.held + factor * (first.held - before.held), extents)

    def second_start(self, extrapolated: Start, before: Level, first: Level, factor: float) -> Start:
        """Under the fields at the step's end. What would exceed a trap's capacity stays in the lattice too."""
        if self.capacity:
            old = self.first_start(before).stored
            return extrapolated._replace(stored=old + factor * (self.capacity.enthalpy(first.c) - old))
        if not self.traps:
            return extrapolated
        least, most = np.minimum(first.held, 0), np.maximum(first.held, self.traps.densities)
        return extrapolated._replace(held=np.clip(extrapolated.held, least, most))

    def begin(self, task: Task, time: float, length: float, gives_back: bool = False) -> None:
        """A backward-Euler solve over ``length``, or a steady one if that is zero."""
        (data, start, guess, past), potential = task, self.potential
        inverse = 1 / length if length else 0.0
        if self.traps:
            self.traps.begin(start.held, inverse * self.terms.transient)
        redistributes = bool(self.traps or potential.stressed or potential.uneven or potential.thermal)
        takes = redistributes or bool(self.reactions or self.terms.decay)
        self._levels = parallel.extremes(self._comm, data.levels)
        natural = principle(self._comm, past, self._levels, data.inflow, redistributes or gives_back, takes)
        self._natural = self._widened(natural)
        limits = self._limits(time, data) if self.bounds else self._natural
        if self.reactions:
            self.reactions.begin(start.extents, length)
        self.equations.begin(data, limits, potential.unknown(guess), start.stored, inverse)

    def gives_back(self) -> bool:
        """Whether a product has turned out to give species back, which its upper bound did not allow for."""
        if not self.reactions or self._natural[1] == np.inf:
            return False
        return parallel.anywhere(self._comm, self.reactions.sink < -1e-9 * self.reactions.sink_size)

    def finish(self, task: Task, time: float, length: float) -> Stage:
        comm, equations, reactions = self._comm, self.equations, self.reactions
        data, start, natural, levels = task.data, task.start, self._natural, self._levels
        self.flux.check()
        data = self.with_kinetics(data)
        ratio = 1.0 if self.potential.ratio is None else self.potential.ratio
        bounds = [side / ratio for side in self.bounds.at(time)] if self.bounds else natural
        c, fixed = self.terms.concentration.dat.data_ro.copy(), self.supply.prescribed.fixed
        entering = self._body.sites.nodes.total(data.inflow - data.exchange.at(c))
        entering[fixed] += equations.imbalance[fixed]
        inflow = parallel.total(comm, np.maximum(entering, 0))
        outflow = parallel.total(comm, np.maximum(-entering, 0))
        return Stage(
            c=c,
            held=self.traps.held if self.traps else start.held,
            extents=reactions and reactions.extents,
            flows=self.supply.flows(data, c, equations.imbalance),
            gross=self.supply.flows(data, c, equations.imbalance, np.abs),
            faint=equations.faint_flow(),
            entering=inflow - outflow,
            added=parallel.total(comm, equations.added),
            adjusted=parallel.total(comm, np.abs(equations.added)),
            moved=max(inflow, outflow),
            consumed=parallel.dot(comm, self._body.site_volumes, reactions.sink) if reactions else 0.0,
            decayed=parallel.total(comm, equations.decaying) if self.terms.decay else 0.0,
            rates=reactions and (reactions.rates, reactions.growth),
            instability=self._instability() if length else 0.0,
            jitter=max(self._jitter(reactions.sink, length) if reactions and length else 0.0, self._rounding()),
            ratio=ratio,
            levels=levels,
            principle=natural,
            bounds=bounds,
            coefficients=self._coefficients() if length and self._inputs.functions else None,
        )

    def _widened(self, natural: tuple[float, float]) -> tuple[float, float]:
        """The maximum principle's range, out to where the laws no longer push c."""
        if not self.kinetics:
            return natural
        (low, high), ratio = natural, 1.0 if self.potential.ratio is None else self.potential.ratio
        least = 0.0 if low >= 0 else -np.inf
        if low != least:
            low = max(self.kinetics.bound(low, ratio, -1), least)
        return low, self.kinetics.bound(high, ratio, 1)

    def stress_error(self) -> np.ndarray:
        """At the sites: the share of the stress that the solid's own iterations may have left unconverged."""
        if self._stress_error is None:
            return np.full(self._body.sites.size, _STRESS_ERROR)
        return _STRESS_ERROR + self._body.sites.nodes.spread(self._stress_error.dat.data_ro)

    def relaxation_rate(self, shape: np.ndarray) -> float:
        """At which a disturbance of this shape would diffuse away. Zero if traps or products would remember it."""
        if self._remembers:
            return 0.0
        capacity = self._body.site_volumes * (1 + self.traps.capacity if self.traps else 1)
        stored = parallel.dot(self._comm, shape, capacity * shape)
        return parallel.dot(self._comm, shape, self.flux.diffused(shape)) / stored if stored else 0.0

    def _instability(self) -> float:
        rates = [self.reactions.growth.max(axis=1)] if self.reactions else []
        if self.terms.transient and (self.kinetics or self.reactions):
            slopes = self.kinetics.slope / self._body.site_volumes if self.kinetics else 0
            capacity = self.capacity.slope if self.capacity else 1 + self.traps.capacity if self.traps else 1
            rates.append(-(slopes + (self.reactions.sink_slope if self.reactions else 0)) / capacity)
        return max(parallel.largest(self._comm, np.concatenate(rates)), 0) if rates else 0.0

    def _rounding(self) -> float:
        """Of ``c``, where it is what a sum leaves of far larger amounts in traps."""
        if not (self.traps and self.terms.transient):
            return 0.0
        return 10 * np.finfo(float).eps * parallel.magnitude(self._comm, self.traps.total / (1 + self.traps.capacity))

    def _jitter(self, sink: np.ndarray, length: float) -> float:
        """The dip that a sink makes in ``c`` where it is sharper than the mesh, once diffusion has caught up."""
        nodes, volumes = self._body.sites.nodes, self._body.volumes
        diagonal = np.abs(nodes.total(self.flux.diagonal()))
        sink = nodes.total(self._body.site_volumes * sink) / volumes
        dips = nodes.total(self.flux.diffused(nodes.spread(sink))) / diagonal * volumes / diagonal
        return parallel.magnitude(self._comm, dips * np.minimum(diagonal * length / volumes, 1) ** 2)

    def _limits(self, time: float, data: Data) -> Any:
        """The user's bounds, as those of the unknown."""
        assert self.bounds
        ratio, nodes = self.potential.ratio, self._body.sites.nodes
        u = np.zeros(self._body.space.node_set.size)
        u[self.supply.prescribed.fixed] = data.prescribed
        self.bounds.check("A prescribed concentration", time, self.fixed, self.potential.concentration(u)[self.fixed])
        low, high = self.bounds.at(time)
        if ratio is not None:
            low, high = nodes.largest(low / ratio), -nodes.largest(-high / ratio)
            if parallel.anywhere(self._comm, low > high):
                raise InputError(
                    f"At t = {time:g}, c jumps at an interface by more than the bounds leave room for. Lower the "
                    "lower bound to 0, or widen them."
                )
        return low, high

    def _coefficients(self) -> np.ndarray:
        # The diffusivity counts for less: c does not follow it at once, as it does the others.
        columns = [0.3 * np.log(self.flux.diagonal()) * (not self.flux.opens)]  # a crack opens at once
        if self.potential.stressed:
            columns.append(self.potential.psi)
        if "T" in self._inputs.functions:  # a thermally activated rate changes by up to a tenth for each kelvin
            columns.append(self._body.sites.nodes.spread(self._inputs.functions["T"].dat.data_ro) / 10)
        if self.traps:
            columns += [*self.traps.densities.T]
        return np.column_stack(columns)

    def check_conserved(self, length: float, *stages: Stage) -> None:
        if not self.terms.conservative:
            return
        last, comm = stages[-1], self._comm
        rounding = 1e-14 * self.flux.matrix.norm(PETSc.NormType.FROBENIUS) * parallel.magnitude(comm, last.c)
        allowed = 1e-9 * last.moved + 1e-11 * parallel.dot(comm, self._body.site_volumes, np.abs(last.stored)) / length
        self.forced = max(stage.adjusted for stage in stages) > allowed + rounding
        if self.forced:
            raise StepFailure("the bounds could be kept only by adding or removing species")
