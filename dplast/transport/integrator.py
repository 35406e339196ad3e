"""Takes the species from one level to the next: in one solve if they are steady, or in the two stages of a step.

Each list has an entry for each species.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dplast.errors import StepFailure
from dplast.fem import Body, Cost, Inputs, parallel
from dplast.fem.fixed_point import Anderson, Fields, Pass, fixed_point, relative_change
from dplast.transport.bounds import NOTHING
from dplast.transport.sharing import Sharing
from dplast.transport.species import Species, Start, Task
from dplast.transport.stages import GAMMA, Stage, State, Step, overshoots
from dplast.transport.supply import Data
from dplast.transport.system import System
from dplast.transport.terms import Terms


class Integrator:
    def __init__(self, body: Body, inputs: Inputs, mixture: Sequence[Terms], cost: Cost) -> None:
        self._body, self._comm, self._inputs, self._cost = body, body.comm, inputs, cost
        self.species = species = [Species(body, inputs, terms, mixture) for terms in mixture]
        for each in species:
            each.connect([other for other in species if other is not each])
        self._sharing = Sharing({number: each.traps for number, each in enumerate(species) if each.traps})
        self.system = System(mixture, [each.equations for each in species], self._sharing, cost)
        self._lagged = list({id(function): function for each in species for function in each.lagged}.values())
        self._reusable = not any(each.traps or each.reactions or each.kinetics or each.lagged for each in species)
        self._solved: tuple[list[Any], list[Stage]] | None = None  # the last steady solve, after its data

    def forget(self) -> None:
        self._solved = None
        for each in self.species:
            each.forced = False

    def fill_traps(self) -> None:
        """As they are at the start."""
        for each in self.species:
            if each.traps:
                each.fields.refresh()
                each.traps.start()
        self._sharing.check()
        self._sharing.update(starting=True)

    def prepare(self, time: float) -> list[Data]:
        with self._cost.timing("assembly_seconds"):
            data = [each.prepare(time) for each in self.species]
            self._sharing.check()
        return data

    def steady(self, states: Sequence[State], time: float) -> list[Stage]:
        """From the current concentrations, unless nothing has changed. The extents stay as they are."""
        data = self.prepare(time)

        def given() -> list[Any]:
            return [x for each, own in zip(self.species, data, strict=True) for x in each.steady_data(own, time)]

        same = self._solved is not None and self._reusable and all(map(np.array_equal, given(), self._solved[0]))
        if self._solved is None or parallel.anywhere(self._comm, not same):
            self._solved = None  # in case the solve fails
            tasks = [
                Task(own, Start(0.0, before.held, before.extents), each.terms.concentration.dat.data_ro.copy(), NOTHING)
                for each, own, before in zip(self.species, data, states, strict=True)
            ]
            stages = self._settled(tasks, time, 0.0)
            for each, stage in zip(self.species, stages, strict=True):
                each.check_conserved(np.inf, stage)
            self._solved = given(), stages
        return self._solved[1]

    def step(self, states: Sequence[State], time: float, rates: Fields, earlier: Sequence[Step]) -> list[Step]:
        """``rates`` are the last step's, and ``earlier`` any last pass at this one. Both serve as guesses."""
        # Once a pass has damped the step the later ones do too, or they might never agree.
        damped = bool(earlier) and earlier[0].damped
        steps = self._two_stages(states, time, rates, earlier, damped)
        if not damped and (not steps or any(map(self._overshoots, self.species, steps))):
            steps = self._two_stages(states, time, rates, (), damped=True)
        for each, step in zip(self.species, steps, strict=True):
            each.check_conserved(step.length, step.first, step.second)
        return steps

    def _overshoots(self, species: Species, step: Step) -> bool:
        """One that has decayed away must not damp the steps of the others."""
        decays = len(self.species) > 1 and species.terms.decay and not species.terms.conservative
        least = max(map(abs, step.before.seen[:2])) if decays else 0.0
        return overshoots(step, self._comm, self._body.site_volumes, species.fixed, least)

    def _two_stages(
        self, states: Sequence[State], time: float, rates: Fields, earlier: Sequence[Step], damped: bool
    ) -> list[Step]:
        """Nothing if the second stage fails, and damping may cure that."""
        length, reach = time - states[0].time, 1 - GAMMA if damped else GAMMA
        middle, factor = states[0].time + reach * length, (1 - GAMMA) / reach
        # The slope of the stress is that of this step, in which the solid may have begun to flow, or ceased to.
        with self._inputs.part_way(reach, but=["stress slope"]):
            tasks = []
            for number, (each, before, data) in enumerate(zip(self.species, states, self.prepare(middle), strict=True)):
                if damped:  # the weights of the two stages need the supply at this time to add up exactly
                    data.inflow = each.supply.inflow(before.time + GAMMA * length, [])
                guess = earlier[number].first.c if earlier else _guess(before.c, reach * length * rates[number])
                tasks.append(Task(data, each.first_start(before), guess, each.past(before)))
            firsts = self._settled(tasks, middle, reach * length)
            levels = list(zip(self.species, states, firsts, strict=True))
            starts = [each.extrapolated(before, first, factor) for each, before, first in levels]
        tasks = []
        for number, ((each, before, first), data) in enumerate(zip(levels, self.prepare(time), strict=True)):
            if earlier:
                guess = earlier[number].second.c
            elif damped:
                guess = first.c
            else:
                guess = _guess(first.c, (first.c - before.c) * (1 / reach - 1))
            tasks.append(Task(data, each.second_start(starts[number], before, first, factor), guess, each.past(first)))
        self._sharing.limit([task.start.held for task in tasks])
        try:
            seconds = self._settled(tasks, time, GAMMA * length)
        except StepFailure:
            if damped:
                raise
            return []
        return [Step(length, *stages, damped) for stages in zip(states, firsts, seconds, strict=True)]

    def _settled(self, tasks: Sequence[Task], time: float, length: float) -> list[Stage]:
        """A stage whose solubilities, molar volumes and trap densities are those of its own solution."""
        stages = self._stage(tasks, time, length)
        if not self._lagged:
            return stages

        def shown() -> Fields:
            return [function.dat.data_ro.copy() for function in self._lagged]

        def make_pass(given: Fields) -> Pass:
            nonlocal stages
            for function, values in zip(self._lagged, given, strict=True):
                function.dat.data[:] = values
            again = [
                task._replace(data=replace(data, inflow=task.data.inflow), guess=stage.c)
                for task, data, stage in zip(tasks, self.prepare(time), stages, strict=True)
            ]
            stages, found = self._stage(again, time, length), shown()
            return Pass(found, max(map(partial(relative_change, self._comm), given, found)) <= 1e-7)

        if not fixed_point(make_pass, shown(), partial(Anderson, self._comm), most=30):
            raise StepFailure(
                "the fields did not settle with the solubility, the molar volume or the trap densities that read them"
            )
        return stages

    def _stage(self, tasks: Sequence[Task], time: float, length: float) -> list[Stage]:
        pairs = list(zip(self.species, tasks, strict=True))

        def solve(giving_back: Sequence[Species]) -> None:
            for each, task in pairs:
                each.begin(task, time, length, each in giving_back)
            self.system.solve()

        solve([])
        if giving_back := [each for each in self.species if each.gives_back()]:
            solve(giving_back)
        return [each.finish(task, time, length) for each, task in pairs]


def _guess(c: np.ndarray, change: np.ndarray) -> np.ndarray:
    """On a straight line, or on a decay that stays off zero. Nodes leave a bound only one layer at a time."""
    falls = c * change < 0
    return np.where(falls, c / (1 - np.divide(change, c, out=np.zeros_like(c), where=falls)), c + change)
