"""What the stepper tells a solver of an attempt at a step, and what the solver says of the result."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

# The next step aims at this share of the allowed error, so that it is seldom rejected.
_AIM = 0.9**4
_HOPELESS = 1e100

# The scales that all estimates of error share.
ROUNDING = 1e-9  # of an interval, a step or a field: a difference that is not resolved
VANISHED = 1e-6  # a quantity is followed down to this share of its largest value so far
NEGLIGIBLE = 1e-2  # a part is followed down to this share of the whole
MINOR = 0.1  # the share of the run's error that one of several causes may have
BRIEF = 1e-4  # of an interval: the shortest step for an error that no step removes, as where flow localises


@dataclass(frozen=True, kw_only=True)
class Attempt:
    """One try at a step. At an ``instant`` time stands still, and lengths are fractions of a change in the loads."""

    start: float  # the accepted time
    time: float  # at the end of the step
    instant: bool
    length: float
    elapsed: float  # before the step, since the run or the instant began
    interval: float  # between the turns of the loads, or the requested times, on either side
    since_turn: float  # before the step, since a load last turned or the run began or was resumed
    to_turn: float  # from the end of the step to the end of that interval
    to_row: float  # from the end of the step to the next requested time
    every_step: bool  # whether the end of any step is a row of the history
    tolerance: float | None  # None if the run does not choose its steps
    expected_error: float | None  # of the run, even then. None if the user has asked for fixed steps
    plastic_tolerance: float | None
    shortest: float  # a step of this length is accepted whatever its verdict, and must not be rejected early
    last_attempt: bool  # whether a failure would end the run
    count_pass: Callable[[], None]  # for a solver that makes passes of its own; it may raise KeyboardInterrupt


@dataclass(frozen=True)
class Verdict:
    """A trial step's error as a ``ratio`` to what is allowed. It grows as the step's length to the power ``order``.

    ``reason`` completes the sentence "The step is limited by ...".
    """

    ratio: float = 0.0
    order: float = 1.0
    reason: str = ""
    event: bool = False  # something happens within the step, which only a step `ratio` times shorter may pass
    jump: bool = False  # the state has jumped within the step, as it would within any shorter one
    ending: str | None = None  # why no step can follow this one

    def __post_init__(self) -> None:
        if not self.ratio < _HOPELESS:  # an error that could not be estimated is too large
            object.__setattr__(self, "ratio", _HOPELESS)

    @property
    def factor(self) -> float:
        """How much longer the next step should be."""
        return (_AIM / self.ratio) ** (1 / self.order) if self.ratio > 1 / _HOPELESS else math.inf


class StepRejected(Exception):
    """A solver gives its verdict early, because it would be a waste to finish the attempt."""

    def __init__(self, verdict: Verdict) -> None:
        self.verdict = verdict


def strictest(verdicts: Iterable[Verdict]) -> Verdict:
    """The verdict that decides. Estimates of error assume a smooth solution, so a jump or an ending overrules them."""
    listed = list(verdicts)
    overruling = [verdict for verdict in listed if verdict.jump or verdict.ending]
    return min(overruling or listed, key=lambda verdict: (verdict.ratio <= 1, verdict.factor), default=Verdict())
