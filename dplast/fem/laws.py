"""How a user's law gets the fields that it asks for."""

import dataclasses
import inspect
from collections import ChainMap
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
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


@contextmanager
def reading(fields: Mapping[str, Expr]) -> Iterator[None]:
    """Laws that are called in this block may ask for these fields."""
    token = _VISIBLE.set(fields)
    try:
        yield
    finally:
        _VISIBLE.reset(token)


def call_law(name: str, law: Any, usual: tuple[str, ...] = ("c",), named: Collection[str] = (), **own: Expr) -> Any:
    """A law's symbolic value, from the visible fields and its ``own``. What is not a function is its own value.

    A function that can take the ``usual`` fields by position gets them so, unless it asks for one of ``named``
    or for a field from outside Mechanics and Transport. Any other gets what its arguments name.
    """
    if not is_function(law):
        return law
    fields = ChainMap(own, _VISIBLE.get({}))
    wanted, by_position = _arguments(law, len(usual), named)
    by_position &= not any(key in named or (key in fields and key not in ALWAYS_OFFERED) for key in wanted)
    if unknown := [key for key in (usual if by_position else wanted) if key not in fields]:
        raise UnknownField(f"{name} asks for {', '.join(unknown)}; name its arguments from: {', '.join(fields)}.")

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


def _arguments(law: Callable[..., Any], count: int, named: Collection[str]) -> tuple[list[str], bool]:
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
