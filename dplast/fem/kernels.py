"""Kernels that are built once and run many times.

This is the one place that reaches below Firedrake's top-level interface. The public
``interpolate`` and ``assemble`` analyse their expression again at every call, which on a small
mesh costs many times more than the kernel.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from ufl.classes import Expr

from dplast.fem.symbolic import without_variables


def pointwise(expression: Expr, target: fd.Function) -> Callable[[], Any]:
    """A call that interpolates ``expression`` into ``target``, which it may also read."""
    interpolation = fd.interpolate(without_variables(expression), target.function_space())
    return fd.get_interpolator(interpolation)._get_callable(tensor=target)  # noqa: SLF001


def vector_assembler(form: Any) -> Callable[[], np.ndarray]:
    """A call that assembles a linear form and returns this rank's entries as a new flat array."""
    assembler = get_assembler(form)
    tensor = assembler.allocate()
    return lambda: assembler.assemble(tensor=tensor).dat.data_ro.flatten()


def matrix_assembler(form: Any) -> tuple[fd.PETSc.Mat, Callable[[], None]]:
    """The PETSc matrix of a bilinear form, and a call that fills it."""
    assembler = get_assembler(form, mat_type="aij")
    tensor = assembler.allocate()
    matrix = tensor.petscmat

    def assemble() -> None:
        assembler.assemble(tensor=tensor)
        matrix.assemble()

    return matrix, assemble
