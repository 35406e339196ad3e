"""Interval arithmetic: bounds on all values of an operation while its operands stay in given ranges.

Samples of a law can pass over a narrow peak, and these bounds cannot. They are too wide where an argument occurs more
than once, by an amount that shrinks with the ranges.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special
from ufl import classes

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


def table(xs: np.ndarray, ys: np.ndarray, x: Interval) -> Interval:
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


def total(*terms: Interval) -> Interval:
    return reduce(partial(_rising, np.add), terms)


# These keep a monotone function of one argument monotone, if it has no pole.
MONOTONE: dict[type, Callable[..., Interval]] = {
    classes.Sum: total,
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
OPERATIONS: dict[type, Callable[..., Interval]] = MONOTONE | {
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
