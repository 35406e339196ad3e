"""The heat that each site stores.

A capacity that depends on the temperature is integrated on a fine grid of temperatures, and not from its values at the
ends of a step. So a step cannot pass over a narrow peak, such as one that stands for a latent heat.
"""

from collections.abc import Mapping

import numpy as np
from ufl.classes import Expr

from dplast.errors import MaterialError
from dplast.fem import Body, parallel
from dplast.fem.cells import worst_node
from dplast.fem.kernels import pointwise
from dplast.fem.laws import call_law, reading
from dplast.fem.symbolic import reads, scalar
from dplast.mesh.parts import ByRegion
from dplast.transport.terms import Terms

_SPACING = 1e-3  # of the grid, in the logarithm of the temperature
_REACH = 3000  # points on either side of the start of a step, beyond which the capacity is taken as constant


class Capacity:
    """Arrays are at the sites. Each keeps the interval of the grid that it is in, and the enthalpy at its start."""

    def __init__(self, body: Body, fields: Mapping[str, Expr], terms: Terms) -> None:
        self._body, self._point, name = body, body.at_sites(), "The capacity"
        given = ByRegion(terms.domain, terms.capacity, "capacity")
        with reading(fields):
            law = given.select(lambda value: scalar(name, call_law(name, value, ("T",), T=self._point)))
        self.varies = reads(law, [self._point])
        self._kernel = pointwise(law, body.at_sites(), name)

    def at(self, T: np.ndarray) -> np.ndarray:
        self._point.dat.data[:] = T
        return self._kernel().dat.data_ro.copy()

    def checked(self, T: np.ndarray) -> np.ndarray:
        values = self.at(T)
        if worst := worst_node(self._body.sites.space, ~(np.isfinite(values) & (values > 0)), values, T):
            raise MaterialError(
                "The capacity is {:.4g} at {}, where T = {:.4g}. It must be positive and finite.".format(*worst)
            )
        return values

    def begin(self, T: np.ndarray) -> None:
        """Under the current fields, and from the temperature before a step. There the enthalpy is capacity times T."""
        self.at_start = self.slope = self.checked(T)
        if not self.varies:
            return
        self._first = self._index = np.floor(np.log(T) / _SPACING)
        self._low, self._high = (self._usable(self._index + side, self.at_start) for side in (0, 1))
        self._enthalpy = np.zeros_like(T)
        self._enthalpy = self.at_start * T - self.enthalpy(T)

    def _usable(self, index: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """At these points of the grid. Newton's method may pass where the law has no value."""
        values = self.at(np.exp(_SPACING * index))
        return np.where(np.isfinite(values) & (values > 0), values, otherwise)

    def enthalpy(self, T: np.ndarray) -> np.ndarray:
        """It also sets the ``slope``."""
        if not self.varies:
            return self.slope * T
        wanted = self._index_of(T)
        for _ in range(int(parallel.magnitude(self._body.comm, wanted - self._index))):
            self._move(np.sign(wanted - self._index))
        start, width = self._interval(self._index)
        within = np.clip(T - start, 0, width)
        self.slope = self._low + (self._high - self._low) * within / width
        return self._enthalpy + (self._low + self.slope) / 2 * within + self.slope * (T - start - within)

    def shortened(self, T: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Newton's change of T, but no further than the change of enthalpy that it stands for. Else it would cycle."""
        target = self.enthalpy(T) + self.slope * change
        wanted = self._index_of(T + change)
        while True:
            start, width = self._interval(self._index)
            rest, whole = target - self._enthalpy, width * (self._low + self._high) / 2
            up, down = (wanted > self._index) & (rest > whole), (wanted < self._index) & (rest < 0)
            if not parallel.anywhere(self._body.comm, up | down):
                break
            self._move(1.0 * up - down)
        slope = np.sqrt(self._low**2 + 2 * (self._high - self._low) * rest / width)
        reaching = start + 2 * rest / (self._low + slope) - T
        return np.where((rest >= 0) & (rest <= whole) & (np.abs(reaching) < np.abs(change)), reaching, change)

    def _index_of(self, T: np.ndarray) -> np.ndarray:
        index = np.floor(np.log(np.fmax(T, np.finfo(float).tiny)) / _SPACING)
        return np.clip(index, self._first - _REACH, self._first + _REACH)

    def _interval(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its first temperature, and its width."""
        start = np.exp(_SPACING * index)
        return start, start * np.expm1(_SPACING)

    def _move(self, direction: np.ndarray) -> None:
        """One interval up (1) or down (-1), or not at all."""
        up, down, low, high = direction > 0, direction < 0, self._low, self._high
        new = self._usable(self._index + np.where(up, 2, -1), np.where(up, high, low))
        _, width = self._interval(self._index - down)
        self._enthalpy += direction * width * (low + np.where(up, high, new)) / 2
        self._low = np.where(up, high, np.where(down, new, low))
        self._high = np.where(up, new, np.where(down, low, high))
        self._index = self._index + direction
