"""Tables of any length in a law.

UFL cannot index by a computed value. So a table is written as a sum over its rows, which is right in any kernel but
slow. Where a kernel runs often, NumPy finds each point's row first, and the kernel sees only that row.
"""

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import LT, Conditional, Expr, Indexed

from dplast.fem import kernels
from dplast.fem.symbolic import RuntimeValue, rebuild


class _Table(RuntimeValue):
    """For each row: x, y, the slope after it, the change of slope, and 1."""


def piecewise_linear(x: Expr, xs: Sequence[float], ys: Sequence[float]) -> Expr:
    """Straight lines through the rows, and level after the last."""
    slopes = np.append(np.diff(ys) / np.diff(xs), 0)
    table = _Table(np.array([xs, ys, slopes, np.diff(slopes, prepend=slopes[0]), np.ones(len(xs))]))
    i, last = ufl.Index(), len(xs) - 1
    beyond = x * table[4, i] - table[0, i]
    lines = table[1, 0] + table[2, 0] * (x - table[0, 0]) + table[3, i] * (beyond + abs(beyond)) / 2
    return ufl.conditional(ufl.lt(x, table[0, last]), lines, table[1, last])


def table_of(node: Expr) -> tuple[Expr, np.ndarray] | None:
    """If ``piecewise_linear`` has made the node: its argument, and the rows' x, y and slope."""
    if not (isinstance(node, Conditional) and isinstance(test := node.ufl_operands[0], LT)):
        return None
    level = node.ufl_operands[2]
    if not (isinstance(level, Indexed) and isinstance(table := level.ufl_operands[0], _Table)):
        return None
    return test.ufl_operands[0], table.dat.data_ro.reshape(5, -1)[:3]


def pointwise(expression: Expr, target: fd.Function, name: str) -> Callable[[], Any]:
    """As ``kernels.pointwise``, with kernels that do not depend on the length of a table."""
    searches: list[Callable[[], None]] = []

    def change(node: Expr, visit: Callable[[Expr], Expr]) -> Expr | None:
        if not (table := table_of(node)):
            return None
        x, rows = visit(table[0]), table[1]
        scalars = fd.FunctionSpace(target.function_space().mesh(), target.ufl_element().sub_elements[0])
        argument = kernels.pointwise(x, fd.Function(scalars), name)
        row = fd.Function(fd.VectorFunctionSpace(scalars.mesh(), scalars.ufl_element(), dim=3))

        def search() -> None:
            row.dat.data[:] = rows.T[np.searchsorted(rows[0, 1:], argument().dat.data_ro, side="right")]

        searches.append(search)
        return row[1] + row[2] * (x - row[0])

    with kernels.blaming(name):
        kernel = kernels.pointwise(rebuild(expression, change), target, name)

    def run() -> Any:
        for search in searches:
            search()
        return kernel()

    return run
