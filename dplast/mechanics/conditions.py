"""Supports and forces."""

from dataclasses import KW_ONLY, dataclass

from dplast.loads.conditions import Condition, OnBoundary, Where
from dplast.loads.load import LoadValue


@dataclass(frozen=True)
class _Components(Condition):
    where: Where
    x: LoadValue | None = None
    y: LoadValue | None = None
    z: LoadValue | None = None


class Displacement(_Components):
    """Prescribe the given components; the others stay free."""


class Traction(_Components):
    """Force per area on a boundary."""


class Force(_Components):
    """A total force: spread evenly over a boundary or along named edges, or shared equally by named points."""


class Pressure(OnBoundary):
    """Normal force per area; a positive value pushes on the body."""


@dataclass(frozen=True)
class BodyForce(Condition):
    """Force per volume, everywhere or in the region ``where``."""

    in_volume = True
    _: KW_ONLY
    x: LoadValue | None = None
    y: LoadValue | None = None
    z: LoadValue | None = None
    where: Where | None = None
