"""The one rule by which the arguments of a user's function are read, in laws and in loads.

1. An argument that is named after a field gets that field. ``t`` is the time.
2. ``x``, ``y`` and ``z`` are the position, unless one stands alone.
3. A lone argument of any other name gets what is usual in that place. So do the two of a hardening law.
4. A field that cannot be read in that place is refused.
"""

import difflib
import inspect
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import Parameter
from typing import Any, NamedTuple

from dplast.errors import DplastError, InputError, UnknownField
from dplast.fem.cells import AXES

POSITION = tuple(AXES)
# Every field of Mechanics and Transport.
ALWAYS_OFFERED = {"c", "c_trapped", "c_total", "strain", "plastic_strain", "kappa", "dilatation"}
ALWAYS_OFFERED |= {"stress", "von_mises", "hydrostatic_stress"}
FIELD_NAMES = ALWAYS_OFFERED | {"t", "T", "damage", "extent"}  # whether or not the simulation has them
NO_TEMPERATURE = "the temperature, and the simulation has none. Pass Simulation(..., temperature=), in kelvin."
_NOTES: ContextVar[dict[str, None]] = ContextVar("notes")
_WORDS = {"t": "the time"}


class NeedsTime(UnknownField):
    """A law asks for ``t``, which is offered only on request."""


class Arguments(NamedTuple):
    """What each argument gets."""

    positional: list[str]
    keywords: dict[str, str]

    @property
    def wanted(self) -> list[str]:
        return [*self.positional, *self.keywords.values()]

    def call(self, function: Callable[..., Any], value: Callable[[str], Any]) -> Any:
        return function(*map(value, self.positional), **{key: value(name) for key, name in self.keywords.items()})


def species_fields(name: str) -> tuple[str, str, str]:
    """What laws call the mobile, the trapped and the total concentration of a species."""
    return name, f"{name}_trapped", f"{name}_total"


def read_arguments(
    name: str,
    function: Callable[..., Any],
    usual: tuple[str, ...],
    fields: Collection[str] = (),
    *,
    optional: Collection[str] = (),
    spatial: bool = False,
) -> Arguments:
    """``usual`` is what arguments of other names get, and ``fields`` has the simulation's own names.

    An argument with a default value asks for nothing, unless it is the usual one or is among the ``optional``.
    Where a function is ``spatial``, a lone ``x`` is the position too.
    """
    try:
        declared = list(inspect.signature(function).parameters.values())
    except ValueError:  # some compiled functions have no signature
        return Arguments(list(usual), {})
    named = [each for each in declared if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    asking = [each for index, each in enumerate(named) if _asks(each, usual[index:], optional)]
    if not asking and not optional:
        asking = [each for each in named[: len(usual)] if each.kind != each.KEYWORD_ONLY]
    chosen = set(fields) - FIELD_NAMES - set(POSITION)  # the user's own names
    known = FIELD_NAMES.union(chosen, *map(species_fields, chosen))
    names = [each.name for each in asking]
    meanings = {}
    for each, standard in zip(asking, _by_place(asking, usual, known), strict=True):
        meanings[each.name] = each.name
        if standard and each.name not in known and not _is_position(each.name, names, standard, spatial):
            meanings[each.name] = standard
            _note_doubt(name, function, each, standard, fields)

    positional = []
    for each in named:
        if each.name not in meanings or each.kind == each.KEYWORD_ONLY:
            break
        positional.append(meanings.pop(each.name))
    if len(positional) == len(named) and any(each.kind == each.VAR_POSITIONAL for each in declared):
        positional += usual[len(positional) :]
    return Arguments(positional, meanings)


def _asks(argument: Parameter, usual: tuple[str, ...], optional: Collection[str]) -> bool:
    if argument.default is argument.empty or argument.name in optional:
        return True
    spelling = {"conc": "c", "concentration": "c", "time": "t"}.get(argument.name, argument.name)
    return spelling in usual[:1]


def _by_place(asking: list[Parameter], usual: tuple[str, ...], known: Collection[str]) -> list[str | None]:
    """For each argument, what its place would give it, if anything."""
    names = [each.name for each in asking]
    if usual == ("t",) and "T" in names and len(names) == 2 and not {"t", *POSITION} & set(names):
        return ["t", "t"]  # a load of the time and the temperature
    by_keyword = any(each.kind == each.KEYWORD_ONLY for each in asking)
    if by_keyword or len(names) != len(usual) or any(key in known and key not in ALWAYS_OFFERED for key in names):
        return [None] * len(names)
    return [None if standard in names else standard for standard in usual]


def _is_position(argument: str, names: list[str], standard: str, spatial: bool) -> bool:
    """In a hardening law's pair, only beside a ``kappa`` that is named."""
    return argument in POSITION and (spatial or (len(names) > 1 and standard != "kappa" and "kappa" in names))


def _note_doubt(name: str, function: Any, argument: Parameter, gets: str, fields: Collection[str]) -> None:
    """An argument is filled by its place. Does it look as if it meant something else?"""
    key = argument.name
    if key in POSITION and inspect.isfunction(function) and argument.kind != argument.POSITIONAL_ONLY:
        remedy = f"Write `lambda {gets}:` for that, or `lambda *, {key}:` for the position"
    elif key.lower() in ("temp", "temperature"):
        remedy = "The temperature is called T" if "T" in fields else "For a temperature, pass Simulation(temperature=)"
    elif key.lower() == "time" and gets != "t":
        remedy = "The time is called t"
    elif key.lower() in ("c", "conc", "concentration", "cs", "c_s") and gets != "c":
        remedy = "The concentration is called c"
    elif like := difflib.get_close_matches(key, {*FIELD_NAMES, *filter(str.isidentifier, fields)} - {gets}, 1, 0.8):
        remedy = f"The field is called {like[0]!r}"
    elif argument.default is not argument.empty:
        remedy = f"To keep its default value, write `lambda {gets}, {key}={key}:`"
    else:
        return
    note(f"{name} has an argument {key!r}, which gets {_WORDS.get(gets, gets)}. {remedy}.")


def note(sentence: str) -> None:
    _NOTES.get({})[sentence] = None


@contextmanager
def collecting_notes() -> Iterator[dict[str, None]]:
    """A sentence for each argument in the block that may not get what the user meant."""
    notes: dict[str, None] = {}
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def check_readable(name: str, wanted: Collection[str], readable: Collection[str]) -> None:
    if not (missing := [key for key in wanted if key not in readable]):
        return
    if "t" in missing:
        raise NeedsTime(f"{name} asks for t, and cannot read the time.")
    if missing == ["T"]:
        raise UnknownField(f"{name} needs {NO_TEMPERATURE}")
    listed = ", ".join(dict.fromkeys(filter(str.isidentifier, readable)))
    cause = ", which it cannot read in this simulation" if FIELD_NAMES.issuperset(missing) else ""
    raise UnknownField(f"{name} asks for {', '.join(missing)}{cause}; name its arguments from: {listed}.")


@contextmanager
def symbolically(name: str) -> Iterator[None]:
    """For a block that calls a user's function with symbols."""
    try:
        yield
    except DplastError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} could not be evaluated symbolically ({type(error).__name__}: {error}). Write it with "
            "arithmetic and UFL's functions (ufl.exp, ufl.max_value, ufl.conditional), not with math, NumPy or `if`."
        ) from error
