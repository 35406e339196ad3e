"""Supports and forces as nodal arrays, checked for conflicts and for rigid motion."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from dplast.errors import InputError, place
from dplast.fem import parallel
from dplast.fem.cells import AXES, node_coordinates
from dplast.fem.symbolic import RuntimeValue
from dplast.loads.conditions import label, loads_of
from dplast.loads.load import Load
from dplast.loads.nodal import Constraint, Constraints, Evaluated, NodalLoad, NodalTotal, NodalValue, part_name
from dplast.mechanics.conditions import Displacement, Force, KField, Pressure, Traction
from dplast.mechanics.element import Element
from dplast.mechanics.k_field import TipField
from dplast.mesh.bodies import bodies
from dplast.mesh.domain import Domain
from dplast.mesh.parts import Boundary, part_of

Work = Callable[..., Any]  # the form of the work that a load's value does on a displacement v


class Loading:
    def __init__(self, domain: Domain, element: Element, conditions: Sequence[Any]) -> None:
        self.domain, self.element, self.conditions = domain, element, conditions
        self.coordinates = node_coordinates(element.scalar_space)
        for condition in conditions:
            for name in (name for name in AXES[domain.dimension :] if name in loads_of(condition)):
                axes = " and ".join(AXES[: domain.dimension])
                raise InputError(f"{label(condition)} sets {name}, but the mesh is {domain.dimension}D. Use {axes}.")
        self.loads: list[Evaluated] = []  # in the order of the conditions
        space, size = element.scalar_space, domain.dimension
        self.tip_fields: list[TipField] = []
        self.distributed: list[tuple[Evaluated, Work]] = []  # the forces that act on an area or a volume
        constraints = []
        for condition in conditions:
            if not isinstance(condition, Displacement | KField):
                self.loads += [self._applied(condition, name, load) for name, load in loads_of(condition).items()]
                continue
            nodes = Boundary(domain, condition.where).nodes(space)
            for axis, value in self._prescribed(condition, nodes).items():
                constraints.append(Constraint(part_name(condition.where), value, size * nodes + axis, axis))
        if element.hoops:
            nodes = np.flatnonzero(self.coordinates[:, 0] < 1e-10 * element.extent)
            constraints.append(Constraint("", NodalValue(Load("x = 0 on the axis", 0.0), space, nodes), size * nodes))
        self.forces = [load for load in self.loads if not isinstance(load, NodalValue)]
        self.following = [each for each in conditions if element.finite and isinstance(each, Pressure)]
        self.supports = Constraints(constraints, self.coordinates.size)
        self._check_overlaps()
        self._check_held()

    def _prescribed(self, condition: Displacement | KField, nodes: np.ndarray) -> dict[int, NodalValue]:
        """By axis."""
        if isinstance(condition, KField):
            self.tip_fields.append(field := TipField(condition, self.element, nodes))
            self.loads += field.loads
            return dict(enumerate(field.components))
        space = self.element.scalar_space
        values = {AXES.index(name): NodalValue(load, space, nodes) for name, load in loads_of(condition).items()}
        self.loads += values.values()
        return values

    def _applied(self, condition: Any, name: str, load: Load) -> Evaluated:
        force = self._force(condition, name, load)
        if not isinstance(condition, Force):
            self.distributed.append((force, self._work(condition, name)))
        elif Boundary(self.domain, condition.where).point_shares(self.element.scalar_space) is None:
            area, work = parallel.total(self.domain.comm, self._areas(condition, name)), self._work(condition, name)
            self.distributed.append((force, lambda value, v: work(value / RuntimeValue(area), v)))
        return force

    def _work(self, condition: Any, name: str) -> Work:
        element = self.element
        dA = part_of(self.domain, condition).measure(2 * element.degree + 2)

        def form(value: Expr, v: Expr) -> Any:
            work = -fd.dot(fd.FacetNormal(element.mesh), v) if isinstance(condition, Pressure) else v[AXES.index(name)]
            return value * (work * element.weight) * dA

        return form

    def _force(self, condition: Any, name: str, load: Load) -> Evaluated:
        space = self.element.vector_space
        if isinstance(condition, Force):
            return NodalTotal(load, space, self._shares(condition, name))
        return NodalLoad(load, space, partial(self._work(condition, name), v=fd.TestFunction(space)))

    def _areas(self, force: Force, axis: str) -> np.ndarray:
        return self._force(Traction(force.where, x=1), axis, Load("A unit traction", 1.0)).unit

    def _shares(self, force: Force, axis: str) -> np.ndarray:
        """Of a total force, for every unknown."""
        shares = Boundary(self.domain, force.where).point_shares(self.element.scalar_space)
        if shares is not None:
            return np.outer(shares, np.eye(self.domain.dimension)[AXES.index(axis)]).ravel()
        areas = self._areas(force, axis)
        area, element = parallel.total(self.domain.comm, areas), self.element
        if element.hoops and area <= 1e-12 * element.extent ** (element.dimension + element.hoops - 1):
            raise InputError(f"{label(force)} has no area to act on: it lies on the axis. Load another boundary.")
        return areas / area

    def _check_overlaps(self) -> None:
        for held in (condition for condition in self.conditions if isinstance(condition, Displacement)):
            for force in (
                condition for condition in self.conditions if isinstance(condition, Traction | Pressure | Force)
            ):
                acting = {name for name, load in loads_of(force).items() if callable(load.given) or load.given}
                if isinstance(force, Pressure) and acting:
                    acting = self._normal_axes(force)
                    clash = acting <= set(loads_of(held))
                else:
                    clash = bool(acting & set(loads_of(held)))
                if clash and self._meet(held, force):
                    raise InputError(
                        f"Conflicting conditions: {label(held)} and {label(force)} act on the same boundary in the "
                        "same direction. Prescribe the displacement or the force, not both."
                    )

    def _meet(self, held: Displacement, force: Any) -> bool:
        """Whether they have a facet in common, or all of a force on points would go straight into the support."""
        support, space = Boundary(self.domain, held.where), self.element.scalar_space
        if not isinstance(force, Force) or (shares := Boundary(self.domain, force.where).point_shares(space)) is None:
            return support.overlaps(force.where)
        return parallel.total(self.domain.comm, shares[support.nodes(space)]) > 1 - 1e-9

    def _normal_axes(self, pressure: Pressure) -> set[str]:
        """The axes along which a pressure pushes."""
        unit = self._force(pressure, "value", Load("A unit pressure", 1.0)).unit.reshape(-1, self.domain.dimension)
        sizes = [parallel.magnitude(self.domain.comm, column) for column in unit.T]
        return {AXES[axis] for axis, size in enumerate(sizes) if size > 1e-9 * max(sizes)}

    def rigid_motions(self, origin: Any = 0.0, length: float = 1.0) -> dict[str, np.ndarray]:
        """Each rigid motion as (node, axis)."""
        x, size = (self.coordinates - origin) / length, self.domain.dimension
        axes = range(bool(self.element.hoops), size)
        motions = {f"translate along {AXES[i]}": np.broadcast_to(np.eye(size)[i], x.shape) for i in axes}
        periodic = self.element.mesh.coordinates.ufl_element().sobolev_space != fd.H1
        for i, j in [] if self.element.axisymmetric or periodic else combinations(range(size), 2):
            turn = np.zeros_like(x)
            turn[:, i], turn[:, j] = -x[:, j], x[:, i]
            motions[f"rotate about {AXES[3 - i - j]}"] = turn
        return motions

    def _check_held(self) -> None:
        comm, fixed = self.domain.comm, self.supports.fixed
        count, body = bodies(self.element.scalar_space)
        for number in range(count if self.rigid_motions() else 0):
            mine = self.coordinates[body == number]
            centre = comm.allreduce(mine.sum(axis=0)) / parallel.total(comm, len(mine))
            motions = self.rigid_motions(centre, parallel.magnitude(comm, mine - centre))
            held = fixed[body[fixed // self.domain.dimension] == number]
            moved = np.array([motion.ravel()[held] for motion in motions.values()])
            resistance, modes = np.linalg.eigh(comm.allreduce(moved @ moved.T))
            free = modes[:, resistance <= 1e-13 * resistance[-1]]
            if free.size:
                share = dict(zip(motions, (free**2).sum(axis=1), strict=True))
                ways = [way for way, part in share.items() if part > (1e-6 if "rotate" in way else 1 - 1e-6)]
                what = "The body" if count == 1 else f"The mesh has {count} pieces, and the one around {place(centre)}"
                raise InputError(
                    f"{what} is free to move rigidly: it can {', '.join(ways)}. Add a Displacement that holds it."
                )

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The external force at every unknown, and the displacement at the fixed ones."""
        force = sum((load.at(time) for load in self.forces), np.zeros(self.coordinates.size))
        return force, self.supports.at(time, _refuse)

    def describe(self, time: float, fraction: float) -> str:
        """The forces, for a message."""
        values = [(force.name, force.load.at(time, self.domain.comm)) for force in self.forces]
        return "; ".join(f"{name} = {fraction * value:.4g}" for name, value in values if not isinstance(value, Expr))


def _refuse(first: Constraint, second: Constraint, where: str) -> None:
    raise InputError(
        f"Conflicting conditions: {first.value.name} and {second.value.name} differ {where}. "
        "Remove one, or make them agree where they meet."
    )
