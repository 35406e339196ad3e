"""The times at which a step must end, because a load turns or jumps there."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dplast.errors import InputError
from dplast.fem import Solver, parallel
from dplast.fem.symbolic import is_function
from dplast.loads.survey import between, turns_of
from dplast.loads.turns import Turn

_NOTABLE_PEAK = 0.1  # of a load's size
_UNKNOWN = "{} has no value between the requested times (it raised {!r}), "
_NEEDED = "and a run with rates in time needs one. Give it as a Ramp."
_UNCONTROLLED = (
    "so the run cannot choose its steps, and may miss yield or cracking between them. Give it as a Ramp, or pass "
    "Stepping(tolerance=None)."
)


class Stops:
    """Without ``searching``, only the corners of Ramps are stops."""

    def __init__(self, solvers: Sequence[Solver], searching: bool, max_step: float | None) -> None:
        self._searching, self._max_step = searching, max_step or math.inf
        self._warned = False
        self.turns_at_end = True  # whether a load does, at the last ``end``
        self._transient = any(solver.transient for solver in solvers)
        self._loads = [(load, self._transient or _feels_bends(solver)) for solver in solvers for load in solver.loads]

    def between(self, start: float, end: float) -> list[tuple[float, float]]:
        """Up to ``end``, which is the last. A pair of different times is a jump."""
        turns = [Turn(start, start), Turn(end, end)]
        for nodal, bends_matter in self._loads:
            if self._searching or nodal.load.corners():
                turns += [turn for turn in turns_of(nodal, start, end) if bends_matter or not turn.gentle]
            elif not self._warned:
                self._warn_of_peak(nodal, start, end)
        groups = _grouped(turns, 4 * math.ulp(max(abs(start), abs(end))))
        stops, self.turns_at_end = [], len(groups[-1]) > 1
        for group in groups:
            after = end if group is groups[-1] else max(turn.after for turn in group)
            jumps = any(turn.after > turn.before for turn in group)
            if jumps or (len(groups) == 1 and end > start):
                stops.append((max(group[0].before, start), after))
            elif group is not groups[0]:
                stops.append((after, after))
        return stops

    def known_within(self, start: float, end: float) -> bool:
        """Whether a step may end between these times. A load may be a table that has the requested times alone."""
        for nodal, _ in self._loads:
            try:
                nodal.load.at(start + (end - start) / math.pi, nodal.comm)
            except Exception as error:  # a user's function may raise anything
                if not _has_value(nodal, end):
                    continue  # it is for a step to report, so that the steps before are kept
                cause = _UNKNOWN.format(nodal.name, error)
                if self._transient:
                    raise InputError(cause + _NEEDED) from error
                if not self._warned:
                    parallel.warn(nodal.comm, cause + _UNCONTROLLED)
                self._warned = True
                return False
        return True

    def _warn_of_peak(self, nodal: Any, start: float, end: float) -> None:
        _, overshoot = between(nodal.load.given, start, end)
        if not parallel.anywhere(nodal.comm, overshoot > _NOTABLE_PEAK):
            return
        times = sorted(turn.after for turn in turns_of(nodal, start, end) if not turn.gentle)
        period = 2 * np.diff(times).min(initial=math.inf)
        if min(end - start, period) <= self._max_step:
            self._warned = True
            parallel.warn(
                nodal.comm,
                f"{nodal.name} has a peak between t = {start:g} and {end:g} that the steps of "
                "Stepping(tolerance=None) may miss. Add times there, or leave the tolerance at its default.",
            )


def _has_value(nodal: Any, time: float) -> bool:
    try:
        nodal.load.at(time, nodal.comm)
    except Exception:
        return False
    return True


def _feels_bends(solver: Solver) -> bool:
    """A gentle bend in a load matters to rates in time, and to a solver that takes this one's fields on straight lines.

    It also matters where the path does, if the load may cancel another load or a changing field.
    """
    changing = sum(is_function(nodal.load.given) for nodal in solver.loads) + solver.driven
    return solver.followed or (solver.path_dependent and changing > 1)


def _grouped(turns: list[Turn], rounding: float) -> list[list[Turn]]:
    """Times that differ by rounding alone are one stop, so that loads that jump together do so in proportion."""
    groups: list[list[Turn]] = []
    for turn in sorted(turns):
        near = 1e-12 * abs(turn.before) + rounding
        if not groups or turn.before - max(other.after for other in groups[-1]) > near:
            groups.append([])
        groups[-1].append(turn)
    return groups
