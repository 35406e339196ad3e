"""The one face that every physics shows to coupling, stepping and output."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import Any, Protocol, TypeAlias

import firedrake as fd
import numpy as np

from dplast.fem import cells, parallel
from dplast.fem.body import Body
from dplast.fem.fields import Field, Inputs
from dplast.fem.fingerprint import Fingerprint

Arrays: TypeAlias = dict[str, np.ndarray]
Sample: TypeAlias = Callable[[fd.Function], np.ndarray]  # a field as an array with one row for each place


class Problem(Protocol):
    """What the user describes. It may also have the Body's ``hypothesis``, ``degree``, ``thickness`` and ``sites``."""

    domain: Any
    stage: int  # under OneWay, fields reach only this stage and later ones: species is 1, and the solid 2

    @property
    def offers(self) -> Mapping[str, Field]: ...

    def build(self, body: Body, inputs: Inputs) -> "Solver": ...


@dataclass
class Cost:
    """Work done since the last row, failed attempts included."""

    iterations: int = 0
    linear_iterations: int = 0
    seconds: float = 0.0
    assembly_seconds: float = 0.0

    def clear(self) -> None:
        vars(self).update(vars(Cost()))

    @contextmanager
    def timing(self, field: str) -> Iterator[None]:
        start = perf_counter()
        try:
            yield
        finally:
            setattr(self, field, getattr(self, field) + perf_counter() - start)


class Solver(ABC):
    """Owns an accepted state and a trial one. Every rank calls every method, and arrays hold its own nodes."""

    name: str  # of its cost columns, and of its part of a checkpoint
    counters: tuple[str, ...] = ()  # the columns for its outer and linear iterations
    appended: tuple[str, ...] = ()  # columns that go last, so that those of earlier releases keep their places
    summary = ""  # its part of a line of progress, as a template of its columns
    timed = True  # whether the history has columns for its seconds
    transient = False  # whether it has rates in time, and so an error()
    adaptive = False  # whether it has an error() without those, in jumps too
    tolerance: float | None = None  # the stepper's
    leads = False  # whether its solve() settles it with the others of its stage, by calls of respond()
    respond: Callable[[], bool]  # solves those, and renews its inputs; True if they are at rest
    moved = False  # whether a leader's last solve changed its fields
    at_rest = True  # whether a solver that is led could stay as it is
    insisting = False  # the stepper's: this is one more attempt at a step that has failed however far it was cut
    ended: str | None = None  # why no step can follow the trial one
    conditions: Sequence[Any] = ()
    loads: Sequence[Any] = ()  # every NodalLoad and NodalValue that it follows in time

    def __init__(self, body: Body, inputs: Inputs) -> None:
        self.body, self.inputs, self.comm, self.cost = body, inputs, body.comm, Cost()
        self.arguments = inputs.functions  # every Function that its laws read, by name
        self._warned = parallel.Warned(self.comm)

    @abstractmethod
    def reset(self, time: float) -> None:
        """Go to the virgin state, without reading the inputs."""

    def start(self, time: float) -> None:  # noqa: B027
        """Complete the virgin state from the inputs. Every solver has been reset."""

    @abstractmethod
    def solve(self, time: float, fraction: float) -> None:
        """Find a trial state at ``time`` from the accepted one, or raise StepFailure. Passes repeat this.

        At the start and in a jump, ``time`` stands still, and a solver that needs small steps takes ``fraction``
        of the change in its loads.
        """

    def jump(self, time: float) -> None:  # noqa: B027
        """A load jumps between the accepted time and ``time``, which only rounding tells apart."""

    def reassigned(self, time: float) -> bool:
        """Whether the user has changed what it offers since it was accepted at ``time``. That is a jump."""
        return False

    def error(self, to_row: float, to_turn: float) -> float:
        """The relative error that the trial step adds, given the time left to the next row, and to a turn of the loads.

        Steps are chosen as if it grew with their fourth power; a lower one only makes that slower.
        """
        return 0.0

    def leniency(self) -> float:
        """A factor on what the others' errors may be in the trial step. Infinity says that its fields have jumped."""
        return 1.0

    def path_error(self) -> float:
        """The relative error that steps like the trial one lead to, where the state depends on the path of the loads.

        It is taken to grow with their length.
        """
        return 0.0

    @abstractmethod
    def accept(self) -> None: ...

    @abstractmethod
    def rollback(self) -> None: ...

    def can_insist(self) -> bool:
        """Whether it would solve in another way while ``insisting``."""
        return False

    def diagnose(self, time: float, fraction: float) -> str | None:
        """Why the attempt beyond these loads has just failed and what to do, if this solver knows."""
        return None

    @abstractmethod
    def field(self, name: str) -> np.ndarray:
        """The trial values of a field that its problem offers."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """All that a restart needs, as JSON values and as pairs (scalar space, values at its nodes)."""

    @abstractmethod
    def restore(self, state: Mapping[str, Any]) -> None:
        """After a reset, take back ``state()`` with plain arrays in place of its pairs."""

    @abstractmethod
    def describe(self, fingerprint: Fingerprint) -> dict[str, Any]:
        """JSON values that tell its laws and settings from others'. Its conditions and loads are seen to."""

    def report(self) -> dict[str, float]:
        """Its columns of the history."""
        return {}

    def outputs(self) -> dict[str, fd.Function]:
        """Its fields in ParaView."""
        return {}

    def quantities(self, sample: Sample) -> tuple[Arrays, Arrays]:
        """The scalars of probes and snapshots: those from the nodes, then those from the quadrature points."""
        found: tuple[Arrays, Arrays] = {}, {}
        for name, function in self.outputs().items():
            if not function.ufl_shape:
                found[cells.is_quadrature(function.function_space())][name] = sample(function)
        return found
