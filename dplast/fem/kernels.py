"""Kernels that are built once and run many times.

This is the one place that reaches below Firedrake's top-level interface. The public
``interpolate`` and ``assemble`` analyse their expression again at every call, which on a small
mesh costs many times more than the kernel.
"""

import gc
import inspect
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import chain, count, repeat
from typing import Any, TypeVar

import firedrake as fd
import loopy
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.tsfc_interface import compile_form
from pyop2 import op2
from pyop2.global_kernel import compile_global_kernel
from pyop2.parloop import Parloop
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.classes import Expr

from dplast.errors import DplastError, InputError
from dplast.fem import parallel
from dplast.fem.symbolic import without_variables

T = TypeVar("T")
_COMPILATIONS = count(1)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """For a block that compiles or runs a user's expression: a failure is put down to that expression."""
    try:
        yield
    except (DplastError, MemoryError, OSError):
        raise
    except Exception as error:  # UFL, TSFC and PyOP2 raise many kinds
        cause = ": ".join([type(error).__name__, *(line[:200] for line in str(error).strip().splitlines()[:1])])
        raise InputError(
            f"{name} could not be compiled ({cause}). Build it from the coordinates and Functions of this Domain's "
            "mesh. FacetNormal has a value only in boundary loads, a field of the quadrature points only in material "
            "laws, and a sum of hundreds of terms is better interpolated into a Function."
        ) from None


def _announce(record: logging.LogRecord) -> bool:
    """PyOP2 logs each call of the C compiler. One or two are over before anyone wonders; the third is announced."""
    if record.getMessage().strip() == "Compiling wrapper..." and next(_COMPILATIONS) == 3:
        parallel.say(parallel.world(), "Compiling kernels for this kind of problem. Later runs will reuse them.")
    return record.levelno > logging.INFO


@contextmanager
def _compiling() -> Iterator[None]:
    """Without garbage collection, and loopy's own cache of what PyOP2 keeps anyway, this takes a fifth less time."""
    collecting, logger = gc.isenabled(), logging.getLogger("pyop2")
    level = logger.level
    gc.disable()
    if announcing := level > logging.INFO:
        logger.setLevel(logging.INFO)
        logger.addFilter(_announce)
    try:
        with loopy.CacheMode(False), warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=RuntimeWarning, module="loopy")  # it negates an unsigned index
            yield
    finally:
        if announcing:
            logger.setLevel(level)
            logger.removeFilter(_announce)
        if collecting:
            gc.enable()


def _compiled(kernel: Callable[[], T]) -> Callable[[], T]:
    """A kernel's C code is made at its first call."""
    calls = chain([_compiling()(kernel)], repeat(kernel))
    return lambda: next(calls)()


@_compiling()
def pointwise(expression: Expr, target: fd.Function, name: str | None = None) -> Callable[[], Any]:
    """A call that interpolates ``expression`` into ``target``, which it may also read. A user's has a ``name``."""
    if name:
        return blaming(name)(blaming(name)(pointwise)(expression, target))
    interpolation = fd.interpolate(_keeping_constants(without_variables(expression)), target.function_space())
    call = fd.get_interpolator(interpolation)._get_callable(tensor=target)  # noqa: SLF001
    steps = inspect.getclosurevars(call).nonlocals["loops"]
    steps = [_prepared(step) if isinstance(step, Parloop) else step for step in steps]

    def interpolate() -> fd.Function:
        for step in steps:
            step()
        return target

    return _compiled(interpolate)


def _prepared(loop: Parloop) -> Callable[[], None]:
    """A loop that writes its first argument and reads the others.

    PyOP2 goes through all of them several times at each call, to exchange their halos. One rank has none.
    """
    if loop.comm.size > 1:
        return loop

    @cache
    def function() -> Callable[[], None]:
        return partial(compile_global_kernel(loop.global_kernel, loop.comm), 0, loop.iterset.size, *loop.arglist)

    def run() -> None:
        loop.arguments[0].data.increment_dat_version()
        function()()

    return run


def _adding(assembler: Any, tensor: Any, zero: Callable[[], None]) -> Callable[[], Any]:
    """A call that assembles into the tensor."""
    if tensor.comm.size > 1:
        return partial(assembler.assemble, tensor=tensor)
    loops = cache(lambda: [_prepared(loop) for loop in assembler.parloops(tensor)])

    def assemble() -> None:
        zero()
        for loop in loops():
            loop()

    return assemble


def _keeping_constants(expression: Expr) -> Expr:
    """A scalar or a vector, plus a zero that holds all its Constants.

    Firedrake passes a kernel every Constant of its expression, but compiles it for those that survive simplification.
    """
    if not (constants := extract_firedrake_constants(expression)):
        return expression
    entries = ufl.as_vector([each[(0,) * len(each.ufl_shape)] if each.ufl_shape else each for each in constants])
    zero = ufl.conditional(ufl.dot(entries, entries) < 0, 1, 0)
    if not expression.ufl_shape:
        return expression + zero
    first, *rest = expression
    return ufl.as_vector([first + zero, *rest])


@_compiling()
def vector_assembler(form: Any) -> Callable[[], np.ndarray]:
    """A call that assembles a linear form and returns this rank's entries as a new flat array."""
    assembler = get_assembler(form)
    tensor = assembler.allocate()
    add = _adding(assembler, tensor, tensor.dat.zero)

    def assemble() -> np.ndarray:
        add()
        return tensor.dat.data_ro.flatten()

    return _compiled(assemble)


@_compiling()
def matrix_assembler(form: Any, **compiler: Any) -> tuple[fd.PETSc.Mat, Callable[[], None]]:
    """The PETSc matrix of a bilinear form, and a call that fills it."""
    assembler = get_assembler(form, mat_type="aij", form_compiler_parameters=compiler)
    tensor = assembler.allocate()
    matrix = tensor.petscmat
    add = _adding(assembler, tensor, matrix.zeroEntries)

    def assemble() -> None:
        add()
        matrix.assemble()

    return matrix, _compiled(assemble)


@_compiling()
def cellwise_assembler(form: Any) -> tuple[fd.PETSc.Mat, Callable[[], None]]:
    """As ``matrix_assembler``, for one integral over all cells of a vector space.

    Firedrake searches the matrix for the place of every entry, each time. Here the cells' matrices are stored, and
    PETSc adds them by a list of places that it makes once. That is several times faster, and takes 16 bytes an entry.
    """
    space = form.arguments()[0].function_space()
    mesh, size = space.mesh(), space.block_size
    nodes = space.dof_dset.lgmap.block_indices[space.cell_node_map().values]
    unknowns = (size * nodes[:, :, None] + np.arange(size)).reshape(len(nodes), space.cell_node_map().arity * size)
    width = unknowns.shape[1]
    summed = fd.PETSc.Mat().createAIJ([(size * space.node_set.size, None)] * 2, bsize=size, comm=mesh.comm)
    rows, columns = np.repeat(unknowns, width, axis=1), np.tile(unknowns, width)
    summed.setPreallocationCOO(rows.ravel().astype(fd.PETSc.IntType), columns.ravel().astype(fd.PETSc.IntType))
    summed.setValuesCOO(np.zeros(rows.size))
    summed.assemble()
    matrix = summed.copy()  # to which others may add, without spoiling that list

    [(_, kernel)] = compile_form(form, "cell_matrices")
    blocks = op2.Dat(mesh.cell_set ** (width, width))
    functions = [mesh.coordinates, *(form.coefficients()[number] for number, _ in kernel.coefficient_numbers)]
    constants = [extract_firedrake_constants(form)[number] for number in kernel.constant_numbers]
    loop = op2.ParLoop(
        kernel.kernel,
        mesh.cell_set,
        blocks(op2.INC),
        *(function.dat(op2.READ, function.cell_node_map()) for function in functions),
        *(constant.dat(op2.READ) for constant in constants),
    )
    add_blocks = _prepared(loop)

    def assemble() -> None:
        blocks.zero()
        add_blocks()
        summed.setValuesCOO(blocks.data_ro.ravel(), fd.PETSc.InsertMode.INSERT_VALUES)
        summed.copy(matrix, fd.PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    return matrix, _compiled(assemble)
