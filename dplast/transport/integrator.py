"""Takes the species from one level to the next: in one solve if it is steady, or in the two stages of a step."""

from collections import ChainMap
from typing import Any

import numpy as np
from firedrake import PETSc

from dplast.errors import StepFailure
from dplast.fem import Body, Cost, Inputs, parallel
from dplast.fem.laws import reading
from dplast.fem.symbolic import RuntimeValue
from dplast.materials.diffusivity import Diffusivity
from dplast.mesh.parts import ByRegion
from dplast.transport.bounds import NOTHING, given_bounds, principle
from dplast.transport.equations import Equations
from dplast.transport.flux import FluxOperator
from dplast.transport.stages import GAMMA, Level, Stage, State, Step, overshoots
from dplast.transport.supply import Data, Supply
from dplast.transport.terms import Terms
from dplast.transport.traps import Traps

_UNDEFORMED = {"strain": (3, 3), "plastic_strain": (3, 3), "kappa": ()}  # zero without mechanics


class Integrator:
    def __init__(self, body: Body, inputs: Inputs, terms: Terms, cost: Cost) -> None:
        self._body, self._comm, self._inputs, self._terms, self._cost = body, body.comm, inputs, terms, cost
        undeformed = {name: RuntimeValue(np.zeros(shape)) for name, shape in _UNDEFORMED.items()}
        with reading(ChainMap(inputs, undeformed)):
            laws = ByRegion(terms.domain, terms.diffusivity, Diffusivity)
            self.flux = FluxOperator(body, inputs, laws, terms.drift, terms.concentration)
            self.traps = Traps(body, inputs, terms.traps, terms.concentration) if terms.traps else None
        self.supply, self.bounds = Supply(body, terms.domain, terms.conditions), given_bounds(terms.bounds, body.space)
        self.fixed = self.supply.prescribed.fixed
        self.equations = Equations(terms, self.flux, self.traps, self.supply.prescribed, cost)
        self._solved: tuple[list[Any], Stage] | None = None  # the last steady solve, after its data
        self.forced = False  # whether the last attempt failed because bounds and balance exclude each other

    def forget(self) -> None:
        self._solved, self.forced = None, False

    def prepare(self, time: float) -> Data:
        """Evaluate the conditions and the laws."""
        with self._cost.timing("assembly_seconds"):
            if potential := self.flux.potential:
                potential.update()
            data = self.supply.at(time, potential.values if potential else None)
            self.flux.update()
            self.flux.check()
            if self.traps:
                self.traps.prepare()
                self.traps.check()
        return data

    def steady(self, before: State, time: float) -> Stage:
        """From the current concentration, unless nothing has changed."""
        data = self.prepare(time)
        bounds = self.bounds.at(time) if self.bounds else ()
        given: Any = [data.held, data.inflow, data.conductance, data.exchanged, *bounds]
        known = self._solved[0] if self._solved and not self.traps else None
        same = known is not None and all(map(np.array_equal, [self.flux.version, *given], known))
        if self._solved is None or parallel.anywhere(self._comm, not same):
            self._solved = None
            stage = self._stage(data, time, before, 0.0, self._terms.concentration.dat.data_ro, NOTHING)
            self._check_conserved(np.inf, stage)
            self._solved = [self.flux.version, *given], stage
        return self._solved[1]

    def step(self, before: State, time: float, rate: np.ndarray, earlier: Step | None) -> Step:
        """``rate`` is the last step's, and ``earlier`` the last pass at this one. Both serve as guesses."""
        length = time - before.time
        # Once a pass has damped the step the later ones do too, or they might never agree.
        for damped in (True,) if earlier and earlier.damped else (False, True):
            reach, again = 1 - GAMMA if damped else GAMMA, earlier if earlier and earlier.damped == damped else None
            with self._inputs.part_way(reach):
                data = self.prepare(middle := before.time + reach * length)
                if damped:  # the weights of the two stages need the supply at this time to add up exactly
                    data.inflow = self.supply.at(before.time + GAMMA * length, None).inflow
                guess = again.first.c if again else before.c + reach * length * rate
                first = self._stage(data, middle, before, reach * length, guess, before.principle)
            data = self.prepare(time)
            start = self._extrapolated(before, first, (1 - GAMMA) / reach)
            guess = again.second.c if again else first.c if damped else before.c + (first.c - before.c) / reach
            try:
                second = self._stage(data, time, start, GAMMA * length, guess, first.principle)
            except StepFailure:
                if damped:
                    raise
                continue
            step = Step(length, before, first, second, damped)
            if damped or not overshoots(step, self._comm, self._body.volumes, self.fixed):
                break
        self._check_conserved(length, step.first, step.second)
        return step

    def _extrapolated(self, before: Level, first: Level, factor: float) -> Level:
        held = before.held + factor * (first.held - before.held)
        if self.traps:  # what this would put beyond their capacity stays in the lattice
            held = np.clip(held, np.minimum(first.held, 0), np.maximum(first.held, self.traps.densities))
        return Level(before.stored + factor * (first.stored - before.stored) - held.sum(axis=1), held)

    def _stage(self, data: Data, time: float, start: Level, length: float, guess: np.ndarray, past: Any) -> Stage:
        """A backward-Euler solve over ``length``, or a steady one if that is zero."""
        comm, equations, inverse = self._comm, self.equations, 1 / length if length else 0.0
        levels = parallel.extremes(comm, data.levels)
        bounds = natural = principle(comm, past, levels, data.inflow, bool(self.traps or self.flux.potential))
        if self.bounds:
            self.bounds.check("A prescribed concentration", time, self.fixed, data.held)
            bounds = self.bounds.at(time)  # type: ignore[assignment]
        if self.traps:
            self.traps.begin(start.held, inverse)
        equations.solve(data, bounds, guess, start.stored, inverse)
        self.flux.check()
        c = self._terms.concentration.dat.data_ro.copy()
        entering = data.inflow + data.exchanged - data.conductance * c
        entering[self.fixed] += equations.imbalance[self.fixed]
        inflow, outflow = (parallel.total(comm, np.maximum(sign * entering, 0)) for sign in (1, -1))
        return Stage(
            c=c,
            held=self.traps.held.copy() if self.traps else start.held,
            flows=self.supply.flows(data, c, equations.imbalance),
            faint=equations.faint_flow(),
            entering=inflow - outflow,
            added=parallel.total(comm, equations.added),
            adjusted=parallel.total(comm, np.abs(equations.added)),
            moved=max(inflow, outflow),
            levels=levels,
            principle=natural,
            bounds=bounds,
            coefficients=self._coefficients() if length and self._inputs.functions else None,
        )

    def _coefficients(self) -> np.ndarray:
        # The diffusivity counts for less: c does not follow it at once, as it does the others.
        columns = [0.3 * np.log(self.flux.diagonal())]
        columns += [self.flux.potential.values] if self.flux.potential else []
        if self.traps:
            columns += [*self.traps.densities.T]
        return np.column_stack(columns)

    def _check_conserved(self, length: float, *stages: Stage) -> None:
        if not self._terms.conservative:
            return
        last, comm = stages[-1], self._comm
        rounding = 1e-14 * self.flux.matrix.norm(PETSc.NormType.FROBENIUS) * parallel.magnitude(comm, last.c)
        allowed = 1e-9 * last.moved + 1e-11 * parallel.dot(comm, self._body.volumes, np.abs(last.stored)) / length
        self.forced = max(stage.adjusted for stage in stages) > allowed + rounding
        if self.forced:
            raise StepFailure("the bounds could be kept only by adding or removing species")
