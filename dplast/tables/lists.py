"""Checks of lists of numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dplast.errors import InputError


def numbers(name: str, values: Any) -> tuple[float, ...]:
    """A non-empty list of finite numbers."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size:
        raise InputError(f"{name} must be a list of numbers, not {values!r}.")
    if not np.isfinite(array).all():
        index = np.argmin(np.isfinite(array))
        raise InputError(f"{name} must be finite (no NaN or infinity), but entry {index + 1} is {array[index]}.")
    return tuple(array.tolist())


def increasing(name: str, values: Sequence[float]) -> None:
    for index in np.flatnonzero(np.diff(values) <= 0)[:1]:
        raise InputError(f"{name} must increase, but {values[index + 1]:g} follows {values[index]:g}.")


def table_columns(owner: str, **columns: Any) -> list[tuple[float, ...]]:
    """Lists of finite numbers, all of one length."""
    lists = [numbers(f"{owner}'s {name}", values) for name, values in columns.items()]
    if len({len(values) for values in lists}) > 1:
        lengths = " and ".join(f"{len(values)} {name}" for name, values in zip(columns, lists, strict=True))
        raise InputError(f"{owner} needs lists of one length, but has {lengths}.")
    return lists
