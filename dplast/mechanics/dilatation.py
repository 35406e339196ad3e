"""The B-bar method: volume change is resisted only through a mean stress from a smaller space, cell by cell."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from dplast.fem import cells, parallel
from dplast.fem.kernels import matrix_assembler
from dplast.mechanics.element import Element
from dplast.mechanics.kinematics import SmallStrain

_ROOT = 3**0.5  # the trace of mode 0
_UNKNOWN = PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN  # PETSc then finds that the patterns are the same


class Projection:
    """With ``M = integral(q p / 3K)`` and ``B = integral(q e_0(u))``, the stiffness is ``B' M^-1 B``.

    At finite strain, tension gives a negative stiffness to the changes of volume that the projection does not see, and
    a neck would form too soon. So it is the volume that is projected, not its logarithm, which removes the mean
    stress's share. And what is left over meets a modulus of the size of the flow stress, far too small to lock.
    """

    def __init__(self, element: Element, kinematics: SmallStrain) -> None:
        self._element, self._kinematics, points = element, kinematics, element.at_points().function_space()
        self._points = cells.cell_nodes(points)
        self._basis = cells.tabulate(element.pressure_space, cells.reference_nodes(points))  # (point, function)
        self._modulus = np.empty(0)
        self._stiffness: PETSc.Mat | None = None
        self._own: Any = 1.0  # the elastic change of volume at each point, and as projected; 1 at small strain
        self._mean: Any = 1.0
        self._rest: Any = 0.0  # three times that modulus

    def _mass(self, weights: np.ndarray) -> np.ndarray:
        products = (self._basis[:, :, None] * self._basis[:, None]).reshape(len(self._basis), -1)
        blocks = (self._element.point_volumes * weights[self._points]) @ products
        return blocks.reshape(-1, *[self._basis.shape[1]] * 2)

    def _take(self, bulk: np.ndarray) -> None:
        if parallel.anywhere(self._element.comm, not np.array_equal(modulus := 3 * bulk, self._modulus)):
            self._modulus, self._stale, self._inverse = modulus, True, np.linalg.inv(self._mass(1 / modulus))

    def _stress(self, strain: np.ndarray) -> np.ndarray:
        """The mean stress, from the smaller space, that does this strain's work on all of that space."""
        moments, stress = (self._element.point_volumes * strain[self._points]) @ self._basis, np.empty_like(strain)
        stress[self._points] = np.einsum("cij,cj->ci", self._inverse, moments) @ self._basis.T
        return stress

    def project(self, mode: np.ndarray, bulk: np.ndarray, free: np.ndarray) -> None:
        """Replace the mean mode of the strain at the points. Its ``free`` part, from swelling, stays as it is."""
        self._take(bulk)
        if not self._kinematics.finite:
            mode[:] = free + self._stress(mode - free) / self._modulus
            return
        projected = self._stress(change := np.expm1(_ROOT * (mode - free))) / self._modulus
        mode[:], self._own, self._mean = free + np.log1p(projected) / _ROOT, 1 + change, 1 + projected

    def resist(self, modulus: np.ndarray, bulk: np.ndarray) -> None:
        """Set the modulus of what is left over. As one share of ``bulk`` in a cell, it leaves the projection alone."""
        self._rest = np.empty_like(bulk)
        self._rest[self._points] = (modulus / bulk)[self._points].mean(axis=1, keepdims=True)
        self._rest *= 3 * bulk

    def own_modulus(self, acting: np.ndarray) -> Any:
        """What is not projected of the mean mode's modulus."""
        return (_ROOT * acting + self._rest * self._own**2) * self._kinematics.finite

    def acting(self, stress: np.ndarray) -> np.ndarray:
        """From the mean stress that works on the projected strain, the one that works on the points' own."""
        rest = self._rest * (self._own - self._mean) / _ROOT
        return self._own * (self._stress(stress / (self._mean * self._modulus)) + rest)

    @cached_property
    def _moments(self) -> tuple[PETSc.Mat, Callable[[], None]]:
        element = self._element
        strain = self._kinematics.weighted_strain(fd.TrialFunction(element.vector_space))
        return matrix_assembler(fd.TestFunction(element.pressure_space) * strain * element.weight * element.dx)

    def _against(self, weights: np.ndarray) -> PETSc.Mat:
        """A matrix like ``B``, for a sum of the modes of strain with these weights at the points. It is reused."""
        matrix, assemble = self._moments
        self._kinematics.take_weights(weights)
        assemble()
        return matrix

    @cached_property
    def _blocks(self) -> Callable[[np.ndarray], PETSc.Mat]:
        """Fills one matrix on the pressure space with a block for each cell."""
        space, width = self._element.pressure_space, self._basis.shape[1]
        order = np.argsort((nodes := cells.cell_nodes(space)).ravel())
        columns = np.repeat(cells.global_nodes(space)[nodes], width, axis=0)[order].ravel()
        rows = width * np.arange(len(order) + 1, dtype=PETSc.IntType)
        matrix = PETSc.Mat().createAIJ([(len(order), None)] * 2, csr=(rows, columns), comm=self._element.comm)

        def filled(blocks: np.ndarray) -> PETSc.Mat:
            matrix.setValuesCSR(rows, columns, blocks.reshape(-1, width)[order].ravel())
            matrix.assemble()
            return matrix

        return filled

    def _between(self, blocks: np.ndarray) -> PETSc.Mat:
        """Make ``B' blocks B`` the stiffness, and return ``B``."""
        weights = np.zeros((len(self._modulus), len(self._element.basis)))
        weights[:, 0] = self._own
        self._stiffness = self._blocks(blocks).ptap(divergence := self._against(weights), result=self._stiffness)
        return divergence

    def add_elastic_stiffness(self, matrix: PETSc.Mat) -> None:
        """For an intact solid at small strain. It changes only with the bulk modulus."""
        if self._stiffness is None or self._stale:
            self._stale = False
            self._between(self._inverse)
        matrix.axpy(1, self._stiffness, _UNKNOWN)

    def add_stiffness(self, matrix: PETSc.Mat, stress: np.ndarray, row: np.ndarray, column: np.ndarray) -> None:
        """For any material: its mean stress, and its tangent's first row and column, as (point, mode)."""
        scale = 1 / (self._mean * self._modulus)
        slope = (row[:, 0] - _ROOT * stress * self._kinematics.finite) * scale**2 - self._rest / self._modulus**2
        divergence = self._between(self._inverse @ self._mass(slope) @ self._inverse)
        matrix.axpy(1, self._stiffness, _UNKNOWN)
        if parallel.anywhere(self._element.comm, row[:, 1:]) or parallel.anywhere(self._element.comm, column[:, 1:]):
            mean = self._blocks(self._inverse).matMult(divergence)
            for entries in (row, column):
                other = self._against(entries * scale[:, None] * (np.arange(entries.shape[1]) > 0))
                product = mean.transposeMatMult(other) if entries is row else other.transposeMatMult(mean)
                matrix.axpy(1, product, _UNKNOWN)
                product.destroy()
            mean.destroy()
