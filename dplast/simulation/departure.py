"""How far a solver's laws depart within a step from what the step has assumed of them.

A step reads a law at its end, and perhaps at one stage. It cannot see a rate that is high only between those, or tell
when a rate was switched on. So the fields are followed on straight lines through the step, and each law along them.
This one estimate serves every law, and knows nothing of what the law is for.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from dplast.fem import Attempt, Solver, Verdict, parallel, strictest
from dplast.fem.interval_law import IntervalLaw, Reduction, Shape
from dplast.fem.places import DrivenLaw, argument_values
from dplast.fem.symbolic import reads
from dplast.fem.verdict import MINOR, ROUNDING
from dplast.simulation.course import Course, Line
from dplast.simulation.load_laws import LoadLaws

_UNEVEN = 0.8  # the power of the share of the step, for a field that runs a little ahead of its straight line
_MARGIN = 10  # steps beyond the rows on either side, so that rows do not make a law's faint tail seem to matter
_Reading = Callable[[], Any]  # of an argument's current values at the places of a law


class _Plan(NamedTuple):
    """Arguments go by their numbers in the law."""

    name: str
    law: IntervalLaw
    readings: dict[int, _Reading]
    driven: list[int]  # those that change in a step
    groups: list[tuple[int, ...]]  # of those that change together
    always: bool  # whether any can make the law depart in a step that does not follow a turn


class Departure:
    """Of the laws of one solver."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._comm = solver, solver.comm
        self._loads = LoadLaws(solver)
        # A load that reads fields may be a new law in every step.
        self._plan = lru_cache(maxsize=256)(self._new_plan)
        self._reading = lru_cache(maxsize=256)(argument_values)

    def _new_plan(self, given: DrivenLaw) -> _Plan:
        law, (others, *own) = IntervalLaw(given.value), self._solver.drivers()
        groups = [
            tuple(number for number, each in law.arguments.items() if reads(each.whole, fields))
            for fields in [[*others, *self._loads.fields], *own]
        ]
        driven = [number for group in groups for number in group]
        groups = [group for group in groups if self._may_depart(law.reduced(group), after_turn=True)]
        readings = {number: self._reading(each, given.space) for number, each in law.arguments.items() if groups}
        always = any(self._may_depart(law.reduced(group), after_turn=False) for group in groups)
        return _Plan(given.name, law, readings, driven, groups, always)

    def _may_depart(self, law: Reduction, after_turn: bool) -> bool:
        """A gradual law shows in the other estimates before it matters, unless the fields have just turned."""
        harmless = Shape.STRAIGHT if after_turn else Shape.GRADUAL
        return law.turns or (self._solver.transient and law.shape > harmless)

    def verdict(self, attempt: Attempt) -> Verdict:
        """On the solver's trial step. Other estimates choose the steps, and this one only rejects them."""
        if attempt.instant or attempt.tolerance is None:
            return Verdict()
        allowed = attempt.tolerance**0.5
        deepest = allowed * MINOR if self._solver.path_dependent else allowed  # plastic strain magnifies a trough
        verdicts = []
        for name, course in self._courses(attempt):
            depth, missed = self._of_extrema(course, deepest), self._of_integral(course, attempt, allowed)
            ratio = max(depth / deepest, missed / allowed)
            if ratio > 1:
                verdicts.append(Verdict(ratio, 2, f"the course of {name} within a step", event=True))
        return strictest(verdicts)

    def _courses(self, attempt: Attempt) -> Iterator[tuple[str, Course]]:
        """One for each group. The arguments outside it have their values at the middle of the step."""
        plans = map(self._plan, [*self._solver.laws(), *self._loads.at(attempt.time)])
        after_turn = attempt.length >= attempt.since_turn
        departing = [plan for plan in plans if plan.always or (plan.groups and after_turn)]
        if not departing:
            return
        middles, lines = self._read(departing, attempt)
        for name, whole, readings, _, groups, _ in departing:
            for group in groups:
                changing = {number: lines[readings[number]] for number in group if readings[number] in lines}
                if self._may_depart(law := whole.reduced(tuple(changing)), after_turn):
                    fixed = law.fixed({number: middles[reading] for number, reading in readings.items()})
                    yield name, Course(self._comm, law, fixed, changing)

    def _read(self, plans: list[_Plan], attempt: Attempt) -> tuple[dict[_Reading, Any], dict[_Reading, Line]]:
        """Each argument at the middle of the step, and the lines of those that change."""
        wanted = dict.fromkeys(reading for plan in plans for reading in plan.readings.values())
        driven = dict.fromkeys(plan.readings[number] for plan in plans for number in plan.driven)
        self._loads.show(attempt.start)
        with self._solver.at_start():
            starts = {reading: reading() for reading in driven}
        self._loads.show(attempt.time)
        ends = {reading: reading() for reading in wanted}
        lines = {reading: Line(start, ends[reading] - start) for reading, start in starts.items()}
        lines = {reading: line for reading, line in lines.items() if self._changes(line)}
        return ends | {reading: line.start + line.change / 2 for reading, line in lines.items()}, lines

    def _changes(self, line: Line) -> bool:
        return parallel.magnitude(self._comm, line.change) > ROUNDING * parallel.magnitude(self._comm, line.start)

    def _of_extrema(self, course: Course, allowed: float) -> float:
        """The depth of a peak or a trough that stays when any one field runs a little ahead or behind.

        Near an equilibrium between two fields, straight lines leave that equilibrium. A stiff rate then has an extremum
        that the true fields do not give it.
        """
        if not course.law.turns:
            return 0.0
        depth, sign = course.extremum((1, -1), allowed)
        for argument in course.lines if len(course.lines) > 1 else ():
            for power in (_UNEVEN, 1 / _UNEVEN):
                if depth > allowed:
                    depth = min(depth, course.uneven(argument, power).extremum((sign,), allowed)[0])
        return depth

    def _of_integral(self, course: Course, attempt: Attempt, allowed: float) -> float:
        """What a bend in the law may add to its integral in time, as a share of that between the two nearest rows.

        It counts twice, since a rate that is switched on is also switched off.
        """
        if not self._solver.transient:
            return 0.0
        since_row = attempt.interval - attempt.to_turn - attempt.length
        before = min(since_row / attempt.length + _MARGIN, attempt.elapsed / attempt.length)
        return 2 * course.bend(before, attempt.to_turn / attempt.length + _MARGIN, allowed / 2)
