"""A body that cracks under applied forces may be left with no equilibrium. Springs then take up those forces."""

from collections.abc import Callable

import numpy as np

from dplast.errors import SolverFailure, StepFailure
from dplast.fem import parallel

_RUNAWAY = 3  # times the work of the forces in the step's first pass
_SETTLED = 0.02  # the change of damage in a pass at which the anchor follows
_NOTHING = 1e-6  # of the forces
_FAR = 0.1  # of the body's size
_DRAGS = 0, 1, 30, 1000  # springs on all nodes, as multiples of the tether


class Tether:
    """The loaded nodes are tied to an anchor, which follows them whenever the damage has nearly come to rest.

    So a crack runs on, and either stops or parts the body.
    """

    def __init__(self, comm: parallel.Comm, dimension: int, size: float) -> None:
        self._comm, self._dimension, self._size = comm, dimension, size
        self.release()

    def release(self) -> None:
        self.tied, self.parted, self.at_rest = False, False, True
        self._first: tuple[float, np.ndarray] | None = None  # the work and the displacement

    def _sizes(self, force: np.ndarray) -> np.ndarray:
        return np.linalg.norm(force.reshape(-1, self._dimension), axis=1)

    def runs_away(self, force: np.ndarray, u: np.ndarray) -> bool:
        """After each solve without the springs."""
        work = abs(parallel.dot(self._comm, force, u))
        self._first = self._first or (work, u.copy())
        return work > _RUNAWAY * self._first[0]

    def tie(self, force: np.ndarray, u: np.ndarray) -> None:
        self.tied, self._anchor, self._damage, self._forces = True, u, np.full(1, np.inf), self._sizes(force)
        self._springs, self._slack, self._carried = self._springs_at(u), 1.0, 1.0

    def _springs_at(self, u: np.ndarray) -> np.ndarray:
        """With these, a loose piece moves from the anchor by half of the largest displacement."""
        return np.repeat(2 * self._forces / parallel.magnitude(self._comm, u), self._dimension)

    def follow(self, u: np.ndarray, damage: np.ndarray, solve: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        """One pass from ``u``. ``solve`` gets each unknown's spring and anchor, and gives the new displacement."""
        change, self._damage = parallel.magnitude(self._comm, damage - self._damage), damage.copy()
        if self._slack > 1 or (change < _SETTLED and not self.parted):
            self._anchor = u
        if change < _SETTLED / 20 and not self.parted:  # a body that is only just too weak would creep for ever
            self._springs = self._springs_at(u)
            self._slack = float(np.clip(0.1 / max(self._carried, _NOTHING), 1, 2 * self._slack))
        else:
            self._slack = 1.0
        own = self._springs / self._slack
        mean = parallel.total(self._comm, self._springs) / parallel.total(self._comm, np.ones(len(u)))
        for drag in _DRAGS:  # broken cells have no strength, and at finite strain they easily turn inside out
            springs = own + drag * mean
            try:
                found = solve(springs, self._anchor + (u - self._anchor) * (drag and drag * mean / springs))
                break
            except StepFailure as failure:
                if drag == _DRAGS[-1] or isinstance(failure, SolverFailure):
                    raise
        pulls = parallel.total(self._comm, self._sizes(springs * (found - (u if drag else self._anchor))))
        self._judge(found, pulls / parallel.total(self._comm, self._forces), bool(drag))

    def _judge(self, u: np.ndarray, carried: float, dragged: bool) -> None:
        """``carried`` is the springs' share of the forces.

        A ductile ligament never quite lets go, and a loose piece may have only some of the forces. So the body has
        also parted if it has gone far, and still needs the springs.
        """
        assert self._first
        far = parallel.magnitude(self._comm, u - self._first[1]) > _FAR * self._size
        self.parted |= carried > _NOTHING if far else carried > 0.99 and not dragged
        self.at_rest, self._carried = self.parted or carried < _NOTHING, carried
