"""The tip of a crack as the user gives it, and the weights of the two rings around it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dplast.errors import InputError, check_number, place
from dplast.fem import cells, parallel
from dplast.mechanics.conditions import Force, plane_vector
from dplast.mechanics.loading import Loading
from dplast.mechanics.outline import Outline, SharpTip
from dplast.mesh.parts import Boundary

_ALIGNED = np.cos(np.radians(5))  # with a direction that is further off the crack's, J is over 1 % off
_NEAR = 1 / 3 + 1e-9  # of the radius: within that, both weights are 1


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
    The mesh may be ``one_sided``, and then the other side is ``mirrored`` unless it is a rigid substrate. The mirror
    image is ``antisymmetric`` if the ligament is held along the crack, and not across it.
    """

    def __init__(self, name: str, tip: CrackTip, loading: Loading) -> None:
        self.name, self.tip, self._loading = f"The crack tip {name!r}", tip, loading
        self._element = element = loading.element
        self.along = np.divide(tip.direction, np.linalg.norm(tip.direction))
        self.vertex_distances = self.distances(cells.node_coordinates(element.space))
        self.outer, self.inner = (np.clip(edge - 3 * self.vertex_distances, 0, 1) for edge in (3, 2))
        if not parallel.anywhere(element.comm, self.outer):
            raise InputError(f"{self.name} at {place(tip.point)} has no node within its radius. Check its point.")
        if element.hoops and tip.point[0] <= 0:
            raise InputError(f"{self.name} lies on the axis, where a crack has no front.")
        self.outline = Outline(loading, np.array(tip.point), tip.radius)
        self.sharp = self._sharp_tip()
        self.origin, self.along = self._axes()
        self.across = np.array([-self.along[1], self.along[0]])
        self._check_walls()
        self._check_point_forces()
        corners = cells.positions(element.mesh, cells.reference_nodes(element.space))[: element.mesh.cell_set.size]
        reach = self.distances(corners)
        nearest = reach.min(axis=1) <= parallel.smallest(element.comm, reach) + 1e-9
        self.cell_reach = parallel.largest(element.comm, reach[nearest])  # of the cells at the tip
        self.coarse = self.cell_reach > _NEAR
        self.one_sided = self._is_one_sided(corners[reach.min(axis=1) < 1].mean(axis=1))
        held = self._held_on_ligament()
        self.mirrored = self.one_sided and not held.all()
        self.antisymmetric = self.mirrored and held @ np.abs(self.along) > held @ np.abs(self.across)
        self.factor = (1 + self.mirrored) / (2 * np.pi * self.origin[0] if element.hoops else element.thickness)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """From the tip, as shares of the radius."""
        return np.linalg.norm(points - self.tip.point, axis=-1) / self.tip.radius

    def _sharp_tip(self) -> SharpTip | None:
        tips = sorted(self.outline.sharp_tips(), key=lambda tip: self.distances(tip.point))
        if len(tips) > 1:
            raise InputError(
                f"{self.name} has another tip, or the end of a support, within its radius at {place(tips[1].point)}. "
                "J would be that of both together. Shorten the radius."
            )
        for tip in (tip for tip in tips if tip.direction @ self.along < _ALIGNED):
            fault = "is reversed" if tip.direction @ self.along < 0 else "is not along its crack"
            direction = tip.direction.round(4) + 0.0  # without a negative zero
            raise InputError(
                f"{self.name} {fault}: the crack at {place(tip.point)} points along {place(direction)}. "
                "Give that as the direction, which is that of growth."
            )
        return tips[0] if tips else None

    def check_place(self) -> None:
        """The mesh must have a tip here, sharp or blunt. A crack that is made of damage needs none."""
        if self.sharp and self.distances(self.sharp.point) > _NEAR:
            raise InputError(f"{self.name} is not at a tip. The nearest is at {place(self.sharp.point)}.")
        if self.sharp:
            return
        outline = self.outline
        near = outline.free & (self.distances(outline.nodes).min(axis=1) < 2 * _NEAR)
        backwards = -outline.normals[near].sum(axis=0) @ self.along  # the width of a notch's root
        if backwards <= 1e-6 * self.tip.radius:
            fault = "is reversed" if backwards < -1e-6 * self.tip.radius else "is not at a tip"
            raise InputError(
                f"{self.name} at {place(self.tip.point)} {fault}: no crack or notch that points along its direction "
                "ends near it. Check both, and that the faces are free and their nodes apart."
            )

    def _check_walls(self) -> None:
        """The integral takes every boundary in the outer ring for a face of the crack, and would count a hole in."""
        ends, facing = self.outline.nodes[:, :2], self.outline.facing(self.along)[:, None]
        distances = self.distances(ends)
        ahead = (facing > 0.5) & ((ends - self.tip.point) @ self.along > 0) & (self.sharp is not None)
        walls = (((np.abs(facing) > 0.5) & (distances > 2 / 3)) | ahead) & (distances < 1 - 1e-9)
        if walls.any():
            where = place(ends[walls][np.argmin(distances[walls])])
            raise InputError(
                f"{self.name} has a radius that reaches a boundary across its direction, at {where}. Shorten the "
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

    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The origin and the direction of the sharp tip, or else of a plane of symmetry. The user's may be off."""
        outline, point = self.outline, np.array(self.tip.point)
        if self.sharp:
            return self.sharp.point if self.distances(self.sharp.point) < _NEAR else point, self.sharp.direction
        tangents = outline.nodes[:, 1] - outline.nodes[:, 0]
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        parallel_to_it = ~outline.free & (np.abs(tangents @ self.along) > _ALIGNED)
        distances = np.where(parallel_to_it, self.distances(outline.nodes).min(axis=1), np.inf)
        if not (distances < _NEAR).any():
            return point, self.along
        start, tangent = outline.nodes[np.argmin(distances), 0], tangents[np.argmin(distances)]
        return start + tangent * ((point - start) @ tangent), tangent * np.sign(tangent @ self.along)

    def faces(self) -> np.ndarray:
        """For each edge of the outline: 1 on the face to the left of the direction, -1 on the other, else 0."""
        outline = self.outline
        middles, sides = outline.nodes.mean(axis=1) - self.origin, -np.sign(outline.facing(self.across))
        behind, aside = -middles @ self.along, middles @ self.across
        # The far side of a thin arm looks away from the crack.
        return sides * (outline.free & (np.abs(aside) < 0.2 * behind) & (sides * aside > -0.02 * behind))

    def straight_reach(self) -> float:
        """The share of the radius within which the only boundaries are two straight, free faces."""
        outline, places = self.outline, self.outline.nodes - self.origin
        on_line = (np.abs(places @ self.across) <= -0.01 * places @ self.along + 1e-9 * self.tip.radius).all(axis=1)
        return float(self.distances(outline.nodes[~(on_line & outline.free)]).min(initial=1))

    def _is_one_sided(self, centres: np.ndarray) -> bool:
        comm, sides = self._element.comm, (centres - self.origin) @ self.across
        return not (parallel.anywhere(comm, sides > 0) and parallel.anywhere(comm, sides < 0))

    def _held_on_ligament(self) -> np.ndarray:
        """Whether each component is prescribed on the held edge that is nearest to the tip. Both are on a substrate."""
        outline = self.outline
        distances = np.linalg.norm(outline.nodes.mean(axis=1) - self.origin, axis=1)[~outline.free]
        return outline.held[~outline.free][np.argmin(distances)] if len(distances) else np.zeros(2, dtype=bool)
