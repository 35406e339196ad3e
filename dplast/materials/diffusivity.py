"""The diffusivity tensor and its dependence on deformation."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import ufl
from ufl.classes import Expr

from dplast.errors import InputError, check_choice, check_number
from dplast.fem.laws import Law, call_law, checked, parameter, parameters
from dplast.fem.symbolic import Parameter, check_parameter
from dplast.materials.tensors import check_coefficient, resolved, turned

# A diffusivity gets these by name even as its only argument.
_NAMED = ("c", "strain", "plastic_strain", "kappa")


@dataclass(frozen=True)
class StrainDependence(Law):
    """The paper's factor ``s = 1 + (phi_t - 1) g(eta_t) + (phi_s - 1) g(eta_s)`` on the diffusivity.

    Compression can drive ``s`` below zero, so ``max(s, floor)`` is used; ``on_floor="error"`` stops instead.
    """

    phi_t: Parameter = checked(above=0)
    phi_s: Parameter = checked(above=0)
    reference_strain: Parameter = checked(above=0)
    _: KW_ONLY
    eta_t: Parameter = checked(1.0)
    eta_s: Parameter = checked(1.0)
    floor: float = 0.01
    on_floor: str = "warn"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("floor", self.floor, above=0, below=1)
        check_choice("on_floor", self.on_floor, ("warn", "error"))


@dataclass(frozen=True)
class Diffusivity:
    """One value, principal values, or a full symmetric tensor, turned by ``angle`` (radians) about z.

    ``principal``, or any entry of it, may be a function of ``c``, ``strain``, ``kappa`` and other fields, by name.
    """

    principal: Any
    angle: Parameter = 0.0
    strain: StrainDependence | None = None

    def __post_init__(self) -> None:
        check_parameter("angle", self.angle)
        if self.strain is not None and not isinstance(self.strain, StrainDependence):
            raise InputError(f"strain must be a StrainDependence, not {self.strain!r}.")
        check_coefficient("diffusivity", self.principal)


def unstrained_tensor(law: Diffusivity, dimension: int, c: Expr, name: str, unknown: str) -> Expr:
    """``D0``, which messages call ``name``. A lone argument gets the visible field ``unknown``, which is ``c``."""
    given = resolved(name, law.principal, lambda value: call_law(name, value, (unknown,), _NAMED))
    if given.ufl_shape == ():
        return given * ufl.Identity(dimension)
    if given.ufl_shape not in ((dimension,), (dimension, dimension)):
        raise InputError(
            f"{name} has shape {given.ufl_shape}, but the mesh is {dimension}D. Give one value, "
            f"{dimension} principal values or a {dimension} x {dimension} tensor."
        )
    if dimension == 1:
        return ufl.diag(given) if len(given.ufl_shape) == 1 else given
    return turned(given, parameter("angle", law.angle, c))


def strain_factor(law: StrainDependence, dilatation: Expr, c: Expr) -> Expr:
    """``s``, before the floor."""
    p = parameters(law, c)

    def exprel(x: Expr) -> Expr:
        small = abs(x) < 1e-4
        return ufl.conditional(small, 1 + x / 2 + x * x / 6, (ufl.exp(x) - 1) / ufl.conditional(small, 1, x))

    def g(eta: Expr) -> Expr:
        return dilatation / p.reference_strain * exprel(eta * dilatation) / exprel(eta * p.reference_strain)

    return 1 + (p.phi_t - 1) * g(p.eta_t) + (p.phi_s - 1) * g(p.eta_s)
