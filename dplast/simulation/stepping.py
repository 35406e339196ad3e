"""From one requested time to the next: each attempt is solved, judged, and then accepted or rolled back."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from dplast.errors import (
    ConvergenceError,
    DplastError,
    MaterialError,
    SolverFailure,
    StepFailure,
    check_count,
    check_number,
)
from dplast.fem import Attempt, StepRejected, Verdict, parallel
from dplast.simulation.controller import Controller, NoProgress
from dplast.simulation.coupling import Coupled
from dplast.simulation.stops import Stops
from dplast.simulation.supervisor import supervisor

_FIRST_STEP = 1e-3  # of the first interval, in a transient run
_REMEDY = (
    "The likely cause is a law that softens or is not smooth, or a solver setting. "
    "Try solver='direct', or allow more cuts with Stepping(max_cuts=...)."
)
_SUDDEN = "These loads are applied at once, so it may help to ramp them."
_NO_PROGRESS = (
    "No step is short enough for {}. Look for a load or a law that is noisy or has no limit there, or take fixed "
    "steps with Stepping(tolerance=None)."
)


@dataclass(frozen=True, kw_only=True)
class Stepping:
    """How the intervals between requested times are divided.

    The error of a run goes as the root of ``tolerance``, wherever the run chooses its steps: with transient
    transport, fracture, finite plasticity, or a solid that yields under a changing temperature or concentration.
    None takes the intervals as they are, but for the corners of Ramps.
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


@dataclass
class Work:
    """Since the last row, failed attempts included."""

    passes: int = 0
    substeps: int = 0
    cuts: int = 0


class Stepper:
    """``monitor`` is called before each pass."""

    def __init__(self, coupled: Coupled, stepping: Stepping, origin: float) -> None:
        self.stepping = stepping = replace(stepping, tolerance=supervisor().step_tolerance(stepping.tolerance))
        self._coupled, self._solvers, self._origin = coupled, coupled.solvers, origin
        self.transient = any(solver.transient for solver in self._solvers)
        self.tolerance = stepping.tolerance if any(solver.adaptive for solver in self._solvers) else None
        self._stops = Stops(self._solvers, stepping.tolerance is not None, stepping.max_step)
        self.monitor: Callable[[], None] = lambda: None
        self.work = Work()
        self.every_step = False  # whether each is a row
        self.reset()

    def reset(self) -> None:
        self.time: float | None = None  # the last that converged
        self.suggested = math.inf  # by the last verdict
        self._turned = self._origin  # the last time at which a load did
        self.ending: str | None = None  # why no step can follow
        self.limits: Counter[str] = Counter()  # the attempts, by what limited their length
        # Of the current attempt.
        self.length, self.reason, self.passes, self.instant = 0.0, "", 0, True

    def start(self) -> None:
        """Reach the first time from the virgin state. A cut here applies a fraction of the loads."""
        self.reset()
        if self.tolerance:
            supervisor().steps_vary()
        try:
            self._coupled.start(self._origin)
        except StepFailure as failure:
            raise ConvergenceError(f"No initial state was found: {failure}. {failure.cause or _REMEDY}") from None
        self._apply_loads(self._origin)

    def resume(self, time: float, suggested: float) -> None:
        """The caller then restores the solvers' state."""
        self.reset()
        self._coupled.reset(self._origin)
        self.time, self.suggested, self._turned = time, suggested, time

    def jump(self, time: float) -> None:
        for solver in self._solvers:
            solver.jump(time)
        self._apply_loads(time)

    def _apply_loads(self, time: float) -> None:
        """At an instant, in as many fractions as it takes."""
        controller = self._controller(0.0, 1.0)
        while not (controller.finished or self.ending):
            self._try(controller, self._attempt(controller, 1.0, 1.0, instant=time))
        self.time = time

    def advance(self, target: float) -> Iterator[None]:
        """Step to ``target``, or until the run ends. It yields after each step in time, and after each jump."""
        assert self.time is not None
        if self.tolerance and self.transient and self.suggested == math.inf and target > self.time:
            self.suggested = _FIRST_STEP * (target - self.time)
        for before, after in self._stops.between(self.time, target):
            yield from self._march(before, target)
            if self.ending:
                return
            if after > before:
                self.jump(after)
                yield
            if after < target or self._stops.turns_at_end:
                self._turned = after

    def _march(self, end: float, target: float) -> Iterator[None]:
        """To the next turn of the loads."""
        assert self.time is not None
        interval, max_step = end - self.time, self.stepping.max_step or math.inf
        controller = self._controller(self.time, end, suggested=self.suggested, max_step=max_step)
        fixed = self.tolerance and not self._stops.known_within(self.time, end)
        if fixed:
            controller.suggested = math.inf
        while not (controller.finished or self.ending):
            attempt = self._attempt(controller, interval, target)
            if fixed:
                attempt = replace(attempt, tolerance=None)
            if not self._try(controller, attempt):
                continue
            self.time, self.suggested = attempt.time, controller.suggested
            if self.ending and self.tolerance is None:
                parallel.warn(
                    self._coupled.body.comm,
                    f"The run ended somewhere between t = {attempt.start:g} and {attempt.time:g}. To find that time, "
                    "leave Stepping(tolerance=) at its default.",
                )
            yield

    def _controller(self, start: float, end: float, **limits: float) -> Controller:
        controller = Controller(start, end, max_cuts=self.stepping.max_cuts, **limits)
        supervisor().guide(controller)
        return controller

    def _attempt(self, controller: Controller, interval: float, target: float, instant: float | None = None) -> Attempt:
        position, following = controller.position, controller.following
        return Attempt(
            start=position if instant is None else instant,
            time=following if instant is None else instant,
            instant=instant is not None,
            length=controller.length,
            elapsed=position - self._origin if instant is None else position,
            interval=interval,
            since_turn=position - self._turned if instant is None else 0.0,
            to_turn=controller.end - following,
            to_row=target - following,
            every_step=self.every_step,
            tolerance=self.tolerance,
            expected_error=self.stepping.tolerance and self.stepping.tolerance**0.5,
            plastic_tolerance=self.stepping.plastic_tolerance,
            shortest=controller.shortest,
            last_attempt=controller.last_attempt,
            count_pass=self._count_pass,
        )

    def _count_pass(self) -> None:
        self.monitor()
        self.work.passes += 1
        self.passes += 1

    def _try(self, controller: Controller, attempt: Attempt) -> bool:
        """Whether the attempt is accepted. Whatever else happens, the solvers return to the accepted state."""
        self.length, self.reason, self.passes, self.instant = attempt.length, controller.reason, 0, attempt.instant
        self._count_pass()
        if not attempt.instant:
            self.limits[self.reason] += 1
        verdict = None
        try:
            verdict = self._judge(controller, attempt)
        finally:
            if verdict is None:
                for solver in self._solvers:
                    solver.rollback()
        if verdict is not None:
            self._accept(attempt, verdict)
        return verdict is not None

    def _judge(self, controller: Controller, attempt: Attempt) -> Verdict | None:
        """Solve the attempt, and give its verdict if the controller accepts it."""
        try:
            self._coupled.solve(attempt, controller.following if attempt.instant else 1.0)
            verdict = self._coupled.verdict(attempt)
            return verdict if controller.judge(verdict) else None
        except StepRejected as rejection:
            controller.reject(rejection.verdict)
        except NoProgress as reason:
            raise self._stopped(attempt, _NO_PROGRESS.format(reason)) from None
        except SolverFailure as failure:
            raise self._stopped(attempt, str(failure)) from None
        except (StepFailure, MaterialError) as failure:
            if attempt.last_attempt:
                raise self._explain(failure, attempt) from None
            controller.cut()
            self.work.cuts += 1
        return None

    def _accept(self, attempt: Attempt, verdict: Verdict) -> None:
        for solver in self._solvers:
            solver.accept()
            if verdict.jump and solver.transient and not attempt.instant:
                solver.jump(attempt.time)
        self.ending = verdict.ending
        self.work.substeps += 1

    def _stopped(self, attempt: Attempt, why: str) -> ConvergenceError:
        return _convergence_error(f"The run stopped at t = {attempt.start:.6g}. {why}", attempt)

    def _explain(self, failure: StepFailure | MaterialError, attempt: Attempt) -> DplastError:
        if isinstance(failure, MaterialError):
            return MaterialError(f"The run stopped at t = {attempt.start:.6g}. {failure}")
        reached, remedy = f"t = {attempt.start:.6g}", _REMEDY
        if attempt.instant:
            remedy = f"{_SUDDEN} {_REMEDY}"
            what = "loads" if self.time is None else "jump in the loads"
            reached = f"{100 * attempt.elapsed:.4g} % of the {what} at {reached}"
        return _convergence_error(
            f"No step beyond {reached} converges, however far it is cut.\n{failure.cause or remedy}\n"
            f"In the last attempt, {failure}.",
            attempt,
        )


def _convergence_error(message: str, attempt: Attempt) -> ConvergenceError:
    error = ConvergenceError(message)
    error.time = attempt.start
    return error
