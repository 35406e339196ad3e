"""A step in time, as two implicit stages.

The scheme is Alexander's: second order, and L-stable. Both stages are backward-Euler solves, so they keep the
bounds and the species balance as one does. But the second starts from an extrapolation, which overshoots
after a sudden change. The step is then damped: its first stage covers all the way to the second's start.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dplast.fem import parallel
from dplast.transport.bounds import NOTHING

GAMMA = 1 - 0.5**0.5  # the first stage's time, and the second stage's length, as shares of the step


@dataclass(frozen=True)
class Level:
    """The species at one time."""

    c: np.ndarray
    held: np.ndarray  # (site, trap)
    extents: Any = field(default=None, kw_only=True)  # (site, extent), if there are reactions

    @cached_property
    def trapped(self) -> np.ndarray:
        return self.held @ np.ones(self.held.shape[1])

    @cached_property
    def stored(self) -> np.ndarray:
        return self.c + self.trapped


@dataclass(frozen=True)
class Stage(Level):
    """A solved stage. Its totals are rates."""

    flows: dict[str, float]  # out of each boundary
    gross: dict[str, float]  # through each, in either direction
    faint: float  # a flow so small that the solver's own error shows in it
    entering: float
    added: float  # by the bounds
    adjusted: float  # by the bounds, in either direction
    moved: float  # the larger of all inflows and all outflows
    consumed: float  # by reactions
    decayed: float
    rates: Any  # of the extents, and their derivatives by them
    instability: float  # the greatest rate at which a law makes a disturbance at one site grow
    jitter: float  # of c: from rounding, or as a front of reaction passes from one node to the next
    ratio: Any  # of c to the unknown, in whose terms the next three are
    levels: tuple[float, float]  # the extremes of the prescribed and ambient values
    principle: tuple[float, float]
    bounds: Any  # at the sites
    coefficients: Any  # (site, kind): what other solvers' fields set, if anything; trap densities last


@dataclass(frozen=True)
class State(Level):
    """An accepted level, with what the run has seen up to it. A checkpoint holds just this."""

    time: float
    principle: tuple[float, float] = NOTHING
    seen: tuple[float, ...] = NOTHING  # the least and greatest c so far
    sudden: bool = True  # whether the loads have just started or jumped
    initial_content: float = 0.0
    supplied: float = 0.0
    added: float = 0.0  # by the bounds
    decayed: float = 0.0
    moved: float = 0.0  # the sum of all inflows, for comparison with `added`
    columns: dict[str, float] = field(default_factory=dict)
    peaks: dict[str, float] = field(default_factory=dict)  # see accuracy.peaks_after
    coefficients: np.ndarray | None = None  # see Stage
    slopes: np.ndarray | None = None  # of those, over the last step
    length: float = 0.0  # of that step


class Step(NamedTuple):
    length: float
    before: State
    first: Stage
    second: Stage
    damped: bool

    @property
    def reach(self) -> float:
        """The share of the step that the first stage covers."""
        return 1 - GAMMA if self.damped else GAMMA

    def amount(self, name: str) -> float:
        """One of the stages' rates, integrated over the step: exactly, if it is linear in time."""
        return self.length * ((1 - GAMMA) * getattr(self.first, name) + GAMMA * getattr(self.second, name))

    def bend(self, quantity: Callable[[Any], Any]) -> Any:
        """How far the end is from the line through the start and the first stage."""
        start = quantity(self.before)
        return quantity(self.second) - start - (quantity(self.first) - start) / self.reach

    def final_rate(self, quantity: Callable[[Any], Any]) -> Any:
        start = quantity(self.before)
        return ((quantity(self.first) - start) / self.reach + self.bend(quantity) / GAMMA) / self.length


def overshoots(step: Step, comm: parallel.Comm, volumes: np.ndarray, fixed: np.ndarray, least: float) -> bool:
    """Whether the extrapolation, and not the problem, has taken ``c`` too far. Its size counts as at ``least`` this."""
    before, first, second = step.before, step.first, step.second
    low, high = parallel.extremes(comm, before.c / first.ratio)
    beyond = []  # how far each stage is below, and above, all that went into it
    for stage in (first, second):
        low, high = min(low, stage.levels[0]), max(high, stage.levels[1])
        lowest, highest = parallel.extremes(comm, stage.c / stage.ratio)
        beyond.append((low - lowest, highest - high))
    noise = 1e-11 * max(abs(low), abs(high), least / parallel.largest(comm, second.ratio))
    if before.sudden:  # have the prescribed values jumped?
        change = parallel.magnitude(comm, (second.c - before.c)[fixed])
        bend = parallel.magnitude(comm, step.bend(lambda level: level.c[fixed]))
        if bend > 1.5 * change + noise * parallel.largest(comm, second.ratio):
            return True
    adjusted = (second.adjusted - 3 * first.adjusted) * step.length  # by the bounds, beyond the first stage's share
    if adjusted > 1e-12 * parallel.dot(comm, volumes, np.abs(second.stored) + least):
        return True
    # A range that the first stage keeps to, and the second leaves.
    return any(early <= noise and late > 100 * noise for early, late in zip(*beyond, strict=True))
