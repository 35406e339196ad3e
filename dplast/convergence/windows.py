"""Whether the cells resolve the laws that change abruptly with a concentration or a temperature.

A rate that is high only in a window of temperature is as thin a layer as one that is given by position.
"""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np

from dplast.convergence.indicators import Corners
from dplast.convergence.sampling import misjudged, rule
from dplast.fem import Solver, cells, parallel
from dplast.fem.interval_law import Argument, IntervalLaw, Shape
from dplast.fem.places import argument_values


def unresolved_laws(solver: Solver, corners: Corners, tolerance: float) -> Iterator[np.ndarray]:
    """For each such law, the cells to halve, under the fields as they are now."""
    body = solver.body
    nodal = [each for group in solver.drivers() for each in group if not cells.is_quadrature(each.function_space())]
    for given in solver.laws():
        law = IntervalLaw(given.value)
        changing = tuple(number for number, each in law.arguments.items() if any(each.whole is x for x in nodal))
        if law.reduced(changing).shape < Shape.ABRUPT:
            continue
        count = int(parallel.total(body.comm, len(corners.volumes)))
        points, weights = rule(body.dimension, body.mesh.ufl_cell().is_simplex, count)
        basis = cells.tabulate(body.sites.space, points)
        arguments = [_sampled(each, body.sites.space, basis) for each in law.arguments.values()]
        values, _ = law([(each, each) for each in arguments])
        yield misjudged(body.comm, values, weights, corners.volumes, tolerance)


def _sampled(argument: Argument, space: Any, basis: np.ndarray) -> Any:
    """As (cell, point), or as a number."""
    whole, component = argument
    if isinstance(whole, fd.Function) and cells.is_quadrature(whole.function_space()):
        at_points = whole.dat.data_ro.reshape(-1, *whole.ufl_shape)[:, *component]
        return at_points[cells.cell_nodes(whole.function_space())].mean(axis=1, keepdims=True)
    values = argument_values(argument, space)()
    if not np.ndim(values):
        return values
    function = fd.Function(space)
    function.dat.data[:] = values
    return function.dat.data_ro_with_halos[cells.cell_nodes(space)] @ basis.T
