"""What all boundary conditions and volume loads have in common."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeAlias

from dplast.errors import InputError
from dplast.fem.symbolic import check_parameter
from dplast.loads.load import Load, LoadValue

Where: TypeAlias = str | int | Sequence[str | int]
_NAMES = ("where", "partners", "tip")  # a condition's arguments that are not loads


@dataclass(frozen=True)
class Condition:
    """A dataclass with the field ``where``. Each of its other fields is a load, or None."""

    in_volume: ClassVar[bool] = False  # whether ``where`` is a region

    def __post_init__(self) -> None:
        if not loads_of(self):
            raise InputError(f"{label(self)} sets nothing. Give it a value, such as x=0.")
        for load in loads_of(self).values():
            check_parameter(load.name, load.given)


@dataclass(frozen=True)
class OnBoundary(Condition):
    where: Where
    value: LoadValue


def loads_of(condition: Any) -> dict[str, Load]:
    """The loads that a condition sets, by argument."""
    values = {field.name: getattr(condition, field.name) for field in fields(condition) if field.name not in _NAMES}
    boundary = None if condition.in_volume else condition.where
    given = ((name, value) for name, value in values.items() if value is not None)
    return {name: Load(f"{name} of {label(condition)}", value, boundary=boundary) for name, value in given}


def label(condition: Any) -> str:
    return type(condition).__name__ + ("" if condition.where is None else f" on {condition.where!r}")


def checked_conditions(owner: str, conditions: Any, kinds: tuple[type, ...]) -> tuple[Any, ...]:
    listed = tuple(conditions) if isinstance(conditions, Iterable) else (conditions,)
    for condition in listed:
        if not isinstance(condition, kinds):
            names = ", ".join(kind.__name__ for kind in kinds)
            raise InputError(f"{owner} cannot take a {type(condition).__name__}. Its conditions are: {names}.")
    return listed
