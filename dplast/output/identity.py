"""What makes two runs the same problem."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from dplast.fem import Body, Fingerprint, Part, parallel
from dplast.fem.fingerprint import ANY
from dplast.loads.conditions import label, loads_of
from dplast.loads.survey import between
from dplast.mesh.domain import Domain
from dplast.mesh.parts import Boundary

# A folder that lacks these entries has none.
_LATER: tuple[str, ...] = (
    "solubility",
    "reactions",
    "regions",
    "trap names",
    "species name",
    "decay",
    "heat of transport",
)
_LATER += ("creep", "initial stress", "directions of swelling", "crack tips")


def differences(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """The entries that differ, among those that the stored identity has. None stands for a feature that is off."""
    changed = [name for name in stored if name not in current or not _same(stored[name], current[name])]
    changed += [name for name in _LATER if name not in stored and current.get(name) is not None]
    return list(dict.fromkeys(name.removesuffix(" between times") for name in changed))


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return bool(np.isclose(a, b, rtol=1e-9, atol=0, equal_nan=True))
    return bool(a == b) or ANY in (a, b)


class Describer:
    """``request`` is what the simulation and its run add, such as the coupling and the probes."""

    def __init__(self, domain: Domain, body: Body, solvers: Sequence[Part], request: dict[str, Any]) -> None:
        self._domain, self._body, self._solvers = domain, body, solvers
        self._fingerprint = Fingerprint(body, request["start time"])
        self._loads = loads = [each.load for solver in solvers for each in solver.loads]
        self._loads_at = cache(lambda kind, time: [self._fingerprint.load(x, time) for x in loads if x.kind == kind])
        self._between = cache(lambda start, end: [between(load.given, start, end)[0] for load in loads])
        self._corners = sorted({time for load in loads if load.kind == "loads" for time in load.corners()})
        self._described: dict[Part, tuple[list[Any], dict[str, Any]]] = {}
        self._sizes: dict[str, float] = {}
        self._fixed = request | {
            "mesh": [domain.cell_count, body.extent, *self._fingerprint.moments(np.ones(body.space.node_set.size))],
            "hypothesis": body.hypothesis,
            "conditions": [self._condition(each) for solver in solvers for each in solver.conditions],
        }

    def sizes(self) -> dict[str, float]:
        """Where to compare laws: at a power of two near the largest value so far of each field that they read."""
        for solver in self._solvers:
            for name, function in solver.arguments.items():
                if 0 < (size := parallel.magnitude(solver.comm, function.dat.data_ro)) < np.inf:
                    self._sizes[name] = max(2.0 ** np.floor(np.log2(size)).item(), self._sizes.get(name, 0))
        return dict(self._sizes)

    def identity(self, sizes: dict[str, float], times: Sequence[float]) -> dict[str, Any]:
        """The problem, with its loads at ``times`` and at the corners before the last."""
        found, self._fingerprint.sizes = dict(self._fixed), sizes
        for solver in self._solvers:
            own = [*map(sizes.get, solver.arguments)]
            if solver not in self._described or self._described[solver][0] != own:
                self._described[solver] = own, solver.describe(self._fingerprint)
            found |= {f"{solver.name} " * (key in found) + key: v for key, v in self._described[solver][1].items()}
        for kind in dict.fromkeys(["loads", *(load.kind for load in self._loads)]):
            found[kind] = [self._loads_at(kind, time) for time in times]
        found["load history"] = [[time, self._loads_at("loads", time)] for time in self._corners if time < times[-1]]
        return found | {"loads between times": [*map(self._between, [self._fingerprint.start, *times], times)]}

    def _condition(self, condition: Any) -> list[Any]:
        if condition.in_volume:
            return [label(condition), *loads_of(condition)]
        on = np.zeros(self._body.space.node_set.size)
        on[Boundary(self._domain, condition.where).nodes(self._body.space)] = 1
        return [label(condition), *loads_of(condition), *self._fingerprint.moments(on)]
