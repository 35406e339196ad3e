"""A solid: its elasticity, hardening, swelling, creep and initial stress."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import ufl
from ufl.classes import Expr

from dplast.errors import InputError
from dplast.fem.arguments import check_readable, read_arguments, symbolically
from dplast.fem.laws import Law, call_law, checked, parameter, parameters, visible
from dplast.fem.symbolic import Parameter, check_parameter, is_function, is_sequence, lift, reads, scalar
from dplast.fem.text import of_dataclass
from dplast.materials.free_strain import FreeStrain, proportional
from dplast.materials.tensors import check_coefficient, resolved
from dplast.materials.thermal import ThermalExpansion

# An elastic region among plastic ones yields at this strain, which is to say never.
_NEVER = 1e30


@dataclass(frozen=True)
class Elasticity(Law):
    """Isotropic linear elasticity."""

    young: Parameter = checked(above=0)
    poisson: Parameter = checked(above=-1, below=0.5)

    @staticmethod
    def from_lame(lam: Parameter, mu: Parameter) -> "LameElasticity":
        """From the Lame constants. ``lam`` may be negative while the bulk modulus is positive."""
        return LameElasticity(lam, mu)


@dataclass(frozen=True)
class LameElasticity(Law):
    """Kept apart from Elasticity because Young's modulus and Poisson's ratio give 0/0 as the bulk modulus vanishes."""

    lam: Parameter = checked()
    mu: Parameter = checked(above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.lam) and not callable(self.mu):
            check_parameter("The bulk modulus (lam + 2 mu/3)", self.lam + 2 * self.mu / 3, above=0)


@dataclass(frozen=True)
class Swelling(Law):
    """A strain ``coefficient (c - reference)``. ``of`` names another field in place of ``c``.

    The coefficient is one value, or three principal values or a tensor that ``angle`` (radians) turns about z.
    """

    coefficient: Any
    reference: Parameter = checked(0.0)
    _: KW_ONLY
    of: str = "c"
    angle: Parameter = checked(0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_coefficient("coefficient of Swelling", self.coefficient, positive=False)
        if not isinstance(self.of, str):
            raise InputError(f"of must be the name of a field, such as a Reaction's 'extent', not {self.of!r}.")


@dataclass(frozen=True)
class Solid:
    """J2 elastoplasticity; elastic without ``hardening``, which is any function ``(kappa, c)`` in UFL.

    ``initial_stress`` is the 3 x 3 stress at zero strain. ``creep`` is a law for the equivalent rate of creep.
    """

    elasticity: Elasticity | LameElasticity
    hardening: Callable[[Expr, Expr], Expr] | None = None
    kinematic_modulus: Parameter = 0.0
    swelling: Swelling | Sequence[Swelling] | float | Expr | None = None
    expansion: ThermalExpansion | None = None
    _: KW_ONLY
    initial_stress: Any = None
    creep: Callable[..., Expr] | None = None

    __repr__ = of_dataclass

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
                "Swelling(coefficient, reference), whose strain is coefficient * (c - reference), or "
                "Swelling(coefficient, of='extent') for a reaction's product."
            )
        if isinstance(self.swelling, list | tuple):
            if not all(isinstance(each, Swelling) for each in self.swelling):
                raise InputError(f"A list given as swelling must hold Swelling objects, not {self.swelling!r}.")
            object.__setattr__(self, "swelling", tuple(self.swelling))
        elif self.swelling is not None and not isinstance(self.swelling, Swelling):
            object.__setattr__(self, "swelling", Swelling(self.swelling))
        if not isinstance(self.expansion, ThermalExpansion | None):
            raise InputError(f"expansion must be a ThermalExpansion(coefficient, reference), not {self.expansion!r}.")
        if self.creep is not None and not is_function(self.creep):
            raise InputError(
                f"creep must be a law for the rate, such as lambda von_mises: 1e-15 * von_mises**5, not {self.creep!r}."
            )


def moduli(solid: Solid, c: Expr) -> tuple[Expr, Expr]:
    """The bulk and shear moduli."""
    p = parameters(solid.elasticity, c)
    if isinstance(solid.elasticity, LameElasticity):
        return p.lam + 2 * p.mu / 3, p.mu
    return p.young / (3 * (1 - 2 * p.poisson)), p.young / (2 * (1 + p.poisson))


def flow_stress(solid: Solid, kappa: Expr, c: Expr) -> Expr:
    if solid.hardening is None:
        return _NEVER * moduli(solid, c)[1]
    return scalar("The hardening law", call_law("The hardening law", solid.hardening, ("kappa", "c"), kappa=kappa, c=c))


def _swellings(solid: Solid) -> Sequence[Swelling]:
    laws: Any = solid.swelling or ()
    return laws if is_sequence(laws) else [laws]


def swells_with_c(solid: Solid) -> bool:
    return any(law.of == "c" for law in _swellings(solid))


def reads_c(solid: Solid, kappa: Expr, c: Expr) -> bool:
    """Whether any of its laws depends on the Function ``c``."""
    laws = [*moduli(solid, c), flow_stress(solid, kappa, c), parameter("kinematic_modulus", solid.kinematic_modulus, c)]
    laws += free_strain(solid, c, finite=False) if solid.swelling or solid.expansion else []
    return any(reads(law, [c]) for law in [*laws, creep_rate(solid, kappa, kappa, c)])


def free_strain(solid: Solid, c: Expr, finite: bool) -> FreeStrain:
    """At ``finite`` strain, swellings add up in volume, and heat stretches that."""
    swelling = FreeStrain() if solid.swelling else FreeStrain(lift(0.0))
    for law in _swellings(solid):
        swelling = swelling.plus(proportional(law, c if law.of == "c" else visible("Swelling", law.of), c))
    swelling = swelling.logarithmic(3) if finite else swelling
    if solid.expansion is None:
        return swelling
    thermal = proportional(solid.expansion, visible("ThermalExpansion", "T"), c)
    return swelling.plus(thermal.logarithmic(1) if finite else thermal)


def creep_rate(solid: Solid, stress: Expr, strain: Expr, c: Expr) -> Expr:
    name, law = "The creep law", solid.creep or 0.0
    return scalar(name, call_law(name, law, ("von_mises",), von_mises=stress, creep_strain=strain, c=c))


def initial_stress(solid: Solid, position: Mapping[str, Expr]) -> Expr:
    name = "initial_stress"

    def call(value: Any) -> Any:
        if not is_function(value):
            return value
        arguments = read_arguments(name, value, (), spatial=True)
        check_readable(name, arguments.wanted, position)
        with symbolically(name):
            return arguments.call(value, position.__getitem__)

    if solid.initial_stress is None:
        return ufl.zero(3, 3)
    given = resolved(name, solid.initial_stress, call)
    if given.ufl_shape not in ((3,), (3, 3)):
        raise InputError(
            f"{name} has shape {given.ufl_shape}. A solid has three directions on any mesh, so give a 3 x 3 tensor, "
            "or its xx, yy and zz. In axisymmetry, zz is the hoop stress."
        )
    return ufl.diag(given) if given.ufl_shape == (3,) else given
