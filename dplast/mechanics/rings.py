"""The tip of a crack as the user gives it, and the weights of the two rings around it."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from dplast.errors import InputError, check_number, place
from dplast.fem import cells, parallel
from dplast.fem.kernels import vector_assembler
from dplast.fem.symbolic import RuntimeValue
from dplast.mechanics.conditions import Force, plane_vector
from dplast.mechanics.loading import Loading
from dplast.mesh.parts import Boundary


@dataclass(frozen=True)
class CrackTip:
    """``direction`` is that of growth. J is integrated out to ``radius``, which must end short of other walls."""

    point: Sequence[float]
    direction: Sequence[float]
    radius: float

    def __post_init__(self) -> None:
        for name in ("point", "direction"):
            object.__setattr__(self, name, plane_vector(f"CrackTip's {name}", getattr(self, name)))
        check_number("CrackTip's radius", self.radius, above=0)
        if not any(self.direction):
            raise InputError("CrackTip's direction is zero. Give that of growth, such as (1, 0).")


class Rings:
    """``outer`` falls from 1 to 0 over the last third of the radius, and ``inner`` over the middle one.

    Both are at the vertices. ``factor`` turns an integral over the body into one for a unit length of the tip.
    """

    def __init__(self, name: str, tip: CrackTip, loading: Loading) -> None:
        self.name, self.tip, self._loading = f"The crack tip {name!r}", tip, loading
        self._element = element = loading.element
        self.along = np.divide(tip.direction, np.linalg.norm(tip.direction))
        self.across = np.array([-self.along[1], self.along[0]])
        distances = self.distances(cells.node_coordinates(element.space))
        self.outer, self.inner = (np.clip(edge - 3 * distances, 0, 1) for edge in (3, 2))
        if not parallel.anywhere(element.comm, self.outer):
            raise InputError(f"{self.name} at {place(tip.point)} has no node within its radius. Check its point.")
        if element.hoops and tip.point[0] <= 0:
            raise InputError(f"{self.name} lies on the axis, where a crack has no front.")
        self._check_walls(distances)
        self._check_point_forces()
        corners = cells.positions(element.mesh, cells.reference_nodes(element.space))[: element.mesh.cell_set.size]
        reach = self.distances(corners)
        nearest = reach.min(axis=1) <= parallel.smallest(element.comm, reach) + 1e-9
        self.coarse = parallel.largest(element.comm, reach[nearest]) > 1 / 3 + 1e-9
        halves = 2 if self._is_half(corners[reach.min(axis=1) < 1].mean(axis=1)) else 1
        self.factor = halves / (2 * np.pi * tip.point[0] if element.hoops else element.thickness)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """From the tip, as shares of the radius."""
        return np.linalg.norm(points - self.tip.point, axis=-1) / self.tip.radius

    def _check_walls(self, distances: np.ndarray) -> None:
        """The integral takes every boundary in the outer ring for a face of the crack."""
        mesh, space = self._element.mesh, self._element.space
        facing = ufl.conditional(abs(ufl.dot(fd.FacetNormal(mesh), RuntimeValue(self.along))) > 0.5, 1, 0)
        walls = vector_assembler(facing * fd.TestFunction(space) * fd.ds(domain=mesh, degree=2))() > 0
        if worst := cells.worst_node(space, walls & (distances > 2 / 3) & (distances < 1 - 1e-9), distances):
            raise InputError(
                f"{self.name} has a radius that reaches a boundary across its direction, at {worst[1]}. Shorten the "
                "radius, or check the direction, which is that of growth."
            )

    def _check_point_forces(self) -> None:
        loading = self._loading
        for force in (each for each in loading.conditions if isinstance(each, Force)):
            shares = Boundary(loading.domain, force.where).point_shares(self._element.scalar_space)
            if shares is not None and parallel.anywhere(
                self._element.comm, shares[self.distances(loading.coordinates) < 1]
            ):
                raise InputError(f"{self.name} has a radius that reaches the Force on {force.where!r}. Shorten it.")

    def _is_half(self, centres: np.ndarray) -> bool:
        """Whether the cells lie on one side of the crack, which is a mirror unless that side is bonded there."""
        comm, loading = self._element.comm, self._loading
        sides = (centres - self.tip.point) @ self.across
        if parallel.anywhere(comm, sides > 0) and parallel.anywhere(comm, sides < 0):
            return False
        held = np.bincount(loading.supports.fixed // 2, minlength=len(loading.coordinates))
        held = held[self.distances(loading.coordinates) < 1]
        return parallel.total(comm, held == 1) >= parallel.total(comm, held == 2)
