"""The temperature from step to step, and its columns."""

import firedrake as fd
import numpy as np

from dplast.errors import MaterialError
from dplast.fem import Arrays, Body, Inputs, Sample, parallel
from dplast.fem.cells import worst_node
from dplast.loads.temperature import KELVIN
from dplast.transport.balance import Balance
from dplast.transport.species import Species
from dplast.transport.stages import Stage, State


class HeatBalance(Balance):
    """``shown`` is the user's Function. It has one value at a node, even where regions start apart."""

    def __init__(self, body: Body, inputs: Inputs, species: Species, shown: fd.Function) -> None:
        super().__init__(body, inputs, species)
        self._T = shown

    def _summary(self) -> str:
        return "T in [{T_min:.5g}, {T_max:.5g}]"

    def _check_inputs(self) -> None:
        if self.inputs.unseen:
            parallel.warn(
                self.comm,
                "Heat sees an undeformed, whole and empty body here, and its laws get zero for the fields that they "
                "read. Those need coupling=TwoWay().",
            )

    def reset(self, time: float, reading: bool = False) -> None:
        super().reset(time, reading)
        if self.terms.transient:
            self._check(self.accepted.c, "Check the initial temperature.")
            self.accuracy.datum = self._mean(self.accepted.c)

    def _take(self, state: State, last: Stage) -> None:
        self._check(last.c, "Check the sinks of heat and the ambient values, or refine the mesh at a sharp front.")
        if capacity := self.species.capacity:
            capacity.checked(last.c)
        if not self.terms.transient:
            self.accuracy.datum = state.seen[0]
        super()._take(state, last)

    def _check(self, T: np.ndarray, remedy: str) -> None:
        if worst := worst_node(self._space, T <= 0, T):
            raise MaterialError(f"The temperature is {worst[0]:g} at {worst[1]}. {KELVIN} {remedy}")

    def _mean(self, T: np.ndarray) -> float:
        return parallel.dot(self.comm, self._volumes, T) / parallel.total(self.comm, self._volumes)

    def _at_nodes(self, T: np.ndarray) -> np.ndarray:
        sites = self.body.sites
        return sites.nodes.total(self._volumes * T) / self.body.volumes if sites.split else T

    def show(self, state: State) -> None:
        super().show(state)
        self._T.dat.data[:] = self._at_nodes(state.c)

    def field(self, name: str) -> np.ndarray:
        return self._at_nodes(self.trial.c)

    def report(self) -> dict[str, float]:
        state = self.accepted
        low, high = parallel.extremes(self.comm, state.c)
        row = {"temperature": min(max(self._mean(state.c), low), high), "T_min": low, "T_max": high}
        if self.terms.transient:
            row["heat_supplied"] = state.supplied
        return row | {f"heat_{name}": flow for name, flow in sorted(state.columns.items()) if name.startswith("flux_")}

    def outputs(self) -> dict[str, fd.Function]:
        return {"temperature": self._T}

    def quantities(self, sample: Sample) -> tuple[Arrays, Arrays]:
        return {"T": sample(self._T)}, {}
