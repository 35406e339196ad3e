"""Deformation and damage as one solver. It alternates between them, and says how long a step may be."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dplast.errors import SolverFailure
from dplast.fem import Attempt, Body, Inputs, Solver, StepRejected, Verdict, parallel, strictest
from dplast.fem.fixed_point import Contraction, Fields, Nesterov, Pass, fixed_point
from dplast.fracture.damage import DamageSolver
from dplast.fracture.peak import Peak
from dplast.fracture.rupture import Rupture
from dplast.materials.damage import degradation
from dplast.mechanics.drivers import Threshold
from dplast.mechanics.fields import FIELDS
from dplast.mechanics.solver import MechanicsSolver

# At the default tolerance, a step may add this much damage anywhere. If more grows, the step's direct growth must be
# under the second figure. That is what it adds before the deformation responds, and 1 % more load gives about 0.005.
_GROWTH, _DIRECT = 0.4, 0.005
_JUMP = 0.05  # the least growth that counts as a jump
_SHORTEST = 1e-4  # of an interval. What earlier passes left unconverged counts as direct growth in any step
_MOST_PASSES = 5000
_SLOW = 0.1  # passes that remove less than this share of their error must go on, to this share of their tolerance
_FORCING = 0.3  # the share of its residual that the deformation may keep in a pass that is not the last
_REVERSIBLE_SOLVES = 2  # the first of a step see a species that lags, and the next may take their damage back
_REASON = "the growth of damage"


class FractureSolver(Solver):
    """Its two ``parts`` write the history and the checkpoints, each under its own name."""

    name, adaptive = "mechanics with fracture", True

    def __init__(self, body: Body, inputs: Inputs, deformation: MechanicsSolver, damage: DamageSolver) -> None:
        super().__init__(body, inputs)
        self.deformation, self.damage = deformation, damage
        self.parts = deformation, damage
        self.loads = deformation.loads
        self._stress_fields = [name for name in inputs.functions if name in FIELDS]  # for the toughness
        self._volume = parallel.total(self.comm, body.volumes)

    def reset(self, time: float) -> None:
        for part in self.parts:
            part.reset(time)
        self._peak = Peak()
        self._accepted_drive = np.zeros(len(self.body.volumes_at_points))

    def start(self, time: float) -> None:
        self.inputs.functions["damage"].dat.data[:] = self.damage.accepted

    def jump(self, time: float) -> None:
        self.deformation.jump(time)

    def begin(self, attempt: Attempt) -> None:
        super().begin(attempt)
        for part in self.parts:
            part.begin(attempt)
        self._rupture = Rupture(self.deformation, attempt)
        self._accepted_drive = self._drive() if self.deformation.levels.last else self._accepted_drive
        self._solves = 0
        self._contraction = Contraction(self.comm)
        self.damage.trial = self._given = self.damage.extrapolated(attempt.time)
        # An extrapolation holds the deformation's response too, so it overstates the direct growth.
        self._direct = self._size(self._given - self.damage.accepted)
        self._overstated = self._direct > 0

    def solve(self, time: float, fraction: float) -> bool:
        """Alternate minimisation. The passes with the species repeat it."""
        if self._rupture.ruptured:  # what the species does next is of no account
            return False
        self._solves += 1
        self._passes, self._change = 0, math.inf
        damage = self.damage
        momentum = partial(Nesterov, self.comm, damage.least, 1.0)
        if not fixed_point(partial(self._pass, fraction=fraction), [self._given], momentum, _MOST_PASSES):
            raise SolverFailure(f"The damage has not settled in {_MOST_PASSES:,} passes. Raise Fracture(tolerance=).")
        moved = self._passes > 1
        # A crack that has run does not heal when the species leaves its tip. If it could, the two might take turns.
        if moved and (self._running or self._solves > _REVERSIBLE_SOLVES):
            damage.least = np.minimum(damage.trial, self._given)
        return moved

    def _pass(self, given: Fields, fraction: float) -> Pass:
        first = self._passes == 0
        if not first:
            self._attempt.count_pass()
        self._passes += 1
        was_running = self._running
        [self._given] = given
        # While the damage still changes, the deformation need not be solved exactly. In the last pass it must be.
        # What springs carry decides on rupture, so with them it must be exact unless a crack is running through.
        rough = not first and (self._change > _JUMP or not self._rupture.tied)
        change = self._alternate(self._given, fraction, _FORCING if rough else 0.0)
        self._contraction.observe(self._given, self.damage.trial, compare=not first)
        if rough and change <= self._allowed_change(first):
            change = self._alternate(self._given, fraction)
        self._change = change
        converged = change <= self._allowed_change(first) and self._rupture.settled
        # The second solve is the first to see steady species respond to the step.
        if first and (self._solves == 1 or (self._solves == 2 and not converged and not was_running)):
            self._direct += change
        if not converged and self._contraction.rate < 0:
            self._rupture.check_diverging()
        if not converged and self._running:
            self._reject_if_long(fraction)
        return Pass([self.damage.trial], converged)

    def _allowed_change(self, first: bool) -> float:
        if self._rupture.ruptured:  # the crack runs on, but the last digits of loose pieces are of no account
            return _JUMP
        allowed = self.damage.tolerance
        if self._attempt.tolerance and self.deformation.driven:
            # Just past a limit load the passes change little, but do not contract. To stop there overlooks about 0.2 %
            # of load, which is a long time for a species that weakens the solid slowly.
            allowed *= float(np.clip(self._contraction.rate / _SLOW, _SLOW, 1))
        # A later solve leaves the damage alone if it can, so that the passes with the species can end.
        return 2 * allowed if first and self._solves > 1 else allowed

    def _reject_if_long(self, fraction: float) -> None:
        """A crack is running, and to follow it would take many passes."""
        if self._direct_ratio > 1 and self._overstated:
            self._attempt.count_pass()
            reached = self.damage.trial
            self._direct = self._alternate(self.damage.accepted, fraction)
            self._overstated = False
            self.damage.trial = reached
        verdict = strictest([Verdict(self._direct_ratio, 1, _REASON), self._peak_verdict()])
        if verdict.ratio > 1:
            raise StepRejected(replace(verdict, event=True))

    def _alternate(self, given: np.ndarray, fraction: float, forcing: float = 0.0) -> float:
        """Solve the deformation with the given damage, and then the damage. Return the size of its change."""
        self.inputs.functions["damage"].dat.data[:] = given
        with self.deformation.cost.timing("seconds"):
            self._rupture.solve(fraction, given, forcing)
        with self.damage.cost.timing("seconds"):
            for name in self._stress_fields:
                self.inputs.functions[name].dat.data[:] = self.deformation.field(name)
            self.damage.equation.take_drive(self._energy(), self.deformation.points.known.c)
            self.damage.solve(self._attempt.time, fraction)
        return self._size(self.damage.trial - given)

    def _size(self, change: np.ndarray) -> float:
        """The largest change of damage, or ten times its mean."""
        mean = parallel.dot(self.comm, self.body.volumes, np.abs(change)) / self._volume
        return max(parallel.magnitude(self.comm, change), 10 * mean)

    def _energy(self) -> np.ndarray:
        """Per volume, that drives damage."""
        assert self.deformation.energies is not None
        return self.deformation.energies.driving()

    @property
    def _scale(self) -> float:
        """Of both limits on growth. Errors are of second order in them, and a run's goes as the tolerance's root."""
        return (self._attempt.tolerance / 1e-4) ** 0.25 if self._attempt.tolerance else math.inf

    @property
    def _allowed_growth(self) -> float:
        return min(self._scale * _GROWTH, 0.9) if self._attempt.tolerance else math.inf

    @property
    def _running(self) -> bool:
        return self.damage.growth > self._allowed_growth

    @property
    def _direct_ratio(self) -> float:
        attempt = self._attempt
        shortest = max(_SHORTEST * attempt.interval, attempt.shortest)
        return min(self._direct / (self._scale * _DIRECT), attempt.length / shortest)

    def _growth_verdict(self) -> Verdict:
        """A crack that runs from little direct growth is unstable, and that is the answer. Otherwise it must wait."""
        growth, direct = self.damage.growth, self._direct_ratio
        jump = direct <= 1 and growth > max(10 * self._direct, _JUMP)
        return Verdict(min(growth / self._allowed_growth, direct), 1, _REASON, jump=jump)

    def _peak_verdict(self) -> Verdict:
        energies = self.deformation.energies
        if not (self._attempt.every_step and energies):
            return Verdict()
        force = self.deformation.reaction()
        return self._peak.verdict(self._attempt, force, force * energies.stiffness_before(self.body.volumes_at_points))

    def verdict(self) -> Verdict:
        growth = self._growth_verdict()
        if self._rupture.ruptured:
            return replace(growth, ratio=0.0, ending="the body has broken, and cannot carry its loads")
        peak = self._peak_verdict()
        if growth.jump:
            return growth if peak.ratio <= 1 else peak
        verdict = strictest([growth, peak, self.deformation.verdict([self._threshold()])])
        self._toughness()  # as it is at the end of the step
        return verdict

    def _drive(self) -> np.ndarray:
        """The elastic strain that would store the energy that drives damage."""
        return np.sqrt(self._energy() / (1.5 * self.deformation.points.known.shear))

    def _toughness(self) -> np.ndarray:
        return self.damage.equation.toughness_at(self.deformation.points.known.c)

    def _threshold(self) -> Threshold:
        points, law = self.deformation.points, self.damage.equation.law
        assert points.degradation is not None

        def capacity() -> np.ndarray:
            return np.sqrt(law.critical_energy(self._toughness()) / (1.5 * points.known.shear))

        return Threshold("crack", self._accepted_drive, self._drive(), capacity, 0.0, points.degradation.g.copy())

    def accept(self) -> None:
        self.deformation.ruptured = self._rupture.ruptured
        if self._attempt.every_step:
            self._peak.accept(self._attempt, self.deformation.reaction())
        for part in self.parts:
            part.accept()

    def rollback(self) -> None:
        for part in self.parts:
            part.rollback()

    def field(self, name: str) -> np.ndarray:
        if name == "damage":
            return self.inputs.functions["damage"].dat.data_ro
        if name == "stress error":  # relative, from the damage that the passes may have left unconverged
            damage = self.damage
            error = np.minimum(damage.trial - damage.accepted, damage.tolerance)
            return 2 * error / np.sqrt(degradation(damage.accepted))
        return self.deformation.field(name)
