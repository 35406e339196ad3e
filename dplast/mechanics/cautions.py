"""Warnings that a converged deformation may not be that of the real part."""

import math
from typing import Any

import numpy as np

from dplast.errors import place
from dplast.fem import Attempt, parallel
from dplast.fem.cells import evaluated, node_coordinates
from dplast.fem.symbolic import lift
from dplast.mechanics.newton import Newton
from dplast.mechanics.points import MaterialPoints

_NOTABLE = 0.05  # an error of the path that is worth a warning even in fixed steps
_RELAXED = 0.01  # a share of the initial stress whose loss is worth a warning


def _necking_strain(solid: Any) -> float | None:
    return getattr(solid.hardening, "necking_strain", None)


class Cautions:
    def __init__(self, points: MaterialPoints, warned: parallel.Warned) -> None:
        self._points, self._warned, self._comm = points, warned, points.comm
        self._necking = None  # at each point, where its flow curve ends
        if any(map(_necking_strain, points.solids.materials)):
            ends = points.solids.select(lambda solid: lift(_necking_strain(solid) or np.inf))
            self._necking = evaluated(ends, points.element.at_points().function_space())

    def of_locking(self) -> None:
        points, known = self._points, self._points.known
        flows = points.plastic or points.creep
        if points.element.locks and (flows or parallel.anywhere(self._comm, known.bulk > 15 * known.shear)):
            self._warned.once(
                "locking",
                "This element locks under plastic or nearly incompressible flow: it is too stiff, and overestimates "
                "collapse loads. Use degree=2, or quadrilaterals or hexahedra with dilatation='auto'.",
            )

    def unstable(self, newton: Newton) -> bool:
        """Whether the trial state is, and that is news. It may assemble the tangent, so ask before accepting."""
        points = self._points
        return points.finite and not points.degradation and "unstable" not in self._warned and newton.unstable()

    def of_step(self, time: float, unstable: bool) -> None:
        """Once it is accepted."""
        points, kappa = self._points, self._points.values("kappa")[:, 0]
        intact = points.degradation.g > 0.1 if points.degradation else True  # the strains of cracks mean little
        strains = {"plastic": kappa, "swelling": points.known.swelling}
        if points.creep:
            strains["creep"] = points.creep.steps.accepted[:, -1]
        for name, strain in strains.items():
            if not points.finite and parallel.magnitude(self._comm, strain * intact) > 0.2:
                self._warned.once(
                    "strain",
                    f"The {name} strain exceeds 0.2, where small-strain theory is a poor guide. "
                    "Use Mechanics(..., kinematics='finite').",
                )
        if unstable:
            self._warned.once(
                "unstable",
                f"The equilibrium at t = {time:g} is not stable: a real part would buckle, neck or "
                "form a shear band, and carry less. To follow that, give the mesh or the load a small imperfection.",
            )
        if self._necking is not None and parallel.anywhere(self._comm, kappa * intact > self._necking):
            self._warned.once(
                "necking",
                "The plastic strain has passed the necking point of the tensile test, beyond which the flow curve is "
                "taken as level. To go on hardening, extend the table, or fit a law such as SwiftHardening to it.",
            )

    def of_initial_stress(self, newton: Newton, force: np.ndarray, volumes: np.ndarray) -> None:
        """Before the first step. The stress may be in equilibrium by itself, or with this force."""
        points, initial = self._points, self._points.eigenstrain.initial
        points.eigenstrain.check_yield(points.known)
        points.keep_initial_stress_alone()

        def change(force: np.ndarray) -> tuple[float, np.ndarray]:
            newton.respond_elastically(force)
            squares = ((points.values("stress") - initial) ** 2).sum(axis=1)
            return parallel.dot(self._comm, volumes, squares), squares

        forces = [0 * force, force] if parallel.anywhere(self._comm, force) else [force]
        total, squares = min(map(change, forces), key=lambda found: found[0])
        share = math.sqrt(total / (parallel.dot(self._comm, volumes, (initial**2).sum(axis=1)) or math.inf))
        points.prepare()
        if share > _RELAXED:
            _, where = parallel.at_minimum(self._comm, -squares, node_coordinates(points.state.function_space()))
            self._warned.once(
                "initial stress",
                f"The initial stress is not in equilibrium. It relaxes in the first step, by {100 * share:.0f} % in "
                f"the root mean square, and most at {place(where)}. That is right where a crack or a cut releases it.",
            )

    def of_creep(self, attempt: Attempt, error: float) -> None:
        if error > (attempt.expected_error or _NOTABLE):
            remedy = "Leave Stepping(tolerance=) at its default"
            if attempt.tolerance:
                remedy = "The rate is infinite at the start, so add a row at a much earlier time"
            self._warned.once(
                "creep",
                f"The rate of creep changes within the steps to t = {attempt.time:g}, so stresses or creep strains "
                f"may be off by about {math.ceil(100 * error)} %. {remedy}.",
            )

    def of_path(self, attempt: Attempt, error: float) -> None:
        allowed = attempt.plastic_tolerance
        if error > (allowed or attempt.expected_error or _NOTABLE):
            remedy = (
                "Add times" if allowed or attempt.tolerance else "Add times, or pass Stepping(plastic_tolerance=0.01)"
            )
            self._warned.once(
                "path",
                f"Plastic flow changes direction within the step to t = {attempt.time:g}, so stresses or plastic "
                f"strains may be off by about {math.ceil(100 * error)} %. {remedy}.",
            )
