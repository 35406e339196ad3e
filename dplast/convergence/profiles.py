"""Whether a mesh resolves what the user has given as a function of position: names, laws and loads.

A cell takes such a function at a few points. Two meshes may both miss a thin layer, or end a region at the same node,
and their runs then agree on a wrong value. So the mesh is held against the functions themselves.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Condition, Expr, GeometricQuantity, Indexed, SpatialCoordinate
from ufl.corealg.traversal import unique_pre_traversal

from dplast.convergence.sampling import Facets, largest_errors, misjudged, rule
from dplast.errors import InputError
from dplast.fem import cells, parallel
from dplast.fem.kernels import pointwise
from dplast.fem.symbolic import Acting, CompiledByForm, parts_of, rebuild, without_variables
from dplast.mesh.domain import Domain
from dplast.mesh.parts import Boundary
from dplast.mesh.picks import Pick
from dplast.mesh.selection import longest_edges

_FINEST = 1e-9  # of the body: a function that cells this small do not resolve is singular
_MOST_PARTS = 24  # of the later ones, so many are kept: a load that travels is a new function at every step
_BATCH = 2**14


class Profiles:
    """``take`` gives it the laws and loads of a run. They stay the same functions of position on the next mesh."""

    def __init__(self, dimension: int, tolerance: float) -> None:
        self._dimension, self._tolerance = dimension, tolerance
        self._parts: list[Acting] = []

    def take(self, expressions: Iterable[Acting]) -> None:
        parts = list(dict.fromkeys((part, where) for each, where in expressions for part in _of_position_alone(each)))
        first, later = parts[:_MOST_PARTS], parts[_MOST_PARTS:]
        self._parts = first + later[:: 1 + len(later) // _MOST_PARTS]

    def unresolved(self, domain: Domain) -> np.ndarray:
        """Which of this rank's own cells to halve."""
        mesh, own = domain.mesh, domain.mesh.cell_set.size
        marked = np.zeros(own, dtype=bool)
        divisible = longest_edges(mesh) > _FINEST * cells.extent(mesh)
        for name, function in domain.picked["boundary"].items():
            marked |= self._beside_missing_facets(domain, name, function) & divisible
        functions: list[Any] = [Pick(mesh, "region", *named).ask for named in domain.picked["region"].items()]
        for part, where in self._parts:
            if (entities := _entities(domain, where)) is None:
                functions.append(self._numeric(part))
            else:
                marked |= self._beside_misjudged_facets(domain, entities, self._numeric(part)) & divisible
        if functions:
            points, weights = rule(self._dimension, mesh.ufl_cell().is_simplex, domain.cell_count)
            places, volumes = cells.positions(mesh, points)[:own], _volumes(mesh, points[:1])
            for function in functions:
                values = function(places.reshape(-1, self._dimension)).reshape(places.shape[:2])
                marked |= misjudged(domain.comm, 1.0 * values, weights, volumes * divisible, self._tolerance)
        return marked

    def _beside_missing_facets(self, domain: Domain, name: str, function: Callable[..., Any]) -> np.ndarray:
        """A facet is left out of a boundary unless the function holds at all its vertices."""
        mesh, comm = domain.mesh, domain.comm
        if self._dimension == 1:
            return np.zeros(mesh.cell_set.size, dtype=bool)
        facets = Facets(mesh, cells.outer_facets(mesh))
        # With the vertices, since the function may ask for the least or the greatest coordinate.
        places = np.concatenate([facets.places, facets.corners], axis=1)
        holds = Pick(mesh, "boundary", name, function).ask(places.reshape(-1, self._dimension))
        shares = holds.reshape(places.shape[:2])[:, : len(facets.weights)] @ facets.weights
        named, areas = np.isin(facets.numbers, Boundary(domain, name).entities()), facets.areas
        size = parallel.total(comm, areas[named])
        return facets.cells_of(largest_errors(comm, areas * shares * ~named, size, self._tolerance))

    def _beside_misjudged_facets(self, domain: Domain, among: np.ndarray, function: Callable[..., Any]) -> np.ndarray:
        """A load on a boundary is judged there alone."""
        if self._dimension == 1:
            return np.zeros(domain.mesh.cell_set.size, dtype=bool)
        facets = Facets(domain.mesh, among)
        values = function(facets.places.reshape(-1, self._dimension)).reshape(facets.places.shape[:2])
        return facets.cells_of(misjudged(domain.comm, values, facets.weights, facets.areas, self._tolerance))

    @cached_property
    def _cloud(self) -> fd.Function:
        """Holds a batch of points, in place of the coordinates."""
        line = fd.UnitIntervalMesh(_BATCH, comm=fd.COMM_SELF, reorder=False)
        return fd.Function(fd.VectorFunctionSpace(line, "DG", 0, dim=self._dimension))

    @cached_property
    def _compiled(self) -> CompiledByForm:
        result = fd.Function(fd.FunctionSpace(self._cloud.function_space().mesh(), "DG", 0))
        return CompiledByForm(lambda expression: pointwise(expression, result))

    def _numeric(self, part: Expr) -> Callable[[np.ndarray], np.ndarray]:
        cloud = self._cloud
        expression = rebuild(part, lambda node, _: cloud if isinstance(node, SpatialCoordinate) else None)

        def function(points: np.ndarray) -> np.ndarray:
            kernel, values = self._compiled(expression), np.empty(len(points))
            for start in range(0, len(points), _BATCH):
                batch = points[start : start + _BATCH]
                cloud.dat.data.reshape(_BATCH, -1)[: len(batch)] = batch
                values[start : start + _BATCH] = kernel().dat.data_ro[: len(batch)]
            return values

        return function


def _entities(domain: Domain, boundary: Any) -> np.ndarray | None:
    """None stands for the whole body. A problem may have made names of its own, which this domain lacks."""
    with suppress(InputError):
        return None if boundary is None else Boundary(domain, boundary).entities()
    return None


def _volumes(mesh: Any, centre: np.ndarray) -> np.ndarray:
    """Of this rank's own cells, in proportion."""
    slopes = cells.tabulate_gradient(mesh.coordinates.function_space(), centre)[0]
    return np.abs(np.linalg.det(np.einsum("cna,nd->cad", cells.cell_coordinates(mesh), slopes)))


def _of_position_alone(expression: Expr) -> Iterator[Expr]:
    """The largest such parts, and each comparison in them, so that a thin layer is not lost beside a wide one."""

    def is_other(terminal: Expr) -> bool:
        return isinstance(terminal, fd.Function | GeometricQuantity) and not isinstance(terminal, SpatialCoordinate)

    for part in parts_of(without_variables(expression), lambda each: isinstance(each, SpatialCoordinate), is_other):
        if not isinstance(part, Indexed):
            yield part
        for node in unique_pre_traversal(part):
            if isinstance(node, Condition):
                yield ufl.conditional(node, 1, 0)
