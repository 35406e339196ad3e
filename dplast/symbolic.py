"""Users' parameters as UFL, with their numbers kept out of the compiled kernels."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.classes import Expr, Power, RealValue, Variable, VariableDerivative

from dplast.errors import DplastError, InputError, check_number

Parameter: TypeAlias = float | Expr | Callable[..., Any]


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
    elif not callable(value):
        check_number(name, value, **limits)


def _rebuild(expression: Expr, change: Callable[[Expr, Callable[[Expr], Expr]], Expr | None]) -> Expr:
    """A copy in which ``change(node, visit)`` replaces each node for which it returns something."""
    seen: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if id(node) in seen:
            return seen[id(node)]
        new = change(node, visit)
        if not node.ufl_operands:
            return node if new is None else new
        seen[id(node)] = node._ufl_expr_reconstruct_(*map(visit, node.ufl_operands)) if new is None else new
        return seen[id(node)]

    return visit(expression)


def lift(expression: Any) -> Expr:
    """Replace the numbers in an expression with run-time values, so that one kernel serves them all."""

    def change(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if isinstance(node, Power) and _is_square(node):
            return visit(node.ufl_operands[0]) ** 2
        return RuntimeValue(float(node)) if isinstance(node, RealValue) else None

    return RuntimeValue(float(expression)) if isinstance(expression, Real) else _rebuild(expression, change)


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
    return _rebuild(expression, change) if has_type(expression, Variable) else expression


def _is_square(power: Power) -> bool:
    exponent = power.ufl_operands[1]
    return isinstance(exponent, RealValue) and float(exponent) == 2


def call(name: str, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call a user's law with symbolic arguments."""

    def guarded(value: Expr) -> Expr:
        # `c *= 2` in a law would overwrite a bare Function's values.
        return ufl.variable(value) if isinstance(value, fd.Function | fd.Constant) else value

    try:
        return function(*map(guarded, arguments), **{key: guarded(value) for key, value in keywords.items()})
    except DplastError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} could not be evaluated symbolically ({type(error).__name__}: {error}). Write it with "
            "arithmetic and UFL's functions (ufl.exp, ufl.max_value, ufl.conditional), not with math, NumPy or `if`."
        ) from error


def scalar(name: str, value: Any) -> Expr:
    """A number or a scalar expression, checked and lifted."""
    if is_function(value):
        raise InputError(f"{name} must give a number or a UFL expression, not another function.")
    check_parameter(name, value)
    return lift(value)


def parameter(name: str, value: Parameter, c: Expr) -> Expr:
    """A material parameter at the concentration ``c``."""
    return scalar(name, call(name, value, c) if is_function(value) else value)  # type: ignore[arg-type]


def call_by_name(name: str, function: Callable[..., Any], state: Callable[[str], Expr], names: tuple[str, ...]) -> Any:
    """Call a law with the state variables that its arguments name. A lone other name means the first."""
    wanted = [
        argument.name
        for argument in inspect.signature(function).parameters.values()
        if argument.name in names or argument.default is argument.empty
    ]
    if len(wanted) == 1 and wanted[0] not in names:
        return call(name, function, state(names[0]))
    if unknown := [argument for argument in wanted if argument not in names]:
        raise InputError(f"{name} asks for {', '.join(unknown)}; name its arguments from: {', '.join(names)}.")
    return call(name, function, **{argument: state(argument) for argument in wanted})


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def depends_on(expression: Expr, function: fd.Function) -> bool:
    return function in ufl.algorithms.extract_coefficients(expression)
