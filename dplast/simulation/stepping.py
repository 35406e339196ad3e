"""From one requested time to the next: cut-back, error control and the turns of loads."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dplast.errors import ConvergenceError, DplastError, MaterialError, StepFailure, check_count, check_number
from dplast.fem import parallel
from dplast.loads.survey import between, turns_of
from dplast.loads.turns import Turn
from dplast.simulation.coupling import Coupled

# Error control stops at this share of an interval: a jump in the data has an error that no step removes.
_FINEST = 1e-9


@dataclass(frozen=True, kw_only=True)
class Stepping:
    """How the intervals between requested times are divided.

    ``tolerance`` limits each step's error in transient transport; a run's goes as its root. None takes the
    intervals as they are, but for the corners of Ramps. A step that fails is halved up to ``max_cuts`` times.
    """

    max_step: float | None = None
    tolerance: float | None = 1e-4
    max_cuts: int = 10

    def __post_init__(self) -> None:
        if self.max_step is not None:
            check_number("max_step", self.max_step, above=0)
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, above=0, below=1)
        check_count("max_cuts", self.max_cuts, least=0)


class Stepper:
    def __init__(self, coupled: Coupled, stepping: Stepping) -> None:
        self.coupled, self.stepping = coupled, stepping
        self.time: float | None = None  # the last that converged
        self.suggested = math.inf  # by error control
        self.substeps = self.cuts = 0
        self.before_attempt: Callable[[], None] = lambda: None
        self._transient = any(solver.transient for solver in coupled.solvers)
        self.tolerance = stepping.tolerance if self._transient else None
        self._loads = [load for solver in coupled.solvers for load in solver.loads]
        self._warned = False
        self.step = 0.0  # the length of the last

    def start(self, time: float) -> None:
        """Reach the first time from the virgin state. A cut here applies a fraction of the loads."""
        self.time, self.suggested = None, math.inf
        try:
            self.coupled.start(time)
        except StepFailure as failure:
            raise ConvergenceError(f"No initial state was found: {failure}. {self._cause(time, 0)}") from None
        self._march(0.0, 1.0, instant=time)
        self.time = time

    def advance(self, target: float) -> None:
        assert self.time is not None
        if self.tolerance is not None and self.suggested == math.inf and target > self.time:
            self.suggested = 1e-3 * (target - self.time)
        self._target = target
        for before, after in self._stops(self.time, target):
            self._march(self.time, before)
            if after > before:
                for solver in self.coupled.solvers:
                    solver.jump(after)
                self._march(0.0, 1.0, instant=after)
                self.time = after

    def _stops(self, start: float, end: float) -> list[tuple[float, float]]:
        """Where steps must end, up to ``end``. A pair of different times is a jump."""
        turns, longest = [Turn(start, start), Turn(end, end)], self.stepping.max_step or math.inf
        for nodal in self._loads:
            if self.stepping.tolerance is not None or nodal.load.corners():
                turns += [turn for turn in turns_of(nodal, start, end) if self._transient or not turn.gentle]
            elif not self._warned and parallel.anywhere(nodal.comm, between(nodal.load.given, start, end)[1] > 0.1):
                gaps = np.diff(sorted(turn.after for turn in turns_of(nodal, start, end) if not turn.gentle))
                self._warned = min(end - start, 2 * gaps.min(initial=math.inf)) <= longest
                if self._warned:
                    parallel.warn(
                        nodal.comm,
                        f"{nodal.name} has a peak between t = {start:g} and {end:g} that the steps of "
                        "Stepping(tolerance=None) may miss. Add times there, or leave the tolerance at its default.",
                    )
        # Times that differ by rounding alone are one stop, so that loads that jump together do so in proportion.
        groups: list[list[Turn]] = []
        for turn in sorted(turns):
            near = 1e-12 * abs(turn.before) + 4 * math.ulp(max(abs(start), abs(end)))
            if not groups or turn.before - max(other.after for other in groups[-1]) > near:
                groups.append([])
            groups[-1].append(turn)
        stops = []
        for group in groups:
            last = end if group is groups[-1] else max(turn.after for turn in group)
            if any(turn.after > turn.before for turn in group) or (len(groups) == 1 and end > start):
                stops.append((max(group[0].before, start), last))
            elif group is not groups[0]:
                stops.append((last, last))
        return stops

    def _march(self, position: float, end: float, instant: float | None = None) -> None:
        """Step through time or, at an ``instant``, through the fraction of a change in the loads."""
        timed, coupled = instant is None, self.coupled
        finest = max(_FINEST * (end - position), 1e3 * math.ulp(end))
        limit = math.inf  # set by failures
        least, trouble = 0.0, -math.inf  # the shortest step worth trying until `trouble` is passed
        while position < end:
            self.before_attempt()
            longest = min(limit, self.suggested, self.stepping.max_step or math.inf) if timed else limit
            count = max(math.ceil((end - position) / longest - 1e-9), 1)
            following = end if count == 1 else position + (end - position) / count
            step, accurate = following - position, False
            try:
                time, fraction = (following, 1.0) if instant is None else (instant, following)
                coupled.solve(time, fraction, adaptive=self.tolerance is not None)
                accurate = not timed or self._control(step, finest, self._target - following, end - following)
            except (StepFailure, MaterialError) as failure:
                if position >= trouble:
                    least, trouble = step / 2**self.stepping.max_cuts, following
                if step / 2 < max(0.75 * least, math.ulp(end)):
                    raise self._explain(failure, position, instant) from None
                limit, self.cuts = step / 2, self.cuts + 1
            finally:
                for solver in [] if accurate else coupled.solvers:
                    solver.rollback()
            if not accurate:
                continue
            for solver in coupled.solvers:
                solver.accept()
            self.substeps += 1
            position = following
            if position >= trouble:
                limit *= 2
            if timed:
                self.time, self.step = position, step

    def _control(self, step: float, finest: float, to_row: float, to_turn: float) -> bool:
        """Suggest the next step, and say whether this one was accurate enough."""
        if self.tolerance is None:
            return True
        error = max(solver.error(to_row, to_turn) for solver in self.coupled.solvers) / self.tolerance
        proposal = step * min(max(0.9 / error**0.25, 0.05), 4) if error else 4 * step
        # A step that was short only to land on a requested time says nothing against a longer one.
        self.suggested = max(proposal, self.suggested if proposal == 4 * step else finest)
        return error <= 1 or step <= 1.01 * finest

    def _cause(self, time: float, fraction: float) -> str:
        return next(filter(None, [solver.diagnose(time, fraction) for solver in self.coupled.solvers]), _REMEDY)

    def _explain(self, failure: Exception, position: float, instant: float | None) -> DplastError:
        time, fraction = (position, 1.0) if instant is None else (instant, position)
        what = "loads" if self.time is None else "jump in the loads"
        reached = f"t = {time:.6g}" if instant is None else f"{100 * fraction:.4g} % of the {what} at t = {time:g}"
        if isinstance(failure, MaterialError):
            return MaterialError(f"The run stopped at t = {time:.6g}. {failure}")
        cause = self._cause(time, fraction)
        error = ConvergenceError(
            f"No step beyond {reached} converges, however far it is cut.\n{cause}\nIn the last attempt, {failure}."
        )
        error.time = time
        return error


_REMEDY = (
    "The likely cause is a jump in a load, a law that softens or is not smooth, or a solver setting. "
    "Ramp the load, try solver='direct', or allow more cuts with Stepping(max_cuts=...)."
)
