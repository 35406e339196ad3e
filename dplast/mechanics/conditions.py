"""Supports and forces."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from dplast.errors import InputError, check_number
from dplast.fem.symbolic import is_sequence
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


@dataclass(frozen=True)
class KField(Condition):
    """Prescribe the displacement around a crack in mode I that runs along -x from ``tip``."""

    where: Where
    K: LoadValue
    tip: Sequence[float] = (0, 0)
    t_stress: LoadValue = 0

    def __post_init__(self) -> None:
        if self.K is None or self.t_stress is None:
            raise InputError("KField's K and t_stress are loads, such as 0 or a Ramp, and cannot be None.")
        super().__post_init__()
        object.__setattr__(self, "tip", plane_vector("KField's tip", self.tip))


def plane_vector(name: str, given: Any) -> tuple[float, ...]:
    if not is_sequence(given) or len(given) != 2:
        raise InputError(f"{name} must be a pair (x, y), not {given!r}. J and K are for the plane and axisymmetry.")
    for value in given:
        check_number(name, value)
    return tuple(map(float, given))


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
