"""A value that may vary in time and space."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from ufl.classes import Expr

from dplast.errors import InputError
from dplast.fem import parallel
from dplast.fem.laws import NO_TEMPERATURE, arguments, note_misnamed
from dplast.fem.symbolic import check_parameter, is_function
from dplast.loads.ramp import Ramp

LoadValue: TypeAlias = float | Expr | Callable[[float], Any]


@dataclass(frozen=True, eq=False)
class Load:
    """What the user has ``given``, with a name for messages. ``kind`` is its heading in a run's record."""

    name: str
    given: Any
    kind: str = "loads"

    def at(self, time: float, comm: parallel.Comm) -> float | Expr:
        """A number, or an expression of position."""
        if not is_function(self.given):
            return self.given
        with parallel.together(comm):
            value = self.given(time)
            if isinstance(value, np.ndarray) and value.ndim == 0:
                value = value.item()
            if is_function(value):
                raise InputError(f"{self.name} must give a number or a UFL expression at t = {time:g}, not a function.")
            check_parameter(f"{self.name} at t = {time:g}", value)
        return value

    def at_temperature(self, temperature: "Load | None") -> "Load":
        """A function that asks for ``T`` as a function of the time alone. Another argument of it gets the time."""
        if not is_function(law := self.given) or isinstance(law, Ramp):
            return self
        wanted, _ = arguments(law, 1)
        if "T" not in wanted or (temperature is None and len(wanted) == 1 and not getattr(law, "by_name", False)):
            for argument in wanted[:1]:
                note_misnamed(self.name, argument, "the time", ["T"] * bool(temperature))
            return self
        if temperature is None:
            raise InputError(f"{self.name} needs {NO_TEMPERATURE}")
        last: dict[str, Any] = {}  # one expression for as long as it lasts, since each new one is analysed again

        def given(time: float) -> Any:
            T = temperature.given(time) if is_function(temperature.given) else temperature.given
            if len(wanted) > 1 or last.get("T") is not T:
                last.update(T=T, value=law(**dict.fromkeys(wanted, time) | {"T": T}))
            return last["value"]

        return replace(self, given=given)

    def corners(self) -> list[float]:
        """The times at which a Ramp jumps or changes its slope."""
        if not isinstance(ramp := self.given, Ramp):
            return []
        spans, rises = np.diff(ramp.times), np.diff(ramp.values)
        slopes = np.concatenate([[0], np.divide(rises, spans, out=np.full_like(spans, np.nan), where=spans > 0), [0]])
        return sorted(set(np.asarray(ramp.times)[~np.isclose(slopes[1:], slopes[:-1], rtol=1e-9, atol=0)].tolist()))
