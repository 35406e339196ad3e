"""The solver of damage while the deformation stands still."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np

from dplast.errors import place
from dplast.fem import Body, Fingerprint, Inputs, Layout, Solver, cells, parallel
from dplast.fracture.field import PhaseField

_SMOOTH = 0.05  # the growth in a step, below which the next step starts from an extrapolation


class DamageSolver(Solver):
    """``broken`` is 1 at the nodes of the initial cracks. ``tolerance`` is the change at which passes end."""

    name = "fracture"
    layout = Layout(counters=("fracture_iterations", "fracture_linear_iterations"), summary="damage {damage_max:.3f}")
    accepted: np.ndarray
    trial: np.ndarray
    least: np.ndarray  # the lower bound

    def __init__(self, body: Body, inputs: Inputs, equation: PhaseField, broken: np.ndarray, tolerance: float) -> None:
        super().__init__(body, inputs)
        self.equation, self._broken, self.tolerance = equation, broken, tolerance
        self.cost = equation.cost
        self.arguments = inputs.functions | {"solid's c": equation.concentration}

    def reset(self, time: float) -> None:
        self._warned.clear()
        damage = self._broken
        if parallel.anywhere(self.comm, damage):
            damage = self.equation.solve(damage, damage, loaded=False)
        self.restore({"damage": damage, "rate": np.zeros_like(damage), "time": time})

    def extrapolated(self, time: float) -> np.ndarray:
        return np.minimum(self.accepted + (time - self._time) * self._rate, 1)

    def solve(self, time: float, fraction: float) -> None:
        self.trial = self.equation.solve(self.least, self.trial)

    @property
    def growth(self) -> float:
        """The largest, in the trial step."""
        return parallel.largest(self.comm, self.trial - self.accepted)

    def accept(self) -> None:
        time = self._attempt.time
        rate = np.zeros_like(self.trial)
        if time > self._time and self.growth < _SMOOTH:
            rate = (self.trial - self.accepted) / (time - self._time)
        self.restore({"damage": self.trial, "rate": rate, "time": time})
        if "coarse" not in self._warned:
            self._check_cells()

    def rollback(self) -> None:
        self.trial = self.least = self.accepted
        self.equation.damage.dat.data[:] = self.accepted

    def _check_cells(self) -> None:
        """By their shortest edges or, for a long cell that lies across a crack, by how far damage falls in it."""
        length, space = self.equation.law.length, self.body.space
        nodal = self.equation.damage.dat.data_ro_with_halos[cells.cell_nodes(space)]
        damaged = np.flatnonzero(nodal.max(axis=1) > 0.5)
        if not parallel.anywhere(self.comm, len(damaged)):
            return
        x = cells.positions(self.body.mesh, cells.reference_nodes(space))[damaged]
        edges = [np.linalg.norm(x[:, a] - x[:, b], axis=1) for a, b in combinations(range(x.shape[1]), 2)]
        sizes = np.min(edges, axis=0)
        coarse = (np.ptp(nodal[damaged], axis=1) > 0.75) | (sizes > 0.6 * length)
        if parallel.anywhere(self.comm, coarse):
            _, point = parallel.at_minimum(self.comm, -sizes[coarse], x[coarse].mean(axis=1))
            self._warned.once(
                "coarse",
                f"The cells in the damaged zone at {place(point)} are too large for the length {length:g}, so the "
                f"crack is too tough. Make them at most {length / 2:g} along its path, and better {length / 5:g}.",
            )

    def field(self, name: str) -> np.ndarray:
        return self.trial

    def state(self) -> dict[str, Any]:
        return {"damage": (self.body.space, self.accepted), "rate": (self.body.space, self._rate), "time": self._time}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.accepted, self._rate, self._time = state["damage"], state["rate"], state["time"]
        self.rollback()

    def describe(self, fingerprint: Fingerprint) -> dict[str, Any]:
        trials = fingerprint.trials(self.arguments)
        return {
            "toughness": [fingerprint.sampled(trial, self.equation.evaluate) for trial in trials],
            "fracture model": [*self.equation.law, float(self.tolerance)],
            "initial crack": fingerprint.moments(self._broken),
        }

    def report(self) -> dict[str, float]:
        areas = self.body.volumes_at_points * self.equation.crack_density().dat.data_ro
        return {
            "damage_max": parallel.largest(self.comm, self.accepted),
            "crack_area": parallel.total(self.comm, areas),
            "fracture_energy": parallel.total(self.comm, areas * self.equation.toughness.dat.data_ro),
        }

    def outputs(self) -> dict[str, fd.Function]:
        return {"damage": self.equation.damage}
