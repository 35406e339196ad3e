"""How a user's law gets the fields that it asks for."""

import dataclasses
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from ufl.classes import Expr

from dplast.errors import InputError
from dplast.fem.arguments import Arguments, check_readable, note, read_arguments, symbolically
from dplast.fem.symbolic import Parameter, check_parameter, is_function, is_sequence, scalar

# Not an argument, because a user's law may call another, such as LinearHardening, whose parameters read fields.
_VISIBLE: ContextVar[Any] = ContextVar("fields")
_TIMED: ContextVar[list["Timed"]] = ContextVar("timed")


class Timed(NamedTuple):
    """A law's value, and the field that it has read as the time."""

    name: str
    value: Expr
    time: Expr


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

    Arguments of no known name get the ``usual`` fields. Those ``named`` are given even if they have a default value.
    """
    if not is_function(law):
        return law
    fields = ChainMap(own, _VISIBLE.get({}))
    arguments = read_arguments(name, law, usual, fields, optional=named)
    first = arguments.positional[:1]
    if usual[:1] == ("kappa",) and first in (["plastic_strain"], ["strain"]) and "kappa" not in arguments.wanted:
        # People call the equivalent plastic strain so. A law that makes a scalar of the tensor means the tensor.
        with suppress(InputError):
            if not getattr(value := _called(name, law, arguments, fields), "ufl_shape", ()):
                return value
        if first == ["strain"]:
            note(f"{name} has an argument 'strain', which gets the equivalent plastic strain. Call it kappa.")
        arguments = arguments._replace(positional=["kappa", *arguments.positional[1:]])
    return _called(name, law, arguments, fields)


def _called(name: str, law: Any, arguments: Arguments, fields: Mapping[str, Expr]) -> Any:
    check_readable(name, arguments.wanted, fields)
    with symbolically(name), reading(fields):
        value = arguments.call(law, lambda key: symbol(fields[key]))
    if "t" in arguments.wanted:
        values = value if is_sequence(value) else [value]
        _TIMED.get([]).extend(Timed(name, each, fields["t"]) for each in values if isinstance(each, Expr))
    return value


@contextmanager
def collecting_timed() -> Iterator[list[Timed]]:
    """The laws in the block that read ``t``."""
    found: list[Timed] = []
    token = _TIMED.set(found)
    try:
        yield found
    finally:
        _TIMED.reset(token)


def symbol(field: Expr) -> Expr:
    """``c *= 2`` in a law would overwrite a bare Function's values."""
    return ufl.variable(field) if isinstance(field, fd.Function | fd.Constant) else field


def visible(name: str, field: str) -> Expr:
    """One of the visible fields, for the law of this name."""
    check_readable(name, [field], _VISIBLE.get({}))
    return _VISIBLE.get()[field]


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
