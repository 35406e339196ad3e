"""A value that may vary in time and space."""

from collections import ChainMap
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import InputError
from dplast.fem import Inputs, parallel
from dplast.fem.arguments import POSITION, check_readable, read_arguments, symbolically
from dplast.fem.cells import position
from dplast.fem.laws import symbol
from dplast.fem.symbolic import check_parameter, collect, is_function
from dplast.loads.ramp import Ramp

LoadValue: TypeAlias = float | Expr | Callable[..., Any]
_GIVEN = ("t", *POSITION)  # what is known without a solve


@dataclass(frozen=True)
class Scope:
    """What a load may read beside the time and the position. ``names`` are those of all the simulation's fields.

    ``temperature`` is a prescribed one. One that is solved for is among the ``fields``.
    """

    mesh: Any
    temperature: "Load | None"
    names: Collection[str]
    fields: Mapping[str, Expr] = field(default_factory=dict)

    @classmethod
    def of(cls, mesh: Any, inputs: Inputs, names: Collection[str] = ()) -> "Scope":
        """For the loads of a solver with these inputs, and with fields of these ``names`` of its own."""
        return cls(mesh, inputs.law("T"), [*inputs, *names], inputs.without(inputs.keys() - {"T"}))

    def with_fields(self, fields: Mapping[str, Expr]) -> "Scope":
        return replace(self, fields=ChainMap(fields, self.fields))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Load:
    """What the user has ``given``, with a name for messages. ``kind`` is its heading in a run's record."""

    name: str
    given: Any
    kind: str = "loads"
    boundary: Any = None  # on which it acts, unless it does so in the body
    reads: tuple[str, ...] = ()  # the solved fields in what it gives, once it is bound
    temperature: Expr | None = None  # the one of those that is T
    as_law: Callable[[Any, Any], Any] | None = None  # if it reads more than the time: a call with any t and T

    def at(self, time: float, comm: parallel.Comm) -> float | Expr:
        """A number, or an expression of position."""
        value = self._called(time, comm) if is_function(self.given) else self.given
        collect(value, self.boundary)
        return value

    def _called(self, time: float, comm: parallel.Comm) -> float | Expr:
        with parallel.together(comm):
            value = self.given(time)
            if isinstance(value, np.ndarray) and value.ndim == 0:
                value = value.item()
            if is_function(value):
                raise InputError(f"{self.name} must give a number or a UFL expression at t = {time:g}, not a function.")
            check_parameter(f"{self.name} at t = {time:g}", value)
        return value

    def asks_for(self, names: Collection[str] = ()) -> list[str]:
        """The fields that its arguments name. ``names`` are the simulation's own."""
        if not is_function(self.given):
            return []
        return [key for key in read_arguments(self.name, self.given, ("t",), names).wanted if key not in _GIVEN]

    def bound(self, scope: Scope, spatial: bool = False) -> "Load":
        """As a function of the time alone. Where a load is ``spatial``, a lone ``x`` is the position."""
        if not is_function(law := self.given) or isinstance(law, Ramp):
            return self
        arguments = read_arguments(self.name, law, ("t",), scope.names, spatial=spatial)
        if arguments == (["t"], {}):
            return self
        wanted, temperature = arguments.wanted, scope.temperature
        axes = position(scope.mesh)
        check_readable(self.name, wanted, ["t", *["T"] * bool(temperature), *axes, *scope.fields])
        known = (*_GIVEN, "T") if temperature else _GIVEN
        reads = tuple(key for key in wanted if key not in known)
        symbols = {key: axes[key] for key in wanted if key in axes} | {key: symbol(scope.fields[key]) for key in reads}
        last: dict[str, Any] = {}  # one expression for as long as it lasts, since each new one is analysed again

        def as_law(time: Any, T: Any) -> Any:
            return arguments.call(law, ({"t": time, "T": T} | symbols).__getitem__)

        def at_numbers(time: float, T: Any) -> Any:
            try:
                return as_law(time, T)
            except ValueError:  # ufl.conditional refuses a comparison of two floats
                with suppress(Exception):
                    return as_law(ufl.as_ufl(time), T if T is None else ufl.as_ufl(T))
                raise

        def given(time: float) -> Any:
            T: Any = temperature.given if temperature and "T" in wanted else None
            T = T(time) if is_function(T) else T
            if not last or "t" in wanted or last["T"] is not T:
                with symbolically(self.name) if symbols else nullcontext():
                    last.update(T=T, value=at_numbers(time, T))
            return last["value"]

        return replace(self, given=given, reads=reads, temperature=symbols.get("T"), as_law=as_law)

    def corners(self) -> list[float]:
        """The times at which a Ramp jumps or changes its slope."""
        if not isinstance(ramp := self.given, Ramp):
            return []
        spans, rises = np.diff(ramp.times), np.diff(ramp.values)
        slopes = np.concatenate([[0], np.divide(rises, spans, out=np.full_like(spans, np.nan), where=spans > 0), [0]])
        return sorted(set(np.asarray(ramp.times)[~np.isclose(slopes[1:], slopes[:-1], rtol=1e-9, atol=0)].tolist()))
