"""Phase-field fracture: the energy per volume is ``g (psi_plus + share w_p) + psi_minus + Gc crack_density``."""

from typing import Any, NamedTuple

import ufl
from ufl.classes import Expr

from dplast.fem.symbolic import lift

RESIDUAL = 1e-7  # of the stiffness, which keeps a broken body solvable
MODELS = {"AT1": (3 / 8, 0.0, 3 / 8), "AT2": (0.0, 1 / 2, 1 / 2)}
_OPEN = 0.85, 0.95  # the damage over which a crack opens to the environment


class Damage(NamedTuple):
    """What every solver may know of a Fracture."""

    model: str
    length: float
    split: str | None
    plastic_work: float
    ingress: bool

    def coefficients(self) -> tuple[Expr, Expr, Expr]:
        """Those of ``d``, ``d^2`` and ``|grad d|^2`` in the area of crack per volume."""
        linear, square, gradient = MODELS[self.model]
        return lift(linear / self.length), lift(square / self.length), lift(gradient * self.length)

    def critical_energy(self, toughness: Any) -> Any:
        """Per volume of the intact material, at which a uniform bar carries the most."""
        return toughness / self.length * (3 / 16 if self.model == "AT1" else 1 / 6)

    def mesh_factor(self, size: Any) -> Any:
        """By how much cells of this size raise the toughness: a crack breaks one whole layer of them."""
        linear, square, _ = MODELS[self.model]
        return 1 + (linear + square) * size / self.length

    def mobility(self, damage: Expr, extent: float) -> Expr:
        """A factor on the diffusivity. Species crosses the body along a crack sooner than it leaves one sideways."""
        share = ufl.min_value(ufl.max_value((damage - _OPEN[0]) / (_OPEN[1] - _OPEN[0]), 0), 1)
        return lift(100 * max(extent / self.length, 1) ** 2) ** share


def degradation(damage: Any) -> Any:
    """``g``."""
    return (1 - damage) ** 2 + RESIDUAL
