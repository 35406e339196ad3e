"""The stress that the species causes where it is, as a function of its own concentration.

Swelling puts a place under pressure, which drives the species away as a larger diffusivity would. Where that is strong,
passes that lag the stress diverge. So each solve adds to ``psi`` its local change since the solid last saw ``c``, as in
the fixed-stress split of poroelasticity. At the end of a step, that change vanishes once the passes agree.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import wrightomega
from ufl.classes import Expr


class SwellingStress:
    """Arrays are at the sites. ``total`` is whether the solid sees the trapped species too."""

    def __init__(self, fields: Mapping[str, Expr], total: bool) -> None:
        self.total = total
        self._stress_slope, self._seen = fields["stress slope"], fields["solid's c, at the sites"]

    def update(self, psi_per_stress: np.ndarray | float) -> None:
        # The recovery of nodal values may overshoot zero, and a positive slope would be a negative diffusivity.
        self.slope = np.minimum(psi_per_stress * self._stress_slope.dat.data_ro, 0)

    def shift(self, c: np.ndarray) -> np.ndarray:
        """Of ``psi``, at this value of the concentration that the solid sees."""
        return self.slope * (c - self._seen.dat.data_ro)

    def surface_shift(self, unshifted: np.ndarray) -> np.ndarray:
        """Of ``psi`` at a surface in equilibrium, where ``c = unshifted exp(shift(c))``. Lambert's W solves that."""
        if self.total:
            return np.zeros_like(unshifted)
        empty = -self.slope * self._seen.dat.data_ro  # the shift at c = 0
        with np.errstate(divide="ignore"):
            return empty - wrightomega(np.log(-self.slope * np.maximum(unshifted, 0)) + empty)
