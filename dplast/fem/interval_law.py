"""A law as a list of operations on intervals, and what its form shows when only some of its arguments change."""

from collections.abc import Callable, Collection, Mapping, Sequence
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.classes import Expr

from dplast.fem import intervals, lookup
from dplast.fem.intervals import Interval
from dplast.fem.symbolic import without_variables

_TRANSPARENT = (classes.Conj, classes.Real, classes.Restricted)
_GRADUAL = (classes.Exp, classes.Ln, classes.Power, classes.Sqrt, classes.Sinh, classes.Cosh)


class Shape(IntEnum):
    """Of a law along straight lines. Arrhenius's is gradual. A branch, a table or a logistic curve may be abrupt."""

    CONSTANT, STRAIGHT, RATIONAL, GRADUAL, ABRUPT = range(5)


class Argument(NamedTuple):
    """One component of a Function, of a Constant, or of any other thing that a law does not compute."""

    whole: Expr
    component: tuple[int, ...]


class _Operation(NamedTuple):
    kind: type | None
    function: Callable[..., Interval]
    operands: tuple[int, ...]  # the numbers of earlier operations


class Reduction:
    """A law of its ``changing`` arguments alone. All values go by the numbers of their operations.

    While those arguments go along straight lines, its form shows its ``shape``, and perhaps that it never ``turns``.
    """

    def __init__(self, operations: Mapping[int, _Operation], result: int, changing: Collection[int]) -> None:
        self._result = result
        turning = dict.fromkeys(changing, 1)  # 1 is monotone, and more may not be
        shapes = dict.fromkeys(changing, Shape.STRAIGHT)
        self._steady: dict[int, _Operation] = {}
        self._varying: dict[int, _Operation] = {}
        for number, each in operations.items():
            if not any(operand in shapes for operand in each.operands):
                self._steady[number] = each
                continue
            self._varying[number] = each
            turning[number] = _turning(each.kind, [turning.get(operand, 0) for operand in each.operands])
            shapes[number] = _shape(each.kind, [shapes.get(operand, Shape.CONSTANT) for operand in each.operands])
        self.turns, self.shape = turning.get(result, 0) > 1, shapes.get(result, Shape.CONSTANT)
        used = {result, *(operand for each in self._varying.values() for operand in each.operands)}
        self._needed = used - shapes.keys()

    def fixed(self, arguments: Mapping[int, Any]) -> dict[int, Any]:
        """What a call needs beside the changing arguments, from the values of the others."""
        values = _evaluated(self._steady, {number: (value, value) for number, value in arguments.items()})
        return {number: values[number][0] for number in self._needed}

    def __call__(self, ranges: dict[int, Interval]) -> Interval:
        return _evaluated(self._varying, ranges)[self._result]


def _turning(kind: type | None, operands: list[int]) -> int:
    if kind is classes.Conditional:
        return operands[0] + max(operands[1:])
    return sum(operands) if kind in intervals.MONOTONE or (kind is classes.Power and not operands[0]) else 2


def _shape(kind: type | None, operands: list[Shape]) -> Shape:
    first, *_ = operands
    if kind is classes.Sum or (kind is classes.Conditional and first == Shape.CONSTANT):
        return max(operands)
    if kind is classes.Product:
        return max(operands) if Shape.CONSTANT in operands else max(*operands, Shape.RATIONAL)
    if kind is classes.Division and operands[1] <= Shape.RATIONAL:
        return first if operands[1] == Shape.CONSTANT else max(first, Shape.RATIONAL)
    return Shape.GRADUAL if kind in _GRADUAL and max(operands) <= Shape.RATIONAL else Shape.ABRUPT


@np.errstate(all="ignore")
def _evaluated(operations: Mapping[int, _Operation], values: dict[int, Interval]) -> dict[int, Interval]:
    for number, (_, function, operands) in operations.items():
        values[number] = function(*[values[operand] for operand in operands])
    return values


class IntervalLaw:
    """A scalar expression. A call takes a range for each of its ``arguments``, as numbers or arrays.

    A range whose two ends are the same object is a single value, which is faster.
    """

    def __init__(self, expression: Expr) -> None:
        self.arguments: dict[int, Argument] = {}
        self._operations: dict[int, _Operation] = {}
        self._numbers: dict[Any, int] = {}
        self._reductions: dict[tuple[int, ...], Reduction] = {}
        self._expression = apply_derivatives(apply_algebra_lowering(without_variables(expression)))
        self._result = self._number(self._expression, (), {})

    def __call__(self, ranges: Sequence[Interval]) -> Interval:
        return _evaluated(self._operations, dict(zip(self.arguments, ranges, strict=True)))[self._result]

    def reduced(self, changing: tuple[int, ...]) -> Reduction:
        if changing not in self._reductions:
            self._reductions[changing] = Reduction(self._operations, self._result, changing)
        return self._reductions[changing]

    def _number(self, node: Expr, component: tuple[int, ...], indices: dict[int, int]) -> int:
        """That of the operation which gives this component, where the free indices have these values."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = id(node), component, tuple(indices[index] for index in free)
        if key not in self._numbers:
            found = self._translated(node, component, indices)
            number = found if isinstance(found, int) else len(self.arguments) + len(self._operations)
            if isinstance(found, Argument):
                self.arguments[number] = found
            elif isinstance(found, _Operation):
                self._operations[number] = found
            self._numbers[key] = number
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
            return _Operation(classes.Sum, intervals.total, tuple(terms))
        if isinstance(node, _TRANSPARENT):
            return self._number(operands[0], component, indices)
        if table := lookup.table_of(node):
            x, rows = table
            return _Operation(None, partial(intervals.table, *rows[:2]), (self._number(x, (), indices),))
        if type(node) not in intervals.OPERATIONS:
            return Argument(node, component)
        shaped = (not isinstance(each, classes.Condition) and each.ufl_shape for each in operands)
        numbers = (self._number(x, component if has else (), indices) for x, has in zip(operands, shaped, strict=True))
        return _Operation(type(node), intervals.OPERATIONS[type(node)], tuple(numbers))
