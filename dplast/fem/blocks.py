"""One matrix for several fields that act on each other only at the same node."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from firedrake import PETSc

from dplast.fem import parallel


class Blocks:
    """``own`` has each field's matrix. In ``matrix`` the fields of a node are numbered one after another."""

    def __init__(self, own: Sequence[PETSc.Mat]) -> None:
        self._own, self._comm = own, own[0].comm.tompi4py()
        self._nodes = np.arange(*own[0].owner_range)
        self.matrix = PETSc.Mat().createAIJ([(len(own) * len(self._nodes), None)] * 2, comm=self._comm)
        self._pattern: list[np.ndarray] = []

    def fill(self, between: Sequence[np.ndarray]) -> None:
        """``between`` has the diagonal for each ordered pair of fields, in the order of ``itertools.permutations``."""
        starts, columns, values = zip(*(matrix.getValuesCSR() for matrix in self._own), strict=True)
        pattern = [*starts, *columns]
        changed = not (self._pattern and all(map(np.array_equal, pattern, self._pattern)))
        if parallel.anywhere(self._comm, changed):
            self._pattern = pattern
            self._allocate(starts, columns)
        self.matrix.setValuesCOO(np.concatenate([*values, *between]), PETSc.InsertMode.INSERT_VALUES)

    def _allocate(self, starts: Sequence[np.ndarray], columns: Sequence[np.ndarray]) -> None:
        count, nodes = len(self._own), self._nodes
        blocks = [(i, i, np.repeat(nodes, np.diff(starts[i])), columns[i]) for i in range(count)]
        blocks += [(i, j, nodes, nodes) for i, j in permutations(range(count), 2)]
        entries = np.hstack([[count * rows + i, count * others + j] for i, j, rows, others in blocks])
        self.matrix.setPreallocationCOO(*entries.astype(PETSc.IntType))
