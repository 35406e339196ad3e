"""Calls of the user's model: quiet, on planned steps, and shared among the workers."""

import inspect
import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from tqdm import tqdm

from dplast.errors import InputError
from dplast.fem import parallel
from dplast.fitting.layout import Layout
from dplast.fitting.parameters import Parameters
from dplast.fitting.record import Plan, Record
from dplast.fitting.workers import Copies, in_turn, on_ranks
from dplast.simulation.supervisor import supervised


@dataclass(frozen=True)
class Outcome:
    """The ``result`` of the model at a ``point``; or None, with the ``failure``."""

    point: np.ndarray
    record: Record
    result: Any = None
    failure: str = ""


class Runs:
    """``check`` raises KeyboardInterrupt on all ranks once Ctrl-C has been pressed on any."""

    def __init__(
        self,
        model: Callable[..., Any],
        parameters: Parameters,
        workers: int | None,
        progress: bool,
        check: Callable[[], None],
    ) -> None:
        _check_arguments(model, parameters.names)
        self._model, self._parameters, self._check = model, parameters, check
        self._copies = Copies(workers, check)
        self.comm, self._progress = parallel.world(), progress
        self._apart = self.comm.size > 1 and workers != 1  # whether each rank makes runs of its own
        self.count = 0

    def say(self, message: str) -> None:
        if self._progress:
            parallel.say(self.comm, message)

    def first(self, point: np.ndarray, layout: Layout | None = None) -> Outcome:
        """On every rank, and with any error raised. Without a ``layout``, the result sets it."""
        self.count += 1
        outcome = self._copies.here(partial(self._call, point, Record({})))
        if self._apart and outcome.record.shared:
            self._apart = False
            self.say("The ranks share the model's mesh, and so each run. A small mesh is faster made inside the model.")
        self.layout = layout or Layout("The result", outcome.result)
        self._check()
        return self.comm.bcast(self._flattened(outcome))

    def at(self, points: Sequence[np.ndarray], plan: Plan, leniency: float = 1.0) -> list[Outcome]:
        tasks = [partial(self._attempt, point, Record(plan, leniency)) for point in points]
        shown = self._progress and self.comm.rank == 0 and sys.stderr.isatty()
        outcomes = {}
        bar = tqdm(total=len(tasks), unit="run", leave=False, disable=not shown)
        with bar, closing(self._results(tasks)) as results:
            for number, outcome in results:
                outcomes[number] = outcome
                self.count += 1
                bar.update()
                self._check()
        return [outcomes[number] for number in range(len(tasks))]

    def _results(self, tasks: Sequence[Callable[[], Outcome]]) -> Generator[tuple[int, Outcome], None, None]:
        if self._apart:
            yield from on_ranks(tasks, self.comm)
        elif (count := self._copies.count(tasks)) > 1:
            yield from self._copies.results(tasks, count)
        else:  # the ranks must agree to the last digit, or their optimisers would part
            yield from map(self.comm.bcast, in_turn(tasks))

    def _call(self, point: np.ndarray, record: Record) -> Outcome:
        comm = MPI.COMM_SELF if self._apart else self.comm
        with parallel.within(comm), supervised(record):
            return Outcome(point, record, self._model(**self._parameters.values(point)))

    def _flattened(self, outcome: Outcome) -> Outcome:
        return replace(outcome, result=self.layout.flat("The model's result", outcome.result))

    def _attempt(self, point: np.ndarray, record: Record) -> Outcome:
        try:
            return self._flattened(self._call(point, record))
        except Exception as error:  # the model has worked at the first point, so the values are the cause
            failure = f"At {self._parameters.text(point)}, the model raised {type(error).__name__}: {error}"
            return Outcome(point, record, failure=failure)


def _check_arguments(model: Any, names: Sequence[str]) -> None:
    try:
        inspect.signature(model).bind(**dict.fromkeys(names))
    except TypeError as error:
        raise InputError(
            f"The model must be a function whose arguments are the parameters: {', '.join(names)} ({error})."
        ) from None
