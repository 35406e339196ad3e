"""The steps of a model's simulations, kept so that a run with other parameters can take the same ones.

Steps that adapt change abruptly with the parameters, and so do their errors. On fixed steps a result is smooth.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

from dplast.errors import InputError
from dplast.fem import Body, Solver, parallel
from dplast.simulation.controller import Controller
from dplast.simulation.supervisor import Supervisor

# By the number of a simulation and of an interval within it: where the steps end, as shares of the interval.
Plan: TypeAlias = dict[tuple[int, int], list[float]]


class Record(Supervisor):
    """A ``planned`` step is taken unless its error is over ``leniency`` times what is allowed."""

    def __init__(self, planned: Plan, leniency: float = 1.0) -> None:
        self._planned, self._leniency = planned, leniency
        self.taken: Plan = {}
        self._abrupt = False
        self.shared = False  # whether a simulation has run on several ranks
        self._simulations = self._intervals = 0

    @property
    def rough(self) -> bool:
        """Whether a result may jump with the parameters, even on the same steps, as where a run has failed."""
        return self._abrupt or any(ends[-1] < 1 for ends in self.taken.values() if ends)

    def meshes_vary(self, comm: parallel.Comm) -> None:
        self._abrupt = True
        self.shared |= comm.size > 1

    def begin(self, simulation: Any, body: Body, solvers: Sequence[Solver]) -> None:
        self._simulations += 1
        self._intervals = 0
        self.shared |= body.comm.size > 1
        self._abrupt |= simulation.fracture is not None

    def admit(self, output: object, until: object) -> None:
        """The row at which ``until`` ends a run may change with the parameters."""
        if output is not None:
            raise InputError("The runs of a fit would share their output folder. Leave output out of the model.")
        self._abrupt |= until is not None

    def guide(self, controller: Controller) -> None:
        self._intervals += 1
        key = self._simulations, self._intervals
        self.taken[key] = controller.taken
        if not self._abrupt:  # a crack must find its own steps
            controller.follow(self._planned.get(key, []), self._leniency)
