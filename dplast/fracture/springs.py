"""Springs that tie the loaded nodes to an anchor, so that a body without equilibrium can still be solved."""

import math

import numpy as np

from dplast.errors import SolverFailure, StepFailure
from dplast.fem import parallel
from dplast.mechanics.newton import Springs
from dplast.mechanics.solver import MechanicsSolver

# Changes of damage in a pass. Below the first the anchor follows the body, and below the second the springs soften.
_SLOW, _AT_REST = 0.02, 1e-3
_SOFTENING = 4  # the factor in each pass
_STRIDE = 0.05  # of the largest displacement: how far softened springs let the body move in a pass
_DRAGS = 1, 30, 1000  # springs on all nodes, as multiples of the mean of those on the loaded ones


class StabilisingSprings:
    """``carried`` is their share of the forces, and ``moved`` how far the body has gone, as a share of its size."""

    def __init__(self, deformation: MechanicsSolver, time: float, fraction: float) -> None:
        self._deformation, self._time, self._fraction = deformation, time, fraction
        self._comm, self._body = deformation.comm, deformation.body
        self._force, _ = deformation.loads_at(time, fraction)
        self._origin = self._u
        self._softness = 1.0
        self._springs = self._last_solved = Springs(self._stiffness(), self._u)
        self._damage: np.ndarray | None = None
        self.damage_at_rest = self.dragged = False
        self.carried, self.moved = 1.0, 0.0
        self.tangent_share = math.inf  # the body's stiffness in the last pass, over its secant stiffness

    @property
    def _u(self) -> np.ndarray:
        level = self._deformation.trial or self._deformation.levels.last
        assert level is not None
        return level.u

    def _sizes(self, force: np.ndarray) -> np.ndarray:
        return np.linalg.norm(force.reshape(-1, self._body.dimension), axis=1)

    def _stiffness(self) -> np.ndarray:
        """Before softening, a loose piece moves from the anchor by half of the largest displacement."""
        at_nodes = 2 * self._sizes(self._force) / parallel.magnitude(self._comm, self._u)
        return np.repeat(at_nodes / self._softness, self._body.dimension)

    def follow(self, damage: np.ndarray) -> None:
        """While a crack runs the anchor stays, so that the body does not outrun its damage."""
        change = math.inf if self._damage is None else parallel.magnitude(self._comm, damage - self._damage)
        self._damage = damage
        self.damage_at_rest = change < _AT_REST
        if self.damage_at_rest:  # a body that is only just too weak would otherwise creep for ever
            enough = 2 * _STRIDE / max(self.carried, np.finfo(float).eps)
            self._softness = max(min(_SOFTENING * self._softness, enough), 1)
            self._springs = Springs(self._stiffness(), self._u)
        elif change < _SLOW or self._softness > 1:
            self._springs = Springs(self._springs.stiffness * self._softness, self._u)
            self._softness = 1.0

    def solve(self, forcing: float) -> bool:
        """Whether it converges."""
        self.dragged = False
        try:
            self._solve(self._springs, forcing)
        except SolverFailure:
            raise
        except StepFailure:
            return False
        return True

    def solve_with_drag(self) -> None:
        """Broken cells have no strength, and at finite strain they easily turn inside out. So tie every node."""
        self.dragged = True
        stiffness, anchor = self._springs
        u = self._u
        mean = self._softness * parallel.total(self._comm, stiffness) / parallel.total(self._comm, len(u))
        for drag in _DRAGS:
            both = stiffness + drag * mean
            try:
                return self._solve(Springs(both, anchor + (u - anchor) * drag * mean / both))
            except StepFailure as failure:
                if drag == _DRAGS[-1] or isinstance(failure, SolverFailure):
                    raise

    def repeat(self) -> None:
        """The last solve that converged, this time exactly."""
        self._solve(self._last_solved)

    def _solve(self, springs: Springs, forcing: float = 0.0) -> None:
        comm, before, carried_before = self._comm, self._u, self.carried
        self._deformation.solve(self._time, self._fraction, springs, forcing)
        u, self._last_solved = self._u, springs
        pulls = self._sizes(springs.stiffness * (u - springs.anchor))
        self.carried = parallel.total(comm, pulls) / parallel.total(comm, self._sizes(self._force))
        self.moved = parallel.magnitude(comm, u - self._origin) / self._body.extent
        advance = parallel.dot(comm, self._force, u - before) / (parallel.dot(comm, self._force, u) or 1)
        self.tangent_share = (carried_before - self.carried) / advance if advance > 0 else math.inf
