"""Turns verdicts into steps. It knows no physics and no mesh."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from dplast.fem.verdict import ROUNDING, Verdict

# A verdict's order is only an estimate, so one verdict changes the step by no more than these factors.
_SHRINK, _GROW = 0.05, 4
_LEAST_ORDER = 0.5
# An error that outlasts this many of the shortest steps is no jump.
_MOST_FORCED = 100


class NoProgress(Exception):
    """Even the shortest steps are rejected, one after another."""


class _Event(NamedTuple):
    """It lies before the time ``latest``, and only a step within its ``resolution`` may pass it."""

    latest: float
    resolution: float
    reason: str

    def step_from(self, position: float) -> float:
        """Bisection."""
        return max((self.latest - position) / 2, self.resolution) if position < self.latest else math.inf


class Controller:
    """Chooses the steps from ``start`` to ``end``. ``suggested`` is the length that the last verdict asked for."""

    def __init__(
        self, start: float, end: float, *, suggested: float = math.inf, max_step: float = math.inf, max_cuts: int = 10
    ) -> None:
        self.position, self.end, self.suggested = start, end, suggested
        self._max_step, self._max_cuts = max_step, max_cuts
        # A jump in the data has an error that no step removes.
        self.shortest = max(ROUNDING * (end - start), 1e3 * math.ulp(end))
        self._suggested_for = "the error of the steps before"
        self._forced = 0  # steps in a row that were accepted only because they were the shortest
        # Steps stay under the ceiling until they have passed the end of the last attempt that failed.
        self._ceiling, self._ceiling_until = math.inf, -math.inf
        # Cuts are counted from the first attempt that failed, until its end is passed.
        self._failed_end, self._failed_length = -math.inf, 0.0
        self._event = _Event(-math.inf, 0.0, "")
        self._rejected: tuple[float, float] | None = None  # the ratio and the length of the last attempt, if it was
        self._start = start
        self.taken: list[float] = []  # the ends of the accepted steps, as shares of the interval
        self.follow([], 1.0)

    def follow(self, planned: Sequence[float], leniency: float) -> None:
        """Take the steps that another has ``taken``, until one fails or has a verdict over ``leniency``."""
        self._planned, self._leniency = planned, leniency if planned else 1.0

    @property
    def finished(self) -> bool:
        return self.position >= self.end

    def _limit(self) -> tuple[float, str]:
        limits = [
            (self.end - self.position, "the requested times and the turns of the loads"),
            (self._max_step, "max_step"),
            (self._ceiling, "attempts that did not converge"),
            (self._event.step_from(self.position), self._event.reason),
            (self.suggested, self._suggested_for),
        ]
        return min(limits, key=lambda limit: limit[0])

    @property
    def reason(self) -> str:
        """What limits the next step."""
        return self._limit()[1]

    @property
    def following(self) -> float:
        """Where the next attempt ends. What is left is divided evenly, so that no sliver remains."""
        if self._planned:
            share = self._planned[len(self.taken)]
            return self.end if share == 1 else self._start + share * (self.end - self._start)
        left = self.end - self.position
        count = math.ceil(left / self._limit()[0] - 1e-9)
        return self.end if count <= 1 else self.position + left / count

    @property
    def length(self) -> float:
        """Of the next attempt."""
        return self.following - self.position

    @property
    def last_attempt(self) -> bool:
        """Whether the next attempt has been halved as often as ``max_cuts`` allows."""
        first = self._failed_length if self.position < self._failed_end else self.length
        return self.length < 1.5 * first / 2**self._max_cuts or self.length < 2 * math.ulp(self.end)

    def cut(self) -> None:
        """After an attempt that did not converge."""
        if self.position >= self._failed_end:
            self._failed_end, self._failed_length = self.following, self.length
        self._ceiling, self._ceiling_until = self.length / 2, self.following
        self.follow([], 1.0)

    def reject(self, verdict: Verdict) -> None:
        """After an attempt that a solver has given up, and that no plan can therefore accept."""
        self._leniency = 1.0
        self.judge(verdict)

    def judge(self, verdict: Verdict) -> bool:
        """Whether the attempt is accepted. If so, ``position`` moves to its end."""
        following, length = self.following, self.length
        accurate = verdict.ratio <= self._leniency
        accepted = accurate or length <= self.shortest
        if not accepted:
            self.follow([], 1.0)
        if verdict.event and not accepted:
            self._event = _Event(following, max(length * verdict.factor, self.shortest), verdict.reason)
            return False
        self._suggest(verdict if accepted else self._with_observed_order(verdict, length), length)
        self._rejected = None if accepted else (verdict.ratio, length)
        if accepted:
            self._forced = 0 if accurate else self._forced + 1
            if self._forced > _MOST_FORCED:
                raise NoProgress(verdict.reason)
            self.position = following
            share = (following - self._start) / (self.end - self._start)
            self.taken.append(self._planned[len(self.taken)] if self._planned else share)
            if len(self.taken) == len(self._planned):  # the other may have stopped short of the end
                self.follow([], 1.0)
            if verdict.jump:
                self._event = self._event._replace(latest=following)
            if following >= self._ceiling_until:
                self._ceiling *= 2
        return accepted

    def _with_observed_order(self, verdict: Verdict, length: float) -> Verdict:
        """After a jump an error falls more slowly than the step does, which two rejections in a row show."""
        if self._rejected is None or length >= self._rejected[1]:
            return verdict
        ratio, longer = self._rejected
        observed = math.log(ratio / verdict.ratio) / math.log(longer / length)
        return replace(verdict, order=max(observed, _LEAST_ORDER)) if observed < 1 else verdict

    def _suggest(self, verdict: Verdict, length: float) -> None:
        if verdict.factor >= _GROW and self.suggested > _GROW * length:
            return  # a step that was short for another reason says nothing against a longer one
        factor = min(max(verdict.factor, _SHRINK), _GROW)
        self.suggested = max(factor * length, self.shortest / 2)
        if factor < _GROW:
            self._suggested_for = verdict.reason
