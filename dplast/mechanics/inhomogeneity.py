"""The energy of the solid at a given state, and what its laws add to J where they vary with position.

With the stress and the plastic state held, minus the slope of the energy is the slope of

    T : E* + T : S (T / 2 - T0) - W_p

where ``E*`` is the free strain, ``S`` the compliance, ``T0`` the initial stress and ``W_p`` the plastic work.
The slope is a finite difference, for which the laws are read a little to each side of every point.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr, SpatialCoordinate

from dplast.fem import cells, lookup, parallel
from dplast.fem.laws import reading
from dplast.fem.recovery import AtSites
from dplast.fem.symbolic import RuntimeValue, rebuild
from dplast.materials.return_map import Properties
from dplast.mechanics.eigenstrain import entries
from dplast.mechanics.points import MaterialPoints, properties

_STEP = 1e-6  # of the radius
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Inhomogeneity:
    def __init__(self, points: MaterialPoints, c: Expr, inputs: Mapping[str, Expr]) -> None:
        self._points, self._element, eigenstrain = points, points.element, points.eigenstrain
        self._kappa, self._shift = self._element.at_points(), RuntimeValue(np.zeros(2))
        self._of_points: dict[str, fd.Function] = {}
        self._recovered = AtSites(self._element, self._of_points)
        with reading(inputs):
            laws = list(properties(points.solids, self._kappa, c, points.finite))
        for tensor in (eigenstrain.deviator, eigenstrain.stress) if eigenstrain.exists else ():
            laws += entries(ufl.zero(3, 3) if tensor is None else tensor)
        self._laws = ufl.as_vector(laws)

    @cached_property
    def _evaluate(self) -> Callable[[], fd.Function]:
        shifted = rebuild(self._laws, self._shifted)
        return lookup.pointwise(shifted, self._element.at_points(len(self._laws)), "A law of the solid")

    def _shifted(self, node: Expr, visit: Any) -> Expr | None:
        if isinstance(node, SpatialCoordinate):
            return node + self._shift
        if not isinstance(node, fd.Function) or node is self._kappa:
            return None
        nodal = node
        if cells.is_quadrature(node.function_space()):
            self._of_points[name := str(node.count())] = node
            nodal = self._recovered[name]
        return node + ufl.dot(ufl.grad(nodal), self._shift)

    def _at(self, kappa: np.ndarray, shift: np.ndarray) -> tuple[Properties, np.ndarray]:
        """With the entries of the two tensors, if there are any."""
        self._kappa.dat.data[:], self._shift.dat.data[:] = kappa, shift
        values = self._evaluate().dat.data_ro.copy()
        return Properties(*values.T[: len(Properties._fields)]), values[:, len(Properties._fields) :]

    def _plastic_work(self, shift: np.ndarray) -> Any:
        """The integral of the flow stress, with points that are closer where a curve is steep, at the start."""
        points = self._points
        if not points.plastic:
            return 0.0
        kappa, work = points.values("kappa")[:, 0], 0.0
        for node, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True):
            known, _ = self._at(node**3 * kappa, shift)
            work += 3 * node**2 * weight * kappa * known.yield_stress
        return work + known.kinematic / 2 * self._element.equivalent_strain(points.values("plastic_strain")) ** 2

    def energy(self) -> np.ndarray:
        """Per volume: the work of the stress on the elastic and the plastic strain."""
        points, known = self._points, self._points.known
        if points.degradation:
            elastic = points.degradation.elastic_energy
        else:
            elastic = (points.stress**2 / self._element.stiffness(known.bulk, known.shear)).sum(axis=1) / 2
        return elastic + points.intact * self._plastic_work(np.zeros(2))

    def _free_strain(self, known: Properties, tensors: np.ndarray) -> np.ndarray:
        """The modes of the strain at which the stress vanishes."""
        element = self._element
        strain = np.zeros((len(tensors), len(element.basis)))
        strain[:, 0] = np.trace(element.basis[0]) * known.swelling
        if self._points.eigenstrain.exists:
            initial = element.modes(tensors[:, 9:]) / element.stiffness(known.bulk, known.shear)
            strain += element.modes(tensors[:, :9]) - initial
        return strain

    def _complementary(self, shift: np.ndarray) -> np.ndarray:
        points, element = self._points, self._element
        known, tensors = self._at(points.values("kappa")[:, 0], shift)
        elastic = points.values("stress") / element.stiffness(known.bulk, known.shear)
        strain = elastic / 2 + self._free_strain(known, tensors)
        return np.einsum("pi,pi->p", points.stress, strain) - points.intact * self._plastic_work(shift)

    def factors(self, shift: np.ndarray) -> np.ndarray:
        """The laws that the complementary energy is linear in, as (point, law). See ``sensitivities``."""
        points, element = self._points, self._element
        kappa = parallel.largest(points.comm, points.values("kappa"))
        known, tensors = self._at(np.asarray(kappa), shift)
        compliance = 1 / element.stiffness(known.bulk, known.shear)
        hardening = np.column_stack([known.yield_stress, known.kinematic]) if kappa else compliance[:, :0]
        return np.hstack([compliance[:, :2], self._free_strain(known, tensors), hardening])

    def sensitivities(self) -> np.ndarray:
        """The sizes of that energy's derivatives by the ``factors``. Those of the plastic work are rough."""
        points = self._points
        stress, kappa = np.abs(points.stress), points.values("kappa")
        squares = np.column_stack([stress[:, 0] ** 2, (stress[:, 1:] ** 2).sum(axis=1)]) / 2
        return np.hstack([squares, stress, *[kappa, kappa**2 / 2] * parallel.anywhere(points.comm, kappa)])

    def slopes(self, direction: np.ndarray, radius: float) -> np.ndarray:
        """Of the ``factors``, leaving out their jumps."""
        return self._slope(self.factors, direction, radius)

    def free_strain_slope(self, direction: np.ndarray, radius: float) -> np.ndarray:
        """Of its modes, leaving out their jumps."""
        kappa = self._points.values("kappa")[:, 0]
        return self._slope(lambda shift: self._free_strain(*self._at(kappa, shift)), direction, radius)

    def source(self, direction: np.ndarray, radius: float) -> np.ndarray:
        self._evaluate()
        self._recovered.refresh()
        return self._slope(self._complementary, direction, radius)

    def _slope(self, of: Callable[[np.ndarray], np.ndarray], direction: np.ndarray, radius: float) -> np.ndarray:
        """The lesser of those to each side, for the other may cross a jump.

        It is zero where a law has no value to one side, as the root of a vanishing concentration has none.
        """
        step = _STEP * radius
        with np.errstate(invalid="ignore"):
            behind, here, ahead = (of(side * step * direction) for side in (-1, 0, 1))
            return np.nan_to_num(np.median([here - behind, ahead - here, 0 * here], axis=0) / step)
