"""Whether the solid would have yielded or cracked within a step, where its two ends do not show that.

The solid is not solved within the step. Its loads and laws are evaluated there, and its elastic strain is taken on a
straight line between the ends. What the loads and the free strain leave that line by is added to it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from dplast.fem import Attempt, Inputs, Verdict, parallel, strictest
from dplast.loads.nodal import NodalValue
from dplast.mechanics.loading import Loading
from dplast.mechanics.points import MaterialPoints

# The share of the run's error that the steps may miss of a peak; the samples may miss as much again. It is small
# because plastic strain is several times as sensitive as stress.
_SHARE = 0.15
_RESOLUTION = 0.025  # the change of a field between two samples, as a share of its size
_SPLIT = 0.4  # not a half, where a curve that is odd about the middle would look straight
_FINEST = 1e-9  # of the step, at which the search for a jump in a law or a field ends
_MOST_SAMPLES = 1000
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
    share: float  # of the step
    fields: list[np.ndarray]  # the prescribed ones
    loads: tuple[np.ndarray, np.ndarray]  # the forces, and the prescribed displacements
    strains: list[np.ndarray]  # the free strains, and the elastic strain that the back stress stands for
    capacities: list[np.ndarray]


class Unknowable(Exception):
    """A load has values only at the requested times."""


class Drivers:
    """``prescribed`` has the fields that are known at any time. The others are taken on straight lines."""

    def __init__(
        self, points: MaterialPoints, loading: Loading, inputs: Inputs, prescribed: Mapping[fd.Function, NodalValue]
    ) -> None:
        self._points, self._loading, self._inputs, self._prescribed = points, loading, inputs, prescribed
        self._comm = points.comm

    def verdict(self, attempt: Attempt, thresholds: Sequence[Threshold]) -> Verdict:
        """It raises Unknowable if the loads cannot be evaluated within the step."""
        assert attempt.tolerance is not None
        allowed = _SHARE * attempt.tolerance**0.5
        final = [function.dat.data_ro.copy() for function in self._prescribed]
        errors = np.zeros(len(thresholds))
        sample = partial(self._sample, attempt, thresholds)
        try:
            first, last = sample(0.0), sample(1.0)
            for count, within in enumerate(self._within(sample, first, last, allowed)):
                errors = np.maximum(errors, self._errors(thresholds, first, within, last))
                if count == _MOST_SAMPLES:  # a shorter step has less to search
                    errors = np.maximum(errors, 2 * allowed)
                    break
        finally:
            self._show(final)
            self._points.prepare()
        return strictest(
            Verdict(parallel.largest(self._comm, error) / allowed, 2, f"what could make the solid {threshold.event}")
            for error, threshold in zip(errors, thresholds, strict=True)
        )

    def _within(
        self, sample: Callable[[float], _Sample], first: _Sample, last: _Sample, allowed: float
    ) -> Iterator[_Sample]:
        """At least one, and so many that from one to the next no field changes much and no law bends much."""
        solved = [(old, self._inputs.functions[name].dat.data_ro) for name, old in self._inputs.earlier.items()]
        rate = max((self._change(old, new) for old, new in solved), default=0.0)
        pending = [(first, last)]
        while pending:
            low, high = pending.pop()
            middle = sample(low.share + _SPLIT * (high.share - low.share))
            yield middle
            bends = map(self._bend, low.capacities, middle.capacities, high.capacities)
            bent = max(bends) > 4 * allowed  # each part then bends a quarter as much
            for earlier, later in ((low, middle), (middle, high)):
                changes = map(self._change, earlier.fields, later.fields, first.fields, last.fields)
                length = later.share - earlier.share
                if length > _FINEST and (bent or max([rate * length, *changes]) > _RESOLUTION):
                    pending.append((earlier, later))

    @np.errstate(all="ignore")
    def _bend(self, low: np.ndarray, middle: np.ndarray, high: np.ndarray) -> float:
        return parallel.magnitude(self._comm, np.nan_to_num((low + _SPLIT * (high - low)) / middle - 1))

    def _change(self, old: np.ndarray, new: np.ndarray, *others: np.ndarray) -> float:
        return parallel.magnitude(self._comm, new - old) / self._size(old, new, *others)

    def _size(self, *arrays: np.ndarray) -> float:
        return max(parallel.magnitude(self._comm, values) for values in arrays) or 1.0

    def _show(self, fields: list[np.ndarray]) -> None:
        for function, values in zip(self._prescribed, fields, strict=True):
            function.dat.data[:] = values

    @np.errstate(all="ignore")
    def _sample(self, attempt: Attempt, thresholds: Sequence[Threshold], share: float) -> _Sample:
        points = self._points
        fields = [_evaluate(given.at, attempt, share) for given in self._prescribed.values()]
        with self._inputs.part_way(share):
            self._show(fields)
            points.prepare()
            capacities = [threshold.capacity() for threshold in thresholds]
        known = points.known
        # At finite strain it is the volume that is linear in c.
        free = np.expm1(3 * known.swelling) / 3 if points.finite else known.swelling.copy()
        back = known.kinematic / (3 * known.shear) * np.linalg.norm(points.state.dat.data_ro[:, :-1], axis=1)
        strains = [free, back] if points.free is None else [free, back, points.free]
        return _Sample(share, fields, _evaluate(self._loading.at, attempt, share), strains, capacities)

    @np.errstate(all="ignore")
    def _errors(self, thresholds: Sequence[Threshold], first: _Sample, within: _Sample, last: _Sample) -> list[float]:
        """For each threshold, by what share of it the ends of the step may miss this sample, on this rank."""
        share = within.share

        def deviation(start: np.ndarray, middle: np.ndarray, end: np.ndarray) -> float:
            return parallel.magnitude(self._comm, middle - start - share * (end - start))

        strain = sum(map(deviation, first.strains, within.strains, last.strains))
        loads = zip(first.loads, within.loads, last.loads, strict=True)
        load = max(deviation(*values) / self._size(*values) for values in loads)
        errors = []
        for index, threshold in enumerate(thresholds):
            start, end, capacity = threshold.start, threshold.end, within.capacities[index]
            reached = np.maximum(start / first.capacities[index], end / last.capacities[index])
            margin = np.maximum(reached, threshold.harmless) - (start + share * (end - start)) / capacity
            unsolved = (strain + load * np.maximum(start, end)) / capacity
            error = unsolved - np.minimum(margin, margin / _CONCENTRATION)
            # A law that has no admissible value here is for a step to report, once one ends here.
            errors.append(np.where(capacity > 0, threshold.weight * error, 1).max(initial=0))
        return errors


def _evaluate(load: Callable[[float], Any], attempt: Attempt, share: float) -> Any:
    try:
        return load(attempt.time if share == 1 else attempt.start + share * attempt.length)
    except Exception as error:  # a user's function may raise anything
        raise Unknowable from error
