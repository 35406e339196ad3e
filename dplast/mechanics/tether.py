"""A body that cracks under applied forces may be left with no equilibrium. Springs then take up those forces."""

import numpy as np

from dplast.fem import parallel

_RUNAWAY = 3  # times the work of the forces in the step's first pass
_SETTLED = 0.02  # the change of damage in a pass at which the anchor follows
_TORN = 0.1, 3  # a travel beyond this share of the body's size, and this multiple of the displacement before it


class Tether:
    """The loaded nodes are tied to an ``anchor``, which follows them whenever the damage has nearly come to rest.

    So a crack runs on, and either stops or parts the body. ``carried`` is the springs' share of the forces.
    """

    def __init__(self, comm: parallel.Comm, dimension: int, size: float) -> None:
        self._comm, self._dimension, self._size = comm, dimension, size
        self.release()

    def release(self) -> None:
        self.springs: np.ndarray | None = None  # for each unknown
        self.carried = self._first = 0.0
        self.parted = False

    def _sizes(self, force: np.ndarray) -> np.ndarray:
        return np.linalg.norm(force.reshape(-1, self._dimension), axis=1)

    def runs_away(self, force: np.ndarray, u: np.ndarray) -> bool:
        """After each solve without the springs."""
        work = abs(parallel.dot(self._comm, force, u))
        self._first = self._first or work
        return work > _RUNAWAY * self._first

    def tie(self, force: np.ndarray, u: np.ndarray) -> None:
        self.anchor, self._damage, self._before = u, np.full(1, np.inf), parallel.magnitude(self._comm, u)
        self._force = np.repeat(self._sizes(force), self._dimension)
        self._slacken(u)

    def _slacken(self, u: np.ndarray) -> None:
        """A loose piece then moves from the anchor by half of the largest displacement."""
        self.springs = 2 * self._force / parallel.magnitude(self._comm, u)

    def follow(self, u: np.ndarray, damage: np.ndarray) -> None:
        change, self._damage = parallel.magnitude(self._comm, damage - self._damage), damage.copy()
        self._last = np.inf  # what the springs carried at the last anchor, if it moves now
        if not self.parted and change < _SETTLED:
            self.anchor, self._last = u, self.carried
            if change < _SETTLED / 20:
                self._slacken(u)

    def measure(self, force: np.ndarray, u: np.ndarray) -> None:
        """A ductile ligament never quite lets go, and a loose piece may have only some of the forces. So the body
        has also parted if it has gone far, and resists no better for it."""
        pulls = self.springs * (u - self.anchor)
        taken, applied = (parallel.total(self._comm, self._sizes(each)) for each in (pulls, force))
        self.carried = taken / applied
        far = parallel.magnitude(self._comm, u) > max(_TORN[0] * self._size, _TORN[1] * self._before)
        self.parted |= self.carried > 0.99 or (far and self.carried > max(0.99 * self._last, 1e-3))
