"""Stress and strain as users know them, from their modes. Each function gives one row per quadrature point."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from dplast.fem import Arrays, Sample, parallel
from dplast.fem.cells import AXES
from dplast.mechanics.element import Element
from dplast.mechanics.kinematics import FiniteStrain
from dplast.mechanics.points import MaterialPoints


def _trace(points: MaterialPoints, modes: np.ndarray) -> np.ndarray:
    return modes[:, 0] * np.trace(points.element.basis[0])


def _volume(points: MaterialPoints) -> Any:
    """Over the undeformed one, where that counts."""
    if not points.finite:
        return 1
    across = points.thickness_strain() if points.element.plane_stress else 0
    return np.exp(_trace(points, points.strain.dat.data_ro) + across)


def stress(points: MaterialPoints) -> np.ndarray:
    """Cauchy's."""
    return (points.kinematics.kirchhoff(points.stress).T / _volume(points)).T


def von_mises(points: MaterialPoints) -> np.ndarray:
    if points.finite:
        deviator = stress(points) - hydrostatic_stress(points)[:, None, None] * np.eye(3)
        return np.sqrt(1.5 * np.einsum("pij,pij->p", deviator, deviator))
    return points.element.von_mises(points.stress)


def hydrostatic_stress(points: MaterialPoints) -> np.ndarray:
    return _trace(points, points.stress) / 3 / _volume(points)


def plastic_strain(points: MaterialPoints) -> np.ndarray:
    tensors = points.element.tensors(points.values("plastic_strain"))
    if points.element.plane_stress:
        tensors[:, 2, 2] = -_trace(points, points.values("plastic_strain"))
    return tensors


def strain(points: MaterialPoints) -> np.ndarray:
    tensors = points.kinematics.total_strain()
    if points.element.plane_stress:
        tensors[:, 2, 2] = points.thickness_strain()
    return tensors


def creep_strain(points: MaterialPoints) -> np.ndarray:
    return points.creep.steps.trial[:, -1] if points.creep else np.zeros(len(points.stress))


FIELDS: dict[str, tuple[tuple[int, ...], Callable[[MaterialPoints], np.ndarray]]] = {
    "stress": ((3, 3), stress),
    "strain": ((3, 3), strain),
    "plastic_strain": ((3, 3), plastic_strain),
    "kappa": ((), lambda points: points.values("kappa")[:, 0]),
    "creep_strain": ((), creep_strain),
    "von_mises": ((), von_mises),
    "hydrostatic_stress": ((), hydrostatic_stress),
    "dilatation": ((), lambda points: _trace(points, points.strain.dat.data_ro)),
}


def stress_slope(points: MaterialPoints) -> np.ndarray:
    """The change of hydrostatic stress with ``c`` in a thin layer, which the rest of the body holds in its plane."""
    shear = points.values("shear")[:, 0] / 2
    if not parallel.anywhere(points.comm, shear):  # nothing has been solved yet
        return shear
    if points.element.dimension == 1:  # such a layer goes on flowing in the same direction
        shear = shear - points.values("beta")[:, 0] * (points.values("normal") ** 2).sum(axis=1) / 2
    shear, bulk = np.maximum(shear, 0), points.known.bulk
    if points.element.plane_stress:
        modulus = 3 * bulk * shear / (3 * bulk + shear)
    else:
        modulus = 12 * bulk * shear / (3 * bulk + 4 * shear)
    return -points.swelling_slope() * points.intact * modulus / _volume(points)


def offered(points: MaterialPoints, name: str) -> np.ndarray:
    """One of FIELDS, or of those for other solvers alone."""
    if name == "stress slope":
        return stress_slope(points)
    if name == "inverse stretch":
        assert isinstance(points.kinematics, FiniteStrain)
        tensors = points.kinematics.inverse_stretch()
        return tensors[:, 0, 0] if points.element.dimension == 1 else tensors
    return FIELDS[name][1](points)


class Results:
    """The Functions that users hold. They show the simulation that started last."""

    def __init__(self, element: Element) -> None:
        self.displacement = fd.Function(element.vector_space, name="displacement")
        self.concentration = self._nodal = fd.Function(element.space, name="concentration")
        self._element, self._fed = element, False
        self._points: MaterialPoints | None = None
        self._functions: dict[str, fd.Function] = {}

    def concentration_on(self, space: Any) -> fd.Function:
        """The usual Function, unless the concentration is to jump between regions."""
        self.concentration = (
            self._nodal if space == self._nodal.function_space() else fd.Function(space, name="concentration")
        )
        return self.concentration

    def assigned(self) -> np.ndarray:
        """The concentration, unless it is what transport left there."""
        return 0 * self.concentration.dat.data_ro if self._fed else self.concentration.dat.data_ro

    def follow(self, points: MaterialPoints, concentration: fd.Function, fed: bool) -> None:
        """Show these points from now on. ``fed`` is whether the concentration is another solver's to set."""
        self.concentration = concentration
        self.concentration.dat.data[:] = 0 if fed else self.assigned()
        self._points, self._fed = points, fed
        self.refresh()

    def function(self, name: str) -> fd.Function:
        """One of FIELDS. It is made on first use, and kept up to date from then on."""
        if name not in self._functions:
            self._functions[name] = self._element.at_points(*FIELDS[name][0], name=name)
            self._fill(name)
        return self._functions[name]

    def refresh(self) -> None:
        for name in self._functions:
            self._fill(name)

    def _fill(self, name: str) -> None:
        self._functions[name].dat.data[:] = FIELDS[name][1](self._points) if self._points else 0

    def quantities(self, sample: Sample) -> tuple[Arrays, Arrays]:
        size = self._element.dimension
        u, stress = sample(self.displacement).reshape(-1, size), sample(self.function("stress"))
        # Extrapolation from the quadrature points can dip below zero at the edge of a plastic zone.
        scalars = ["von_mises", "kappa", *["creep_strain"] * bool(self._points and self._points.creep)]
        values = {name: np.maximum(sample(self.function(name)), 0) for name in scalars}
        for i, j in [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)][: max(2 * size, 3)]:
            values[f"sigma_{AXES[i]}{AXES[j]}"] = stress[:, i, j]
        values["sigma_h"] = np.einsum("pii->p", stress) / 3
        return {f"u{axis}": column for axis, column in zip(AXES, u.T, strict=False)}, values
