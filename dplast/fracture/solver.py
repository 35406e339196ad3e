"""Deformation and damage as one solver."""

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from dplast.fem import Attempt, Body, DrivenLaw, Inputs, Solver, Verdict, strictest
from dplast.fracture.alternation import Alternation
from dplast.fracture.damage import DamageSolver
from dplast.fracture.peak import Peak
from dplast.materials.damage import degradation
from dplast.mechanics.drivers import Threshold
from dplast.mechanics.solver import MechanicsSolver


class FractureSolver(Solver):
    name, adaptive, path_dependent = "mechanics with fracture", True, True
    parts: tuple[MechanicsSolver, DamageSolver]

    def __init__(self, body: Body, inputs: Inputs, deformation: MechanicsSolver, damage: DamageSolver) -> None:
        super().__init__(body, inputs)
        self.parts = self._deformation, self._damage = deformation, damage
        self.loads, self.transient, self.driven = deformation.loads, deformation.transient, deformation.driven

    def reset(self, time: float) -> None:
        for part in self.parts:
            part.reset(time)
        self._peak = Peak()

    def start(self, time: float) -> None:
        self.inputs.functions["damage"].dat.data[:] = self._damage.accepted

    def jump(self, time: float) -> None:
        self._deformation.jump(time)

    def begin(self, attempt: Attempt) -> None:
        super().begin(attempt)
        for part in self.parts:
            part.begin(attempt)
        self._follows = self._deformation.driven and not attempt.instant
        if self._follows:
            self._accepted_strain = self._driving_strain()
        self._alternation = Alternation(self._deformation, self._damage, attempt, self._peak_verdict)

    def solve(self, time: float, fraction: float) -> bool:
        return self._alternation.solve(fraction)

    def verdict(self) -> Verdict:
        growth = self._alternation.growth.verdict()
        if self._alternation.rupture.ruptured:
            return replace(growth, ratio=0.0, ending="the body has broken, and cannot carry its loads")
        peak = self._peak_verdict()
        if growth.jump:
            return growth if peak.ratio <= 1 else peak
        deformation = self._deformation.verdict([self._threshold()] if self._follows else [])
        self._toughness()  # that of the step's end again
        return strictest([growth, peak, deformation])

    def laws(self) -> list[DrivenLaw]:
        return [*self._deformation.laws(), self._toughness_law]

    @cached_property
    def _toughness_law(self) -> DrivenLaw:
        equation = self._damage.equation
        law = ufl.replace(equation.toughness_law, {equation.concentration: self._deformation.arguments["c"]})
        return DrivenLaw("the toughness", law, equation.toughness.function_space())

    def drivers(self) -> list[list[fd.Function]]:
        return self._deformation.drivers()

    def at_start(self) -> AbstractContextManager[None]:
        return self._deformation.at_start()

    def _peak_verdict(self) -> Verdict:
        energies = self._deformation.energies
        if not (self._attempt.every_step and energies):
            return Verdict()
        force = self._deformation.reaction()
        return self._peak.verdict(self._attempt, force, force * energies.stiffness_before(self.body.volumes_at_points))

    def _strain_of(self, energy: np.ndarray) -> np.ndarray:
        """The equivalent elastic strain that would store this energy."""
        return np.sqrt(energy / (1.5 * self._deformation.points.known.shear))

    def _driving_strain(self) -> np.ndarray:
        return self._strain_of(self._deformation.field("driving energy"))

    def _toughness(self) -> np.ndarray:
        return self._damage.equation.toughness_at(self._deformation.points.known.c)

    def _threshold(self) -> Threshold:
        law, degraded = self._damage.equation.law, self._deformation.points.degradation
        assert degraded is not None

        def capacity() -> np.ndarray:
            return self._strain_of(law.critical_energy(self._toughness()))

        start, end = self._accepted_strain, self._driving_strain()
        return Threshold("crack", start, end, capacity, harmless=0.0, weight=degraded.g)

    def accept(self) -> None:
        self._deformation.ruptured = self._alternation.rupture.ruptured
        if self._attempt.every_step:
            self._peak.accept(self._attempt, self._deformation.reaction())
        for part in self.parts:
            part.accept()

    def rollback(self) -> None:
        for part in self.parts:
            part.rollback()

    def field(self, name: str) -> np.ndarray:
        if name == "damage":
            return self.inputs.functions["damage"].dat.data_ro
        if name == "stress error":  # relative, from the damage that the passes may have left unconverged
            damage = self._damage
            error = np.minimum(damage.trial - damage.accepted, damage.tolerance)
            return 2 * error / np.sqrt(degradation(damage.accepted))
        return self._deformation.field(name)
