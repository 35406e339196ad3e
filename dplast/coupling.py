"""How deformation and transport exchange their fields within a step."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np

from dplast import parallel
from dplast.errors import InputError, StepFailure, check_choice, check_count, check_number
from dplast.mechanics.problem import Mechanics
from dplast.mesh.cells import quadrature_degree
from dplast.transport.model import Model
from dplast.transport.problem import Transport
from dplast.transport.setting import Setting


@dataclass(frozen=True)
class Uncoupled:
    """The solid sees c = 0, and the species an undeformed body."""


@dataclass(frozen=True)
class OneWay:
    """The solid sees the concentration, and the species an undeformed body."""


@dataclass(frozen=True)
class TwoWay:
    """Each sees the other. A pass solves deformation, then transport.

    A step makes ``passes`` of them or, by default, as many as it takes for the concentration to change
    by less than ``tolerance`` times its largest value.
    """

    passes: int | None = None
    _: KW_ONLY
    tolerance: float = 1e-6
    max_passes: int = 50

    def __post_init__(self) -> None:
        if self.passes is not None:
            check_count("passes", self.passes)
        check_number("tolerance", self.tolerance, above=0, below=1)
        check_count("max_passes", self.max_passes)


Coupling: TypeAlias = Uncoupled | OneWay | TwoWay


class Coupled:
    """One or both problems, stepped as one: ``solve`` a trial, then ``accept`` it or ``rollback``."""

    def __init__(self, mechanics: Mechanics | None, transport: Transport | None, coupling: Coupling, degrading: str):
        _check(mechanics, transport, coupling)
        check_choice("degrading", degrading, ("mobile", "total"))
        self.mechanics, self.transport, self.coupling, self.degrading = mechanics, transport, coupling, degrading
        self.problems = [problem for problem in (mechanics, transport) if problem is not None]
        self.domain = self.problems[0].domain
        self.axisymmetric = self.problems[0].hypothesis == "axisymmetric"
        self.passes = 0
        self.model = None
        if transport is not None:
            degree = mechanics._element.quadrature_degree if mechanics else quadrature_degree(self.domain.mesh, 1)
            deformation = mechanics._field if mechanics and isinstance(coupling, TwoWay) else None
            self.model = transport._model = Model(
                transport, Setting(self.domain, self.axisymmetric, degree, deformation)
            )
            if deformation is None and (transport.drift or (mechanics and self.model.setting.fields_used)):
                parallel.warn(
                    self.domain.comm,
                    "Transport sees an undeformed body here: it has no drift, and its laws get zero strain and "
                    "kappa. Those need mechanics and coupling=TwoWay().",
                )

    def take_over(self) -> None:
        """Claim the problems, which an earlier simulation may have used."""
        for problem in self.problems:
            problem._owner = self
        if self.transport:
            self.transport._model = self.model
        if self.mechanics:
            if self.mechanics._fed or self.transport:
                self.mechanics.concentration.dat.data[:] = 0
            self.mechanics._fed = self.transport is not None

    def start(self, time: float) -> None:
        """Go to the virgin state, with the initial concentration."""
        self.take_over()
        if self.mechanics:
            self.mechanics._reset()
        if self.model:
            self.model.start(time)

    def solve(self, time: float, fraction: float = 1.0) -> None:
        mechanics, model = self.mechanics, self.model
        if mechanics and model and model.sees_deformation and isinstance(self.coupling, TwoWay):
            self._alternate(mechanics, model, self.coupling, time, fraction)
            return
        self.passes += 1
        if model:
            model.solve(time)
        if mechanics:
            if model and not isinstance(self.coupling, Uncoupled):
                mechanics.concentration.dat.data[:] = self._seen(model)
            mechanics._solve(time, fraction)

    def _seen(self, model: Model) -> np.ndarray:
        return model.trial.stored if self.degrading == "total" else model.trial.c

    def _alternate(self, mechanics: Mechanics, model: Model, coupling: TwoWay, time: float, fraction: float) -> None:
        comm = self.domain.comm
        if coupling.passes is None and model.problem.transient:
            model.solve(time)  # a better start than the last step's field, and the converged result is the same
        given, mixer = self._seen(model), _Anderson(comm)
        for _ in range(coupling.passes or coupling.max_passes):
            self.passes += 1
            mechanics.concentration.dat.data[:] = given
            mechanics._solve(time, fraction)
            model.solve(time)
            found = self._seen(model)
            if coupling.passes:
                given = found
                continue
            change, size = parallel.magnitude(comm, found - given), parallel.magnitude(comm, found)
            if change <= coupling.tolerance * size:
                return
            given = mixer.following(given, found)
        if coupling.passes is None:
            raise StepFailure(
                f"deformation and transport did not agree after {coupling.max_passes} passes "
                f"(c still changed by {change:.2g}); TwoWay(max_passes=...) allows more"
            )

    def accept(self) -> None:
        if self.mechanics:
            self.mechanics._accept()
        if self.model:
            self.model.accept()

    def rollback(self) -> None:
        if self.mechanics:
            self.mechanics._rollback()
        if self.model:
            self.model.rollback()


class _Anderson:
    """Anderson's acceleration of a fixed-point iteration. Plain passes diverge under strong swelling and drift."""

    def __init__(self, comm: parallel.Comm, depth: int = 10) -> None:
        self.comm, self.depth = comm, depth
        self.outputs: list[np.ndarray] = []
        self.misfits: list[np.ndarray] = []

    def following(self, given: np.ndarray, found: np.ndarray) -> np.ndarray:
        self.outputs = [*self.outputs[-self.depth :], found]
        self.misfits = [*self.misfits[-self.depth :], found - given]
        if len(self.outputs) == 1:
            return found
        changes = np.diff(self.misfits, axis=0)
        gram, right = self.comm.allreduce(changes @ changes.T), self.comm.allreduce(changes @ self.misfits[-1])
        sizes = np.sqrt(np.diag(gram)) + np.finfo(float).tiny
        weights = np.linalg.lstsq(gram / sizes / sizes[:, None], right / sizes, rcond=1e-12)[0] / sizes
        # The solid must never see a concentration that transport has not produced.
        low, high = parallel.smallest(self.comm, self.outputs), parallel.largest(self.comm, self.outputs)
        return np.clip(found - weights @ np.diff(self.outputs, axis=0), low, high)


def _check(mechanics: Mechanics | None, transport: Transport | None, coupling: Coupling) -> None:
    if not isinstance(coupling, Uncoupled | OneWay | TwoWay):
        raise InputError(f"coupling must be Uncoupled(), OneWay() or TwoWay(), not {coupling!r}.")
    proper = isinstance(mechanics, Mechanics | None) and isinstance(transport, Transport | None)
    if not proper or (mechanics is None and transport is None):
        raise InputError("Write Simulation(mechanics, transport), Simulation(mechanics) or Simulation(transport=...).")
    if mechanics is None or transport is None:
        return
    if mechanics.domain.mesh is not transport.domain.mesh:
        raise InputError("Mechanics and Transport are on different meshes. Give both the same Domain.")
    if transport.hypothesis not in (None, mechanics.hypothesis):
        raise InputError(
            f"Mechanics is {mechanics.hypothesis!r} but Transport is {transport.hypothesis!r}. Leave the second out."
        )
    if mechanics._given is not None:
        raise InputError("The solid's concentration comes from Transport here. Leave Mechanics(concentration=) out.")
