"""Work on a mesh's edges and patches, across ranks."""

from typing import Any

import numpy as np
from firedrake import PETSc

from dplast.fem import cells


def _gatherer(nodal: PETSc.Vec, numbers: np.ndarray) -> tuple[PETSc.Scatter, PETSc.Vec]:
    """A scatter from the nodes with these global numbers to a vector on this rank, and that vector."""
    local = PETSc.Vec().createSeq(len(numbers), comm=PETSc.COMM_SELF)
    wanted = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    return PETSc.Scatter().create(nodal, wanted, local, None), local


class Edges:
    """The entries in this rank's rows of a matrix, as flat arrays. Each off-diagonal one is an edge."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._starts, self._columns, _ = matrix.getValuesCSR()
        self._nodal = matrix.createVecRight()
        self.rows = np.repeat(np.arange(len(self._starts) - 1), np.diff(self._starts))
        self.proper = self.rows + self._nodal.owner_range[0] != self._columns  # an edge, not a diagonal entry
        self._diagonal = np.flatnonzero(~self.proper)
        self._scatter, self._far = _gatherer(self._nodal, self._columns)

    def far(self, values: np.ndarray) -> np.ndarray:
        """A nodal field at each entry's column."""
        self._nodal.array[:] = values
        self._scatter.scatter(self._nodal, self._far)
        return self._far.array_r.copy()

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum along each row."""
        return np.bincount(self.rows, values, len(self._diagonal))

    def fill(self, matrix: PETSc.Mat, near: np.ndarray, far: np.ndarray) -> None:
        """Make a matrix of this pattern sum ``near x_row + far x_column`` over each node's edges."""
        entries = far.copy()
        entries[self._diagonal] = self.total(near * self.proper)
        matrix.setValuesCSR(self._starts, self._columns, entries)
        matrix.assemble()

    def sparse(self, *terms: tuple[np.ndarray, np.ndarray, bool]) -> PETSc.Mat:
        """A new matrix of terms (edges, values, whether they multiply ``x`` at the far end), and of nothing else."""
        places = np.concatenate([at if far else self._diagonal[self.rows[at]] for at, _, far in terms])
        kept, position = np.unique(places, return_inverse=True)
        entries = np.bincount(position, np.concatenate([values for _, values, _ in terms]), len(kept))
        starts = np.append(0, np.cumsum(np.bincount(self.rows[kept], minlength=len(self._diagonal))))
        table = starts.astype(PETSc.IntType), self._columns[kept], entries.astype(float)
        return PETSc.Mat().createAIJ([self._nodal.sizes] * 2, csr=table, comm=self._nodal.comm)


class Patches:
    """The cells around each node of a linear space."""

    def __init__(self, space: Any) -> None:
        self._corners = cells.global_nodes(space)[cells.cell_nodes(space)]
        self._nodal = PETSc.Vec().createMPI((space.node_set.size, None), comm=space.mesh().comm)
        self._scatter, self._local = _gatherer(self._nodal, self._corners.ravel())

    def largest(self, by_cell: np.ndarray, rings: int = 1) -> list[np.ndarray]:
        """At each node, the largest value within one ring of cells, within two, and so on."""
        found = []
        for _ in range(rings):
            self._local.array[:] = np.repeat(by_cell, self._corners.shape[1])
            self._nodal.array[:] = -np.inf
            self._scatter.scatter(self._local, self._nodal, PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
            found.append(self._nodal.array_r.copy())
            self._scatter.scatter(self._nodal, self._local)
            by_cell = self._local.array_r.reshape(self._corners.shape).max(axis=1)
        return found
