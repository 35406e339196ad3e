"""Laws of the absolute temperature."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI
from ufl.classes import Expr

from dplast.errors import InputError, check_choice
from dplast.fem import parallel
from dplast.fem.laws import Law, call_law, checked, parameters, visible
from dplast.fem.symbolic import Parameter, is_function, is_sequence

GAS_CONSTANT = 8.314462618  # J/(mol K)
# The energy of one kelvin, and the range outside which an energy is more likely to be in another unit.
_UNITS = {"J/mol": (GAS_CONSTANT, 300, 2e6), "kJ/mol": (GAS_CONSTANT / 1e3, 0, 2e3), "eV": (8.617333262e-5, 0, 12)}


@dataclass(frozen=True)
class Arrhenius(Law):
    """``prefactor exp(-energy / RT)``, as a parameter or a load. ``unit`` is the energy's: "J/mol", "kJ/mol" or "eV".

    It can be multiplied or divided by a number, and called with a temperature: a number, an array or a law's ``T``.
    """

    prefactor: Parameter = checked(least=0)
    energy: Parameter = checked()
    unit: str = "J/mol"

    def __post_init__(self) -> None:
        check_choice("unit", self.unit, _UNITS)
        super().__post_init__()
        _, least, most = _UNITS[self.unit]
        if isinstance(self.energy, Real) and self.energy and not least <= abs(float(self.energy)) <= most:
            parallel.warn(
                MPI.COMM_WORLD,
                f"An activation energy of {self.energy:g} {self.unit} is unusual. Check Arrhenius(unit=): it is "
                "'J/mol', 'kJ/mol' or 'eV'.",
            )

    def __call__(self, T: Any) -> Any:
        T = np.asarray(T, dtype=float) if is_sequence(T) else T
        prefactor, energy = (call_law(f"Arrhenius's {key}", getattr(self, key), T=T) for key in ("prefactor", "energy"))
        exponent = -energy / (_UNITS[self.unit][0] * T)
        return prefactor * (ufl.exp(exponent) if isinstance(exponent, Expr) else np.exp(exponent))

    def __mul__(self, factor: float) -> "Arrhenius":
        if not isinstance(factor, Real) or is_function(self.prefactor):
            raise InputError("An Arrhenius law can only be scaled by a number. Write lambda T: law(T) * ... instead.")
        return replace(self, prefactor=self.prefactor * factor)  # type: ignore[operator]

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Arrhenius":
        return self * (1 / divisor if isinstance(divisor, Real) else divisor)


@dataclass(frozen=True)
class ThermalExpansion(Law):
    """A strain ``coefficient (T - reference)`` in every direction. A coefficient that varies is the secant one."""

    coefficient: Parameter = checked()
    reference: Parameter = checked(above=0)


def thermal_strain(law: ThermalExpansion, c: Expr) -> Expr:
    p = parameters(law, c)
    return p.coefficient * (visible("ThermalExpansion", "T") - p.reference)
