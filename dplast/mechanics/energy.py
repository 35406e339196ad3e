"""The energies of a solid that can crack."""

from typing import Any

import numpy as np

from dplast.fem import parallel
from dplast.mechanics.degradation import Degradation
from dplast.mechanics.points import MaterialPoints


class Energies:
    """``kept`` has, per volume: the intact material's plastic work, the real one less what has driven damage, and g."""

    def __init__(self, points: MaterialPoints, degradation: Degradation, share: float) -> None:
        self._points, self._degradation, self._share = points, degradation, share
        self.kept = np.zeros((len(degradation.g), 3)) + np.array([0, 0, 1])

    def plastic_work(self) -> np.ndarray:
        """Of the intact material, up to the trial state."""
        points, state, known = self._points, self._points.state.dat.data_ro, self._points.known
        flowed, x, h = points.values("kappa")[:, 0] - state[:, -1], points.local.x, 2 / 3 * known.kinematic
        reached = np.divide(1.5 * flowed * (2 * known.shear + h), x, out=np.zeros_like(x), where=x > 0)
        weights = np.ones(state.shape[1] - 1)
        weights[0] = 3  # in plane stress, for the thickness; it has no flow otherwise
        kinematic = h / 2 * ((points.values("plastic_strain") ** 2 - state[:, :-1] ** 2) @ weights)
        return self.kept[:, 0] + flowed * (known.yield_stress + reached) / 2 + kinematic

    def accept(self) -> None:
        """Before the points do."""
        points, (before, real, old), g = self._points, self.kept.T, self._degradation.g
        work, flow = self.plastic_work(), points.values("plastic_strain") - points.state.dat.data_ro[:, :-1]
        tensile, whole = (np.einsum("pk,pk->p", x, flow) for x in (self._degradation.tensile, points.values("stress")))
        degraded: Any = np.divide(tensile, whole, out=np.ones_like(whole), where=whole > 0).clip(0, 1)
        real = (
            real
            + (1 - degraded * (1 - (g + old) / 2)) * (work - before)
            + self._share * (work + before) / 2 * (g - old)
        )
        self.kept = np.column_stack([work, real, g])

    def report(self, volumes: np.ndarray) -> dict[str, float]:
        densities = {"elastic_energy": self._degradation.elastic_energy, "plastic_energy": self.kept[:, 1]}
        return {name: parallel.dot(self._points.comm, volumes, values) for name, values in densities.items()}
