"""Where a function of time turns or jumps, found by sampling it."""

from collections.abc import Callable, Hashable
from itertools import groupby, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

# A load at one time: its form, and the numbers in it. Only the numbers of one form can be compared.
Reading: TypeAlias = tuple[Hashable, tuple[float, ...]]
_NOISE = 1e-9  # of a load's size
_BEND = 0.02  # of its range


class Turn(NamedTuple):
    """A step must end at ``before``. In a jump, the load has its new value at ``after``, a rounding error later."""

    before: float
    after: float
    gentle: bool = False  # the load goes on the same way, which only a rate can tell


def find_turns(read: Callable[[float], Reading], times: np.ndarray, readings: list[Reading]) -> list[Turn]:
    """The jumps, peaks, ends of plateaus and bends among the readings, located by further ones."""
    grain = float(np.spacing(np.abs(times).max()))
    turns: list[Turn] = []
    runs = [list(run) for _, run in groupby(range(len(times)), key=lambda index: readings[index][0])]
    for earlier, later in pairwise(runs):
        form, low, high = readings[earlier[-1]][0], times[earlier[-1]], times[later[0]]
        while high - low > grain:
            middle = (low + high) / 2
            low, high = (middle, high) if read(middle)[0] == form else (low, middle)
        turns.append(Turn(low, high))
    for run in runs:
        form = readings[run[0]][0]
        for channel, values in enumerate(np.array([readings[index][1] for index in run]).T):

            def value(time: float, form: Hashable = form, channel: int = channel) -> float:
                found, numbers = read(time)
                return numbers[channel] if found == form else np.nan

            if np.ptp(values) > _NOISE * np.abs(values).max():
                turns += _along(value, times[run], values, grain)
    return [Turn(float(before), float(after), gentle) for before, after, gentle in turns]


def _along(value: Callable[[float], float], times: np.ndarray, values: np.ndarray, grain: float) -> list[Turn]:
    noise, changes = _NOISE * np.abs(values).max(), np.diff(values)
    # A jump makes one change stand out from both of its neighbours.
    around = np.concatenate([changes[1:2], changes, changes[-2:-1]]) if len(changes) > 1 else np.r_[0, changes, 0]
    usual = np.median([around[:-2], changes, around[2:]], axis=0)
    suspects = np.flatnonzero(np.abs(changes - usual) > noise)
    steepest = np.flatnonzero(np.abs(changes) > 0.1 * np.ptp(values))  # as in a pulse that holds one sample
    jumps = {}
    for index in np.union1d(suspects, steepest).tolist():
        (low, high), (first, last) = times[index : index + 2], values[index : index + 2]
        slope, size = usual[index] / (high - low) * (index in suspects), abs(changes[index] - usual[index]) or noise
        while high - low > grain and abs(last - first - slope * (high - low)) > 1e-3 * size:
            there = value(middle := (low + high) / 2)
            if abs(there - first - slope * (middle - low)) > abs(last - there - slope * (high - middle)):
                high, last = middle, there
            else:
                low, first = middle, there
        if high - low <= grain and abs(last - first) > noise:
            jumps[index] = Turn(low, high)

    turns = list(jumps.values())
    for first, last in pairwise([-1, *jumps, len(changes)]):
        t, v = times[first + 1 : last + 1], values[first + 1 : last + 1]
        ways = np.sign(np.diff(v)) * (np.abs(np.diff(v)) > noise)
        corners = (np.flatnonzero(ways[1:] != ways[:-1]) + 1).tolist()
        for number, index in enumerate(corners):
            # A plateau's end is the point that is furthest from the chord; a peak is the highest point.
            peak = ways[index] * ways[index - 1] < 0
            tilt = 0 if peak else (v[index + 1] - v[index - 1]) / (t[index + 1] - t[index - 1])
            time = _summit(value, t[index - 1], t[index + 1], np.sign(ways[index - 1] - ways[index]), tilt)
            flat_top = any(ways[index - 1] * ways[later] < 0 for later in corners[number + 1 : number + 2])
            sharp = np.ptp(v[max(index - 2, 0) : index + 3]) > 1e3 * noise
            turns.append(Turn(time, time, gentle=not (peak or flat_top or sharp)))
        for start, end in pairwise([0, *corners, len(t) - 1]):
            turns += _bends(t[start : end + 1], v[start : end + 1], _BEND * np.ptp(values))
    return turns


def _summit(value: Callable[[float], float], low: float, high: float, sign: float, tilt: float) -> float:
    origin = low
    for _ in range(16):
        times = np.linspace(low, high, 9)
        heights = np.nan_to_num([sign * (value(time) - tilt * (time - origin)) for time in times.tolist()], nan=-np.inf)
        best = int(np.argmax(heights[1:-1])) + 1
        low, high = times[best - 1], times[best + 1]
    return (low + high) / 2


def _bends(times: np.ndarray, values: np.ndarray, allowed: float) -> list[Turn]:
    """The samples to pass through for straight lines to stay near all of them (Douglas and Peucker)."""
    gaps = np.abs(values - np.interp(times, times[[0, -1]], values[[0, -1]]))
    if gaps[worst := int(np.argmax(gaps))] <= allowed:
        return []
    halves = (slice(worst + 1), slice(worst, None))
    return [Turn(times[worst], times[worst], True), *(t for h in halves for t in _bends(times[h], values[h], allowed))]
