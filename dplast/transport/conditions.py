"""Where species enters and leaves."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dplast.errors import InputError
from dplast.fem.symbolic import is_sequence
from dplast.loads.conditions import Condition, OnBoundary, Where
from dplast.loads.load import LoadValue


class Prescribed(OnBoundary):
    """A value of the unknown itself."""


class Concentration(Prescribed):
    """Prescribe the mobile concentration."""


class Flux(OnBoundary):
    """Species or heat leaving per area and time; an inflow is negative."""


@dataclass(frozen=True)
class Source(Condition):
    """Species or heat added per volume and time, everywhere or in the region ``where``."""

    in_volume = True
    value: LoadValue
    where: Where | None = None


class EquilibriumConcentration(OnBoundary):
    """A surface in equilibrium under stress: ``c = value exp(V sigma_h / RT)``, with the transport's drift."""


@dataclass(frozen=True)
class SurfaceExchange(Condition):
    """An outward flux ``coefficient (c - ambient)``."""

    where: Where
    coefficient: LoadValue
    ambient: LoadValue


@dataclass(frozen=True)
class Sieverts(Condition):
    """A surface in equilibrium with a diatomic gas: ``c = solubility sqrt(pressure)``, times the drift's factor."""

    where: Where
    pressure: LoadValue


@dataclass(frozen=True)
class Recombination(Condition):
    """An outward flux ``coefficient (c^2 - ambient^2)``. In a gas, ``ambient`` is ``solubility sqrt(pressure)``.

    ``partners`` names the species with which this one forms molecules too. Each adds ``coefficient c partner``.
    """

    where: Where
    coefficient: LoadValue
    ambient: LoadValue = 0
    partners: Sequence[str] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.partners is None:
            return
        names = self.partners if is_sequence(self.partners) else [self.partners]
        if not all(isinstance(name, str) for name in names):
            raise InputError(f"partners must be a list of the names of species, not {self.partners!r}.")
        object.__setattr__(self, "partners", tuple(dict.fromkeys(names)))
