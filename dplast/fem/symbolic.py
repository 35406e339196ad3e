"""Users' parameters as UFL, with their numbers kept out of the compiled kernels."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from itertools import count
from numbers import Real
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.classes import Expr, Power, RealValue, Variable, VariableDerivative
from ufl.corealg.traversal import traverse_unique_terminals

from dplast.errors import InputError, check_number

Parameter: TypeAlias = float | Expr | Callable[..., Any]
Acting: TypeAlias = tuple[Expr, Any]  # with the boundary on which it acts, or None

_COLLECTED: ContextVar[dict[Acting, None]] = ContextVar("expressions")
_NO_VALUE = {
    classes.Argument: "a test or trial function. Give the value itself, not a form",
    classes.ComplexValue: "a complex number. Give a real one",
}


class RuntimeValue(fd.Constant):
    """A Constant that sorts by age.

    UFL orders the operands of sums and products by their repr. A plain Constant's repr holds
    its value, so a new value could reorder a form and compile it again.
    """

    def __repr__(self) -> str:
        return f"RuntimeValue({self.count():012d})"


def is_function(value: Any) -> bool:
    """Whether this is a Python function. UFL expressions are callable too."""
    return callable(value) and not isinstance(value, Expr)


def check_parameter(name: str, value: Any, **limits: float) -> None:
    """Check a number now. Fields and functions are checked once they are evaluated."""
    if isinstance(value, Expr):
        if value.ufl_shape:
            raise InputError(f"{name} must be a scalar, not an expression of shape {value.ufl_shape}.")
        check_expression(name, value)
    elif not callable(value):
        check_number(name, value, **limits)


def check_expression(name: str, value: Expr) -> None:
    """Refuse what has no value at a point."""
    if value.ufl_free_indices:
        raise InputError(f"{name} has a free index. Pick a component, or sum over them.")
    if isinstance(value, classes.Condition):
        raise InputError(f"{name} is a comparison, which has no value. Use ufl.conditional(comparison, 1, 0).")
    for terminal in traverse_unique_terminals(value):
        for what in (what for kind, what in _NO_VALUE.items() if isinstance(terminal, kind)):
            raise InputError(f"{name} holds {what}.")


def rebuild(expression: Expr, change: Callable[[Expr, Callable[[Expr], Expr]], Expr | None]) -> Expr:
    """A copy in which ``change(node, visit)`` replaces each node for which it returns something."""
    seen: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if id(node) in seen:
            return seen[id(node)]
        new = change(node, visit)
        if not node.ufl_operands:
            return node if new is None else new
        if new is None:
            new = node._ufl_expr_reconstruct_(*map(visit, node.ufl_operands))
        return seen.setdefault(id(node), new)

    try:
        return visit(expression)
    except RecursionError:
        raise InputError("An expression has too many terms to compile. Interpolate it into a Function first.") from None


def parts_of(expression: Expr, wanted: Callable[[Expr], bool], other: Callable[[Expr], bool]) -> Iterator[Expr]:
    """The largest scalar parts that hold a ``wanted`` terminal and no ``other``. A comparison is given as 1 or 0."""
    terminals = list(traverse_unique_terminals(expression))
    if not any(map(wanted, terminals)):
        return
    if expression.ufl_shape or expression.ufl_free_indices or any(map(other, terminals)):
        for operand in expression.ufl_operands:
            yield from parts_of(operand, wanted, other)
    else:
        yield ufl.conditional(expression, 1, 0) if isinstance(expression, classes.Condition) else expression


@contextmanager
def collecting_expressions() -> Iterator[Collection[Acting]]:
    """Those of the users' laws and loads that are used in the block, in order."""
    found: dict[Acting, None] = {}
    token = _COLLECTED.set(found)
    try:
        yield found
    finally:
        _COLLECTED.reset(token)


def collect(expression: Any, boundary: Any = None) -> None:
    if isinstance(expression, Expr) and (found := _COLLECTED.get(None)) is not None:
        found[expression, tuple(boundary) if is_sequence(boundary) else boundary] = None


def lift(expression: Any) -> Expr:
    """Replace the numbers in a law with run-time values, so that one kernel serves them all."""
    collect(expression)
    return _lifted(expression, RuntimeValue)


def _lifted(expression: Any, value: Callable[[float], Expr]) -> Expr:
    def change(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, Power) and isinstance(power := node.ufl_operands[1], RealValue) and float(power) == 2:
            return visit(node.ufl_operands[0]) ** 2
        if isinstance(node, classes.BesselFunction):  # its order must be a literal
            return node._ufl_expr_reconstruct_(node.ufl_operands[0], visit(node.ufl_operands[1]))
        return value(float(node)) if isinstance(node, RealValue) else None

    return value(float(expression)) if isinstance(expression, Real) else rebuild(expression, change)


class CompiledByForm:
    """Expressions that differ only in their numbers share one call. It has the numbers of the last of them."""

    def __init__(self, build: Callable[[Expr], Callable[[], Any]]) -> None:
        self._build = lru_cache(maxsize=8)(build)
        self._values: list[RuntimeValue] = []

    def __call__(self, expression: Expr) -> Callable[[], Any]:
        places = count()

        def value(number: float) -> Expr:
            if (place := next(places)) == len(self._values):
                self._values.append(RuntimeValue(0.0))
            self._values[place].dat.data[:] = number
            return self._values[place]

        return self._build(_lifted(expression, value))


def without_variables(expression: Expr) -> Expr:
    """With ``ufl.diff`` carried out and ``ufl.variable`` dropped.

    A variable's serial number is part of a kernel's cache key, so each new law would compile again.
    """

    def change(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, VariableDerivative):
            expanded.append(expand_derivatives(node))  # kept alive, as nodes are told apart by address
            return visit(expanded[-1])
        return visit(node.ufl_operands[0]) if isinstance(node, Variable) else None

    expanded: list[Expr] = []
    return rebuild(expression, change) if has_type(expression, Variable) else expression


def scalar(name: str, value: Any) -> Expr:
    """A number or a scalar expression, checked and lifted."""
    if is_function(value):
        raise InputError(f"{name} must give a number or a UFL expression, not another function.")
    check_parameter(name, value)
    return lift(value)


def is_fixed(expression: Expr) -> bool:
    """Whether it holds only numbers and positions, and nothing that a user or a solver could assign to."""
    terminals = traverse_unique_terminals(expression)
    return all(isinstance(each, RuntimeValue) or not isinstance(each, fd.Function | fd.Constant) for each in terminals)


def reads(expression: Expr, functions: Iterable[Any]) -> bool:
    wanted = set(map(id, functions))
    return any(id(each) in wanted for each in traverse_unique_terminals(expression))


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
