"""The cells that a crack needs.

A cell of size ``h`` adds a share of about ``h / l`` to the toughness, so coarse cells hold a crack back, and two runs
can agree on where it has stopped. While the path is sought, the toughness of such cells is lowered by that share.
"""

import numpy as np

from dplast.convergence.indicators import Corners, Indicator
from dplast.fem import cells, parallel
from dplast.fracture.damage import DamageSolver

_BROKEN = 0.5  # the damage from which a node is part of a crack
_MIDDLE = 0.9  # of the greatest damage: the middle of a crack, where its profile has a kink
_FLANKS = 1.5  # beside that the profile is smooth, and cells may be this many times larger
_STEEP = 0.25  # a change of damage across one cell that shows a crack that is about to form in it
_SINGULAR = 0.2  # a relative error of the stress in a cell that shows a corner or a tip at which a crack could start
FAR = 3  # cells that are this many times too large are halved, and smaller ones are brought to their size at once


def wanted_size(length: float, tolerance: float) -> float:
    """Of the longest edges along a crack, before the last run halves them: half of its length at a tolerance of 2 %."""
    return length * min(0.5 * (tolerance / 0.02) ** 0.5, 1.2)


class Crack:
    """Of one simulation. ``edges`` are its cells' longest, and should be within ``size`` along the crack."""

    def __init__(self, solver: DamageSolver, corners: Corners, edges: np.ndarray, size: float, seeking: bool) -> None:
        self._corners, self._comm, self._edges, self.size = corners, corners.comm, edges, size
        self._equation, law = solver.equation, solver.equation.law
        self.length = law.length
        self.eased = seeking and parallel.anywhere(self._comm, edges > size)
        if self.eased:
            last = law.mesh_factor(size / 2)  # that of the last run, whose crack runs furthest
            self._equation.scale_toughness(np.minimum(last / law.mesh_factor(edges), 1))

    def assess(self, stress: Indicator) -> None:
        """After the run. Damage never falls, so its last state shows all."""
        comm, edges = self._comm, self._edges
        damage = self._corners.values(self._equation.damage)[..., 0]
        self.exists = parallel.anywhere(comm, damage > _BROKEN)
        steep = np.ptp(damage, axis=1) > _STEEP
        tips = (stress.relative_errors > _SINGULAR) & (stress.sizes > parallel.largest(comm, stress.sizes) / 2)
        middle = steep | tips | self._beside(damage > _MIDDLE * max(parallel.largest(comm, damage), _BROKEN))
        flanks = self._beside(damage > _BROKEN) & ~middle
        wanted = np.where(flanks, _FLANKS * self.size, self.size)
        self.sizes = np.where(middle | flanks, np.where(edges > FAR * self.size, 0.55 * edges, wanted), np.inf)
        reached = (damage.max(axis=1) > _BROKEN) | steep | tips
        least, self.place = parallel.at_minimum(comm, -edges * reached, self._corners.positions.mean(axis=1))
        self.excess = -least / self.size  # of the largest cell that damage has reached or may start in
        self.too_fine = edges <= wanted

    def _beside(self, chosen: np.ndarray) -> np.ndarray:
        """The cells within half of the length of these corners, since the path may shift on the next mesh."""
        positions = self._corners.positions
        points = parallel.joined(self._comm, positions[chosen])
        if not len(points):
            return np.zeros(len(positions), dtype=bool)
        distances = cells.nearest(np.unique(points, axis=0), positions.mean(axis=1))[0]
        return chosen.any(axis=1) | (distances < (self.length + self._edges) / 2)
