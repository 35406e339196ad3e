"""Follows the simulations of one run of a problem, and says which cells to refine."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dplast.convergence.cracks import Crack, wanted_size
from dplast.convergence.evidence import FLOOR
from dplast.convergence.front import Front, plastic_front
from dplast.convergence.indicators import Corners, Indicator
from dplast.convergence.windows import unresolved_laws
from dplast.fem import Body, Solver, parallel
from dplast.fracture.damage import DamageSolver
from dplast.mesh.domain import Domain
from dplast.mesh.parts import Region
from dplast.mesh.selection import longest_edges
from dplast.simulation.supervisor import Supervisor
from dplast.simulation.temperature import TemperatureSolver

_SOLID = ("stress", "kappa", "creep_strain")
_FIELDS = (*_SOLID, "concentration", "temperature")
# A step counts in full once it is this share of the run. Just after a jump, a front is thinner than any cell.
_LASTING = 0.1
_ROUGH = 0.3  # a relative error of a gradient. It is about a half where a skin is thinner than its cell


class Peak(NamedTuple):
    """The greatest stress, with its cell's centre and longest edge."""

    stress: float
    place: np.ndarray
    size: float


class Watch(Supervisor):
    """Cracks are to have cells of ``fineness`` times the usual size. If ``seeking``, larger cells are made to crack.

    The tolerance of the steps is ``tightening`` times the usual one.
    """

    def __init__(self, domain: Domain, tolerance: float, fineness: float, seeking: bool, tightening: float) -> None:
        self.domain, self._tolerance, self._fineness, self._seeking = domain, tolerance, fineness, seeking
        self._tightening, self.chooses_steps = tightening, False
        self._roughness = 0.0  # of the gradients, at the requested times
        self._prescribed: set[str] = set()  # fields that may have true jumps
        self._edges = longest_edges(domain.mesh)
        self._indicators: dict[Any, dict[str, Indicator]] = {}  # by simulation
        self._cracks: dict[Any, Crack] = {}
        self._probes: dict[Any, set[tuple[float, ...]]] = defaultdict(set)
        self._laws: list[Callable[[], Iterator[np.ndarray]]] = []
        self.steps = 0
        self._front: Callable[[], Front] = Front  # of the last simulation with a solid

    def step_tolerance(self, given: float | None) -> float | None:
        """The error of a run goes as its root, and is seldom over half of that."""
        return given and self._tightening * min(given, (self._tolerance / 2) ** 2)

    def steps_vary(self) -> None:
        self.chooses_steps = True

    def begin(self, simulation: Any, body: Body, solvers: Sequence[Solver]) -> None:
        domain = self.domain
        if body.mesh is not domain.mesh or self.has_seen(simulation):
            return
        corners = Corners(body, [Region(simulation.domain, each).flags() for each in Region.numbers(domain.mesh)])
        self._positions, self._centres = corners.positions, corners.positions.mean(axis=1)
        self._laws += [partial(unresolved_laws, solver, corners, self._tolerance) for solver in solvers]
        parts = [part for solver in solvers for part in solver.parts or [solver]]
        outputs = {name: function for part in parts for name, function in part.outputs().items()}
        followed = [name for name in outputs if name in _FIELDS or name.endswith("_concentration")]
        self._indicators[simulation] = {name: Indicator(corners, outputs[name]) for name in followed}
        if "kappa" in outputs:
            self._front = partial(plastic_front, body, corners, outputs["kappa"])
        for solver in parts:
            if isinstance(solver, TemperatureSolver):
                self._prescribed.update(solver.outputs())
            if isinstance(solver, DamageSolver):
                size = self._fineness * wanted_size(solver.equation.law.length, self._tolerance)
                self._cracks[simulation] = Crack(solver, corners, self._edges, size, self._seeking)

    def has_seen(self, simulation: Any) -> bool:
        return simulation in self._indicators

    def stepped(self, simulation: Any, share: float) -> None:
        self.steps += 1
        for name, indicator in self._indicators.get(simulation, {}).items():
            error = indicator.update(1 if name in _SOLID else min(share / _LASTING, 1))
            if share == 1 and name not in (*_SOLID, *self._prescribed):  # a stress may be zero but for noise
                self._roughness = max(self._roughness, error)

    def probed(self, simulation: Any, points: Any) -> None:
        self._probes[simulation].update(map(tuple, points))

    def _sizes_at_probes(self, simulation: Any) -> np.ndarray:
        """A value between nodes has an error of its own, which may cancel the change that a halving makes."""
        low, high = self._positions.min(axis=1), self._positions.max(axis=1)
        margin, near = 1e-6 * self._edges[:, None], np.zeros(len(low), dtype=bool)
        for point in self._probes[simulation]:
            at_node = parallel.anywhere(self.domain.comm, np.linalg.norm(self._positions - point, axis=2) <= margin)
            near |= ((low - margin <= point) & (point <= high + margin)).all(axis=1) & (not at_node)
        excess = np.zeros(len(near))
        for name, indicator in self._indicators[simulation].items() if self._probes[simulation] else ():
            if name not in (*_SOLID, *self._prescribed):
                errors = indicator.interpolation_errors(self._edges, from_least=name == "temperature")
                excess = np.maximum(excess, near * errors / (FLOOR * self._tolerance))
        return np.where(excess > 1, self._edges / np.sqrt(np.clip(excess, 4, 16)), np.inf)

    def finish(self) -> None:
        """Keep what the next mesh needs, and let the simulations go."""
        comm, cracks = self.domain.comm, list(self._cracks.values())
        self.halved, self.sizes = np.zeros(len(self._edges), dtype=bool), np.full(len(self._edges), np.inf)
        self.peak = Peak(0.0, self._centres[:0], 0.0)
        for simulation in () if cracks else self._indicators:
            self.sizes = np.minimum(self.sizes, self._sizes_at_probes(simulation))
        for marked in () if cracks else (marked for laws in self._laws for marked in laws()):
            self.halved |= marked
        too_coarse = parallel.anywhere(comm, self.halved | (self.sizes < np.inf))
        for simulation, indicators in self._indicators.items():
            marked = np.any([self.halved, *(each.marked(self._tolerance) for each in indicators.values())], axis=0)
            if crack := self._cracks.get(simulation):
                crack.assess(indicators["stress"])
                # The stress beside a crack is as smooth as the damage, and its tip leaves a trail of large errors.
                marked &= ~crack.too_fine
                self.sizes = np.minimum(self.sizes, crack.sizes)
            self.halved |= marked
            if "stress" in indicators:
                least, *found = parallel.at_minimum(comm, -indicators["stress"].sizes, self._centres, self._edges)
                self.peak = max(self.peak, Peak(-least, *found), key=lambda peak: peak.stress)
        self.resolved = bool(cracks) or (self._roughness < _ROUGH and not too_coarse)
        shares = [each.shares for indicators in self._indicators.values() for each in indicators.values()]
        self.worst_place = parallel.at_minimum(comm, -sum(shares, 0 * self._edges), self._centres)[1]
        self.refines = parallel.anywhere(comm, self.halved | (self._edges > self.sizes))
        self.eased, self.cracked = any(each.eased for each in cracks), any(each.exists for each in cracks)
        worst = max(cracks, key=lambda crack: crack.excess, default=None)
        self.crack_excess: float = worst.excess if worst else 0.0
        self.crack_place: Any = worst and worst.place
        self.front = self._front()
        self._indicators, self._cracks, self._laws, self._front = {}, {}, [], Front
        self._probes.clear()

    def sizes_around_peak(self) -> np.ndarray:
        near = np.linalg.norm(self._centres - self.peak.place, axis=1) <= self.peak.size
        return np.where(near, self.peak.size / 4, np.inf)
