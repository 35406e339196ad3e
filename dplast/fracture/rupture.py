"""A body that cracks or collapses under applied forces may be left with no equilibrium.

Each attempt at a step starts in EQUILIBRIUM. docs/theory.md has the diagram of the states.
"""

from enum import Enum, auto
from functools import cached_property

import numpy as np

from dplast.errors import SolverFailure, StepFailure
from dplast.fem import Attempt, StepRejected, Verdict, parallel
from dplast.fem.fixed_point import relative_change
from dplast.fem.verdict import MINOR
from dplast.fracture.springs import StabilisingSprings
from dplast.mechanics.solver import MechanicsSolver

# Multiples of the work of the forces in the step's first pass: where passes that diverge are taken for the start of
# a runaway, and where any passes are.
_SUSPECT, _RUNAWAY = 1.02, 3
_NOTHING, _ALL = 1e-6, 0.99  # shares of the forces
_FAR = 0.1  # of the body's size
_FLAT = 0.01  # a tangent stiffness, over the secant one, at which the body is at its greatest load


class State(Enum):
    EQUILIBRIUM = auto()  # the body carries its forces
    RUNAWAY = auto()  # springs carry some of them, while the body moves and its cracks run
    ARRESTED = auto()  # the springs have unloaded
    RUPTURED = auto()  # they never will


class Rupture:
    """Solves the deformation in the passes of one attempt, with springs once it has lost its equilibrium."""

    def __init__(self, deformation: MechanicsSolver, attempt: Attempt) -> None:
        self._deformation, self._attempt, self._comm = deformation, attempt, deformation.comm
        self._state = State.EQUILIBRIUM
        self._work = self._first_work = 0.0

    @property
    def tied(self) -> bool:
        return self._state is not State.EQUILIBRIUM

    @property
    def settled(self) -> bool:
        return self._state is not State.RUNAWAY

    @property
    def ruptured(self) -> bool:
        return self._state is State.RUPTURED

    @cached_property
    def _timing(self) -> Verdict:
        """On a step within which the body runs away. It must tell both the time of that and the forces."""
        attempt, last = self._attempt, self._deformation.levels.last
        share = MINOR * (attempt.tolerance or 1e-4) ** 0.5
        # A test may be short beside the wait before it, so the interval counts too.
        allowed = share * min(attempt.elapsed + attempt.length, 10 * attempt.interval)
        force, _ = self._deformation.loads_at(attempt.time, self._fraction)
        rise = relative_change(self._comm, last.force if last else 0 * force, force)
        ratio = min(max(attempt.length / allowed, rise / share), attempt.length / attempt.shortest)
        return Verdict(ratio, 1, "the search for the time of failure", event=ratio > 1)

    def solve(self, fraction: float, damage: np.ndarray, forcing: float) -> None:
        self._fraction = fraction
        if self._state is State.EQUILIBRIUM:
            if self._finds_equilibrium(fraction, forcing):
                return
            if self._attempt.tolerance and self._timing.event:
                raise StepRejected(self._timing)
            self._state = State.RUNAWAY
            self._springs = StabilisingSprings(self._deformation, self._attempt.time, fraction)
        self._state = self._stabilised_pass(damage, forcing)

    def check_diverging(self) -> None:
        """Give a long step up early, since to follow its runaway would take many passes."""
        if self._attempt.tolerance and self._work > _SUSPECT * self._first_work and self._timing.event:
            raise StepRejected(self._timing)

    def _finds_equilibrium(self, fraction: float, forcing: float) -> bool:
        """If not, the deformation's trial state stays that of the last pass."""
        deformation, attempt = self._deformation, self._attempt
        previous = deformation.trial
        try:
            deformation.solve(attempt.time, fraction, forcing=forcing)
        except StepFailure as failure:
            start = previous or deformation.levels.last
            forced = start is not None and parallel.anywhere(self._comm, start.force)
            if isinstance(failure, SolverFailure) or not forced:
                raise
            if previous or not self._timing.event:
                return False
            if attempt.last_attempt:
                raise StepRejected(self._timing) from None
            raise  # most likely the step is too long for Newton's method
        assert deformation.trial is not None
        self._work = abs(parallel.dot(self._comm, deformation.trial.force, deformation.trial.u))
        self._first_work = self._first_work or self._work
        if self._work > _RUNAWAY * self._first_work:
            deformation.trial = previous
            return False
        return True

    def _stabilised_pass(self, damage: np.ndarray, forcing: float) -> State:
        springs = self._springs
        if not self.ruptured:
            springs.follow(damage)
        if not springs.solve(forcing):
            if springs.damage_at_rest and springs.tangent_share < _FLAT:
                springs.repeat()  # a neck or a bulge has formed, which not even the springs can hold
                return State.RUPTURED
            springs.solve_with_drag()
        if forcing and not self.ruptured and self._has_parted():
            springs.repeat()  # a rough solve must not decide that
        if self.ruptured or self._has_parted():
            return State.RUPTURED
        return State.RUNAWAY if springs.carried > _NOTHING else State.ARRESTED

    def _has_parted(self) -> bool:
        """A ductile ligament never quite lets go, and a loose piece may have only some of the forces.

        So the body has also parted if it has gone far, and still needs the springs.
        """
        springs = self._springs
        return (springs.carried > _ALL and not springs.dragged) or (springs.moved > _FAR and springs.carried > _NOTHING)
