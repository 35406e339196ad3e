"""How a user's law gets the fields that it asks for."""

import dataclasses
import difflib
import inspect
from collections import ChainMap
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any

import firedrake as fd
import ufl
from ufl.classes import Expr

from dplast.errors import DplastError, InputError, UnknownField
from dplast.fem.symbolic import Parameter, check_parameter, is_function, scalar

# Every field of Mechanics and Transport. A released law may have used any of these names for something else.
ALWAYS_OFFERED = {"c", "c_trapped", "c_total", "strain", "plastic_strain", "kappa", "dilatation"}
ALWAYS_OFFERED |= {"stress", "von_mises", "hydrostatic_stress"}
# Not an argument, because a user's law may call another, such as LinearHardening, whose parameters read fields.
_VISIBLE: ContextVar[Any] = ContextVar("fields")
_MISNAMED: ContextVar[dict[str, None]] = ContextVar("misnamed")
NO_TEMPERATURE = "the temperature, and the simulation has none. Pass Simulation(..., temperature=), in kelvin."


@contextmanager
def reading(fields: Mapping[str, Expr]) -> Iterator[None]:
    """Laws that are called in this block may ask for these fields."""
    token = _VISIBLE.set(fields)
    try:
        yield
    finally:
        _VISIBLE.reset(token)


def also_reading(fields: Mapping[str, Expr]) -> AbstractContextManager[None]:
    """These too, in place of any that have the same names."""
    return reading(ChainMap(dict(fields), _VISIBLE.get({})))


def call_law(name: str, law: Any, usual: tuple[str, ...] = ("c",), named: Collection[str] = (), **own: Expr) -> Any:
    """A law's symbolic value, from the visible fields and its ``own``. What is not a function is its own value.

    A function that can take the ``usual`` fields by position gets them so, unless it asks for one of ``named``
    or for a field from outside Mechanics and Transport. Any other gets what its arguments name.
    """
    if not is_function(law):
        return law
    fields = ChainMap(own, _VISIBLE.get({}))
    wanted, by_position = arguments(law, len(usual), named)
    by_position &= not any(key in named or (key in fields and key not in ALWAYS_OFFERED) for key in wanted)
    by_position &= not getattr(law, "by_name", False)
    _check_known(name, usual if by_position else wanted, fields)
    for key, field in zip(wanted, usual if by_position else (), strict=False):
        note_misnamed(name, key, field, fields)

    def symbol(key: str) -> Expr:
        # `c *= 2` in a law would overwrite a bare Function's values.
        return ufl.variable(fields[key]) if isinstance(fields[key], fd.Function | fd.Constant) else fields[key]

    try:
        with reading(fields):
            return law(*map(symbol, usual)) if by_position else law(**{key: symbol(key) for key in wanted})
    except DplastError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} could not be evaluated symbolically ({type(error).__name__}: {error}). Write it with "
            "arithmetic and UFL's functions (ufl.exp, ufl.max_value, ufl.conditional), not with math, NumPy or `if`."
        ) from error


def _check_known(name: str, wanted: Collection[str], fields: Collection[str]) -> None:
    if (unknown := [key for key in wanted if key not in fields]) == ["T"]:
        raise UnknownField(f"{name} needs {NO_TEMPERATURE}")
    if unknown:
        known = ", ".join(filter(str.isidentifier, fields))
        raise UnknownField(f"{name} asks for {', '.join(unknown)}; name its arguments from: {known}.")


def visible(name: str, field: str) -> Expr:
    """One of the visible fields, for the law of this name."""
    _check_known(name, [field], _VISIBLE.get({}))
    return _VISIBLE.get()[field]


@contextmanager
def noting_misnamed() -> Iterator[dict[str, None]]:
    """Collects a sentence for each argument in the block that gets another field than its name suggests."""
    notes: dict[str, None] = {}
    token = _MISNAMED.set(notes)
    try:
        yield notes
    finally:
        _MISNAMED.reset(token)


def note_misnamed(name: str, argument: str, gets: str, fields: Collection[str]) -> None:
    """An argument is filled by its position. Is it called like a field that it could have had by name?"""
    if argument == "T" or argument.lower() in ("temp", "temperature"):
        remedy = "The temperature is called T" if "T" in fields else "For a temperature, pass Simulation(temperature=)"
    elif like := difflib.get_close_matches(
        argument, {"extent", "damage", *filter(str.isidentifier, fields)} - ALWAYS_OFFERED, 1, 0.8
    ):
        remedy = f"The field is called {like[0]!r}" if like[0] in fields else "The simulation has no field of that name"
    else:
        return
    _MISNAMED.get({})[f"{name} has an argument {argument!r}, which gets {gets}. {remedy}."] = None


def arguments(law: Callable[..., Any], count: int, named: Collection[str] = ()) -> tuple[list[str], bool]:
    """The arguments that need a value, and whether ``count`` values by position would do."""
    try:
        signature = inspect.signature(law)
    except ValueError:  # NumPy's functions have none
        return [], True
    needed = [each for each in signature.parameters.values() if each.default is each.empty or each.name in named]
    wanted = [each.name for each in needed if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    try:
        signature.bind(*range(count))
    except TypeError:
        return wanted, False
    return wanted, bool(needed or not named)


def parameter(name: str, value: Parameter, c: Expr) -> Expr:
    """A material parameter at the concentration ``c``."""
    return scalar(name, call_law(name, value, c=c))


def checked(default: Any = dataclasses.MISSING, **limits: float) -> Any:
    """Declare a parameter of a Law. A number must be ``above``, ``below`` or at ``least`` these limits."""
    return dataclasses.field(default=default, metadata={"limits": limits})


class Law:
    """A dataclass whose ``checked`` fields are parameters."""

    def __post_init__(self) -> None:
        for name, limits in _declared(self).items():
            check_parameter(f"{type(self).__name__}'s {name}", getattr(self, name), **limits)


def parameters(law: Any, c: Expr) -> SimpleNamespace:
    """All of a Law's parameters at the concentration ``c``."""
    return SimpleNamespace(**{name: parameter(name, getattr(law, name), c) for name in _declared(law)})


def _declared(law: Any) -> dict[str, Any]:
    return {each.name: each.metadata["limits"] for each in dataclasses.fields(law) if "limits" in each.metadata}
