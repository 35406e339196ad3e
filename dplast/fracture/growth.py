"""How much damage a step may add."""

import math

from dplast.fem import Attempt, Verdict
from dplast.fem.verdict import BRIEF
from dplast.fracture.damage import DamageSolver

# At the default tolerance, a step may add this much damage anywhere. If more grows, the step's direct growth must be
# under the second figure; 1 % more load gives about that.
_GROWTH, _DIRECT = 0.4, 0.005
JUMP = 0.05  # the least growth that counts as a jump
_REASON = "the growth of damage"


class Growth:
    """Of one attempt. ``direct`` is the damage that it adds before the deformation responds."""

    def __init__(self, damage: DamageSolver, attempt: Attempt) -> None:
        self._damage, self._attempt = damage, attempt
        self.direct = 0.0
        self._allowed = self._allowed_direct = math.inf
        if attempt.tolerance:
            scale = (attempt.tolerance / 1e-4) ** 0.25  # errors are of second order in both
            self._allowed = min(scale * _GROWTH, 0.9)
            self._allowed_direct = scale * _DIRECT

    @property
    def running(self) -> bool:
        return self._damage.growth > self._allowed

    def running_verdict(self) -> Verdict:
        """A crack that runs from little direct growth is unstable, and that is the answer. Otherwise it must wait."""
        attempt = self._attempt
        # What earlier passes left unconverged counts as direct growth in any step.
        shortest = max(BRIEF * attempt.interval, attempt.shortest)
        return Verdict(min(self.direct / self._allowed_direct, attempt.length / shortest), 1, _REASON)

    def verdict(self) -> Verdict:
        growth, direct = self._damage.growth, self.running_verdict().ratio
        jump = direct <= 1 and growth > max(10 * self.direct, JUMP)
        return Verdict(min(growth / self._allowed, direct), 1, _REASON, jump=jump)
