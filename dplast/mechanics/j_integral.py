"""J and K, from the domain integral. It is linear in the weight, so one vector at the vertices serves both rings."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr, Zero

from dplast.fem import cells, parallel
from dplast.fem.kernels import pointwise, vector_assembler
from dplast.fem.symbolic import CompiledByForm, RuntimeValue
from dplast.mechanics.follower import Followers
from dplast.mechanics.inhomogeneity import Inhomogeneity
from dplast.mechanics.loading import Loading
from dplast.mechanics.points import MaterialPoints
from dplast.mechanics.rings import Rings

_AGREEMENT = 0.02  # of J, which is 1 % of K
_NOISE = 1e-6  # of the radius times the energy around the tip: a J that is zero but for the solver's tolerance
_CLOSED = 0.1  # of K radius^1.5 / E': the faces overlap by this area. One face of an open crack has about 0.4


class JIntegral:
    def __init__(
        self,
        rings: Mapping[str, Rings],
        points: MaterialPoints,
        loading: Loading,
        followers: Followers | None,
        laws: Inhomogeneity,
        warned: parallel.Warned,
    ) -> None:
        self._rings, self._points, self._loading, self._followers = rings, points, loading, followers
        self._laws, self._warned, self._comm = laws, warned, points.comm
        self._element = element = points.element
        self._along, self._weight = RuntimeValue(np.zeros(2)), fd.TestFunction(element.space)
        self._densities = element.at_points(3)  # what multiplies the weight's gradient, and the weight
        self._where = cells.node_coordinates(self._densities.function_space())
        self._virtual = self._weight * ufl.dot(ufl.grad(points.u), self._along)
        self._works = [(load, CompiledByForm(partial(self._work, form))) for load, form in loading.distributed]

    def _work(self, form: Callable[[Expr, Expr], Any], value: Expr) -> Callable[[], np.ndarray]:
        return vector_assembler(form(value, self._virtual))

    @cached_property
    def _gradient(self) -> Callable[[], fd.Function]:
        entries = list(self._element.gradient(self._points.u).values())
        return pointwise(ufl.as_vector(entries), self._element.at_points(len(entries)))

    @cached_property
    def _of_body(self) -> Callable[[], np.ndarray]:
        element, q, (*flux, source) = self._element, self._weight, self._densities
        form = (ufl.dot(ufl.as_vector(flux), ufl.grad(q)) + source * q) * element.weight * element.dx
        if self._followers:
            [test] = self._followers.force.arguments()
            form += ufl.replace(self._followers.force, {test: self._virtual})
        return vector_assembler(form)

    @cached_property
    def _opening(self) -> Callable[[], np.ndarray]:
        mesh, across = self._element.mesh, ufl.perp(self._along)
        gap = -ufl.dot(self._points.u, across) * ufl.dot(fd.FacetNormal(mesh), across)
        return vector_assembler(gap * self._weight * fd.ds(domain=mesh, degree=3))

    def _forces(self, rings: Rings, time: float, energy: np.ndarray) -> np.ndarray:
        """What moving each vertex along the crack would release."""
        e, gradient, piola = rings.along, self._gradient().dat.data_ro, self._points.piola()
        slope = gradient[:, :4].reshape(-1, 2, 2) @ e
        flux = np.einsum("pij,pi->pj", piola[:, :4].reshape(-1, 2, 2), slope) - energy[:, None] * e
        source = self._laws.source(e, rings.tip.radius)
        if self._element.hoops:
            source += (piola[:, 4] * gradient[:, 4] - energy) * e[0] / self._where[:, 0]
        self._along.dat.data[:], self._densities.dat.data[:] = e, np.column_stack([flux, source])
        forces = self._of_body()
        for load, work in self._works:
            if not isinstance(value := load.load.at(time, self._comm), Zero):
                forces -= work(value)()  # type: ignore[arg-type]
        return forces

    def report(self, time: float) -> dict[str, float]:
        row: dict[str, float] = {}
        energy = self._laws.energy()
        for name, rings in self._rings.items():
            forces = self._forces(rings, time, energy)
            outer, inner = (rings.factor * parallel.dot(self._comm, forces, q) for q in (rings.outer, rings.inner))
            modulus = self._modulus(rings)
            K = math.sqrt(max(modulus * outer, 0))
            row |= {f"J_{name}": outer, f"K_{name}": K}
            if max(abs(outer), abs(inner)) > self._noise(rings, energy):
                self._caution(rings, time, outer, inner, K / modulus)
        return row

    def _modulus(self, rings: Rings) -> float:
        """``E'`` at the tip."""
        known = self._points.known
        _, bulk, shear = parallel.at_minimum(self._comm, rings.distances(self._where), known.bulk, known.shear)
        young, poisson = 9 * bulk * shear / (3 * bulk + shear), (3 * bulk - 2 * shear) / (6 * bulk + 2 * shear)
        return float(young if self._element.plane_stress else young / (1 - poisson**2))

    def _noise(self, rings: Rings, energy: np.ndarray) -> float:
        volumes = self._element.volumes_at_points * (rings.distances(self._where) < 1)
        strained = self._points.known.shear * (self._gradient().dat.data_ro ** 2).sum(axis=1)
        mean = parallel.dot(self._comm, volumes, energy + strained) / (parallel.total(self._comm, volumes) or 1)
        return _NOISE * rings.tip.radius * mean

    def _caution(self, rings: Rings, time: float, outer: float, inner: float, strain: float) -> None:
        """``strain`` is ``K / E'``."""
        if rings.coarse:
            text = "has cells that are larger than a third of its radius, so J is rough. Refine there, or use converge."
        elif parallel.dot(self._comm, self._opening(), rings.inner) < -_CLOSED * strain * rings.tip.radius**1.5:
            text = f"is closed at t = {time:g}. Its faces pass through each other, and J and K do not drive it."
        elif abs(outer - inner) > _AGREEMENT * abs(outer):
            text = (
                f"has J = {outer:.4g} on its outer ring and {inner:.4g} on its inner one at t = {time:g}, so J means "
                "little. Refine the mesh, or widen the radius until the plastic zone and the damage lie in its first "
                "third. Keep interfaces that cross the crack out of it."
            )
        else:
            return
        self._warned.once(rings.name + text[:9], f"{rings.name} {text}")
