"""The solver of fracture. It leads the passes between damage and deformation, and says how long a step may be."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np

from dplast.errors import SolverFailure, StepTooLong, place
from dplast.fem import Body, Fingerprint, Inputs, Solver, cells, parallel
from dplast.fracture.field import PhaseField

# At the default tolerance: the growth of damage that a step aims at, and the push at which a step is short enough
# whatever grows. The push is what the step adds before the deformation has answered; 1 % more load gives about 0.005.
_GROWTH, _PUSH = 0.25, 0.005
_MOST_PASSES, _MOST_REFUSALS = 20_000, 12


class Growth(Solver):
    name, counters, summary = (
        "fracture",
        ("fracture_iterations", "fracture_linear_iterations"),
        "damage {damage_max:.3f}",
    )
    adaptive = leads = True
    _found: np.ndarray  # by the last pass, from the damage that was `_given` to the deformation
    _solves: int  # these three are of the trial step
    _passes: int
    _push: float
    _answered: bool  # whether the deformation was at rest in the last pass

    def __init__(self, body: Body, inputs: Inputs, field: PhaseField, broken: np.ndarray, settled: float) -> None:
        super().__init__(body, inputs)
        self._field, self._broken, self._settled, self.cost = field, broken, settled, field.cost
        self._volume = parallel.total(self.comm, body.volumes)

    def reset(self, time: float) -> None:
        self._warned.clear()
        cracked = parallel.anywhere(self.comm, self._broken)
        damage = self._field.solve(self._broken, self._broken, loaded=False) if cracked else self._broken
        self.restore({"damage": damage, "rate": 0 * damage, "time": time})

    def solve(self, time: float, fraction: float) -> None:
        """Alternate minimisation, with Nesterov's momentum. Unlike Anderson's mixing, that leaves an unstable state."""
        self._solves, self._trial_time, self.moved = self._solves + 1, time, False
        guessed = self._solves == 1 and not self._refusals and parallel.anywhere(self.comm, self._rate)
        if guessed:
            self._given = np.minimum(self._accepted + (time - self._time) * self._rate, 1)
        # A later solve at this step leaves the damage alone if it can, so that the passes with the species can end.
        allowed, run, last = self._settled * min(self._solves, 2), 0, None
        pushing = self._solves <= 2 and not self._runs()  # the second is the first to see steady species
        while (change := self._pass()) > allowed or not self._answered:
            self._push, pushing = self._push + pushing * change, False
            if guessed and self._runs():
                resume, self._given, guessed = self._found, self._accepted, False
                self._push, last = self._pass(), None
                self._found, self._growth = resume, parallel.largest(self.comm, resume - self._accepted)
            self._refuse_if_long()
            step = 0 * self._found if last is None else self._found - last
            run = run + 1 if parallel.dot(self.comm, self._found - self._given, step) > 0 else 0
            last, allowed, self.moved = self._found, self._settled, True
            self._given = np.clip(self._found + run / (run + 3) * step, self._accepted, 1)
        self._field.damage.dat.data[:] = self._found

    def _pass(self) -> float:
        """The change of damage: the largest, or ten times its mean."""
        if (passes := self._passes + 1) > _MOST_PASSES:
            raise SolverFailure(f"The damage has not settled in {_MOST_PASSES:,} passes. Raise Fracture(tolerance=).")
        self._passes, self._answered = passes, self.respond()
        self._found = self._field.solve(self._accepted, self._found if passes > 1 else self._given)
        self._growth, change = (
            parallel.largest(self.comm, self._found - self._accepted),
            np.abs(self._found - self._given),
        )
        return max(
            parallel.largest(self.comm, change), 10 * parallel.dot(self.comm, self.body.volumes, change) / self._volume
        )

    @property
    def _scale(self) -> float:
        return (self.tolerance / 1e-4) ** 0.25 if self.tolerance else np.inf

    @property
    def _must_do(self) -> bool:
        """Whether no shorter step is to be had."""
        return self.insisting or self._refusals >= _MOST_REFUSALS

    def _runs(self) -> bool:
        return self._growth > min(1.6 * self._scale * _GROWTH, 0.9) and bool(self.tolerance)

    def _refuse_if_long(self) -> None:
        """A crack that runs from a small push is unstable, and that is the answer. From a large one it must wait."""
        if self._runs() and self._push > self._scale * _PUSH and not self._must_do:
            self._refusals += 1
            raise StepTooLong(float(np.clip(0.8 * self._scale * _PUSH / self._push, 0.3, 0.6)))

    def error(self, to_row: float, to_turn: float) -> float:
        """It only steers the next step: one that is too long has been given up by now."""
        needed = min(self._growth / _GROWTH, 1.25 * self._push / _PUSH) / self._scale
        return (self.tolerance or 0) * min(needed**4, 0.999)

    def leniency(self) -> float:
        """A crack advances by small jumps from cell to cell, and by large ones. No step resolves those."""
        if self._must_do or (self._growth > max(10 * self._push, 0.05) and self._push <= self._scale * _PUSH):
            return np.inf
        advancing = parallel.magnitude(self.comm, (self._found - self._accepted)[self._found > 0.7])
        return 1 + min(advancing / 0.005, 30) ** 2

    def accept(self) -> None:
        length = self._trial_time - self._time
        rate = (self._found - self._accepted) / length if length and self._growth < 0.05 else 0 * self._found
        self.restore({"damage": self._found, "rate": rate, "time": self._trial_time})
        if "coarse" not in self._warned:
            self._check_cells()

    def rollback(self) -> None:
        self._field.damage.dat.data[:] = self._given = self._found = self._accepted
        self._solves = self._passes = 0
        self._push = self._growth = 0.0

    def _check_cells(self) -> None:
        """By their shortest edges or, for a long cell that lies across a crack, by how far damage falls in it."""
        length, space = self._field.law.length, self.body.space
        nodal = self._field.damage.dat.data_ro_with_halos[cells.cell_nodes(space)]
        damaged = np.flatnonzero(nodal.max(axis=1) > 0.5)
        if not parallel.anywhere(self.comm, len(damaged)):
            return
        x = cells.positions(self.body.mesh, cells.reference_nodes(space))[damaged]
        sizes = np.min(
            [np.linalg.norm(x[:, a] - x[:, b], axis=1) for a, b in combinations(range(x.shape[1]), 2)], axis=0
        )
        coarse = (np.ptp(nodal[damaged], axis=1) > 0.75) | (sizes > 0.6 * length)
        if parallel.anywhere(self.comm, coarse):
            _, point = parallel.at_minimum(self.comm, -sizes[coarse], x[coarse].mean(axis=1))
            self._warned.once(
                "coarse",
                f"The cells in the damaged zone at {place(point)} are too large for the length {length:g}, so the "
                f"crack is too tough. Make them at most {length / 2:g} along its path, and better {length / 5:g}.",
            )

    def field(self, name: str) -> np.ndarray:
        return self._given

    def state(self) -> dict[str, Any]:
        return {"damage": (self.body.space, self._accepted), "rate": (self.body.space, self._rate), "time": self._time}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._accepted, self._rate, self._time, self._refusals = state["damage"], state["rate"], state["time"], 0
        self.rollback()

    def describe(self, fingerprint: Fingerprint) -> dict[str, Any]:
        return {
            "toughness": [
                fingerprint.sampled(trial, self._field.evaluate) for trial in fingerprint.trials(self.arguments)
            ],
            "fracture model": [*self._field.law, float(self._settled)],
            "initial crack": fingerprint.moments(self._broken),
        }

    def report(self) -> dict[str, float]:
        areas = self.body.volumes_at_points * self._field.crack_density().dat.data_ro
        return {
            "damage_max": parallel.largest(self.comm, self._accepted),
            "crack_area": parallel.total(self.comm, areas),
            "fracture_energy": parallel.total(self.comm, areas * self._field.toughness.dat.data_ro),
        }

    def outputs(self) -> dict[str, fd.Function]:
        return {"damage": self._field.damage}
