"""Takes the species from one level to the next: in one solve if it is steady, or in the two stages of a step."""

from collections import ChainMap
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from firedrake import PETSc

from dplast.errors import InputError, StepFailure
from dplast.fem import Body, Cost, Inputs, parallel
from dplast.fem.anderson import Anderson
from dplast.fem.laws import reading
from dplast.fem.recovery import AtSites
from dplast.fem.symbolic import RuntimeValue, reads
from dplast.transport.bounds import NOTHING, given_bounds, principle
from dplast.transport.equations import Equations
from dplast.transport.flux import FluxOperator
from dplast.transport.potential import Potential
from dplast.transport.reactions import Reactions
from dplast.transport.stages import GAMMA, Level, Stage, State, Step, overshoots
from dplast.transport.supply import Data, Supply
from dplast.transport.terms import Terms, placed
from dplast.transport.traps import Traps

_UNDEFORMED = {"strain": (3, 3), "plastic_strain": (3, 3), "kappa": ()}  # zero without mechanics


class _Start(NamedTuple):
    """What a stage starts from. Steady diffusion stores nothing, but for what an extrapolation has left over."""

    stored: Any
    held: np.ndarray
    extents: Any


class Integrator:
    def __init__(self, body: Body, inputs: Inputs, terms: Terms, cost: Cost) -> None:
        self._body, self._comm, self._inputs, self._terms, self._cost = body, body.comm, inputs, terms, cost
        undeformed = {name: RuntimeValue(np.zeros(shape)) for name, shape in _UNDEFORMED.items()}
        self.fields = at_sites = AtSites(body, fields := ChainMap(terms.extents, inputs, undeformed))
        self.potential = Potential(body, at_sites, terms, "hydrostatic_stress" in inputs.live)
        traps, reactions = (placed(terms.domain, given) for given in (terms.traps, terms.reactions))
        self.reactions = Reactions(body, at_sites, terms, reactions) if reactions else None
        with reading(fields):
            self.flux = FluxOperator(body, inputs, terms, self.potential)
            slopes = self.reactions.slopes if self.reactions else {}
            self.traps = Traps(body, at_sites, terms, traps, slopes) if traps else None
        self.supply = Supply(body, terms.domain, terms.conditions, self.potential, inputs.law("T"))
        self.bounds = given_bounds(terms.bounds, body.sites.space)
        for side in self.bounds.varying if self.bounds else ():
            side.at_temperature(inputs.law("T"))
        held = np.isin(np.arange(body.space.node_set.size), self.supply.prescribed.fixed)
        self.fixed = np.flatnonzero(body.sites.nodes.spread(1.0 * held))  # sites
        self.equations = Equations(terms, self.flux, self.traps, self.reactions, self.supply, cost)
        # These laws stand still within a solve, so one that reads an extent has it solved again.
        laws = [*self.potential.laws, *(self.traps.density_laws if self.traps else ())]
        self._repeats = any(reads(law, terms.extents.values()) for law in laws)
        self._solved: tuple[list[Any], Stage] | None = None  # the last steady solve, after its data
        self.forced = False  # whether the last attempt failed because bounds and balance exclude each other

    def forget(self) -> None:
        self._solved, self.forced = None, False

    def conditions(self, time: float) -> Data:
        self.fields.refresh()
        self.potential.update()
        return self.supply.at(time)

    def prepare(self, time: float) -> Data:
        """Evaluate the conditions and the laws."""
        with self._cost.timing("assembly_seconds"):
            data = self.conditions(time)
            self.flux.update()
            self.flux.check()
            if self.traps:
                self.traps.prepare()
                self.traps.check()
        return data

    def steady(self, before: State, time: float) -> Stage:
        """From the current concentration, unless nothing has changed. The extents stay as they are."""
        data = self.prepare(time)
        bounds = self.bounds.at(time) if self.bounds else ()
        given: Any = [self.potential.version, data.held, data.inflow, *data.exchange, *bounds]
        known = self._solved[0] if self._solved and not (self.traps or self.reactions) else None
        same = known is not None and all(map(np.array_equal, [self.flux.version, *given], known))
        if self._solved is None or parallel.anywhere(self._comm, not same):
            self._solved, start = None, _Start(0.0, before.held, before.extents)
            stage = self._stage(data, time, start, 0.0, self._terms.concentration.dat.data_ro, NOTHING)
            self._check_conserved(np.inf, stage)
            self._solved = [self.flux.version, *given], stage
        return self._solved[1]

    def step(self, before: State, time: float, rate: np.ndarray, earlier: Step | None) -> Step:
        """``rate`` is the last step's, and ``earlier`` the last pass at this one. Both serve as guesses."""
        length, transient = time - before.time, self._terms.transient
        # Once a pass has damped the step the later ones do too, or they might never agree.
        for damped in (True,) if earlier and earlier.damped else (False, True):
            reach, again = 1 - GAMMA if damped else GAMMA, earlier if earlier and earlier.damped == damped else None
            with self._inputs.part_way(reach):
                data = self.prepare(middle := before.time + reach * length)
                if damped:  # the weights of the two stages need the supply at this time to add up exactly
                    data.inflow = self.supply.inflow(before.time + GAMMA * length, [])
                guess = again.first.c if again else before.c + reach * length * rate
                start = _Start(transient * before.stored, before.held, before.extents)
                first = self._settled(data, middle, start, reach * length, guess, self._past(before))
                start = self._extrapolated(before, first, (1 - GAMMA) / reach)
            data = self.prepare(time)
            guess = again.second.c if again else first.c if damped else before.c + (first.c - before.c) / reach
            try:
                second = self._settled(data, time, self._within(start, first), GAMMA * length, guess, self._past(first))
            except StepFailure:
                if damped:
                    raise
                continue
            step = Step(length, before, first, second, damped)
            if damped or not overshoots(step, self._comm, self._body.site_volumes, self.fixed):
                break
        self._check_conserved(length, step.first, step.second)
        return step

    def _past(self, level: State | Stage) -> tuple[float, float]:
        """The range so far. What is stored counts anew, since the solubility may have changed."""
        if not self._terms.transient:
            return NOTHING
        if self.potential.ratio is None:
            return level.principle
        low, high = parallel.extremes(self._comm, level.c / self.potential.ratio)
        return min(low, level.principle[0]), max(high, level.principle[1])

    def _extrapolated(self, before: Level, first: Level, factor: float) -> _Start:
        """What this would put in a product beyond the end of its reaction stays in the lattice."""
        stored, extents = self._terms.transient * (before.stored + factor * (first.stored - before.stored)), None
        if self.reactions:
            extents = self.reactions.short_of_rest(wanted := before.extents + factor * (first.extents - before.extents))
            stored += self.reactions.bound(wanted - extents)
        return _Start(stored, before.held + factor * (first.held - before.held), extents)

    def _within(self, start: _Start, first: Level) -> _Start:
        """So does what it would put in traps beyond their capacity."""
        if not self.traps:
            return start
        return start._replace(
            held=np.clip(start.held, np.minimum(first.held, 0), np.maximum(first.held, self.traps.densities))
        )

    def _settled(self, data: Data, time: float, start: _Start, length: float, guess: np.ndarray, past: Any) -> Stage:
        """A stage whose solubility and trap densities are those of its own extents."""
        stage, mixer = self._stage(data, time, start, length, guess, past), Anderson(self._comm)
        if not (self._repeats and self.reactions):
            return stage
        given = list(stage.extents.T)
        for _ in range(30):
            self.reactions.show(np.column_stack(given))
            data = replace(self.prepare(time), inflow=data.inflow)
            stage = self._stage(data, time, start, length, stage.c, past)
            found = list(stage.extents.T)
            changes = [parallel.magnitude(self._comm, new - old) for new, old in zip(found, given, strict=True)]
            if all(
                change <= 1e-7 * parallel.magnitude(self._comm, new) for change, new in zip(changes, found, strict=True)
            ):
                return stage
            given = mixer.following(given, found)
        raise StepFailure("the extents did not settle with the solubility or the trap densities that read them")

    def _stage(self, data: Data, time: float, start: _Start, length: float, guess: np.ndarray, past: Any) -> Stage:
        """A backward-Euler solve over ``length``, or a steady one if that is zero."""
        comm, equations, reactions, potential = self._comm, self.equations, self.reactions, self.potential
        levels, inverse = parallel.extremes(comm, data.levels), 1 / length if length else 0.0
        ratio = 1.0 if potential.ratio is None else potential.ratio
        if self.traps:
            self.traps.begin(start.held, inverse * self._terms.transient)
        either = bool(self.traps or potential.stressed or potential.uneven)
        for adds in (either, True):  # a product may turn out to give species back
            bounds = natural = principle(comm, past, levels, data.inflow, adds, either or bool(reactions))
            limits = self._limits(time, data) if self.bounds else natural
            if reactions:
                reactions.begin(start.extents, length)
            equations.solve(data, limits, potential.unknown(guess), start.stored, inverse)
            if (
                not reactions
                or natural[1] == np.inf
                or not parallel.anywhere(comm, reactions.sink < -1e-9 * reactions.sink_size)
            ):
                break
        if self.bounds:
            bounds = [side / ratio for side in self.bounds.at(time)]  # type: ignore[assignment]
        self.flux.check()
        c, fixed = self._terms.concentration.dat.data_ro.copy(), self.supply.prescribed.fixed
        entering = self._body.sites.nodes.total(data.inflow - data.exchange.at(c))
        entering[fixed] += equations.imbalance[fixed]
        inflow, outflow = (parallel.total(comm, np.maximum(sign * entering, 0)) for sign in (1, -1))
        return Stage(
            c=c,
            held=self.traps.held.copy() if self.traps else start.held,
            extents=reactions and reactions.extents,
            flows=self.supply.flows(data, c, equations.imbalance),
            faint=equations.faint_flow(),
            entering=inflow - outflow,
            added=parallel.total(comm, equations.added),
            adjusted=parallel.total(comm, np.abs(equations.added)),
            moved=max(inflow, outflow),
            consumed=parallel.dot(comm, self._body.site_volumes, reactions.sink) if reactions else 0.0,
            rates=reactions and (reactions.rates, reactions.growth),
            jitter=self._jitter(reactions.sink, length) if reactions and length else 0.0,
            ratio=ratio,
            levels=levels,
            principle=natural,
            bounds=bounds,
            coefficients=self._coefficients() if length and self._inputs.functions else None,
        )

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
        u, ratio, nodes = np.zeros(self._body.space.node_set.size), self.potential.ratio, self._body.sites.nodes
        u[self.supply.prescribed.fixed] = data.held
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
        columns += [self.potential.psi] if self.potential.stressed else []
        if "T" in self._inputs.functions:  # a thermally activated rate changes by up to a tenth for each kelvin
            columns.append(self._body.sites.nodes.spread(self._inputs.functions["T"].dat.data_ro) / 10)
        if self.traps:
            columns += [*self.traps.densities.T]
        return np.column_stack(columns)

    def _check_conserved(self, length: float, *stages: Stage) -> None:
        if not self._terms.conservative:
            return
        last, comm = stages[-1], self._comm
        rounding = 1e-14 * self.flux.matrix.norm(PETSc.NormType.FROBENIUS) * parallel.magnitude(comm, last.c)
        allowed = 1e-9 * last.moved + 1e-11 * parallel.dot(comm, self._body.site_volumes, np.abs(last.stored)) / length
        self.forced = max(stage.adjusted for stage in stages) > allowed + rounding
        if self.forced:
            raise StepFailure("the bounds could be kept only by adding or removing species")
