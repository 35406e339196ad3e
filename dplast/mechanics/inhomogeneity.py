"""The energy of the solid at a given state, and what its laws add to J where they vary with position.

With the stress and the plastic state held, minus the slope of the energy is the slope of

    T : E* + T : S (T / 2 - T0) - W_p

where ``E*`` is the free strain, ``S`` the compliance, ``T0`` the initial stress and ``W_p`` the plastic work.
The slope is a central difference, for which the laws are read a little to each side of every point.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr, SpatialCoordinate

from dplast.fem import cells, lookup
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

    def _complementary(self, shift: np.ndarray) -> np.ndarray:
        points, element = self._points, self._element
        known, tensors = self._at(points.values("kappa")[:, 0], shift)
        compliance = 1 / element.stiffness(known.bulk, known.shear)
        strain = compliance * points.values("stress") / 2
        strain[:, 0] += np.trace(element.basis[0]) * known.swelling
        if points.eigenstrain.exists:
            strain += element.modes(tensors[:, :9]) - compliance * element.modes(tensors[:, 9:])
        return np.einsum("pi,pi->p", points.stress, strain) - points.intact * self._plastic_work(shift)

    def source(self, direction: np.ndarray, radius: float) -> np.ndarray:
        """It is zero where a law has no value to one side, as the root of a vanishing concentration has none."""
        self._evaluate()
        self._recovered.refresh()
        step = _STEP * radius
        with np.errstate(invalid="ignore"):
            change = self._complementary(step * direction) - self._complementary(-step * direction)
        return np.nan_to_num(change / (2 * step))
