"""Reductions over ranks, and errors that every rank raises together."""

import inspect
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from tqdm import tqdm

from dplast.errors import DplastError, DplastWarning
from dplast.fem import machine

T = TypeVar("T")
Comm = MPI.Comm
_WORLD: ContextVar[Comm] = ContextVar("world", default=MPI.COMM_WORLD)


def world() -> Comm:
    """The ranks that are making this call together, and that share any mesh that it makes."""
    return _WORLD.get()


@contextmanager
def within(comm: Comm) -> Iterator[None]:
    token = _WORLD.set(comm)
    try:
        yield
    finally:
        _WORLD.reset(token)


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """If the block raises on any rank, raise on all. The block itself must not communicate."""
    try:
        yield
    except Exception as error:
        if isinstance(error, DplastError):
            comm.allgather(type(error)(str(error)))
        else:
            comm.allgather(DplastError(f"Rank {comm.rank} failed with {type(error).__name__}: {error}"))
        raise
    for shared in comm.allgather(None) if comm.size > 1 else ():
        if shared is not None:
            raise shared


def on_each(comm: Comm, task: Callable[[], T]) -> T:
    """Run a ``task`` that uses files, and does not communicate. An error on any rank is raised on all."""
    with together(comm):
        try:
            return task()
        except OSError as error:
            name = f"'{error.filename}'" if error.filename else "the output"
            raise DplastError(
                f"Cannot use {name}: {error.strerror or error}. Check the path, its permissions and the free space."
            ) from error


def on_root(comm: Comm, task: Callable[[], T]) -> T:
    """Run ``task`` on rank 0 and give every rank its result, or its error."""
    own: Any = on_each(comm, lambda: task() if comm.rank == 0 else None)
    sent = comm.bcast(own) if comm.size > 1 else own
    return own if comm.rank == 0 else sent


def say(comm: Comm, message: str) -> None:
    """For what the user may like to know, and which casts no doubt on the result."""
    if comm.rank == 0:
        tqdm.write(message, file=sys.stderr)  # above any bar of progress
        sys.stderr.flush()


def free_memory(comm: Comm) -> float:
    """The bytes that all ranks together could still take in equal shares, within the limit of a container or a job."""
    machines = comm.allgather(MPI.Get_processor_name())
    return comm.size * smallest(comm, machine.free_memory() / machines.count(machines[comm.rank]))


def warn(comm: Comm, message: str, category: type[Warning] = DplastWarning) -> None:
    """Warn from rank 0, pointing at the user's own line."""
    if comm.rank == 0:
        modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
        depth = next((depth for depth, name in enumerate(modules, 1) if name.split(".")[0] != "dplast"), 1)
        warnings.warn(message, category, stacklevel=depth)


class Warned(set[str]):
    """The keys of the warnings that have been given."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm

    def once(self, key: str, message: str) -> None:
        if key not in self:
            self.add(key)
            warn(self._comm, message)


def total(comm: Comm, values: Any) -> float:
    local = float(np.add.reduce(values, axis=None))
    return comm.allreduce(local) if comm.size > 1 else local


def totals(comm: Comm, values: np.ndarray) -> np.ndarray:
    """Each entry, summed over the ranks."""
    return comm.allreduce(values) if comm.size > 1 else values


def largest(comm: Comm, values: Any) -> float:
    """The maximum over all ranks: -inf of nothing, and +inf if there is a NaN."""
    local = float(np.maximum.reduce(values, axis=None, initial=-np.inf))
    local = local if local == local else np.inf
    return comm.allreduce(local, op=MPI.MAX) if comm.size > 1 else local


def smallest(comm: Comm, values: Any) -> float:
    return -largest(comm, np.negative(values))


def extremes(comm: Comm, values: Any) -> tuple[float, float]:
    return smallest(comm, values), largest(comm, values)


def magnitude(comm: Comm, values: Any) -> float:
    return max(largest(comm, np.abs(values)), 0.0)


def anywhere(comm: Comm, flags: Any) -> bool:
    local = bool(np.count_nonzero(flags))
    return bool(comm.allreduce(local, op=MPI.LOR)) if comm.size > 1 else local


def dot(comm: Comm, a: np.ndarray, b: np.ndarray) -> float:
    local = float(np.vdot(a, b))
    return comm.allreduce(local) if comm.size > 1 else local


def norm(comm: Comm, values: np.ndarray) -> float:
    return float(np.sqrt(dot(comm, values, values)))


def percentage(comm: Comm, flags: np.ndarray) -> float:
    return 100 * total(comm, flags) / total(comm, flags.size)


def joined(comm: Comm, values: np.ndarray) -> np.ndarray:
    """Every rank's rows in rank order, on every rank."""
    return np.concatenate(comm.allgather(np.asarray(values)) if comm.size > 1 else [values])


def gathered(comm: Comm, values: np.ndarray) -> np.ndarray:
    """Every rank's rows in rank order on rank 0, and no rows elsewhere."""
    if comm.size == 1:
        return values
    parts = comm.gather(values)
    return values[:0] if parts is None else np.concatenate(parts)


def at_minimum(comm: Comm, values: np.ndarray, *others: np.ndarray) -> tuple[Any, ...]:
    """The least of ``values`` (a NaN first), and the entries of ``others`` that go with it."""
    found = []
    if len(values):
        index = np.argmin(values)
        found.append((values[index], *(other[index] for other in others)))
    rows = [row for part in comm.allgather(found) for row in part]
    return rows[int(np.argmin([row[0] for row in rows]))]
