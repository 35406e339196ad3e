"""Numbers that stand for a law or a field.

Laws and loads are Python functions, which cannot be compared. They are evaluated instead, and the
numbers compared, so that the verdict depends on neither their spelling nor the number of ranks.
Checkpoints store these numbers: to change how one is made is to change the format.
"""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from dplast.fem import cells, parallel
from dplast.fem.body import Body
from dplast.fem.kernels import blaming
from dplast.fem.symbolic import lift, rebuild

ANY = "any"  # in place of a number, agrees with every other
STAND_IN_TEMPERATURE = 500.0  # in place of a solved one, where a load reads that


class Fingerprint:
    """Laws are sampled at shares of the ``sizes`` of their fields. A field without one is sampled at 1e-3."""

    def __init__(self, body: Body, start: float) -> None:
        self.body, self.comm, self.start = body, body.comm, start
        self.sizes: Mapping[str, float] = {}
        self._weights: dict[Any, np.ndarray] = {}

    def wave(self, space: Any, numbers: tuple[float, ...], phase: float = 0.0) -> np.ndarray:
        """A sine of position at the nodes."""
        x = cells.node_coordinates(space) / self.body.extent
        return np.sin(x @ np.array(numbers)[: x.shape[1]] + phase)

    def moments(self, values: np.ndarray, space: Any = None) -> list[float]:
        """Sums of each component, made positive so that they round stably, and weighted by position."""
        space = self.body.space if space is None else space
        if space not in self._weights:
            self._weights[space] = 2 + self.wave(space, (3.1, 5.3, 7.7), 1)
        columns = np.array(values.reshape(len(values), int(np.prod(values.shape[1:]))).T, order="C")
        columns = columns if np.isfinite(columns).all() else np.nan_to_num(columns)
        weights, sizes = self._weights[space], np.array([parallel.magnitude(self.comm, column) for column in columns])
        with np.errstate(all="ignore"):  # a law may be infinite where it is sampled
            sums = np.abs(columns) @ weights + sizes * weights.sum() + columns @ weights / 2
        return self.comm.allreduce(sums).tolist()

    def load(self, load: Any, time: float) -> Any:
        value = load.at(time, self.comm)
        if not isinstance(value, Expr):
            return float(value)
        with blaming(load.name):
            return self.moments(cells.evaluated(lift(_with_stand_ins(value, load.temperature)), self.body.space))

    def trials(self, fields: Mapping[str, fd.Function]) -> list[dict[fd.Function, Any]]:
        return [
            {function: share * self.sizes[name] if name in self.sizes else 1e-3 for name, function in fields.items()}
            for share in (0.0, 0.37, 1.0)
        ]

    def sampled(self, trial: Mapping[fd.Function, Any], evaluate: Callable[[], fd.Function]) -> list[float]:
        """The moments of ``evaluate()`` while the Functions hold their trial values."""
        saved = {function: function.dat.data_ro.copy() for function in trial}
        for function, values in trial.items():
            function.dat.data[:] = values
        result = evaluate()
        moments = self.moments(result.dat.data_ro, result.function_space())
        for function, values in saved.items():
            function.dat.data[:] = values
        evaluate()
        return moments


def _with_stand_ins(expression: Expr, temperature: Expr | None) -> Expr:
    """For the normal and the size of a facet, so that it has a value at every node, and for a solved temperature."""

    def change(node: Expr, visit: Any) -> Expr | None:
        if isinstance(node, ufl.classes.GeometricFacetQuantity):
            return fd.Constant(0.6 ** np.arange(1, 1 + np.prod(node.ufl_shape)).reshape(node.ufl_shape))
        return lift(STAND_IN_TEMPERATURE) if node is temperature else None

    return rebuild(expression, change)
