"""The diffusivity tensor and its dependence on deformation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import InputError, check_choice, check_number
from dplast.symbolic import Parameter, call_by_name, check_parameter, is_function, is_sequence, lift, parameter, scalar

STATE_NAMES = ("c", "strain", "plastic_strain", "kappa")


@dataclass(frozen=True)
class StrainDependence:
    """The paper's factor ``s = 1 + (phi_t - 1) g(eta_t) + (phi_s - 1) g(eta_s)`` on the diffusivity.

    Compression can drive ``s`` below zero, so ``max(s, floor)`` is used; ``on_floor="error"`` stops instead.
    """

    phi_t: Parameter
    phi_s: Parameter
    reference_strain: Parameter
    _: KW_ONLY
    eta_t: Parameter = 1.0
    eta_s: Parameter = 1.0
    floor: float = 0.01
    on_floor: str = "warn"

    def __post_init__(self) -> None:
        for name in ("phi_t", "phi_s", "reference_strain"):
            check_parameter(name, getattr(self, name), above=0)
        check_parameter("eta_t", self.eta_t)
        check_parameter("eta_s", self.eta_s)
        check_number("floor", self.floor, above=0, below=1)
        check_choice("on_floor", self.on_floor, ("warn", "error"))


@dataclass(frozen=True)
class Diffusivity:
    """One value, principal values, or a full symmetric tensor, turned by ``angle`` (radians) about z.

    ``principal``, or any entry of it, may be a function of ``c``, ``strain``, ``plastic_strain`` and ``kappa``.
    """

    principal: Any
    angle: Parameter = 0.0
    strain: StrainDependence | None = None

    def __post_init__(self) -> None:
        check_parameter("angle", self.angle)
        if self.strain is not None and not isinstance(self.strain, StrainDependence):
            raise InputError(f"strain must be a StrainDependence, not {self.strain!r}.")
        if is_sequence(self.principal) and any(is_sequence(row) for row in self.principal):
            _check_tensor(self.principal)
        elif is_sequence(self.principal):
            for value in self.principal:
                check_parameter("A principal diffusivity", value, above=0)
        elif not isinstance(self.principal, Expr):
            check_parameter("The diffusivity", self.principal, above=0)


def _check_tensor(rows: Any) -> None:
    if not all(is_sequence(row) and len(row) == len(rows) for row in rows):
        raise InputError("A diffusivity tensor must be square.")
    entries = [entry for row in rows for entry in row]
    for entry in entries:
        check_parameter("An entry of the diffusivity tensor", entry)
    if not any(map(callable, entries)):
        matrix = np.array(rows, dtype=float)
        if np.abs(matrix - matrix.T).max() > 1e-10 * np.abs(matrix).max() or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError(f"A diffusivity tensor must be symmetric and positive definite, not {matrix.tolist()}.")


def unstrained_tensor(law: Diffusivity, dimension: int, state: Callable[[str], Expr]) -> Expr:
    """``D0``. ``state`` gives the variable of each name in STATE_NAMES."""

    def resolve(value: Any) -> Expr:
        if is_function(value):
            value = call_by_name("The diffusivity", value, state, STATE_NAMES)
        if is_sequence(value):
            return ufl.as_tensor([resolve(entry) for entry in value])
        return lift(value) if isinstance(value, Expr) else scalar("The diffusivity", value)

    given = resolve(law.principal)
    if given.ufl_shape == ():
        return given * ufl.Identity(dimension)
    if given.ufl_shape not in ((dimension,), (dimension, dimension)):
        raise InputError(
            f"The diffusivity has shape {given.ufl_shape}, but the mesh is {dimension}D. Give one value, "
            f"{dimension} principal values or a {dimension} x {dimension} tensor."
        )
    tensor = ufl.diag(given) if len(given.ufl_shape) == 1 else given
    if dimension == 1:
        return tensor
    angle = parameter("angle", law.angle, state("c"))
    cos, sin = ufl.cos(angle), ufl.sin(angle)
    rotation = ufl.as_matrix([row[:dimension] for row in ([cos, -sin, 0], [sin, cos, 0], [0, 0, 1])[:dimension]])
    return rotation * tensor * rotation.T


def strain_factor(law: StrainDependence, dilatation: Expr, c: Expr) -> Expr:
    """``s``, before the floor."""
    reference = parameter("reference_strain", law.reference_strain, c)

    def exprel(x: Expr) -> Expr:
        small = abs(x) < 1e-4
        return ufl.conditional(small, 1 + x / 2 + x * x / 6, (ufl.exp(x) - 1) / ufl.conditional(small, 1, x))

    def term(phi: Parameter, eta: Parameter) -> Expr:
        rate = parameter("eta", eta, c)
        g = dilatation / reference * exprel(rate * dilatation) / exprel(rate * reference)
        return (parameter("phi", phi, c) - 1) * g

    return 1 + term(law.phi_t, law.eta_t) + term(law.phi_s, law.eta_s)
