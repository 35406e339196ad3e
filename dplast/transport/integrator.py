"""Takes the species from one level to the next: in one solve if it is steady, or in the two stages of a step."""

from collections import ChainMap
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from firedrake import PETSc

from dplast.errors import InputError, StepFailure
from dplast.fem import Body, Cost, Inputs, parallel
from dplast.fem.fixed_point import Anderson, Fields, Pass, fixed_point, relative_change
from dplast.fem.laws import reading
from dplast.fem.recovery import AtSites
from dplast.fem.symbolic import RuntimeValue, reads
from dplast.loads.load import Scope
from dplast.materials.species import KineticTrap
from dplast.transport.bounds import NOTHING, given_bounds, principle
from dplast.transport.equations import Equations
from dplast.transport.flux import FluxOperator
from dplast.transport.kinetics import Kinetics
from dplast.transport.potential import Potential
from dplast.transport.reactions import Reactions
from dplast.transport.stages import GAMMA, Level, Stage, State, Step, overshoots
from dplast.transport.supply import Data, Outflow, Supply, solved_fields
from dplast.transport.terms import Terms, placed
from dplast.transport.traps import Traps

PSI = 1  # its column among a stage's coefficients
_STRESS_ERROR = 1e-6  # ten times the tolerance of equilibrium, and that of the passes between the solvers
_UNDEFORMED = {"strain": (3, 3), "plastic_strain": (3, 3), "kappa": ()}  # zero without mechanics


class _Start(NamedTuple):
    """What a stage starts from. Steady diffusion stores nothing, but for what an extrapolation has left over."""

    stored: Any
    held: np.ndarray
    extents: Any


class Integrator:
    def __init__(self, body: Body, inputs: Inputs, terms: Terms, cost: Cost) -> None:
        self._body, self._comm = body, body.comm
        self._inputs, self._terms, self._cost = inputs, terms, cost
        undeformed = {name: RuntimeValue(np.zeros(shape)) for name, shape in _UNDEFORMED.items()}
        fields = ChainMap(terms.extents, inputs, undeformed)
        self.fields = AtSites(body, fields)
        self.potential = Potential(body, self.fields, terms, inputs)
        self._stress_error = inputs.get("stress error") if self.potential.stressed else None
        traps, reactions = placed(terms.domain, terms.traps), placed(terms.domain, terms.reactions)
        self._remembers = bool(reactions) or any(isinstance(trap, KineticTrap) for trap, _ in traps)
        self.reactions = Reactions(body, self.fields, terms, reactions) if reactions else None
        with reading(fields):
            self.flux = FluxOperator(body, inputs, terms, self.potential)
            slopes = self.reactions.slopes if self.reactions else {}
            self.traps = Traps(body, self.fields, terms, traps, slopes) if traps else None
        self.scope = scope = Scope(body.mesh, inputs.law("T"), [*inputs, *terms.extents])
        reading_fields = [each for each in terms.conditions if solved_fields(each, scope.names)]
        given = [each for each in terms.conditions if not solved_fields(each, scope.names)]
        self.supply = Supply(body, terms.domain, given, self.potential, scope)
        self.kinetics = self._kinetics(reading_fields) if reading_fields else None
        self.bounds = given_bounds(terms.bounds, body.sites.space)
        for side in self.bounds.varying if self.bounds else ():
            side.bind(scope)
        is_fixed = np.isin(np.arange(body.space.node_set.size), self.supply.prescribed.fixed)
        self.fixed = np.flatnonzero(body.sites.nodes.spread(1.0 * is_fixed))  # sites
        self.equations = Equations(terms, self.flux, self.traps, self.reactions, self.kinetics, self.supply, cost)
        # These laws stand still within a solve, so one that reads an extent has it solved again.
        laws = [*self.potential.laws, *(self.traps.density_laws if self.traps else ())]
        self._repeats = any(reads(law, terms.extents.values()) for law in laws)
        self._solved: tuple[list[Any], Stage] | None = None  # the last steady solve, after its data
        self.forced = False  # whether the last attempt failed because bounds and balance exclude each other

    def _kinetics(self, conditions: list[Any]) -> Kinetics:
        c, names = self._terms.concentration, {*self._inputs, *self._terms.extents}
        trapped, capacity = self.traps.symbols() if self.traps else (RuntimeValue(0.0), 0)
        own = {"c_trapped": trapped, "c_total": c + trapped}
        slopes = {"c_trapped": capacity, "c_total": 1 + capacity, **(self.reactions.slopes if self.reactions else {})}
        scope = self.scope.with_fields(self.fields.among(names)).with_fields(own)
        return Kinetics(self._body, self._terms.domain, conditions, scope, c, slopes)

    def forget(self) -> None:
        self._solved = None
        self.forced = False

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
        given: Any = [self.potential.version, data.prescribed, data.inflow, *data.exchange, *bounds]
        reusable = self._solved is not None and not (self.traps or self.reactions or self.kinetics)
        same = reusable and all(map(np.array_equal, [self.flux.version, *given], self._solved[0]))  # type: ignore[index]
        if self._solved is None or parallel.anywhere(self._comm, not same):
            self._solved = None  # in case the solve fails
            start = _Start(0.0, before.held, before.extents)
            stage = self._stage(data, time, start, 0.0, self._terms.concentration.dat.data_ro, NOTHING)
            self._check_conserved(np.inf, stage)
            self._solved = [self.flux.version, *given], stage
        return self._solved[1]

    def step(self, before: State, time: float, rate: np.ndarray, earlier: Step | None) -> Step:
        """``rate`` is the last step's, and ``earlier`` the last pass at this one. Both serve as guesses."""
        # Once a pass has damped the step the later ones do too, or they might never agree.
        if earlier and earlier.damped:
            step = self._two_stages(before, time, rate, earlier, damped=True)
        else:
            step = self._two_stages(before, time, rate, earlier, damped=False)
            if step is None or overshoots(step, self._comm, self._body.site_volumes, self.fixed):
                step = self._two_stages(before, time, rate, None, damped=True)
        assert step is not None
        self._check_conserved(step.length, step.first, step.second)
        return step

    def _two_stages(
        self, before: State, time: float, rate: np.ndarray, earlier: Step | None, damped: bool
    ) -> Step | None:
        """None if the second stage fails, and damping may cure that."""
        length = time - before.time
        reach = 1 - GAMMA if damped else GAMMA
        middle = before.time + reach * length
        # The slope of the stress is that of this step, in which the solid may have begun to flow, or ceased to.
        with self._inputs.part_way(reach, but=["stress slope"]):
            data = self.prepare(middle)
            if damped:  # the weights of the two stages need the supply at this time to add up exactly
                data.inflow = self.supply.inflow(before.time + GAMMA * length, [])
            guess = earlier.first.c if earlier else _guess(before.c, reach * length * rate)
            start = _Start(self._terms.transient * before.stored, before.held, before.extents)
            first = self._settled(data, middle, start, reach * length, guess, self._past(before))
            start = self._extrapolated(before, first, (1 - GAMMA) / reach)
        data = self.prepare(time)
        if earlier:
            guess = earlier.second.c
        elif damped:
            guess = first.c
        else:
            guess = _guess(first.c, (first.c - before.c) * (1 / reach - 1))
        try:
            second = self._settled(data, time, self._within(start, first), GAMMA * length, guess, self._past(first))
        except StepFailure:
            if damped:
                raise
            return None
        return Step(length, before, first, second, damped)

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
        stored = self._terms.transient * (before.stored + factor * (first.stored - before.stored))
        extents = None
        if self.reactions:
            wanted = before.extents + factor * (first.extents - before.extents)
            extents = self.reactions.short_of_rest(wanted)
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
        stage, reactions = self._stage(data, time, start, length, guess, past), self.reactions
        if not (self._repeats and reactions):
            return stage

        def make_pass(given: Fields) -> Pass:
            nonlocal stage
            reactions.show(np.column_stack(given))
            stage = self._stage(replace(self.prepare(time), inflow=data.inflow), time, start, length, stage.c, past)
            found = list(stage.extents.T)
            return Pass(found, max(map(partial(relative_change, self._comm), given, found)) <= 1e-7)

        if not fixed_point(make_pass, list(stage.extents.T), partial(Anderson, self._comm), most=30):
            raise StepFailure("the extents did not settle with the solubility or the trap densities that read them")
        return stage

    def _stage(self, data: Data, time: float, start: _Start, length: float, guess: np.ndarray, past: Any) -> Stage:
        """A backward-Euler solve over ``length``, or a steady one if that is zero."""
        comm, equations, reactions = self._comm, self.equations, self.reactions
        levels = parallel.extremes(comm, data.levels)
        natural = self._solve(data, time, start, length, guess, partial(principle, comm, past, levels, data.inflow))
        self.flux.check()
        data = self.with_kinetics(data)
        ratio = 1.0 if self.potential.ratio is None else self.potential.ratio
        bounds = [side / ratio for side in self.bounds.at(time)] if self.bounds else natural
        c, fixed = self._terms.concentration.dat.data_ro.copy(), self.supply.prescribed.fixed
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
            rates=reactions and (reactions.rates, reactions.growth),
            jitter=self._jitter(reactions.sink, length) if reactions and length else 0.0,
            ratio=ratio,
            levels=levels,
            principle=natural,
            bounds=bounds,
            coefficients=self._coefficients() if length and self._inputs.functions else None,
        )

    def _solve(
        self, data: Data, time: float, start: _Start, length: float, guess: np.ndarray, natural_range: Callable
    ) -> tuple[float, float]:
        """Solve the equations of a stage, and return the maximum principle's range."""
        reactions, potential = self.reactions, self.potential
        inverse = 1 / length if length else 0.0
        if self.traps:
            self.traps.begin(start.held, inverse * self._terms.transient)

        def solve(adds: bool, takes: bool) -> tuple[float, float]:
            natural = self._widened(natural_range(adds, takes))
            limits = self._limits(time, data) if self.bounds else natural
            if reactions:
                reactions.begin(start.extents, length)
            self.equations.solve(data, limits, potential.unknown(guess), start.stored, inverse)
            return natural

        redistributes = bool(self.traps or potential.stressed or potential.uneven)
        natural = solve(adds=redistributes, takes=redistributes or bool(reactions))
        if (
            reactions
            and natural[1] < np.inf
            and parallel.anywhere(self._comm, reactions.sink < -1e-9 * reactions.sink_size)
        ):
            natural = solve(adds=True, takes=True)  # a product has turned out to give species back
        return natural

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

    def _check_conserved(self, length: float, *stages: Stage) -> None:
        if not self._terms.conservative:
            return
        last, comm = stages[-1], self._comm
        rounding = 1e-14 * self.flux.matrix.norm(PETSc.NormType.FROBENIUS) * parallel.magnitude(comm, last.c)
        allowed = 1e-9 * last.moved + 1e-11 * parallel.dot(comm, self._body.site_volumes, np.abs(last.stored)) / length
        self.forced = max(stage.adjusted for stage in stages) > allowed + rounding
        if self.forced:
            raise StepFailure("the bounds could be kept only by adding or removing species")


def _guess(c: np.ndarray, change: np.ndarray) -> np.ndarray:
    """On a straight line, or on a decay that stays off zero. Nodes leave a bound only one layer at a time."""
    falls = c * change < 0
    return np.where(falls, c / (1 - np.divide(change, c, out=np.zeros_like(c), where=falls)), c + change)
