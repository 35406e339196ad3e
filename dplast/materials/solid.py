"""A solid: its elasticity, hardening and swelling."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ufl.classes import Expr

from dplast.errors import InputError
from dplast.symbolic import Parameter, call, check_parameter, is_function, parameter, scalar

# An elastic region among plastic ones yields at this strain, which is to say never.
_NEVER = 1e30


@dataclass(frozen=True)
class Elasticity:
    """Isotropic linear elasticity."""

    young: Parameter
    poisson: Parameter

    def __post_init__(self) -> None:
        check_parameter("Young's modulus (young)", self.young, above=0)
        check_parameter("Poisson's ratio (poisson)", self.poisson, above=-1, below=0.5)

    @staticmethod
    def from_lame(lam: Parameter, mu: Parameter) -> LameElasticity:
        """From the Lame constants. ``lam`` may be negative while the bulk modulus is positive."""
        return LameElasticity(lam, mu)

    def _moduli(self, c: Expr) -> tuple[Expr, Expr]:
        young, poisson = parameter("young", self.young, c), parameter("poisson", self.poisson, c)
        return young / (3 * (1 - 2 * poisson)), young / (2 * (1 + poisson))


@dataclass(frozen=True)
class LameElasticity:
    """Kept apart from Elasticity because Young's modulus and Poisson's ratio give 0/0 as the bulk modulus vanishes."""

    lam: Parameter
    mu: Parameter

    def __post_init__(self) -> None:
        check_parameter("lam", self.lam)
        check_parameter("The shear modulus (mu)", self.mu, above=0)
        if not callable(self.lam) and not callable(self.mu):
            check_parameter("The bulk modulus (lam + 2 mu/3)", self.lam + 2 * self.mu / 3, above=0)

    def _moduli(self, c: Expr) -> tuple[Expr, Expr]:
        mu = parameter("mu", self.mu, c)
        return parameter("lam", self.lam, c) + 2 * mu / 3, mu


@dataclass(frozen=True)
class Swelling:
    """A strain ``coefficient (c - reference)`` in every direction."""

    coefficient: Parameter
    reference: Parameter = 0.0

    def __post_init__(self) -> None:
        check_parameter("The swelling coefficient", self.coefficient)
        check_parameter("The swelling reference", self.reference)


@dataclass(frozen=True)
class Solid:
    """J2 elastoplasticity; elastic without ``hardening``, which is any function ``(kappa, c)`` in UFL."""

    elasticity: Elasticity | LameElasticity
    hardening: Callable[[Expr, Expr], Expr] | None = None
    kinematic_modulus: Parameter = 0.0
    swelling: Swelling | float | Expr | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.elasticity, Elasticity | LameElasticity):
            raise InputError(f"A Solid's first argument is an Elasticity(young, poisson), not {self.elasticity!r}.")
        if self.hardening is not None and not is_function(self.hardening):
            raise InputError(
                f"hardening must be a law such as PerfectPlasticity(yield_stress), or a function (kappa, c), "
                f"not {self.hardening!r}."
            )
        check_parameter("kinematic_modulus", self.kinematic_modulus, least=0)
        if self.hardening is None and (callable(self.kinematic_modulus) or self.kinematic_modulus):
            raise InputError("kinematic_modulus needs a yield stress: add hardening=PerfectPlasticity(yield_stress).")
        if is_function(self.swelling):
            raise InputError(
                "A function given as swelling could be the strain or its coefficient. Write "
                "Swelling(coefficient, reference), whose strain is coefficient * (c - reference)."
            )
        if self.swelling is not None and not isinstance(self.swelling, Swelling):
            object.__setattr__(self, "swelling", Swelling(self.swelling))


def moduli(solid: Solid, c: Expr) -> tuple[Expr, Expr]:
    """The bulk and shear moduli."""
    return solid.elasticity._moduli(c)


def flow_stress(solid: Solid, kappa: Expr, c: Expr) -> Expr:
    if solid.hardening is None:
        return _NEVER * moduli(solid, c)[1]
    return scalar("The hardening law", call("The hardening law (kappa, c)", solid.hardening, kappa, c))


def swelling_strain(solid: Solid, c: Expr) -> Expr:
    law = solid.swelling if isinstance(solid.swelling, Swelling) else Swelling(0.0)
    return parameter("swelling", law.coefficient, c) * (c - parameter("The swelling reference", law.reference, c))
