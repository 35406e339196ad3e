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
        self.kept = np.zeros((len(degradation.g), 3))
        self.kept[:, 2] = 1

    def driving(self) -> np.ndarray:
        """What drives damage in the trial state."""
        elastic = self._degradation.tensile_energy
        return elastic + self._share * self._plastic_work() if self._share and self._points.plastic else elastic

    def stiffness_before(self, volumes: np.ndarray) -> float:
        """The accepted stiffness over the trial one, along the trial strain."""
        comm, energies = self._points.comm, volumes * self._degradation.tensile_energy
        trial = parallel.dot(comm, self._degradation.g, energies)
        return parallel.dot(comm, self.kept[:, 2], energies) / trial if trial else 1.0

    def _plastic_work(self) -> np.ndarray:
        """Of the intact material, up to the trial state."""
        points, state, known = self._points, self._points.state.dat.data_ro, self._points.known
        flowed = points.values("kappa")[:, 0] - state[:, -1]
        x, h = points.local.x, 2 / 3 * known.kinematic  # as in the return map
        shear = known.shear / (1 + points.creep.relaxation.dat.data_ro) if points.creep else known.shear
        final_stress = np.divide(1.5 * flowed * (2 * shear + h), x, out=np.zeros_like(x), where=x > 0)
        weights = np.ones(state.shape[1] - 1)
        weights[0] = 3  # in plane stress, for the thickness; it has no flow otherwise
        kinematic = h / 2 * ((points.values("plastic_strain") ** 2 - state[:, :-1] ** 2) @ weights)
        return self.kept[:, 0] + flowed * (known.yield_stress + final_stress) / 2 + kinematic

    def accept(self) -> None:
        """Before the points do."""
        points, g = self._points, self._degradation.g
        old_work, real, old_g = self.kept.T
        work = self._plastic_work()
        flow = points.values("plastic_strain") - points.state.dat.data_ro[:, :-1]
        tensile = np.einsum("pk,pk->p", self._degradation.tensile, flow)
        whole = np.einsum("pk,pk->p", points.values("stress"), flow)
        degraded: Any = np.divide(tensile, whole, out=np.ones_like(whole), where=whole > 0).clip(0, 1)
        dissipated = (1 - degraded * (1 - (g + old_g) / 2)) * (work - old_work)
        if points.creep:
            dissipated += (
                np.einsum("pk,pk->p", points.accepted_stress + points.stress, points.creep.steps.change[:, :-1]) / 2
            )
        released = self._share * (work + old_work) / 2 * (old_g - g)  # into the crack
        self.kept = np.column_stack([work, real + dissipated - released, g])

    def report(self, volumes: np.ndarray) -> dict[str, float]:
        densities = {"elastic_energy": self._degradation.elastic_energy, "plastic_energy": self.kept[:, 1]}
        return {name: parallel.dot(self._points.comm, volumes, values) for name, values in densities.items()}
