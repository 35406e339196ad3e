"""The B-bar method: volume change is resisted only through a mean stress from a smaller space, cell by cell."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake import PETSc

from dplast.fem import cells, parallel
from dplast.fem.kernels import matrix_assembler
from dplast.mechanics.element import Element


class Projection:
    """With ``M = integral(q p / 3K)`` and ``B = integral(q e_0(u))``, the stiffness is ``B' M^-1 B``."""

    def __init__(self, element: Element) -> None:
        self._element, points = element, element.at_points().function_space()
        self._points = cells.cell_nodes(points)
        self._basis = cells.tabulate(element.pressure_space, cells.reference_nodes(points))  # (point, function)
        self._modulus = np.empty(0)
        self._stiffness: PETSc.Mat | None = None

    def _take(self, bulk: np.ndarray) -> None:
        if parallel.anywhere(self._element.comm, not np.array_equal(modulus := 3 * bulk[self._points], self._modulus)):
            self._modulus, self._stale = modulus, True
            products = (self._basis[:, :, None] * self._basis[:, None]).reshape(len(self._basis), -1)
            compliance = ((self._element.point_volumes / modulus) @ products).reshape(-1, *[self._basis.shape[1]] * 2)
            self._inverse = np.linalg.inv(compliance)

    def project(self, mode: np.ndarray, bulk: np.ndarray, free: np.ndarray) -> None:
        """Replace the mean mode of the strain at the points. Its ``free`` part, from swelling, stays as it is."""
        self._take(bulk)
        moments = (self._element.point_volumes * (mode - free)[self._points]) @ self._basis
        mean_stress = np.einsum("cij,cj->ci", self._inverse, moments) @ self._basis.T
        mode[self._points] = mean_stress / self._modulus + free[self._points]

    @cached_property
    def _divergence(self) -> PETSc.Mat:
        element = self._element
        mean = element.strain(fd.TrialFunction(element.vector_space))[0]
        matrix, assemble = matrix_assembler(
            fd.TestFunction(element.pressure_space) * mean * element.weight * element.dx
        )
        assemble()
        return matrix

    def add_stiffness(self, matrix: PETSc.Mat, bulk: np.ndarray) -> None:
        self._take(bulk)
        if self._stiffness is None or self._stale:
            space, width = self._element.pressure_space, self._basis.shape[1]
            order = np.argsort((nodes := cells.cell_nodes(space)).ravel())
            columns = np.repeat(cells.global_nodes(space)[nodes], width, axis=0)[order]
            rows = width * np.arange(len(order) + 1, dtype=PETSc.IntType)
            entries = rows, columns.ravel(), self._inverse.reshape(-1, width)[order].ravel()
            inverse = PETSc.Mat().createAIJ([(len(order), None)] * 2, csr=entries, comm=self._element.comm)
            product = inverse.ptap(self._divergence)
            self._stiffness, self._stale = self._stiffness or matrix.duplicate(), False
            self._stiffness.zeroEntries()
            self._stiffness.axpy(1, product, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            inverse.destroy(), product.destroy()
        matrix.axpy(1, self._stiffness, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
