"""The cells that a crack needs.

A cell of size ``h`` adds a share of about ``h / l`` to the toughness, so coarse cells hold a crack back, and two runs
can agree on where it has stopped. While the path is sought, the toughness of such cells is lowered by that share.
"""

import numpy as np

from dplast.convergence.indicators import Corners, Indicator
from dplast.fem import cells, parallel
from dplast.fracture.damage import DamageSolver

_BROKEN = 0.5  # the damage from which a node is part of a crack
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
            self._equation.scale_toughness(np.minimum(law.mesh_factor(size) / law.mesh_factor(edges), 1))

    def assess(self, stress: Indicator) -> None:
        """After the run. Damage never falls, so its last state shows all."""
        comm, edges = self._comm, self._edges
        damage = self._corners.values(self._equation.damage)[..., 0]
        broken = parallel.joined(comm, self._corners.positions[damage > _BROKEN])
        self.exists = len(broken) > 0
        cracked = (damage.max(axis=1) > _BROKEN) | (np.ptp(damage, axis=1) > _STEEP)
        tips = (stress.relative_errors > _SINGULAR) & (stress.sizes > parallel.largest(comm, stress.sizes) / 2)
        centres, near = self._corners.positions.mean(axis=1), cracked | tips
        if self.exists:  # the profile of damage needs the cells beside it too, and its path may shift
            near |= cells.nearest(np.unique(broken, axis=0), centres)[0] < self.length / 2 + edges / 2
        self.sizes = np.where(near, np.where(edges > FAR * self.size, 0.55 * edges, self.size), np.inf)
        least, self.place = parallel.at_minimum(comm, -edges * (cracked | tips), centres)
        self.excess = -least / self.size  # of the largest cell that damage has reached or may start in
        self.too_fine = edges <= self.size
