"""Stress and strain as users know them, from their modes. Each function gives one row per quadrature point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dplast.mechanics.points import MaterialPoints


def _trace(points: MaterialPoints, modes: np.ndarray) -> np.ndarray:
    return modes[:, 0] * np.trace(points.element.basis[0])


def von_mises(points: MaterialPoints) -> np.ndarray:
    weights = np.full(len(points.element.basis), 1.5)
    weights[0] = 0.5 if points.element.plane_stress else 0
    return np.sqrt(points.values("stress") ** 2 @ weights)


def hydrostatic_stress(points: MaterialPoints) -> np.ndarray:
    return _trace(points, points.values("stress")) / 3


def dilatation(points: MaterialPoints) -> np.ndarray:
    return _trace(points, points.strain.dat.data_ro)


def plastic_strain(points: MaterialPoints) -> np.ndarray:
    tensors = points.element.tensors(points.values("plastic_strain"))
    if points.element.plane_stress:
        tensors[:, 2, 2] = -_trace(points, points.values("plastic_strain"))
    return tensors


def strain(points: MaterialPoints) -> np.ndarray:
    tensors = points.element.tensors(points.strain.dat.data_ro)
    if points.element.plane_stress:
        bulk = points.known.bulk
        elastic = np.divide(hydrostatic_stress(points), bulk, out=np.zeros_like(bulk), where=bulk > 0)
        tensors[:, 2, 2] = elastic + 3 * points.known.swelling - dilatation(points)
    return tensors


FIELDS: dict[str, tuple[tuple[int, ...], Callable[[MaterialPoints], np.ndarray]]] = {
    "stress": ((3, 3), lambda points: points.element.tensors(points.values("stress"))),
    "strain": ((3, 3), strain),
    "plastic_strain": ((3, 3), plastic_strain),
    "kappa": ((), lambda points: points.values("kappa")[:, 0]),
    "von_mises": ((), von_mises),
    "hydrostatic_stress": ((), hydrostatic_stress),
    "dilatation": ((), dilatation),
}
