"""What a sequence of runs shows about the error of its last value. It knows no mesh."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

# Of the tolerance: the allowance for the steps in time, and for two meshes that agree by chance.
_FLOOR = 0.25
_SLOWING = 0.8  # changes are shrinking if each is under this share of the last. At first order it would be a half
_SINGULAR_RUNS = 5


class Run(NamedTuple):
    value: float
    everywhere: bool  # whether every cell has been halved since the last sound run
    sound: bool  # whether it is the user's own problem, and coarse cells have held no crack back
    peak_stress: float = 0.0


def changes(runs: Sequence[Run]) -> list[float]:
    """Between the sound runs at the end, as shares of the last value."""
    size = abs(runs[-1].value)
    return [(new.value - old.value) / size if size else math.inf for old, new in pairwise(_comparable(runs))]


def _comparable(runs: Sequence[Run]) -> list[Run]:
    """A crack may outgrow its fine cells when all are halved. The run that mends that is compared with those before."""
    if not runs[-1].sound:
        return []
    first = max((number + 1 for number, run in enumerate(runs) if not (run.sound or run.everywhere)), default=0)
    return [run for run in runs[first:] if run.sound]


def error(runs: Sequence[Run], tolerance: float) -> float:
    """Halving every cell at least halves the error of a value that converges, so what is left is under the change.

    Infinite unless one of the last two runs has done that, and the changes are shrinking.
    """
    found, floor = changes(runs), _FLOOR * tolerance
    runs = _comparable(runs)
    since = next((count for count in (1, 2) if len(found) >= count and runs[-count].everywhere), None)
    if since is None:
        return math.inf
    found = [0.0, *found]
    earlier, last = found[-2:]
    if earlier * last > 0 and abs(earlier) > floor and abs(last) > _SLOWING * abs(earlier):
        return math.inf
    before, *others = map(abs, found[-since - 1 :])
    return math.hypot(max(before / 2, *others), floor)


def is_singular(runs: Sequence[Run], tolerance: float) -> bool:
    """Whether the value and the greatest stress both keep growing, by steps that do not shrink."""
    found = changes(runs)[-_SINGULAR_RUNS:]
    if len(found) < _SINGULAR_RUNS or abs(found[-1]) < _FLOOR * tolerance:
        return False
    rises = [new.peak_stress - old.peak_stress for old, new in pairwise(runs[-_SINGULAR_RUNS - 1 :])]
    return _persists([change * math.copysign(1, runs[-1].value) for change in found]) and _persists(rises)


def _persists(steps: Sequence[float]) -> bool:
    half = len(steps) // 2
    return min(steps) > 0 and sum(steps[-half:]) > _SLOWING * sum(steps[:half])
