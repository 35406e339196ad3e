"""A body that cracks under applied forces may be left with no equilibrium. Springs then take up those forces."""

import numpy as np

from dplast.fem import parallel

_RUNAWAY = 3  # times the work of the forces in the step's first pass


class Tether:
    """Each pass ties the loaded nodes to where the last left them, as a testing machine of limited speed would.

    So a crack can run on, and either stop or part the body. ``carried`` is the springs' share of the forces.
    """

    def __init__(self, comm: parallel.Comm, dimension: int) -> None:
        self._comm, self._dimension = comm, dimension
        self.release()

    def release(self) -> None:
        self.springs: np.ndarray | None = None  # for each unknown
        self.carried = self._first = 0.0

    def _sizes(self, force: np.ndarray) -> np.ndarray:
        return np.linalg.norm(force.reshape(-1, self._dimension), axis=1)

    def runs_away(self, force: np.ndarray, u: np.ndarray) -> bool:
        """After each solve without the springs."""
        work = abs(parallel.dot(self._comm, force, u))
        self._first = self._first or work
        return work > _RUNAWAY * self._first

    def tie(self, force: np.ndarray, u: np.ndarray) -> None:
        """A loose body then moves in each pass by half of its largest displacement so far."""
        self.springs = np.repeat(2 * self._sizes(force) / parallel.magnitude(self._comm, u), self._dimension)

    def measure(self, force: np.ndarray, moved: np.ndarray) -> None:
        taken, applied = (parallel.total(self._comm, self._sizes(each)) for each in (self.springs * moved, force))
        self.carried = taken / applied
