"""The heat that each site stores.

A capacity that depends on the temperature is integrated over that, and not taken from its values at the ends of a step.
So a step cannot pass over a narrow peak, such as one that stands for a latent heat.
"""

from collections.abc import Mapping

import numpy as np
from ufl.classes import Expr

from dplast.errors import MaterialError
from dplast.fem import Body
from dplast.fem.cells import worst_node
from dplast.fem.interval_law import IntervalLaw
from dplast.fem.intervals import Interval
from dplast.fem.kernels import pointwise
from dplast.fem.laws import call_law, reading
from dplast.fem.places import argument_values
from dplast.fem.symbolic import reads, scalar
from dplast.mesh.parts import ByRegion
from dplast.transport.enthalpy import Enthalpy
from dplast.transport.terms import Terms

_REACH = 20  # the factor on the temperature before a step, beyond which the capacity is taken as constant


class Capacity:
    """Arrays are at the sites. Those at which the law's other arguments are the same share one curve of enthalpy."""

    def __init__(self, body: Body, fields: Mapping[str, Expr], terms: Terms) -> None:
        self._body, self._point, name = body, body.at_sites(), "The capacity"
        given = ByRegion(terms.domain, terms.capacity, "capacity")
        with reading(fields):
            law = given.select(lambda value: scalar(name, call_law(name, value, ("T",), T=self._point)))
        self.varies = reads(law, [self._point])
        self._kernel = pointwise(law, body.at_sites(), name)
        if self.varies:
            self._law = IntervalLaw(law)
            others = [each for each in self._law.arguments.values() if each.whole is not self._point]
            self._others = {each: argument_values(each, body.sites.space) for each in others}
            self._values = np.empty(0)  # of those, as (site, argument)
            self._table: Enthalpy | None = None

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
        others = [np.broadcast_to(each(), T.shape) for each in self._others.values()]
        values = np.column_stack([np.zeros_like(T), *others])  # never without a column
        if not np.array_equal(values, self._values):
            self._values, self._table = values, None
            _, self._sites, self._curves = np.unique(values, return_index=True, return_inverse=True, axis=0)
        self._start = T
        self._origin, _ = self._covering(T).at(self._curves, T)

    def _bounds(self, curves: np.ndarray, T: Interval) -> Interval:
        columns = dict(zip(self._others, self._values[self._sites[curves], 1:].T, strict=True))
        return self._law([(columns[each],) * 2 if each in columns else T for each in self._law.arguments.values()])

    def _covering(self, T: np.ndarray) -> Enthalpy:
        """The table. It is made again, with as much to spare, where it does not reach these temperatures."""
        table, curves = self._table, self._curves
        T = np.fmin(np.fmax(T, self._start / _REACH), self._start * _REACH)
        if table and np.all((table.lowest[curves] <= T) & (table.highest[curves] >= T)):
            return table
        lowest, highest = (table.lowest.copy(), table.highest.copy()) if table else (T[self._sites], T[self._sites])
        np.minimum.at(lowest, curves, T)
        np.maximum.at(highest, curves, T)
        ratio = np.clip(np.sqrt(highest / lowest), 1.01, 1.5)
        self._table = table = Enthalpy(self._bounds, lowest / ratio, highest * ratio, self.at_start[self._sites])
        self._origin, _ = table.at(curves, self._start)
        return table

    def enthalpy(self, T: np.ndarray) -> np.ndarray:
        """It also sets the ``slope``."""
        if not self.varies:
            return self.slope * T
        enthalpy, self.slope = self._covering(T).at(self._curves, T)
        return self.at_start * self._start + (enthalpy - self._origin)

    def shortened(self, T: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Newton's change of T, but no further than the change of enthalpy that it stands for. Else it would cycle."""
        table = self._covering(T + change)
        enthalpy, slope = table.at(self._curves, T)
        reaching = table.temperature(self._curves, enthalpy + slope * change) - T
        return np.where(np.abs(reaching) < np.abs(change), reaching, change)
