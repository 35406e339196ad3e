"""Parameters that differ by direction: one value, principal values, or a symmetric tensor."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import InputError
from dplast.fem.symbolic import check_expression, check_parameter, is_sequence, lift, scalar


def check_coefficient(kind: str, given: Any, positive: bool = True) -> None:
    """One value, principal values or a tensor, of this ``kind``."""
    limits = {"above": 0} if positive else {}
    if is_sequence(given) and any(is_sequence(row) for row in given):
        _check_tensor(kind, given, positive)
    elif is_sequence(given):
        for value in given:
            check_parameter(f"A principal {kind}", value, **limits)
    elif not isinstance(given, Expr):
        check_parameter(f"The {kind}", given, **limits)


def _check_tensor(kind: str, rows: Any, positive: bool) -> None:
    if not all(is_sequence(row) and len(row) == len(rows) for row in rows):
        raise InputError(f"A {kind} tensor must be square.")
    entries = [entry for row in rows for entry in row]
    for entry in entries:
        check_parameter(f"An entry of the {kind} tensor", entry)
    if any(map(callable, entries)):
        return
    matrix = np.array(rows, dtype=float)
    symmetric = np.abs(matrix - matrix.T).max() <= 1e-10 * np.abs(matrix).max()
    if not symmetric or (positive and np.linalg.eigvalsh(matrix)[0] <= 0):
        needed = "symmetric and positive definite" if positive else "symmetric"
        raise InputError(f"A {kind} tensor must be {needed}, not {matrix.tolist()}.")


def resolved(name: str, value: Any, call: Callable[[Any], Any]) -> Expr:
    """As an expression of any shape. ``call`` evaluates the whole, or any entry, that is a function."""
    value = call(value)
    if is_sequence(value):
        entries = [resolved(name, entry, call) for entry in value]
        if len({entry.ufl_shape for entry in entries}) != 1:
            raise InputError(f"{name} must have rows of one length.")
        return ufl.as_tensor(entries)
    if not isinstance(value, Expr):
        return scalar(name, value)
    check_expression(name, value)
    return lift(value)


def turned(given: Expr, angle: Expr) -> Expr:
    """Principal values or a tensor, in two or three dimensions, as a tensor that is turned about z."""
    tensor, size = ufl.diag(given) if len(given.ufl_shape) == 1 else given, given.ufl_shape[0]
    cos, sin = ufl.cos(angle), ufl.sin(angle)
    rotation = ufl.as_matrix([row[:size] for row in ([cos, -sin, 0], [sin, cos, 0], [0, 0, 1])[:size]])
    return rotation * tensor * rotation.T
