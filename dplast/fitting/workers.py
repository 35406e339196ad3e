"""Independent tasks on all cores: on the ranks of an MPI job, or else in copies of this process."""

import gc
import os
import resource
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from multiprocessing import Pipe
from multiprocessing.connection import Connection, wait
from typing import Any, NoReturn, TypeVar

from dplast.errors import DplastError
from dplast.fem import parallel

T = TypeVar("T")
Tasks = Sequence[Callable[[], T]]


def usable_cores(comm: parallel.Comm) -> int:
    """No more than there is memory for, if each needs what this process has needed so far."""
    if not hasattr(os, "sched_getaffinity"):  # outside Linux, a copy of a process may crash in the system's libraries
        return 1
    needed = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return max(min(len(os.sched_getaffinity(0)), int(parallel.free_memory(comm) / needed)), 1)


def in_turn(tasks: Tasks[T]) -> Iterator[tuple[int, T]]:
    """Each of these functions yields the number of a task with its result."""
    return enumerate(task() for task in tasks)


def on_ranks(tasks: Tasks[T], comm: parallel.Comm) -> Iterator[tuple[int, T]]:
    """Every rank gets every result. A task may raise nothing but KeyboardInterrupt."""
    own: Any
    try:
        own = [(number, tasks[number]()) for number in range(comm.rank, len(tasks), comm.size)]
    except KeyboardInterrupt:
        own = None
    for results in comm.allgather(own):
        if results is None:
            raise KeyboardInterrupt
        yield from results


def in_copies(tasks: Tasks[T], workers: int, check: Callable[[], None]) -> Iterator[tuple[int, T]]:
    """A copy inherits the user's meshes and functions, which could not be sent to it. ``check`` may raise."""
    with ExitStack() as stack:
        left: dict[Any, int] = {}  # how many results each pipe has yet to bring
        for worker in range(min(workers, len(tasks))):
            numbers = range(worker, len(tasks), workers)
            receiver, sender = map(stack.enter_context, Pipe(duplex=False))
            sys.stdout.flush()  # or the copy would print it again
            if not (process := os.fork()):
                receiver.close()
                _work(tasks, numbers, sender)
            stack.callback(_end, process)
            sender.close()
            left[receiver] = len(numbers)
        while busy := [receiver for receiver, count in left.items() if count]:
            ready: list[Any] = wait(busy, timeout=0.1)
            check()
            for receiver in ready:
                left[receiver] -= 1
                yield _received(receiver)


def _work(tasks: Tasks[Any], numbers: range, sender: Connection) -> NoReturn:
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
        gc.freeze()  # a collection would make it copy all of the parent's memory
        for number in numbers:
            result = tasks[number]()
            sys.stdout.flush()
            sender.send((number, result))
    finally:
        os._exit(0)  # MPI and PETSc must be shut down by the parent alone


def _received(receiver: Connection) -> Any:
    try:
        return receiver.recv()
    except EOFError:
        raise DplastError("A worker has ended without a result, perhaps for lack of memory. Try workers=1.") from None


def _end(process: int) -> None:
    os.kill(process, signal.SIGKILL)
    os.waitpid(process, 0)
