"""A value that may vary in time and space."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from ufl.classes import Expr

from dplast.errors import InputError
from dplast.fem import parallel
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

    def corners(self) -> list[float]:
        """The times at which a Ramp jumps or changes its slope."""
        if not isinstance(ramp := self.given, Ramp):
            return []
        spans, rises = np.diff(ramp.times), np.diff(ramp.values)
        slopes = np.concatenate([[0], np.divide(rises, spans, out=np.full_like(spans, np.nan), where=spans > 0), [0]])
        return sorted(set(np.asarray(ramp.times)[~np.isclose(slopes[1:], slopes[:-1], rtol=1e-9, atol=0)].tolist()))
