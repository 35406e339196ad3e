"""From one requested time to the next: cut-back, error control and the corners of loads."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from dplast.errors import ConvergenceError, DplastError, MaterialError, StepFailure, check_count, check_number
from dplast.simulation.coupling import Coupled

# Error control stops at this share of an interval: a jump in the data has an error that no step removes.
_FINEST = 1e-9


@dataclass(frozen=True, kw_only=True)
class Stepping:
    """How the intervals between requested times are divided.

    ``tolerance`` limits each step's error in transient transport, relative to the range of the
    concentration; None takes the intervals as they are. A step that fails is halved up to ``max_cuts`` times.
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
        self.tolerance = stepping.tolerance if any(solver.transient for solver in coupled.solvers) else None
        self.corners = sorted({time for solver in coupled.solvers for load in solver.loads for time in load.corners()})

    def start(self, time: float) -> None:
        """Reach the first time from the virgin state. A cut here applies a fraction of the loads."""
        self.time, self.suggested = None, math.inf
        try:
            self.coupled.start(time)
        except StepFailure as failure:
            raise ConvergenceError(f"No initial state was found: {failure}. {_REMEDY}") from None
        self._march(0.0, 1.0, starting_at=time)
        self.time = time

    def advance(self, target: float) -> None:
        assert self.time is not None
        if self.tolerance is not None and self.suggested == math.inf and target > self.time:
            # One long first step could span whole periods of a load, and see no change.
            self.suggested = 1e-3 * (target - self.time)
        margin = 1e-9 * (target - self.time)
        for stop in [*(time for time in self.corners if self.time + margin < time < target - margin), target]:
            if stop > self.time:
                self._march(self.time, stop)

    def _march(self, position: float, end: float, starting_at: float | None = None) -> None:
        timed, coupled = starting_at is None, self.coupled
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
                coupled.solve(*((following, 1.0) if starting_at is None else (starting_at, following)))
                accurate = not timed or self._control(step, finest)
            except (StepFailure, MaterialError) as failure:
                if position >= trouble:
                    least, trouble = step / 2**self.stepping.max_cuts, following
                if step / 2 < max(0.75 * least, math.ulp(end)):
                    raise self._explain(failure, position, starting_at) from None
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
                self.time = position

    def _control(self, step: float, finest: float) -> bool:
        """Suggest the next step, and say whether this one was accurate enough."""
        if self.tolerance is None:
            return True
        error = max(solver.error() for solver in self.coupled.solvers) / self.tolerance
        proposal = step * min(max(0.8 / math.sqrt(error), 0.05), 4) if error else 4 * step
        # A step that was short only to land on a requested time says nothing against a longer one.
        self.suggested = max(proposal, self.suggested if proposal == 4 * step else finest)
        return error <= 1 or step <= 1.01 * finest

    def _explain(self, failure: Exception, position: float, starting_at: float | None) -> DplastError:
        time, fraction = (position, 1.0) if starting_at is None else (starting_at, position)
        reached = f"t = {time:.6g}" if starting_at is None else f"{100 * fraction:.4g} % of the loads at t = {time:g}"
        if isinstance(failure, MaterialError):
            return MaterialError(f"The run stopped at t = {time:.6g}. {failure}")
        cause = next(filter(None, [solver.diagnose(time, fraction) for solver in self.coupled.solvers]), _REMEDY)
        error = ConvergenceError(
            f"No step beyond {reached} converges, however far it is cut.\n{cause}\nIn the last attempt, {failure}."
        )
        error.time = time
        return error


_REMEDY = (
    "The likely cause is a jump in a load, a law that softens or is not smooth, or a solver setting. "
    "Ramp the load, try solver='direct', or allow more cuts with Stepping(max_cuts=...)."
)
