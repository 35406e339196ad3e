"""Errors and warnings, and the checks of plain numbers that raise them."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


class DplastError(Exception):
    """Base of dplast's errors. One raised by ``Simulation.run`` carries the ``history`` so far."""

    history: Any = None


class InputError(DplastError):
    """The problem, as stated, cannot be solved."""


class MaterialError(InputError):
    """A modulus, a yield stress or a diffusivity has left its admissible range."""


class UnknownField(InputError):
    """A law asks for a field that no solver offers it."""


class ConvergenceError(DplastError):
    """A step failed however far it was cut. ``time`` is the last time that converged."""

    time: float | None = None


class DplastWarning(UserWarning):
    """The run goes on, but its result needs a second look."""


class StepFailure(Exception):
    """One attempt at a step failed; the stepper rolls it back and cuts it."""

    cause: str | None = None  # the likely one and its remedy, if the solver knows


class SolverFailure(StepFailure):
    """A failure that no shorter step would cure. Its text names the cause and the remedy."""


def check_number(
    name: str, value: Any, *, above: float | None = None, below: float | None = None, least: float | None = None
) -> None:
    """Refuse anything but a finite number in the given range."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    number = float(value)
    if above is not None and number <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {number:g}.")
    if least is not None and number < least:
        raise InputError(f"{name} must be at least {least:g}, not {number:g}.")
    if below is not None and number >= below:
        raise InputError(f"{name} must be less than {below:g}, not {number:g}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(value == choice for choice in choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def place(point: Any, digits: int = 4) -> str:
    """Coordinates as they appear in messages."""
    return "(" + ", ".join(f"{x:.{digits}g}" for x in point) + ")"
