"""From one requested time to the next: cut-back, error control and the turns of loads."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dplast.errors import (
    ConvergenceError,
    DplastError,
    MaterialError,
    SolverFailure,
    StepFailure,
    StepTooLong,
    check_count,
    check_number,
)
from dplast.fem import parallel
from dplast.loads.survey import between, turns_of
from dplast.loads.turns import Turn
from dplast.simulation.coupling import Coupled

# Error control stops at this share of an interval: a jump in the data has an error that no step removes.
_FINEST = 1e-9
_FINEST_LOAD = 1e-4  # the same for plasticity
_SHARP = 1e-3  # of the time so far: a step that is short enough to say when a body fails
_NOTABLE = 0.05  # an error of the path that is worth a warning


@dataclass(frozen=True, kw_only=True)
class Stepping:
    """How the intervals between requested times are divided.

    ``tolerance`` limits each step's error in transient transport, finite plasticity and fracture; a run's goes as its
    root. None takes the intervals as they are, but for the corners of Ramps.
    A step that fails is halved up to ``max_cuts`` times.
    ``plastic_tolerance`` refines the load steps until the error of plastic flow is about this share of the stress.
    """

    max_step: float | None = None
    tolerance: float | None = 1e-4
    max_cuts: int = 10
    plastic_tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.max_step is not None:
            check_number("max_step", self.max_step, above=0)
        for name in ("tolerance", "plastic_tolerance"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), above=0, below=1)
        check_count("max_cuts", self.max_cuts, least=0)


class Stepper:
    def __init__(self, coupled: Coupled, stepping: Stepping, origin: float) -> None:
        self.coupled, self.stepping, self._origin = coupled, stepping, origin
        self.time: float | None = None  # the last that converged
        self.suggested = math.inf  # by error control
        self.substeps = self.cuts = 0
        self.before_attempt: Callable[[], None] = lambda: None
        self._transient = any(solver.transient for solver in coupled.solvers)
        self._adaptive = any(solver.adaptive for solver in coupled.solvers)
        self.tolerance = stepping.tolerance if self._transient or self._adaptive else None
        for solver in coupled.solvers:
            solver.tolerance = self.tolerance
        self._loads = [load for solver in coupled.solvers for load in solver.loads]
        self._warned = self._warned_of_path = False
        self.step = 0.0  # the length of the last

    @property
    def ended(self) -> str | None:
        return next(filter(None, (solver.ended for solver in self.coupled.solvers)), None)

    def start(self, time: float) -> None:
        """Reach the first time from the virgin state. A cut here applies a fraction of the loads."""
        self.time, self.suggested, self._warned_of_path = None, math.inf, False
        try:
            self.coupled.start(time)
        except StepFailure as failure:
            raise ConvergenceError(f"No initial state was found: {failure}. {self._cause(time, 0)}") from None
        self._march(0.0, 1.0, instant=time)
        self.time = time

    def advance(self, target: float) -> None:
        assert self.time is not None
        if self.tolerance and self._transient and self.suggested == math.inf and target > self.time:
            self.suggested = 1e-3 * (target - self.time)
        self._target = target
        if self._transient and any(solver.reassigned(self.time) for solver in self.coupled.solvers):
            self._jump(self.time)
        for before, after in self._stops(self.time, target):
            self._march(self.time, before)
            if after > before and not self.ended:
                self._jump(after)

    def _jump(self, time: float) -> None:
        for solver in self.coupled.solvers:
            solver.jump(time)
        self._march(0.0, 1.0, instant=time)
        self.time = time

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
        limit = refined = math.inf  # set by failures, and by the error of the path
        suggested = self.suggested if timed else math.inf
        shortest = _FINEST_LOAD * (end - position)
        least, trouble = 0.0, -math.inf  # the shortest step worth trying until `trouble` is passed
        defeat: DplastError | None = None  # to raise if one more attempt fails
        while position < end and not self.ended:
            self.before_attempt()
            for solver in coupled.solvers:
                solver.insisting = defeat is not None
            longest = min(limit, suggested, (timed and self.stepping.max_step) or math.inf)
            count = max(math.ceil((end - position) / min(longest, refined) - 1e-9), 1)
            following = end if count == 1 else position + (end - position) / count
            step, accurate = following - position, False
            sharp = step <= max(_SHARP * (position - timed * self._origin), finest)
            try:
                time, fraction = (following, 1.0) if instant is None else (instant, following)
                coupled.solve(time, fraction, adaptive=self.tolerance is not None)
                accurate, leniency = True, max(solver.leniency() for solver in coupled.solvers)
                if timed or self._adaptive:
                    to_row = (self._target if timed else end) - following
                    accurate, suggested = self._control(step, suggested, finest, to_row, end - following, leniency)
                    self.suggested = suggested if timed else self.suggested
                if self.ended and self.tolerance and leniency < math.inf and not sharp:
                    accurate, suggested = False, min(suggested, step / 2)
                if accurate and leniency < math.inf:
                    accurate, refined = self._refine(step, shortest, time)
            except StepTooLong as refusal:
                suggested = step * refusal.share
            except SolverFailure as failure:
                error = ConvergenceError(f"The run stopped at t = {position if timed else instant:.6g}. {failure}")
                error.time = position if timed else instant
                raise error from None
            except (StepFailure, MaterialError) as failure:
                if position >= trouble:
                    least, trouble = step / 2**self.stepping.max_cuts, following
                if defeat:
                    raise defeat from None
                if step / 2 < max(0.75 * least, math.ulp(end)):
                    if not (self.stepping.max_cuts and any(solver.can_insist() for solver in coupled.solvers)):
                        raise self._explain(failure, position, instant) from None
                    defeat = self._explain(failure, position, instant) if sharp else None
                limit, self.cuts = step if defeat else step / 2, self.cuts + 1
            finally:
                for solver in [] if accurate else coupled.solvers:
                    solver.rollback()
            if not accurate:
                continue
            for solver in coupled.solvers:
                solver.accept()
                if timed and leniency == math.inf and solver.transient:
                    solver.jump(following)
            self.substeps += 1
            position, defeat = following, None
            if position >= trouble:
                limit *= 2
            if timed:
                self.time, self.step = position, step
            if timed and self.ended and self.tolerance is None:
                parallel.warn(
                    coupled.body.comm,
                    f"The run ended somewhere between t = {position - step:g} and {position:g}. To find that time, "
                    "leave Stepping(tolerance=) at its default.",
                )

    def _control(
        self, step: float, suggested: float, finest: float, to_row: float, to_turn: float, leniency: float
    ) -> tuple[bool, float]:
        """Whether this step was accurate enough, and how long the next may be."""
        if self.tolerance is None:
            return True, math.inf
        errors = [each.error(to_row, to_turn) / (1 if each.leads else leniency) for each in self.coupled.solvers]
        error = max(errors) / self.tolerance
        proposal = step * min(max(0.9 / error**0.25, 0.05), 4) if error else 4 * step
        # A step that was short only to land on a requested time says nothing against a longer one.
        return error <= 1 or step <= 1.01 * finest, max(proposal, suggested if proposal == 4 * step else finest)

    def _refine(self, step: float, shortest: float, time: float) -> tuple[bool, float]:
        """Whether a step has followed the path of the loads closely enough, and how long the next may be."""
        error, allowed = max(solver.path_error() for solver in self.coupled.solvers), self.stepping.plastic_tolerance
        accurate = allowed is None or error <= allowed or step <= 1.01 * shortest
        if accurate and error > max(_NOTABLE, allowed or 0) and not self._warned_of_path:
            self._warned_of_path = True
            remedy = "Add times" if allowed else "Add times, or pass Stepping(plastic_tolerance=0.01)"
            parallel.warn(
                self.coupled.body.comm,
                f"Plastic flow changes direction within the step to t = {time:g}, so stresses or plastic strains may "
                f"be off by about {100 * error:.0f} %. {remedy}.",
            )
        if allowed is None:
            return True, math.inf
        return accurate, max(step * min(max(0.8 * allowed / max(error, 1e-300), 0.1), 2), shortest)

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
