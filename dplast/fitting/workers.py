"""Independent tasks on all cores: on the ranks of an MPI job, or else in copies of this process."""

import ctypes
import gc
import multiprocessing
import os
import pickle
import resource
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypeVar

from mpi4py import MPI

from dplast.fem import machine, parallel

T = TypeVar("T")
Tasks = Sequence[Callable[[], T]]
_INHERITED: list[Callable[[], Any]] = []  # the tasks, in a copy
_WRITTEN: set[str] = set()  # the files that its task has opened to write anew


class _Report(NamedTuple):
    result: Any
    seconds: float
    process: int
    written: set[str]


class _SharedFile(Exception):
    """Two copies have written the same file."""


def in_turn(tasks: Tasks[T]) -> Iterator[tuple[int, T]]:
    """Yields the number of each task with its result, as the other ways to run them do."""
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


class Copies:
    """Runs tasks in forked copies of this process, which inherit meshes and functions that could not be sent.

    A copy has none of the threads of this process, so a library that waits for one of them waits for ever. Copies
    that stay silent for far longer than any task has taken are therefore ended, and this process does what is left.
    So it does if one dies, or if two write the same file. ``check`` may raise.
    """

    def __init__(self, workers: int | None, check: Callable[[], None]) -> None:
        self._workers, self._check = workers, check
        self._longest = 0.0
        self._usable = MPI.COMM_WORLD.size == 1 and not multiprocessing.current_process().daemon

    def here(self, task: Callable[[], T]) -> T:
        """Run a task in this process, and note its time."""
        result, seconds = _timed(task)
        self._longest = max(self._longest, seconds)
        return result

    def count(self, tasks: Tasks[T]) -> int:
        """How many copies to make. By default there is memory for each to need what this process has needed."""
        if not self._usable:
            return 1
        if self._workers:
            return min(self._workers, len(tasks))
        if sys.platform != "linux":  # a copy may crash in the system's libraries
            return 1
        needed = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return min(machine.cores(), int(machine.free_memory() / needed), len(tasks))

    def results(self, tasks: Tasks[T], count: int) -> Iterator[tuple[int, T]]:
        """A number may come again, with a result that replaces the first."""
        left = dict(enumerate(tasks))
        writers: dict[str, int] = {}  # by file
        try:
            with _started(tasks, count) as numbers:
                while done := self._wait(numbers, count):
                    for future in done:
                        report = _received(future)
                        self._longest = max(self._longest, report.seconds)
                        for file in report.written:
                            if writers.setdefault(file, report.process) != report.process:
                                raise _SharedFile(file)
                        number = numbers.pop(future)
                        del left[number]
                        yield number, report.result
        except BrokenExecutor:
            self._give_up("A worker has died, perhaps for lack of memory or in a library that uses threads.")
        except _SharedFile as file:
            left = dict(enumerate(tasks))
            self._give_up(f"Each run of the model writes {file}, so runs side by side could read each other's.")
        waited = self._patience(count)
        for number, task in left.items():
            yield number, self.here(task)
        if left and self._usable and self._longest < waited / 2:  # so the tasks were not to blame
            self._give_up(f"The workers gave nothing for {waited:.0f} s, perhaps because the model uses threads.")

    def _patience(self, count: int) -> float:
        """In seconds. It changes how long a fit takes, and never what it finds."""
        return 5 + 10 * self._longest * max(count / machine.cores(), 1)

    def _wait(self, futures: dict[Future[Path], int], count: int) -> set[Future[Path]]:
        """The next that are done, or none."""
        deadline = time.monotonic() + self._patience(count)
        done: set[Future[Path]] = set()
        while futures and not done and time.monotonic() < deadline:
            done, _ = wait(futures, timeout=0.1, return_when=FIRST_COMPLETED)
            self._check()
        return done

    def _give_up(self, why: str) -> None:
        self._usable = False
        parallel.say(MPI.COMM_SELF, f"{why} The runs are made one at a time from here on.")


def _timed(task: Callable[[], T]) -> tuple[T, float]:
    began = time.monotonic()
    return task(), time.monotonic() - began


@contextmanager
def _started(tasks: Tasks[Any], count: int) -> Iterator[dict[Future[Path], int]]:
    """Gives the number of the task of each future, and ends the copies afterwards."""
    libraries = _threaded_libraries()
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("fork")
    with TemporaryDirectory() as folder, ProcessPoolExecutor(count, context, _begin, (tasks, libraries)) as pool:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)  # MPI has threads
                numbers = {pool.submit(_run, number, folder): number for number in range(len(tasks))}
            yield numbers
        finally:
            for copy in set(multiprocessing.active_children()) - others:
                copy.kill()  # MPI and PETSc must be shut down by this process alone


def _threaded_libraries() -> Any:
    """With OpenMP's threads stopped. It starts them again when it needs them, in this process and in each copy."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # an environment of release 0.2.0
        return None
    libraries, soft = ThreadpoolController(), ctypes.c_int(1)
    for library in libraries.select(user_api="openmp").info():
        if pause := getattr(ctypes.CDLL(library["filepath"]), "omp_pause_resource_all", None):
            pause(soft)
    return libraries


def _begin(tasks: Tasks[Any], libraries: Any) -> None:
    if libraries:  # the copies fill the cores, and OpenBLAS's threads may crash in one
        libraries.limit(limits=1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
    gc.freeze()  # a collection would make it copy all of the parent's memory
    _INHERITED[:] = tasks
    sys.addaudithook(_note_writing)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _note_writing(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and not isinstance(arguments[0], int) and arguments[2] & os.O_TRUNC:
        file = os.path.abspath(os.fsdecode(arguments[0]))
        if not file.startswith("/dev/") or file.startswith("/dev/shm/"):
            _WRITTEN.add(file)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(number: int, folder: str) -> Path:
    """The result goes by a file, since the pool would wait for ever for the rest of a long message from a dead copy."""
    _WRITTEN.clear()
    report = _Report(*_timed(_INHERITED[number]), os.getpid(), set(_WRITTEN))
    file = Path(folder, str(number))
    file.write_bytes(pickle.dumps(report))
    sys.stdout.flush()
    return file


def _received(future: Future[Path]) -> _Report:
    return pickle.loads(future.result().read_bytes())
