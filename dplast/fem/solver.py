"""The one face that every physics shows to coupling, stepping and output."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import Any, Protocol, TypeAlias

import firedrake as fd
import numpy as np

from dplast.fem import cells, parallel
from dplast.fem.body import Body
from dplast.fem.fields import Field, Inputs
from dplast.fem.fingerprint import Fingerprint
from dplast.fem.places import DrivenLaw
from dplast.fem.verdict import Attempt, Verdict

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


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How a solver appears in the history and in the lines of progress."""

    counters: tuple[str, ...] = ()  # the columns for its outer and linear iterations
    appended: tuple[str, ...] = ()  # columns that go last, so that those of earlier releases keep their places
    summary: str = ""  # its part of a line of progress, as a template of its columns
    timed: bool = True  # whether the history has columns for its seconds


class Part:
    """What output sees of a solver, or of one of its parts. Every rank calls every method."""

    name: str  # of its cost columns, and of its part of a checkpoint
    layout = Layout()
    conditions: Sequence[Any] = ()
    loads: Sequence[Any] = ()  # every NodalLoad and NodalValue that it follows in time

    def __init__(self, body: Body, inputs: Inputs) -> None:
        self.body, self.inputs, self.comm = body, inputs, body.comm
        self.cost = Cost()
        self.arguments = inputs.functions  # every Function that its laws read, by name
        self._warned = parallel.Warned(self.comm)

    def state(self) -> dict[str, Any]:
        """All that a restart needs, as JSON values and as pairs (scalar space, values at its nodes)."""
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:
        """After a reset, take back ``state()`` with plain arrays in place of its pairs."""

    def describe(self, fingerprint: Fingerprint) -> dict[str, Any]:
        """JSON values that tell its laws and settings from others'. Its conditions and loads are seen to."""
        return {}

    def report(self) -> dict[str, float]:
        """Its columns of the history. No later result may depend on whether this was called."""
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


class Solver(Part, ABC):
    """Owns an accepted state and a trial one. Arrays hold this rank's own nodes."""

    transient = False  # whether it has rates in time
    adaptive = False  # whether its verdicts choose the steps. If no solver's do, the requested times are the steps
    path_dependent = False  # whether its state depends on the way to the present loads
    driven = False  # whether it reads a field that changes with time
    followed = False  # whether an adaptive solver depends on its fields. The coupling sets it
    parts: Sequence[Part] = ()  # if it has any, they write the history and the checkpoints in its place

    @abstractmethod
    def reset(self, time: float) -> None:
        """Go to the virgin state, without reading the inputs."""

    def start(self, time: float) -> None:
        """Complete the virgin state from the inputs. Every solver has been reset."""

    def jump(self, time: float) -> None:
        """Loads or fields jump at ``time``, which only rounding tells from the accepted time."""

    def begin(self, attempt: Attempt) -> None:
        """Before the solves of an attempt at a step."""
        self._attempt = attempt

    @abstractmethod
    def solve(self, time: float, fraction: float) -> bool | None:
        """Find a trial state at ``time`` from the accepted one, or raise StepFailure. Passes repeat this.

        At the start and in a jump, ``time`` stands still, and a solver that needs small steps takes ``fraction``
        of the change in its loads. True says that it has switched to other equations since the last pass.
        """

    def verdict(self) -> Verdict:
        """On the trial step, once the passes have ended."""
        return Verdict()

    def laws(self) -> list[DrivenLaw]:
        """Those whose values within a step matter."""
        return []

    def drivers(self) -> list[list[fd.Function]]:
        """The Functions that change together in a step, in groups. The first has other solvers' fields."""
        return [list(self.inputs.functions.values())]

    def at_start(self) -> AbstractContextManager[None]:
        """After a solve, the drivers have their accepted values again within this block."""
        return self.inputs.part_way(0)

    @abstractmethod
    def accept(self) -> None: ...

    @abstractmethod
    def rollback(self) -> None: ...

    @abstractmethod
    def field(self, name: str) -> np.ndarray:
        """The trial values of a field that its problem offers."""
