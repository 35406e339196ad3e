"""Work on a mesh's edges and patches, across ranks."""

from functools import cached_property
from typing import Any

import numpy as np
from firedrake import PETSc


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
        # On one rank, NumPy gathers them with less overhead than PETSc.
        self._own_columns = self._columns.astype(np.intp) if matrix.comm.size == 1 else None

    def far(self, values: np.ndarray) -> np.ndarray:
        """A nodal field at each entry's column."""
        if self._own_columns is not None:
            return values.take(self._own_columns)
        self._nodal.array[:] = values
        self._scatter.scatter(self._nodal, self._far)
        return self._far.array_r.copy()

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum along each row. On a rank with no rows, bincount gives integers."""
        return np.bincount(self.rows, values, len(self._diagonal)).astype(float, copy=False)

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


class Groups:
    """Each of this rank's entries belongs to the group with its global number. This rank owns ``size`` groups."""

    def __init__(self, numbers: np.ndarray, size: int, comm: Any) -> None:
        self.numbers, self.size, self._comm = numbers, size, comm
        self._groups = PETSc.Vec().createMPI((size, None), comm=comm)
        self._scatter, self._entries = _gatherer(self._groups, numbers)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each group's value, at its entries."""
        self._groups.array[:] = values
        self._scatter.scatter(self._groups, self._entries)
        return self._entries.array_r.copy()

    def _reduce(self, values: np.ndarray, start: float, mode: int) -> np.ndarray:
        self._entries.array[:], self._groups.array[:] = values, start
        self._scatter.scatter(self._entries, self._groups, mode, PETSc.ScatterMode.REVERSE)
        return self._groups.array_r.copy()

    def total(self, values: np.ndarray) -> np.ndarray:
        return self._reduce(values, 0, PETSc.InsertMode.ADD_VALUES)

    def largest(self, values: np.ndarray) -> np.ndarray:
        return self._reduce(values, -np.inf, PETSc.InsertMode.MAX_VALUES)

    @cached_property
    def _membership(self) -> PETSc.Mat:
        count = len(self.numbers)
        table = np.arange(count + 1, dtype=PETSc.IntType), self.numbers.astype(PETSc.IntType), np.ones(count)
        return PETSc.Mat().createAIJ([(count, None), (self.size, None)], csr=table, comm=self._comm)

    def matrix(self, matrix: PETSc.Mat, result: PETSc.Mat | None = None) -> PETSc.Mat:
        """With its rows and columns summed by group. ``result`` is what an earlier call gave for this matrix."""
        return matrix.ptap(self._membership, result=result)


class Same:
    """Groups of one entry each, at no cost."""

    def spread(self, values: np.ndarray) -> np.ndarray:
        return values

    total = largest = spread

    def matrix(self, matrix: PETSc.Mat, result: PETSc.Mat | None = None) -> PETSc.Mat:
        return matrix


class Patches:
    """The cells around each node. ``corners`` has their global numbers, and this rank owns ``size`` of them."""

    def __init__(self, corners: np.ndarray, size: int, comm: Any) -> None:
        self._shape, self._nodes = corners.shape, Groups(corners.ravel(), size, comm)

    def largest(self, by_cell: np.ndarray, rings: int = 1) -> list[np.ndarray]:
        """At each node, the largest value within one ring of cells, within two, and so on."""
        found = []
        for _ in range(rings):
            found.append(self._nodes.largest(np.repeat(by_cell, self._shape[1])))
            by_cell = self._nodes.spread(found[-1]).reshape(self._shape).max(axis=1)
        return found
