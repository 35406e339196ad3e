"""What a load does between two requested times.

A Ramp says so. A function is sampled, by the numbers in what it gives, which costs no work on the mesh. Where
those do not tell all, as for a load that travels, its values at the nodes are sampled too, but less often.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import firedrake as fd
import numpy as np
from ufl import classes
from ufl.classes import Expr

from dplast.errors import DplastError
from dplast.fem import parallel
from dplast.fem.symbolic import is_function
from dplast.loads.nodal import Evaluated
from dplast.loads.ramp import Ramp
from dplast.loads.turns import Reading, Turn, find_turns

_Sample: TypeAlias = tuple[float, np.ndarray]
_SAMPLES, _SYMBOLIC_SAMPLES, _NODAL_SAMPLES = 1024, 256, 32  # in an interval, by what each costs
_NOTABLE = 0.02  # of a load's size
_LINEAR = (classes.Sum, classes.Product, classes.Indexed, classes.ListTensor, classes.ComponentTensor, classes.IndexSum)


def turns_of(nodal: Evaluated, start: float, end: float) -> list[Turn]:
    """The times after ``start`` and up to ``end`` at which a step must end. Every rank gets the same."""
    given, comm = nodal.load.given, nodal.comm
    if isinstance(given, Ramp):
        times, grain = np.array(given.times), float(np.spacing(max(abs(start), abs(end))))
        jumps = np.flatnonzero((np.diff(times) <= 1e-12 * np.abs(times[1:])) & (np.diff(given.values) != 0))
        turns = [Turn(time, time) for time in nodal.load.corners() if start < time <= end]
        turns += [Turn(given.times[index] - grain, given.times[index + 1]) for index in jumps.tolist()]
        return [turn for turn in turns if start < turn.after <= end]
    if not is_function(given) or end <= start:
        return []
    read, turns = _Reader(given), []
    if not (on_mesh := parallel.anywhere(comm, read.fills(start, end))):
        times = np.linspace(start, end, count := 1 + (_SYMBOLIC_SAMPLES if read.symbolic else _SAMPLES))
        readings = list(map(read, times.tolist()))
        if readings.count(readings[0]) < len(readings):
            times = times[[form is not None for form, _ in readings]]
            readings = [reading for reading in readings if reading[0] is not None]
            if len(readings) > count / 2:  # a function that has values only at the requested times is taken at those
                turns, on_mesh = find_turns(read, times, readings), read.entangled(readings)
        turns, on_mesh, symbolic = comm.bcast((turns, on_mesh, read.symbolic))
        if symbolic:
            turns = [turn for turn in turns if turn.before == turn.after or _is_real(nodal, turn, start, end)]
    if on_mesh:
        times = np.linspace(start, end, _NODAL_SAMPLES + 1)
        with suppress(DplastError):  # it is for a step to report, if one ends there
            values = np.array([nodal.at(time) for time in times.tolist()])
            size = max(parallel.total(comm, np.abs(row)) for row in values)
            for ends in pairwise(zip(times.tolist(), values, strict=True)):
                turns += _jump(nodal, *ends, 0.1 * size, float(np.spacing(np.abs(times).max())))
            turns += _peaks(comm, times, values, _NOTABLE * parallel.magnitude(comm, values))
    read(start)  # it may assign to a Constant that something else reads
    return turns


def _is_real(nodal: Evaluated, jump: Turn, start: float, end: float) -> bool:
    """UFL drops a factor of 0 or 1, so an expression can change its form without changing its value."""
    if nodal.load.reads:  # fields that are yet to be solved for may make it so
        return True
    with suppress(DplastError):
        times = jump.before, jump.after, start + 0.4 * (end - start), start, end
        values = np.array([nodal.at(time) for time in times])
        return parallel.magnitude(nodal.comm, values[1] - values[0]) > 1e-9 * parallel.magnitude(nodal.comm, values)
    return False


def _jump(nodal: Evaluated, low: _Sample, high: _Sample, least: float, grain: float) -> list[Turn]:
    """A jump of the whole load between two samples, by bisection. One that sweeps over the nodes is none."""

    def gap(first: _Sample, second: _Sample) -> float:
        return parallel.total(nodal.comm, np.abs(second[1] - first[1]))

    while gap(low, high) > least:
        if high[0] - low[0] <= grain:
            return [Turn(low[0], high[0])]
        middle = (time := (low[0] + high[0]) / 2), nodal.at(time)
        low, high = (low, middle) if gap(low, middle) > gap(middle, high) else (middle, high)
    return []


def _peaks(comm: parallel.Comm, times: np.ndarray, values: np.ndarray, allowed: float) -> list[Turn]:
    """The samples to pass through for no node to go beyond its values at the two ends of a step."""
    beyond = np.abs(values - np.clip(values, *np.sort(values[[0, -1]], axis=0)))
    worst = int(np.argmax(heights := [parallel.magnitude(comm, row) for row in beyond]))
    if heights[worst] <= allowed:
        return []
    halves = (slice(worst + 1), slice(worst, None))
    peak = Turn(float(times[worst]), float(times[worst]))
    return [peak, *(turn for half in halves for turn in _peaks(comm, times[half], values[half], allowed))]


def between(given: Any, start: float, end: float) -> tuple[float, float]:
    """A load's mean size over an interval, and how far it goes beyond its two ends, as a share of its size.

    Where it gives an expression, only that it does so counts.
    """
    read = _Reader(given)
    if not is_function(given) or read.fills(start, end):
        return 0.0, 0.0
    times = np.linspace(start, end, 1 + (_SYMBOLIC_SAMPLES if read.symbolic else _SAMPLES))
    if isinstance(given, Ramp):
        values = np.interp(times, given.times, given.values)
    else:
        readings = map(read, times.tolist())
        values = np.array(
            [np.nan if form is None else numbers[0] if form is float else 1 for form, numbers in readings]
        )
    beyond = np.abs(values - np.clip(values, *np.sort(values[[0, -1]]))).max() / (np.abs(values).max() or 1)
    return float(np.linspace(1, 2, len(values)) @ np.abs(np.nan_to_num(values)) / len(values)), float(beyond)


class _Part(NamedTuple):
    """A subexpression."""

    form: Any
    numbers: tuple[float, ...] = ()
    linear: tuple[bool, ...] = ()  # whether it is linear in each number
    spatial: bool = False
    lasting: bool = True  # it holds no Constant or Function, and so reads the same whenever it is met


class _Reader:
    """Reads the numbers in a load without evaluating it on the mesh. The form is None where it has no value."""

    def __init__(self, function: Callable[[float], Any]) -> None:
        self._function = function
        self._last: dict[int, tuple[Expr, _Part]] = {}  # the subexpressions of the last value, kept alive
        self._linear: dict[Any, tuple[bool, ...]] = {}  # by form
        self._functions: set[tuple[int, int]] = set()  # each Function's count and version

    def __call__(self, time: float) -> Reading:
        try:
            value = self._function(time)
            if not isinstance(value, Expr):
                return (float, (number,)) if (number := float(value)) - number == 0 else (None, ())
        except Exception:
            return None, ()
        known, self._last = self._last, {}
        part = self._walk(value, known)
        self._linear[part.form] = part.linear
        return part.form, part.numbers

    def fills(self, start: float, end: float) -> bool:
        """Whether it makes or changes a Function at each call, which costs as much as a step."""
        counts = []
        for share in (0.3, 0.5, 0.7):
            self(start + share * (end - start))
            counts.append(len(self._functions))
        return counts[0] < counts[1] < counts[2]

    @property
    def symbolic(self) -> bool:
        return bool(self._linear)

    def entangled(self, readings: list[Reading]) -> bool:
        """Whether time enters an expression otherwise than as one factor."""
        for form, linear in self._linear.items():
            table = np.array([numbers for other, numbers in readings if other == form])
            varying = np.ptp(table, axis=0) > 0 if table.size else np.zeros(len(linear), dtype=bool)
            if varying.sum() > 1 or (varying & ~np.array(linear, dtype=bool)).any():
                return True
        return False

    def _walk(self, node: Expr, known: dict[int, tuple[Expr, _Part]]) -> _Part:
        if isinstance(node, classes.RealValue):
            return _Part("number", (float(node),), (True,))
        if isinstance(node, fd.Constant):
            return _Part("constant", values := tuple(node.values().tolist()), (True,) * len(values), lasting=False)
        if isinstance(node, fd.Function):
            self._functions.add(version := (node.count(), node.dat.dat_version))
            return _Part(version, spatial=True, lasting=False)
        if not node.ufl_operands:
            return _Part(type(node).__name__, spatial=isinstance(node, classes.GeometricQuantity))
        if id(node) not in known:
            forms, numbers, linear, spatial, lasting = zip(
                *(self._walk(o, known) for o in node.ufl_operands), strict=True
            )
            if not isinstance(node, _LINEAR):
                first = 1 if isinstance(node, classes.Division) else 0
                linear = (*linear[:first], *((False,) * len(each) for each in linear[first:]))
            part = _Part(hash((type(node), *forms)), sum(numbers, ()), sum(linear, ()), any(spatial), all(lasting))
            if not part.spatial:
                with suppress(Exception):  # a tensor stays as it is
                    part = part._replace(numbers=(float(node.evaluate((), {}, (), {})),), linear=(True,))
            if not part.lasting:
                return part
            known[id(node)] = node, part
        self._last[id(node)] = known[id(node)]
        return known[id(node)][1]
