"""The J2 return map and its consistent tangent, for every hypothesis and hardening law.

Tensors are held as components on an orthonormal basis of "modes" that makes both the elastic
stiffness ``C`` and the deviatoric projection ``P`` diagonal. Mode 0 is the mean normal part,
and the others are pure shears. Backward Euler then acts on each mode alone,

    eta_i = (P_i T_i - h Ep_i) = eta_trial_i / (1 + g a_i),     a_i = C_i P_i + h,
    Ep_i = Ep_old_i + g eta_i,     q^2 = 3/2 sum(eta_i^2 / P_i),     kappa = kappa_old + 2/3 g q,

and one scalar equation, ``sigma_y(kappa, c) = q``, fixes the multiplier ``g``. Plane stress
differs only in mode 0, which is (xx + yy) and has P = 1/3; otherwise mode 0 has P = 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from ufl.classes import Expr

# A point that starts a step on the yield surface is elastic by choice, not by rounding.
YIELD_MARGIN = 1e-10
TOLERANCE = 1e-12


def mode_basis(hypothesis: str) -> np.ndarray:
    """The modes as 3 x 3 matrices."""

    def shear(i: int, j: int) -> np.ndarray:
        matrix = np.zeros((3, 3))
        matrix[i, j] = matrix[j, i] = 1
        return matrix

    modes = [np.diag([1, 1, 0 if hypothesis == "plane_stress" else 1]), np.diag([1, -1, 0]), shear(0, 1)]
    if hypothesis != "plane_stress":
        modes.append(np.diag([1, 1, -2]))
    if hypothesis == "3d":
        modes += [shear(1, 2), shear(0, 2)]
    return np.array([mode / np.linalg.norm(mode) for mode in modes])


class Properties(NamedTuple):
    """What is known at a point before a step is solved."""

    bulk: Expr
    shear: Expr
    kinematic: Expr
    swelling: Expr
    yield_stress: Expr  # at the accepted kappa
    c: Expr


class Iterate(NamedTuple):
    """The state of the scalar Newton iteration. ``x`` is ``g`` times the shear modes' ``a``."""

    x: Expr
    low: Expr
    high: Expr  # negative until the root is bracketed
    slope: Expr  # d sigma_y / d kappa
    pending: Expr  # 1 until converged


class Response(NamedTuple):
    """The updated state, and the tangent ``diag(mean, shear, shear, ...) - beta normal (x) normal``."""

    stress: Sequence[Expr]
    plastic_strain: Sequence[Expr]
    kappa: Expr
    mean: Expr
    shear: Expr
    beta: Expr
    normal: Sequence[Expr]


@dataclass
class ReturnMap:
    plane_stress: bool
    properties: Properties
    strain: Sequence[Expr]
    plastic_strain: Sequence[Expr]
    kappa: Expr

    def __post_init__(self) -> None:
        bulk, mu = self.properties.bulk, self.properties.shear
        shears = len(self.strain) - 1
        h = 2 / 3 * self.properties.kinematic
        mean = 18 * bulk * mu / (3 * bulk + 4 * mu) if self.plane_stress else 3 * bulk
        self.C = [mean] + [2 * mu] * shears
        self.P = [1 / 3 if self.plane_stress else 0] + [1] * shears
        self.a = [C * P + h for C, P in zip(self.C, self.P, strict=True)]
        self.flowing = [i for i, P in enumerate(self.P) if P]
        elastic = [E - Ep for E, Ep in zip(self.strain, self.plastic_strain, strict=True)]
        elastic[0] -= float(np.sqrt(2 if self.plane_stress else 3)) * self.properties.swelling
        self.trial_stress = [C * Ee for C, Ee in zip(self.C, elastic, strict=True)]
        self.trial_eta = {i: self.P[i] * self.trial_stress[i] - h * self.plastic_strain[i] for i in self.flowing}

    def _eta(self, g: Expr) -> dict[int, Expr]:
        return {i: self.trial_eta[i] / (1 + g * self.a[i]) for i in self.flowing}

    def _q(self, eta: dict[int, Expr]) -> Expr:
        return ufl.sqrt(1.5 * sum(eta[i] * eta[i] / self.P[i] for i in self.flowing))

    def _decay(self, g: Expr, eta: dict[int, Expr]) -> Expr:
        """``-2/3 q dq/dg`` at fixed strain."""
        return sum(self.a[i] / (1 + g * self.a[i]) * eta[i] * eta[i] / self.P[i] for i in self.flowing)

    @cached_property
    def _overstress(self) -> Expr:
        return self._q(self.trial_eta) / self.properties.yield_stress - 1

    def iterate(self, last: Iterate, first: Expr, flow_stress: Callable[[Expr], Expr]) -> Iterate:
        """One Newton step on ``sigma_y/q - 1 = 0``, falling back on bisection; ``first`` is 1 to start afresh.

        The equation is linear in ``x`` for linear hardening outside plane stress. The start is the root
        for perfect plasticity, so a law whose slope is infinite at kappa = 0 is never differentiated there.
        """
        starting, yielding = first > 0.5, self._overstress > YIELD_MARGIN
        x = ufl.conditional(starting, ufl.conditional(yielding, self._overstress, 0), last.x)
        g = x / self.a[1]
        eta = self._eta(g)
        q = ufl.conditional(yielding, self._q(eta), self.properties.yield_stress)
        kappa = ufl.variable(self.kappa + 2 / 3 * g * q)
        sigma_y = flow_stress(kappa)
        slope = ufl.conditional(yielding, ufl.diff(sigma_y, kappa), 0)

        dq = -1.5 * self._decay(g, eta) / q
        residual = sigma_y / q - 1
        derivative = (2 / 3 * slope * (q + g * dq) - sigma_y * dq / q) / (q * self.a[1])

        short = residual < 0
        low = ufl.conditional(short, x, ufl.conditional(starting, 0, last.low))
        high = ufl.conditional(short, ufl.conditional(starting, -1, last.high), x)
        newton = x - residual / ufl.conditional(derivative > 0, derivative, 1)
        # Across a kink Newton can bounce between the ends of the bracket; limiting it to
        # steps that would shrink the bracket leaves the rest to bisection.
        inside = ufl.And(ufl.And(newton > low, newton < high), ufl.Or(starting, abs(newton - x) < 0.9 * (high - low)))
        bracketed = ufl.conditional(inside, newton, (low + high) / 2)
        following = ufl.conditional(high < 0, ufl.conditional(derivative > 0, newton, 2 * x), bracketed)

        pinned = ufl.And(high > 0, high - low < 1e-2 * TOLERANCE * (1 + x))
        done = ufl.Or(ufl.Not(yielding), ufl.Or(abs(residual) < TOLERANCE, pinned))
        return Iterate(ufl.conditional(done, x, following), low, high, slope, ufl.conditional(done, 0, 1))

    def response(self, x: Expr, slope: Expr) -> Response:
        """The state and the tangent at the converged multiplier."""
        g = x / self.a[1]
        eta = self._eta(g)
        q = self._q(eta)
        modes = range(len(self.strain))
        flow = [g * eta[i] if i in eta else 0 for i in modes]
        w = [1 / (1 + g * a) for a in self.a]
        diagonal = [self.C[i] * (1 - g * w[i] * self.P[i] * self.C[i]) for i in (0, 1)]
        theta = 1 - 2 / 3 * slope * g
        denominator = ufl.conditional(x > 0, theta * self._decay(g, eta) + 4 / 9 * slope * q * q, 1)
        return Response(
            stress=[self.trial_stress[i] - self.C[i] * flow[i] for i in modes],
            plastic_strain=[self.plastic_strain[i] + flow[i] for i in modes],
            kappa=self.kappa + 2 / 3 * g * q,
            mean=diagonal[0],
            shear=diagonal[1],
            beta=ufl.conditional(x > 0, theta / denominator, 0),
            normal=[self.C[i] * w[i] * eta[i] if i in eta else 0 for i in modes],
        )
