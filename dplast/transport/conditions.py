"""Where species enters and leaves."""

from dataclasses import dataclass

from dplast.loads.conditions import Condition, OnBoundary, Where
from dplast.loads.load import LoadValue


class Concentration(OnBoundary):
    """Prescribe the mobile concentration."""


class Flux(OnBoundary):
    """Species leaving per area and time; an inflow is negative."""


@dataclass(frozen=True)
class Source(Condition):
    """Species added per volume and time, everywhere or in the region ``where``."""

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
    """An outward flux ``coefficient (c^2 - ambient^2)``. In a gas, ``ambient`` is ``solubility sqrt(pressure)``."""

    where: Where
    coefficient: LoadValue
    ambient: LoadValue = 0
