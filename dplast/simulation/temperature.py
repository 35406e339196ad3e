"""A prescribed temperature, which takes part as a solver that reads nothing."""

from collections.abc import Collection, Mapping
from typing import Any

import firedrake as fd
import numpy as np

from dplast.errors import InputError
from dplast.fem import Arrays, Body, Field, Inputs, Layout, Sample, Solver, cells, parallel
from dplast.fem.text import shown
from dplast.loads.load import Load, LoadValue, Scope
from dplast.loads.nodal import NodalValue
from dplast.loads.temperature import KELVIN, check_temperature
from dplast.mesh.domain import Domain


class PrescribedTemperature:
    stage, recorded_as = 0, "Temperature"

    def __init__(self, domain: Domain, given: LoadValue, names: Collection[str]) -> None:
        """``names`` are those of the other fields."""
        check_temperature(load := Load("The temperature", given, "temperature"))
        self.domain, self._given = domain, given
        self._load = load.bound(Scope(domain.mesh, None, names))
        self.offers = {"T": Field(prescribed=True, law=self._load)}  # for the loads that read it

    def __repr__(self) -> str:
        return f"Temperature: {shown(self._given)}"

    def build(self, body: Body, inputs: Inputs) -> "TemperatureSolver":
        return TemperatureSolver(body, inputs, self._load)


class TemperatureSolver(Solver):
    name = "temperature"
    layout = Layout(summary="T = {temperature:.5g}", timed=False)

    def __init__(self, body: Body, inputs: Inputs, load: Load) -> None:
        super().__init__(body, inputs)
        self._given = NodalValue(load, body.space)
        self._T = fd.Function(body.space, name="temperature")
        self.loads = [self._given]

    def _at(self, time: float) -> np.ndarray:
        values = self._given.at(time)
        if worst := cells.worst_node(self.body.space, values <= 0, values):
            least, point = worst
            raise InputError(f"The temperature is {least:g} at {point} at t = {time:g}. {KELVIN}")
        return values

    def reset(self, time: float) -> None:
        self.restore({"T": self._at(time)})

    def reassigned(self, time: float) -> bool:
        """Whether the user has changed a Constant or a Function in it since it was accepted at ``time``."""
        return parallel.anywhere(self.comm, np.abs(self._at(time) / self._accepted - 1) > 1e-9)

    def jump(self, time: float) -> None:
        self._origin = self._accepted

    def solve(self, time: float, fraction: float) -> None:
        values = self._at(time)
        self._T.dat.data[:] = values if fraction == 1 else self._origin + fraction * (values - self._origin)

    def accept(self) -> None:
        self._accepted = self._T.dat.data_ro.copy()

    def rollback(self) -> None:
        self._T.dat.data[:] = self._accepted

    def field(self, name: str) -> np.ndarray:
        return self._T.dat.data_ro

    def state(self) -> dict[str, Any]:
        return {"T": (self.body.space, self._accepted)}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._accepted = self._origin = state["T"]
        self.rollback()

    def report(self) -> dict[str, float]:
        volumes = self.body.volumes
        low, high = parallel.extremes(self.comm, self._accepted)
        mean = parallel.dot(self.comm, volumes, self._accepted) / parallel.total(self.comm, volumes)
        return {"temperature": min(max(mean, low), high)}  # exact if it is uniform

    def outputs(self) -> dict[str, fd.Function]:
        return {"temperature": self._T}

    def quantities(self, sample: Sample) -> tuple[Arrays, Arrays]:
        return {"T": sample(self._T)}, {}
