"""Printing and writing from one rank."""

import sys
from collections.abc import Callable
from typing import Any

from firedrake import COMM_WORLD

import dplast as dp


def say(text: str, result: bool = False) -> None:
    if COMM_WORLD.rank == 0:
        print(text, file=sys.stdout if result else sys.stderr, flush=True)


def on_root(task: Callable[[], Any]) -> Any:
    """Run a task on files on rank 0, and give every rank its result or its refusal."""
    try:
        outcome = task() if COMM_WORLD.rank == 0 else None
    except OSError as error:
        outcome = dp.DplastError(f"Cannot use '{error.filename}': {error.strerror}. Check the path and the free space.")
    if isinstance(outcome := COMM_WORLD.bcast(outcome), dp.DplastError):
        raise outcome
    return outcome
