"""A membrane, a cylinder or a sphere, as a line."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from dplast.errors import InputError, check_choice
from dplast.fem import parallel
from dplast.mesh.domain import Domain, check_names
from dplast.tables.lists import numbers


def line_mesh(vertices: Any, regions: Mapping[str, Any] | None = None, *, hypothesis: str | None = None) -> Domain:
    """A 1D Domain with the boundaries "left" and "right". The vertices may come in any order, and more than once.

    ``regions`` maps names to ranges ``(low, high)``, whose ends become vertices. With ``hypothesis="axisymmetric"``
    or ``"spherical"``, x is the radius in every problem on it.
    """
    check_names(regions=regions)
    check_choice("hypothesis", hypothesis, (None, "axisymmetric", "spherical"))
    x = np.sort(numbers("vertices", vertices))
    x = x[np.append(True, np.diff(x) > 1e-13 * np.abs(x[1:]))]
    if len(x) < 2:
        raise InputError("A line needs two different vertices at least, such as numpy.linspace(0, 1, 101).")
    ranges = {}
    for name, given in (regions or {}).items():
        ends = list(numbers(f"The range of the region {name!r}", given))
        for index, end in enumerate(ends):
            cell = int(np.clip(np.searchsorted(x, end), 1, len(x) - 1))
            nearest = min(x[cell - 1 : cell + 1], key=lambda vertex: abs(vertex - end))
            if abs(nearest - end) <= 1e-6 * (x[cell] - x[cell - 1]):
                ends[index] = nearest
            elif x[0] < end < x[-1]:
                x = np.insert(x, cell, end)
        if len(ends) != 2 or not x[0] <= ends[0] < ends[1] <= x[-1]:
            raise InputError(f"The region {name!r} must be (low, high) within {x[0]:g} to {x[-1]:g}, not {given!r}.")
        ranges[name] = partial(_between, ends[0], ends[1])
    mesh = fd.IntervalMesh(len(x) - 1, len(x) - 1, comm=parallel.world())
    coordinates = mesh.coordinates.dat.data_with_halos
    coordinates[:] = x[np.rint(coordinates).astype(int)]
    domain = Domain(mesh, {"left": 1, "right": 2}, ranges)
    domain.hypothesis = hypothesis
    return domain


def _between(low: float, high: float, x: np.ndarray) -> np.ndarray:
    return (low < x) & (x < high)
