"""The error of a step in time, from how much the things that users read bend within it.

A quantity that changes by the share ``z`` in a step bends by ``0.21 z^2`` of itself, and the scheme's error over a
whole decay is about ``0.04 z^2`` for each factor of e. So a run's error goes as the bend, and the step's error is
taken as the square of that, as it would be for backward Euler at the same accuracy.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dplast.fem import parallel
from dplast.transport.stages import Level, Step

_FORGOTTEN = 1e-6  # a field is followed down to this share of its largest value so far
_UNIFORM = 1e-3  # and its differences down to this share of its size


class Accuracy:
    def __init__(self, comm: parallel.Comm, volumes: np.ndarray, fixed: np.ndarray) -> None:
        self._comm, self._volumes, self._count = comm, volumes, parallel.total(comm, len(volumes))
        self._free = np.ones(len(volumes))
        self._free[fixed] = 0

    def error(self, step: Step, to_row: float, to_turn: float) -> float:
        """``step.before`` is the accepted state, with what the run has seen so far."""
        comm, c = self._comm, step.second.c
        size = parallel.magnitude(comm, c)
        floor = max(_UNIFORM * size, _FORGOTTEN * max(map(abs, step.before.seen[:2])))
        if parallel.magnitude(comm, step.before.c) < 1e-3 * size:
            # A field that grows from nothing has no size yet, and is measured against the one that it is heading for.
            _, growth = parallel.at_minimum(comm, -np.abs(c), np.sign(c) * step.final_rate(_mobile))
            floor += to_turn * max(growth, 0)
        slack = max(floor / size, 1) if size else 1
        bends = [*self._of_mobile(step, floor), *(bend / slack for bend in self._of_trapped(step))]
        if np.ndim(step.second.ratio):  # a layer of low solubility holds little, but may set the flow
            scale = parallel.largest(comm, step.second.ratio) / step.second.ratio
            bends += self._of_mobile(step, floor * parallel.magnitude(comm, scale * c) / (size or 1), scale)
        if step.second.extents is not None:
            bends += self._of_extents(step, to_row)
        first_order = 0.3 * max(bends) * (step.damped and not step.before.sudden)  # harmless once, after a jump
        if not step.before.sudden:
            # A flow forgets its errors within some steps, so they count less the further off the next row is.
            weight = min(10 * step.length / (to_row + step.length), 1) / slack
            if not to_row and step.second.coefficients is not None:
                weight *= 4  # yield late in the step changes the final flow by far more than its bend shows
            bends += [weight * bend for bend in _of_flows(step, step.before.columns, step.before.peaks)]
        worst = max(*bends, self._of_coefficients(step))
        # The last factor is for loose tolerances, whose steps are too long for the estimate to be trusted.
        return max(0.45 * worst**2 * (1 + worst / 0.02), first_order)

    def _of_mobile(self, step: Step, floor: float, scale: Any = 1) -> Iterator[float]:
        """The mean against the size of c, and the rest against its differences, which are what drives a flow.

        The rest counts over all nodes, so that one does not hold up the others, and more loosely at the worst.
        """
        comm, c, bend = self._comm, scale * step.second.c, scale * step.bend(_mobile) * self._free
        if jitter := max(step.first.jitter, step.second.jitter):  # an error of the mesh, which no step removes
            bend = np.sign(bend) * np.maximum(np.abs(bend) - 3 * jitter, 0)
        mean = _ratio(parallel.total(comm, bend), parallel.total(comm, self._free))
        bend, fields = (bend - mean) * self._free, (scale * step.before.c, c)
        size = max(parallel.total(comm, np.abs(x)) / self._count for x in fields)
        spread = max(parallel.norm(comm, x - parallel.total(comm, x) / self._count) for x in fields)
        rest = _ratio(parallel.norm(comm, bend), max(spread, floor * self._count**0.5))
        yield _ratio(abs(mean), max(size, floor)) + rest
        low, high = parallel.extremes(comm, c)
        yield 0.2 * _ratio(parallel.magnitude(comm, bend), max(high - low, floor))

    def _of_trapped(self, step: Step) -> Iterator[float]:
        """As sums, by node and by volume: traps fill in a front, which is sudden at every node that it passes."""
        comm, bend = self._comm, np.abs(step.bend(lambda level: level.trapped)) * self._free
        sizes = np.maximum.reduce([np.abs(step.before.trapped), np.abs(step.second.trapped), _UNIFORM * step.second.c])
        for weights in (1, self._volumes):
            yield _ratio(parallel.total(comm, weights * bend), parallel.total(comm, weights * sizes))

    def _of_extents(self, step: Step, to_row: float) -> Iterator[float]:
        """As sums too, against what they are heading for by the next row."""
        rates, growth = step.second.rates
        sizes = np.maximum(np.abs(step.before.extents), np.abs(step.second.extents))
        sizes += np.abs(rates) * to_row / (1 + to_row * np.abs(growth))
        sizes /= 1 + np.clip(growth * to_row, 0, 3)  # where a product speeds its own growth, so do its errors
        for bend, size in zip(np.abs(step.bend(lambda level: level.extents)).T, sizes.T, strict=True):
            for weights in (1, self._volumes):
                yield _ratio(parallel.total(self._comm, weights * bend), parallel.total(self._comm, weights * size))

    def _of_coefficients(self, step: Step) -> float:
        """What other solvers' fields set. The stages take these on a straight line, so the last step must tell."""
        before, new, traps = step.before, step.second.coefficients, step.second.held.shape[1]
        if before.coefficients is None or before.slopes is None or before.sudden:
            return 0.0
        bend = (new - before.coefficients - step.length * before.slopes) * step.length / (step.length + before.length)
        if traps:  # by their share in what a node can hold
            densities = np.maximum(new, before.coefficients)[:, -traps:]
            lattice = max(*map(abs, before.seen[:2]), _UNIFORM * parallel.magnitude(self._comm, densities))
            bend[:, -traps:] /= densities.sum(axis=1, keepdims=True) + (lattice or 1)
        return 2 * parallel.magnitude(self._comm, bend)  # plastic flow, which sets trap densities, is only first order


def _of_flows(step: Step, start: Mapping[str, float], peaks: Mapping[str, float]) -> Iterator[float]:
    least = max([step.second.faint, *(1e-4 * abs(flow) for flow in step.second.flows.values())])
    for name, flow in step.second.flows.items():
        bend = flow - start[name] - (step.first.flows[name] - start[name]) / step.reach
        yield _ratio(abs(bend), max(abs(flow), abs(start[name]), 1e-2 * peaks.get(name, 0), least))


def _mobile(level: Level) -> np.ndarray:
    return level.c


def _ratio(error: float, size: float) -> float:
    return error / size if size and error == error else 0.0
