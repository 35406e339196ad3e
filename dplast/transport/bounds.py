"""The range that the concentration must stay in."""

from numbers import Real
from typing import Any

import numpy as np

from dplast.errors import InputError, place
from dplast.fem import parallel
from dplast.fem.cells import node_coordinates
from dplast.fem.symbolic import check_parameter, is_function, is_sequence
from dplast.loads.load import Load
from dplast.loads.nodal import NodalValue

NOTHING = (np.inf, -np.inf)


def principle(
    comm: parallel.Comm,
    past: tuple[float, float],
    levels: tuple[float, float],
    inflow: np.ndarray,
    adds: bool,
    takes: bool,
) -> tuple[float, float]:
    """The maximum principle's range: ``past`` widened by the prescribed ``levels`` and by what adds or removes species.

    ``adds`` and ``takes`` are for drift, traps and reactions.
    """
    low, high = min(past[0], levels[0]), max(past[1], levels[1])
    if adds or parallel.anywhere(comm, inflow > 0):
        high = np.inf
    if takes or parallel.anywhere(comm, inflow < 0):
        low = 0.0 if low >= 0 else -np.inf  # a field with negative data is not a physical concentration
    return low, high


class GivenBounds:
    """A user's ``(low, high)``: numbers, fields, or None for no bound."""

    def __init__(self, bounds: Any, space: Any) -> None:
        if not is_sequence(bounds) or len(bounds) != 2:
            raise InputError(f"bounds must be 'auto', None or a pair (low, high), not {bounds!r}.")
        self.space, self.comm = space, space.mesh().comm
        self.sides = []
        for name, value, infinite in (("The lower bound", bounds[0], -np.inf), ("The upper bound", bounds[1], np.inf)):
            if not (unbounded := value is None or (isinstance(value, Real) and value == infinite)):
                check_parameter(name, value)
            self.sides.append(NodalValue(Load(name, infinite if unbounded else value, "bounds in time"), space))
        self.varying = [side for side in self.sides if is_function(side.load.given)]
        if all(isinstance(value, Real) for value in bounds):
            self.at(0.0)

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = (side.at(time) for side in self.sides)
        if parallel.anywhere(self.comm, low > high):
            _, point, a, b = parallel.at_minimum(self.comm, high - low, node_coordinates(self.space), low, high)
            raise InputError(f"The lower bound, {a:g}, is above the upper, {b:g}, at {place(point)}. Give (low, high).")
        return low, high

    def check(self, what: str, time: float, nodes: Any, values: np.ndarray) -> None:
        low, high = (side[nodes] for side in self.at(time))
        room = np.minimum(values - low, high - values)
        if parallel.anywhere(self.comm, room < -1e-12 * parallel.magnitude(self.comm, values)):
            where = node_coordinates(self.space)[nodes]
            _, point, value, a, b = parallel.at_minimum(self.comm, room, where, values, low, high)
            raise InputError(
                f"{what} is {value:g} at {place(point)} at t = {time:g}, outside the bounds [{a:g}, {b:g}]. "
                "Correct it or widen the bounds."
            )


def given_bounds(bounds: Any, space: Any) -> GivenBounds | None:
    return None if bounds is None or (isinstance(bounds, str) and bounds == "auto") else GivenBounds(bounds, space)
