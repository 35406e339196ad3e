"""Interval arithmetic on a law: bounds on all its values while its arguments stay in given ranges.

Samples of a law can pass over a narrow peak, and these bounds cannot. They are too wide where an argument occurs more
than once, by an amount that shrinks with the ranges.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.classes import Expr

from dplast.fem import lookup
from dplast.fem.symbolic import without_variables

Interval = tuple[Any, Any]  # the least and the greatest value. A comparison is 0 or 1


def hull(*values: Any) -> Interval:
    """NaN is left out."""
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _corners(function: Callable[..., Any], *ranges: Interval) -> Interval:
    """For a function that is monotone in each of its one or two arguments."""
    first, *others = ([low] if low is high else [low, high] for low, high in ranges)
    return hull(*(function(a, b) for a in first for b in others[0])) if others else hull(*map(function, first))


def _rising(function: Callable[..., Any], *ranges: Interval) -> Interval:
    low = function(*(each[0] for each in ranges))
    return low, low if all(a is b for a, b in ranges) else function(*(each[1] for each in ranges))


def _including(values: Interval, where: Any, value: Any) -> Interval:
    low, high = values
    return np.where(where, np.fmin(low, value), low), np.where(where, np.fmax(high, value), high)


def _even(function: Callable[[Any], Any], x: Interval) -> Interval:
    values = _corners(function, x)
    return values if x[0] is x[1] else _including(values, (x[0] < 0) & (x[1] > 0), function(0.0))


def _power(x: Interval, exponent: Interval) -> Interval:
    values = _corners(np.power, x, exponent)
    return values if x[0] is x[1] else _including(values, (x[0] < 0) & (x[1] > 0), np.power(0.0, exponent[0]))


def _from_zero(function: Callable[[Any], Any], x: Interval) -> Interval:
    return _rising(function, x if x[0] is x[1] else (np.maximum(x[0], 0), x[1]))


def _divide(x: Interval, y: Interval) -> Interval:
    values = _corners(np.divide, x, y)
    if y[0] is y[1] or not np.any(pole := (y[0] < 0) & (y[1] > 0)):
        return values
    return np.where(pole, -np.inf, values[0]), np.where(pole, np.inf, values[1])


def _wave(function: Callable[[Any], Any], crest: float, x: Interval) -> Interval:
    values = _corners(function, x)
    for phase, value in ((crest, 1.0), (crest + np.pi, -1.0)):
        first, last = (np.floor((end - phase) / (2 * np.pi)) for end in x)
        values = _including(values, last > first, value)
    return values


def _tangent(x: Interval) -> Interval:
    first, last = (np.floor(end / np.pi + 0.5) for end in x)
    return _including(_including(_corners(np.tan, x), last > first, -np.inf), last > first, np.inf)


def _less(compare: Callable[[Any, Any], Any], x: Interval, y: Interval) -> Interval:
    return 1.0 * compare(x[1], y[0]), 1.0 * compare(x[0], y[1])


def _equal(x: Interval, y: Interval) -> Interval:
    """Equality at one point of a range counts for nothing."""
    equal = 1.0 * ((x[0] == y[1]) & (x[1] == y[0]))
    return equal, equal


def _not(x: Interval) -> Interval:
    return 1 - x[1], 1 - x[0]


def _choose(condition: Interval, true: Interval, false: Interval) -> Interval:
    surely, perhaps = condition
    low, high = hull(*true, *false)
    return (
        np.where(surely, true[0], np.where(perhaps, low, false[0])),
        np.where(surely, true[1], np.where(perhaps, high, false[1])),
    )


def _table(xs: np.ndarray, ys: np.ndarray, x: Interval) -> Interval:
    """As ``lookup.piecewise_linear``."""
    slope = (ys[1] - ys[0]) / (xs[1] - xs[0]) if len(xs) > 1 else 0.0
    values = _corners(lambda at: np.interp(at, xs, ys) + slope * np.minimum(at - xs[0], 0), x)
    if x[0] is x[1]:
        return values
    first, last = np.searchsorted(xs, np.broadcast_arrays(*x))
    rows = np.stack([first, last], axis=-1).ravel()
    for extreme in (np.minimum, np.maximum):
        within = extreme.reduceat(np.append(ys, 0), rows)[::2].reshape(first.shape)
        values = _including(values, last > first, within)
    return values


def _sum(*terms: Interval) -> Interval:
    return reduce(partial(_rising, np.add), terms)


# These keep a monotone function of one argument monotone, if it has no pole.
_MONOTONE: dict[type, Callable[..., Interval]] = {
    classes.Sum: _sum,
    classes.Product: partial(_corners, np.multiply),
    classes.Division: _divide,
    classes.Exp: partial(_rising, np.exp),
    classes.Ln: partial(_from_zero, np.log),
    classes.Sqrt: partial(_from_zero, np.sqrt),
    classes.Sinh: partial(_rising, np.sinh),
    classes.Tanh: partial(_rising, np.tanh),
    classes.Asin: partial(_corners, np.arcsin),
    classes.Acos: partial(_corners, np.arccos),
    classes.Atan: partial(_rising, np.arctan),
    classes.Atan2: partial(_corners, np.arctan2),
    classes.Erf: partial(_rising, special.erf),
    classes.MinValue: partial(_rising, np.minimum),
    classes.MaxValue: partial(_rising, np.maximum),
    classes.LT: partial(_less, np.less),
    classes.LE: partial(_less, np.less_equal),
    classes.GT: lambda x, y: _less(np.less, y, x),
    classes.GE: lambda x, y: _less(np.less_equal, y, x),
    classes.EQ: _equal,
    classes.NE: lambda x, y: _not(_equal(x, y)),
    classes.AndCondition: partial(_rising, np.minimum),
    classes.OrCondition: partial(_rising, np.maximum),
    classes.NotCondition: _not,
}
# Bessel's functions are bounded by their values at the ends alone.
_OPERATIONS: dict[type, Callable[..., Interval]] = _MONOTONE | {
    classes.Abs: partial(_even, np.abs),
    classes.Cosh: partial(_even, np.cosh),
    classes.Power: _power,
    classes.Sin: partial(_wave, np.sin, np.pi / 2),
    classes.Cos: partial(_wave, np.cos, 0.0),
    classes.Tan: _tangent,
    classes.Conditional: _choose,
    classes.BesselI: partial(_corners, special.iv),
    classes.BesselJ: partial(_corners, special.jv),
    classes.BesselK: partial(_corners, special.kv),
    classes.BesselY: partial(_corners, special.yv),
}
_TRANSPARENT = (classes.Conj, classes.Real, classes.Restricted)


class Argument(NamedTuple):
    """One component of a Function, of a Constant, or of any other thing that a law does not compute."""

    whole: Expr
    component: tuple[int, ...]


class _Operation(NamedTuple):
    kind: type | None
    function: Callable[..., Interval]
    operands: tuple[int, ...]  # the numbers of earlier operations


class IntervalLaw:
    """A scalar expression. A call takes a range for each of its ``arguments``, as numbers or arrays.

    A range whose two ends are the same object is a single value, which is faster.
    """

    def __init__(self, expression: Expr) -> None:
        self._operations: list[_Operation | Argument] = []
        self._numbers: dict[Any, int] = {}
        self._expression = apply_derivatives(apply_algebra_lowering(without_variables(expression)))
        self._result = self._number(self._expression, (), {})
        self.arguments = [each for each in self._operations if isinstance(each, Argument)]

    @np.errstate(all="ignore")
    def __call__(self, ranges: Sequence[Interval]) -> Interval:
        given, values = iter(ranges), list[Interval]()
        for each in self._operations:
            values.append(next(given) if isinstance(each, Argument) else each.function(*(values[i] for i in each[2])))
        return values[self._result]

    def may_turn(self, changing: Collection[Argument]) -> bool:
        """False if its form shows that it is monotone, while these arguments go along straight lines."""
        counts: list[int] = []  # 0 is constant, 1 is monotone, and more is neither
        for each in self._operations:
            if isinstance(each, Argument):
                counts.append(each in changing)
                continue
            operands = [counts[number] for number in each.operands]
            if each.kind is classes.Conditional:
                counts.append(operands[0] + max(operands[1:]))
            elif each.kind in _MONOTONE or (each.kind is classes.Power and not operands[0]):
                counts.append(sum(operands))
            else:
                counts.append(2 * any(operands))
        return counts[self._result] > 1

    def may_bend(self, changing: Collection[Argument]) -> bool:
        """False if its form shows that it is a straight line, while these arguments are."""
        degrees: list[int] = []  # any over 1 stands for a curve
        for each in self._operations:
            if isinstance(each, Argument):
                degrees.append(each in changing)
                continue
            operands = [degrees[number] for number in each.operands]
            if each.kind is classes.Product:
                degrees.append(sum(operands))
            elif each.kind is classes.Sum or (each.kind is classes.Conditional and not operands[0]):
                degrees.append(max(operands))
            elif each.kind is classes.Division and not operands[1]:
                degrees.append(operands[0])
            else:
                degrees.append(2 * any(operands))
        return degrees[self._result] > 1

    def _number(self, node: Expr, component: tuple[int, ...], indices: dict[int, int]) -> int:
        """That of the operation which gives this component, where the free indices have these values."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = id(node), component, tuple(indices[index] for index in free)
        if key not in self._numbers:
            found = self._translated(node, component, indices)
            if not isinstance(found, int):
                self._operations.append(found)
                found = len(self._operations) - 1
            self._numbers[key] = found
        return self._numbers[key]

    def _translated(self, node: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Any:
        operands = node.ufl_operands
        if isinstance(node, classes.ScalarValue | classes.Zero | classes.Identity):
            value = np.float64(node.evaluate((), {}, component, {}))
            return _Operation(None, lambda: (value, value), ())
        if isinstance(node, classes.Indexed):
            picked = (int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in operands[1])
            return self._number(operands[0], tuple(picked), indices)
        if isinstance(node, classes.ComponentTensor):
            named = {index.count(): value for index, value in zip(operands[1], component, strict=True)}
            return self._number(operands[0], (), indices | named)
        if isinstance(node, classes.ListTensor):
            return self._number(operands[component[0]], component[1:], indices)
        if isinstance(node, classes.IndexSum):
            index = node.index().count()
            terms = (self._number(operands[0], component, indices | {index: i}) for i in range(node.dimension()))
            return _Operation(classes.Sum, _sum, tuple(terms))
        if isinstance(node, _TRANSPARENT):
            return self._number(operands[0], component, indices)
        if table := lookup.table_of(node):
            x, rows = table
            return _Operation(None, partial(_table, *rows[:2]), (self._number(x, (), indices),))
        if type(node) not in _OPERATIONS:
            return Argument(node, component)
        shaped = (not isinstance(each, classes.Condition) and each.ufl_shape for each in operands)
        numbers = (self._number(x, component if has else (), indices) for x, has in zip(operands, shaped, strict=True))
        return _Operation(type(node), _OPERATIONS[type(node)], tuple(numbers))
