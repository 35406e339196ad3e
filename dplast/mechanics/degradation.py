"""A damaged solid. The return map gives the stress of the intact material, and damage scales its tensile part.

So the flow stress degrades as the stiffness does. Arrays of modes are (point, mode), and moduli have the points last.
"""

import firedrake as fd
import numpy as np

from dplast.fem import cells
from dplast.materials.damage import degradation
from dplast.materials.return_map import Properties
from dplast.mechanics.element import Element
from dplast.mechanics.logarithm import principal, turned


class Degradation:
    """``split`` says what compression spares: nothing, the change of volume, or each principal strain too.

    In plane stress the split is that of the strain in the plane.
    """

    def __init__(self, element: Element, damage: fd.Function, split: str | None) -> None:
        self._element, self._damage, self.split = element, damage, split
        points = element.at_points().function_space()
        self._points, self._shapes = (
            cells.cell_nodes(points),
            cells.tabulate(element.space, cells.reference_nodes(points)),
        )
        self.g, self._stiffness = np.ones(self._points.size), np.ones((self._points.size, len(element.basis)))

    def prepare(self, known: Properties) -> None:
        nodal = self._damage.dat.data_ro_with_halos[cells.cell_nodes(self._element.space)]
        self.g = np.empty(self._points.size)
        self.g[self._points] = degradation(nodal @ self._shapes.T)
        self._stiffness = self._element.stiffness(known.bulk, known.shear)

    def update(self, intact: np.ndarray) -> np.ndarray:
        """The real stress, from that of the intact material."""
        self._intact, self._strain = intact, intact / self._stiffness  # the elastic one
        self.tensile, self._opening = intact.copy(), self._strain[:, 0] >= 0
        if self.split == "volumetric":
            self.tensile[:, 0] *= self._opening
        elif self.split == "spectral":
            mean, shear = self._stiffness[:, :2].T
            self.tensile = shear[:, None] * self._positive_part()
            self.tensile[:, 0] += (mean - shear) * self._strain[:, 0] * self._opening
        return intact - self.tensile + self.g[:, None] * self.tensile

    def _positive_part(self) -> np.ndarray:
        size, basis = max(self._element.dimension, 2), self._element.basis
        tensor = (basis.reshape(-1, 9).T @ self._strain.T).reshape(3, 3, -1)
        self._values, axes = principal(tensor[:size, :size])
        self._axes = np.zeros_like(tensor)
        self._axes[2, 2], self._axes[:size, :size] = 1, axes
        self._values = np.vstack([self._values, tensor[2, 2]])[:3]
        positive = np.einsum("iap,jap->ijp", self._axes * np.maximum(self._values, 0), self._axes)
        return (basis.reshape(-1, 9) @ positive.reshape(9, -1)).T

    @property
    def tensile_energy(self) -> np.ndarray:
        """Of the intact material, per volume."""
        return np.maximum(np.einsum("pk,pk->p", self.tensile, self._strain) / 2, 0)

    @property
    def elastic_energy(self) -> np.ndarray:
        return np.einsum("pk,pk->p", self._intact - self.tensile, self._strain) / 2 + self.g * self.tensile_energy

    def moduli(self, intact: np.ndarray, chunk: slice) -> np.ndarray:
        g = self.g[chunk]
        if self.split != "spectral":
            scaled = g * intact
            scaled[0] = np.where(self._opening[chunk] | (self.split is None), scaled[0], intact[0])
            return scaled
        values, across = self._values[:, chunk], self._axes[..., chunk].swapaxes(0, 1)
        gaps, rises = values[:, None] - values, np.maximum(values, 0)[:, None] - np.maximum(values, 0)
        slopes = np.divide(rises, gaps, out=1.0 * (values >= 0) + 0 * gaps, where=gaps != 0)
        modes = turned(across, self._element.basis[..., None], across).reshape(len(intact), 9, -1)
        stiffness = self._stiffness[chunk].T
        kept = stiffness[1] * np.einsum("kap,lap->klp", modes * (1 - (1 - g) * slopes.reshape(9, -1)), modes)
        kept[0, 0] += (stiffness[0] - stiffness[1]) * np.where(self._opening[chunk], g, 1)
        return np.einsum("klp,lmp->kmp", kept, intact / stiffness[:, None])
