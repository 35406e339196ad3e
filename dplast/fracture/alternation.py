"""Alternate minimisation: within one attempt at a step, deformation and damage are solved in turn."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dplast.errors import SolverFailure
from dplast.fem import Attempt, StepRejected, Verdict, parallel, strictest
from dplast.fem.fixed_point import Contraction, Fields, Nesterov, Pass, fixed_point
from dplast.fracture.damage import DamageSolver
from dplast.fracture.growth import JUMP, Growth
from dplast.fracture.rupture import Rupture
from dplast.mechanics.fields import FIELDS
from dplast.mechanics.solver import MechanicsSolver

_MOST_PASSES = 5000
_BROKEN = 0.99
_SLOW = 0.1  # passes that remove less than this share of their error must go on, to this share of their tolerance
_FORCING = 0.3  # the share of its residual that the deformation may keep in a pass that is not the last
_REVERSIBLE_SOLVES = 2  # the first of a step see a species that lags, and the next may take their damage back


class Alternation:
    """``peak_verdict`` is asked while a crack runs, so that a step that has passed over a peak is given up early."""

    def __init__(
        self, deformation: MechanicsSolver, damage: DamageSolver, attempt: Attempt, peak_verdict: Callable[[], Verdict]
    ) -> None:
        self._deformation, self._damage, self._comm = deformation, damage, damage.comm
        self._attempt, self._peak_verdict = attempt, peak_verdict
        self.rupture = Rupture(deformation, attempt)
        self.growth = Growth(damage, attempt)
        self._contraction = Contraction(damage.comm)
        self._solves = 0
        self._given = damage.trial = damage.extrapolated(attempt.time)
        # An extrapolation holds the deformation's response too, so it overstates the direct growth.
        self.growth.direct = self._size(self._given - damage.accepted)
        self._overstated = self.growth.direct > 0

    def solve(self, fraction: float) -> bool:
        """Whether the damage has moved. The passes with the species repeat this."""
        if self.rupture.ruptured:  # what the species does next is of no account
            return False
        damage = self._damage
        self._solves += 1
        self._passes, self._change = 0, math.inf
        momentum = partial(Nesterov, self._comm, damage.least, 1.0)
        if not fixed_point(partial(self._pass, fraction=fraction), [self._given], momentum, _MOST_PASSES):
            raise SolverFailure(f"The damage has not settled in {_MOST_PASSES:,} passes. Raise Fracture(tolerance=).")
        moved = self._passes > 1
        # A crack that has run does not heal when the species leaves its tip. If it could, the two might take turns.
        if moved and (self.growth.running or self._solves > _REVERSIBLE_SOLVES):
            damage.least = np.minimum(damage.trial, self._given)
        return moved

    def _pass(self, given: Fields, fraction: float) -> Pass:
        first = self._passes == 0
        if not first:
            self._attempt.count_pass()
        self._passes += 1
        [self._given] = given
        was_running = self.growth.running
        # While the damage still changes, the deformation need not be solved exactly. In the last pass it must be.
        rough = not first and (self._change > JUMP or not self.rupture.tied)
        self._change = self._alternate(self._given, fraction, _FORCING if rough else 0.0)
        self._contraction.observe(self._given, self._damage.trial, compare=not first)
        if rough and self._change <= self._allowed_change(first):
            self._change = self._alternate(self._given, fraction)
        converged = self._change <= self._allowed_change(first) and self.rupture.settled
        # The second solve is the first to see steady species respond to the step.
        responds = self._solves == 2 and not converged and not was_running
        if first and (self._solves == 1 or responds):
            self.growth.direct += self._change
        if not converged:
            self._reject_if_long(fraction)
        return Pass([self._damage.trial], converged)

    def _allowed_change(self, first: bool) -> float:
        if self.rupture.ruptured and parallel.largest(self._comm, self._damage.trial) > _BROKEN:
            return JUMP  # the crack runs on, but the last digits of loose pieces are of no account
        allowed = self._damage.tolerance
        if self._attempt.tolerance and self._deformation.points.flows and not self.growth.running:
            # The flow stress falls with the damage, and plastic strain magnifies that by the slope of its hardening.
            allowed *= _SLOW
        elif self._attempt.tolerance and self._deformation.driven:
            # Just past a limit load the passes change little, but do not contract. To stop there overlooks about 0.2 %
            # of load, which is a long time for a species that weakens the solid slowly.
            allowed *= float(np.clip(self._contraction.rate / _SLOW, _SLOW, 1))
        # A later solve leaves the damage alone if it can, so that the passes with the species can end.
        return 2 * allowed if first and self._solves > 1 else allowed

    def _reject_if_long(self, fraction: float) -> None:
        """To follow a crack that runs takes many passes, which are wasted on a step that will be rejected."""
        damage, growth = self._damage, self.growth
        if self._contraction.rate < 0:
            self.rupture.check_diverging()
        if not growth.running:
            return
        if self._overstated and growth.verdict().ratio > 1:
            self._attempt.count_pass()
            reached = damage.trial
            growth.direct = self._alternate(damage.accepted, fraction)
            damage.trial = reached
            self._overstated = False
        verdict = strictest([growth.running_verdict(), self._peak_verdict()])
        if verdict.ratio > 1:
            raise StepRejected(replace(verdict, event=True))

    def _alternate(self, given: np.ndarray, fraction: float, forcing: float = 0.0) -> float:
        """Solve the deformation with the given damage, and then the damage. Return the size of its change."""
        deformation, damage = self._deformation, self._damage
        inputs = damage.inputs.functions
        inputs["damage"].dat.data[:] = given
        with deformation.cost.timing("seconds"):
            self.rupture.solve(fraction, given, forcing)
        with damage.cost.timing("seconds"):
            for name in (name for name in inputs if name in FIELDS):  # what the toughness reads
                inputs[name].dat.data[:] = deformation.field(name)
            damage.equation.take_drive(deformation.field("driving energy"), deformation.points.known.c)
            damage.solve(self._attempt.time, fraction)
        return self._size(damage.trial - given)

    def _size(self, change: np.ndarray) -> float:
        """The largest change of damage, or ten times its mean."""
        volumes = self._damage.body.volumes
        mean = parallel.dot(self._comm, volumes, np.abs(change)) / parallel.total(self._comm, volumes)
        return max(parallel.magnitude(self._comm, change), 10 * mean)
