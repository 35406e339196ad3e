"""How far a solver's laws depart within a step from what the step has assumed of them.

A step reads a law at its end, and perhaps at one stage. It cannot see a rate that is high only between those, or tell
when a rate was switched on. So the fields are followed on straight lines through the step, and each law along them.
This one estimate serves every law, and knows nothing of what the law is for.
"""

from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import NamedTuple

from dplast.fem import Attempt, Solver, Verdict, parallel, strictest
from dplast.fem.intervals import Argument, IntervalLaw
from dplast.fem.places import DrivenLaw, argument_values
from dplast.fem.symbolic import reads
from dplast.fem.verdict import ROUNDING
from dplast.simulation.course import Course, Line
from dplast.simulation.load_laws import LoadLaws

_UNEVEN = 0.8  # the power of the share of the step, for a field that runs a little ahead of its straight line
_MARGIN = 10  # steps beyond the rows on either side, so that rows do not make a law's faint tail seem to matter


class _Plan(NamedTuple):
    law: IntervalLaw
    driving: list[Argument]  # those that change in a step
    groups: list[list[Argument]]  # of those that change together, and can make the law depart


class Departure:
    """Of the laws of one solver."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._comm = solver, solver.comm
        self._loads = LoadLaws(solver)
        # A load that reads fields may be a new law in every step.
        self._plan = lru_cache(maxsize=256)(self._new_plan)
        self._values = lru_cache(maxsize=256)(argument_values)

    def _new_plan(self, driven: DrivenLaw) -> _Plan:
        law = IntervalLaw(driven.value)
        others, *own = self._solver.drivers()
        drivers = [[*others, self._loads.temperature], *own]
        groups = [[each for each in law.arguments if reads(each.whole, fields)] for fields in drivers]
        driving = [each for group in groups for each in group]
        return _Plan(law, driving, [group for group in groups if self._may_depart(law, group)])

    def _may_depart(self, law: IntervalLaw, changing: Collection[Argument]) -> bool:
        return law.may_turn(changing) or (self._solver.transient and law.may_bend(changing))

    def verdict(self, attempt: Attempt) -> Verdict:
        """On the solver's trial step. Other estimates choose the steps, and this one only rejects them."""
        if attempt.instant or attempt.tolerance is None:
            return Verdict()
        allowed = attempt.tolerance**0.5
        verdicts = []
        for name, course in self._courses(attempt):
            error = max(self._of_extrema(course, allowed), self._of_integral(course, attempt, allowed))
            if error > allowed:
                verdicts.append(Verdict(error / allowed, 2, f"the course of {name} within a step", event=True))
        return strictest(verdicts)

    def _courses(self, attempt: Attempt) -> Iterator[tuple[str, Course]]:
        """One for each group. The arguments outside it have their values at the middle of the step."""
        laws = [*self._solver.laws(), *self._loads.at(attempt.time)]
        plans = [(driven, plan) for driven in laws if (plan := self._plan(driven)).groups]
        if not plans:
            return
        wanted = dict.fromkeys((each, driven.space) for driven, plan in plans for each in plan.law.arguments)
        driving = dict.fromkeys((each, driven.space) for driven, plan in plans for each in plan.driving)
        self._loads.show(attempt.start)
        with self._solver.at_start():
            starts = {key: self._values(*key)() for key in driving}
        self._loads.show(attempt.time)
        ends = {key: self._values(*key)() for key in wanted}
        lines = {key: Line(start, ends[key] - start) for key, start in starts.items()}
        lines = {key: line for key, line in lines.items() if self._changes(line)}
        middles = ends | {key: line.start + line.change / 2 for key, line in lines.items()}
        for driven, (law, _, groups) in plans:
            fixed = {each: middles[each, driven.space] for each in law.arguments}
            for group in groups:
                changing = {each: lines[each, driven.space] for each in group if (each, driven.space) in lines}
                if self._may_depart(law, changing):
                    yield driven.name, Course(self._comm, law, fixed, changing)

    def _changes(self, line: Line) -> bool:
        return parallel.magnitude(self._comm, line.change) > ROUNDING * parallel.magnitude(self._comm, line.start)

    def _of_extrema(self, course: Course, allowed: float) -> float:
        """The depth of a peak or a trough that stays when any one field runs a little ahead or behind.

        Near an equilibrium between two fields, straight lines leave that equilibrium. A stiff rate then has an extremum
        that the true fields do not give it.
        """
        if not course.law.may_turn(course.lines):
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
        bend, size = course.bend()
        if 2 * bend <= allowed * size:
            return 0.0
        before = attempt.interval - attempt.to_turn - attempt.length
        before = min(before / attempt.length + _MARGIN, attempt.elapsed / attempt.length)
        return 2 * bend / (size + course.integral(before, attempt.to_turn / attempt.length + _MARGIN))
