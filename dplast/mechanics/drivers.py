"""Whether the solid would have yielded or cracked within a step, where its two ends do not show that.

The solid is not solved within the step. Its loads and laws are evaluated there once, and its elastic strain is taken on
a straight line between the ends. What the loads and the free strain leave that line by is added to it. One sample is
enough, since `simulation/departure.py` rejects a step within which a law has a peak or a trough.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from dplast.fem import Attempt, Inputs, Verdict, parallel, strictest
from dplast.fem.verdict import ROUNDING
from dplast.loads.nodal import NodalValue
from dplast.mechanics.loading import Loading
from dplast.mechanics.points import MaterialPoints

# The share of the run's error that the steps may miss of a peak; the samples may miss as much again. It is small
# because plastic strain is several times as sensitive as stress.
_SHARE = 0.15
_SAMPLE = 0.4  # of the step. At a half, a curve that is odd about the middle would look straight
_CONCENTRATION = 20  # the factor by which a notch may raise a strain that was not solved for


@dataclass(frozen=True)
class Threshold:
    """Where the solid yields or cracks. The arrays are equivalent elastic strains at the quadrature points."""

    event: str
    start: np.ndarray
    end: np.ndarray
    capacity: Callable[[], np.ndarray]  # that strain at the threshold, under the current fields
    harmless: float  # the share of the capacity below which nothing happens
    weight: Any = 1.0


class _Sample(NamedTuple):
    loads: tuple[np.ndarray, np.ndarray]  # the forces, and the prescribed displacements
    strains: list[np.ndarray]  # the free strains, and the elastic strain that the back stress stands for
    capacities: list[np.ndarray]


class Drivers:
    """``prescribed`` has the fields that are known at any time. The others are taken on straight lines."""

    def __init__(
        self, points: MaterialPoints, loading: Loading, inputs: Inputs, prescribed: Mapping[fd.Function, NodalValue]
    ) -> None:
        self._points, self._loading, self._inputs, self._prescribed = points, loading, inputs, prescribed
        self._comm = points.comm

    def verdict(self, attempt: Attempt, thresholds: Sequence[Threshold]) -> Verdict:
        assert attempt.tolerance is not None
        allowed = _SHARE * attempt.tolerance**0.5
        final = [function.dat.data_ro.copy() for function in self._prescribed]
        try:
            samples = [self._sample(attempt, thresholds, share) for share in (0, _SAMPLE, 1)]
        finally:
            self._show(final)
            self._points.prepare()
        return strictest(
            Verdict(parallel.largest(self._comm, error) / allowed, 2, f"what could make the solid {threshold.event}")
            for error, threshold in zip(self._errors(thresholds, *samples), thresholds, strict=True)
        )

    def _size(self, *arrays: np.ndarray) -> float:
        return max(parallel.magnitude(self._comm, values) for values in arrays) or 1.0

    def _show(self, fields: list[np.ndarray]) -> None:
        for function, values in zip(self._prescribed, fields, strict=True):
            function.dat.data[:] = values

    @np.errstate(all="ignore")
    def _sample(self, attempt: Attempt, thresholds: Sequence[Threshold], share: float) -> _Sample:
        points = self._points
        time = attempt.time if share == 1 else attempt.start + share * attempt.length
        fields = [given.at(time) for given in self._prescribed.values()]
        with self._inputs.part_way(share):
            self._show(fields)
            points.prepare()
            capacities = [threshold.capacity() for threshold in thresholds]
        known = points.known
        # At finite strain it is the volume that is linear in c.
        free = np.expm1(3 * known.swelling) / 3 if points.finite else known.swelling.copy()
        back = known.kinematic / (3 * known.shear) * np.linalg.norm(points.state.dat.data_ro[:, :-1], axis=1)
        strains = [free, back] if points.free is None else [free, back, points.free]
        return _Sample(self._loading.at(time), strains, capacities)

    @np.errstate(all="ignore")
    def _errors(self, thresholds: Sequence[Threshold], first: _Sample, within: _Sample, last: _Sample) -> list[float]:
        """For each threshold, by what share of it the ends of the step may miss the sample within, on this rank."""

        def deviation(*values: np.ndarray) -> float:
            return parallel.magnitude(self._comm, _off_line(*values))

        strain = sum(map(deviation, first.strains, within.strains, last.strains))
        loads = zip(first.loads, within.loads, last.loads, strict=True)
        load = max(deviation(*values) / self._size(*values) for values in loads)
        errors = []
        for index, threshold in enumerate(thresholds):
            capacities = [sample.capacities[index] for sample in (first, within, last)]
            start, end, capacity = threshold.start, threshold.end, capacities[1]
            reached = np.maximum(start / capacities[0], end / capacities[2])
            margin = np.maximum(reached, threshold.harmless) - _used(start, end, *capacities)
            unsolved = (strain + load * np.maximum(start, end)) / capacity
            error = unsolved - np.minimum(margin, margin / _CONCENTRATION)
            # A law that has no admissible value here is for a step to report, once one ends here.
            errors.append(np.where(capacity > 0, threshold.weight * error, 1).max(initial=0))
        return errors


def _off_line(start: np.ndarray, within: np.ndarray, end: np.ndarray) -> np.ndarray:
    return within - start - _SAMPLE * (end - start)


def _used(start: np.ndarray, end: np.ndarray, first: np.ndarray, within: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The share of a capacity that the strain takes within the step, from the ends of the one and three of the other.

    A capacity that changes abruptly may do so at any time, and then its least value may meet the greatest strain.
    """
    sampled = (start + _SAMPLE * (end - start)) / within
    worst = np.maximum(start, end) / np.minimum(first, last)
    abruptness = np.abs(_off_line(first, within, last)) / (_SAMPLE * np.abs(last - first) + ROUNDING * within)
    return sampled + np.minimum(abruptness, 1) * np.maximum(worst - sampled, 0)
