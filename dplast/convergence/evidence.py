"""What a sequence of runs shows about the error of its last value. It knows no mesh."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

FLOOR = 0.25  # of the tolerance: the allowance for two meshes that agree by chance
_ROUNDING = 1e-8  # a relative change that the solvers' own tolerances may make
_SLOWING = 0.8  # changes are shrinking if each is under this share of the last. At first order it would be a half
_SINGULAR_RUNS = 5


class Run(NamedTuple):
    value: float
    everywhere: bool  # whether every cell has been halved since the last sound run
    sound: bool  # whether it is the user's own problem, and coarse cells have held no crack back
    peak_stress: float = 0.0
    resolved: bool = True  # whether the mesh resolves the fields, and what is given by position
    cracked: bool = False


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


def error(runs: Sequence[Run], tolerance: float, of_steps: float = 0.0) -> float:
    """Halving every cell at least halves the error of a value that converges, so what is left is under the change.

    Infinite unless one of the last two runs has done that, and the changes have been seen to shrink. ``of_steps`` is
    the error of the steps in time, which varies from run to run by about as much.
    """
    found, floor = changes(runs), FLOOR * tolerance
    runs = _comparable(runs)
    since = next((count for count in (1, 2) if len(found) >= count and runs[-count].everywhere), None)
    if since is None or not runs[-1].resolved:
        return math.inf
    if not (runs[-1].cracked or _have_shrunk(found, max(of_steps, _ROUNDING))):
        return math.inf
    found = [0.0, *found]
    earlier, last = found[-2:]
    alike = len(found) > 2 and runs[-1].everywhere and runs[-2].everywhere  # so that their ratio is that of the errors
    telling = earlier * last > 0 and (abs(earlier) > floor or (alike and abs(last) > max(of_steps, _ROUNDING)))
    ratio = last / earlier if telling else 0.0
    if ratio > _SLOWING:
        return math.inf
    before, *others = map(abs, found[-since - 1 :])
    to_come = abs(last) * ratio / (1 - ratio)  # if they go on shrinking so
    return math.hypot(max(before / 2, *others, to_come), floor) + of_steps


def _have_shrunk(changes: Sequence[float], noise: float) -> bool:
    """Runs that refine a few cells may change little, so the last change is held against several."""
    *earlier, last = map(abs, changes[-4:])
    return bool(earlier) and last <= max(_SLOWING * max(earlier), noise)


def is_singular(runs: Sequence[Run], tolerance: float) -> bool:
    """Whether the value and the greatest stress both keep growing, by steps that do not shrink."""
    found = changes(runs)[-_SINGULAR_RUNS:]
    if len(found) < _SINGULAR_RUNS or abs(found[-1]) < FLOOR * tolerance:
        return False
    rises = [new.peak_stress - old.peak_stress for old, new in pairwise(runs[-_SINGULAR_RUNS - 1 :])]
    return _persists([change * math.copysign(1, runs[-1].value) for change in found]) and _persists(rises)


def _persists(steps: Sequence[float]) -> bool:
    half = len(steps) // 2
    return min(steps) > 0 and sum(steps[-half:]) > _SLOWING * sum(steps[:half])
