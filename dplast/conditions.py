"""Boundary conditions and volume loads, as plain descriptions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, TypeAlias

from dplast.errors import InputError
from dplast.loads import Load
from dplast.symbolic import check_parameter

Where: TypeAlias = str | int | Sequence[str | int]
AXES = "xyz"


@dataclass(frozen=True)
class Condition:
    def __post_init__(self) -> None:
        if not loads_of(self):
            raise InputError(f"{label(self)} sets nothing. Give it a value, such as x=0.")
        for name, load in loads_of(self).items():
            check_parameter(f"{name} of {label(self)}", load)


@dataclass(frozen=True)
class Displacement(Condition):
    """Prescribe the given components; the others stay free."""

    where: Where
    x: Load | None = None
    y: Load | None = None
    z: Load | None = None


@dataclass(frozen=True)
class Traction(Condition):
    """Force per area on a boundary."""

    where: Where
    x: Load | None = None
    y: Load | None = None
    z: Load | None = None


@dataclass(frozen=True)
class Pressure(Condition):
    """Normal force per area; a positive value pushes on the body."""

    where: Where
    value: Load


@dataclass(frozen=True)
class BodyForce(Condition):
    """Force per volume, everywhere or in the region ``where``."""

    _: KW_ONLY
    x: Load | None = None
    y: Load | None = None
    z: Load | None = None
    where: Where | None = None


@dataclass(frozen=True)
class Concentration(Condition):
    """Prescribe the mobile concentration."""

    where: Where
    value: Load


@dataclass(frozen=True)
class Flux(Condition):
    """Species leaving per area and time; an inflow is negative."""

    where: Where
    value: Load


@dataclass(frozen=True)
class Source(Condition):
    """Species added per volume and time, everywhere or in the region ``where``."""

    value: Load
    where: Where | None = None


@dataclass(frozen=True)
class EquilibriumConcentration(Condition):
    """A surface in equilibrium under stress: ``c = value exp(V sigma_h / RT)``, with the transport's drift."""

    where: Where
    value: Load


@dataclass(frozen=True)
class SurfaceExchange(Condition):
    """An outward flux ``coefficient (c - ambient)``."""

    where: Where
    coefficient: Load
    ambient: Load


def loads_of(condition: Any) -> dict[str, Load]:
    """The values that a condition sets, by argument name."""
    values = {field.name: getattr(condition, field.name) for field in fields(condition) if field.name != "where"}
    return {name: value for name, value in values.items() if value is not None}


def label(condition: Any) -> str:
    return type(condition).__name__ + ("" if condition.where is None else f" on {condition.where!r}")


def checked_conditions(owner: str, conditions: Any, kinds: tuple[type, ...]) -> tuple[Any, ...]:
    listed = tuple(conditions) if isinstance(conditions, Iterable) else (conditions,)
    for condition in listed:
        if not isinstance(condition, kinds):
            names = ", ".join(kind.__name__ for kind in kinds)
            raise InputError(f"{owner} cannot take a {type(condition).__name__}. Its conditions are: {names}.")
    return listed
