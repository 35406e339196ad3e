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
