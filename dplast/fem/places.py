"""A law together with the places at which a solver reads it, and its arguments there as arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from ufl import classes
from ufl.classes import Expr

from dplast.fem.cells import node_coordinates
from dplast.fem.interval_law import Argument
from dplast.fem.kernels import pointwise


@dataclass(frozen=True, eq=False)
class DrivenLaw:
    """A scalar that is read at the nodes of a scalar ``space``. The ``name`` fits within a sentence."""

    name: str
    value: Expr
    space: Any


def argument_values(argument: Argument, space: Any) -> Callable[[], Any]:
    """A call for its current values at this rank's own nodes of the space, or for one number."""
    whole, component = argument
    if isinstance(whole, fd.Constant):
        return lambda: whole.dat.data_ro.reshape(whole.ufl_shape)[component]
    if isinstance(whole, classes.GeometricFacetQuantity):  # it has no value at a node, and never changes
        return lambda: np.float64(1)
    if isinstance(whole, classes.SpatialCoordinate):
        coordinate = node_coordinates(space)[:, component[0]]
        return lambda: coordinate
    if isinstance(whole, fd.Function) and whole.function_space().node_set is space.node_set:
        return lambda: whole.dat.data_ro.reshape(-1, *whole.ufl_shape)[:, *component].copy()
    kernel = pointwise(whole[component] if component else whole, fd.Function(space))
    return lambda: kernel().dat.data_ro.copy()
