"""Laws of the absolute temperature."""

from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import InputError, check_choice
from dplast.fem import parallel
from dplast.fem.laws import Law, call_law, checked
from dplast.fem.symbolic import Parameter, is_function, is_sequence
from dplast.materials.tensors import check_coefficient

GAS_CONSTANT = 8.314462618  # J/(mol K)
_AVOGADRO = 6.02214076e23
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
                parallel.world(),
                f"An activation energy of {self.energy:g} {self.unit} is unusual. Check Arrhenius(unit=): it is "
                "'J/mol', 'kJ/mol' or 'eV'.",
            )

    @classmethod
    def from_htm(cls, property: Any) -> "Arrhenius":
        """A property of the package h-transport-materials, in SI units, with amounts as numbers of particles."""
        if isinstance(property, list) and len(property) != 1:
            remedy = "Pick one, or take their .mean()" if property else "Loosen the filter"
            raise InputError(f"Arrhenius.from_htm takes one property, and this group has {len(property)}. {remedy}.")
        [property] = property if isinstance(property, list) else [property]
        if not hasattr(getattr(property, "pre_exp", None), "to_base_units"):
            raise InputError(
                "Arrhenius.from_htm takes a property of h_transport_materials, such as "
                f"htm.diffusivities.filter(material='tungsten')[0], not {type(property).__name__}."
            )
        if getattr(property, "law", None) == "henry":
            parallel.warn(
                parallel.world(),
                "This property follows Henry's law, and so is per pascal. Sieverts takes the root of the pressure, so "
                "give such a surface as Concentration(where, law * pressure).",
            )
        in_moles = property.pre_exp.to_base_units()
        prefactor = in_moles.magnitude * _AVOGADRO ** in_moles.dimensionality["[substance]"]
        return cls(float(prefactor), float(property.act_energy.m_as("eV / particle")), "eV")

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
    """A strain ``coefficient (T - reference)``. A coefficient that varies is the secant one.

    It is one value, or three principal values or a tensor that ``angle`` (radians) turns about z.
    """

    coefficient: Any
    reference: Parameter = checked(above=0)
    _: KW_ONLY
    angle: Parameter = checked(0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_coefficient("coefficient of ThermalExpansion", self.coefficient, positive=False)
