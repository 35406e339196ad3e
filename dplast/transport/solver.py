"""The solver of the species that are solved for together, or of heat."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy

import firedrake as fd
import numpy as np

from dplast.errors import StepFailure
from dplast.fem import Body, DrivenLaw, Inputs, Solver, Verdict, strictest
from dplast.transport.balance import Balance
from dplast.transport.integrator import Integrator
from dplast.transport.stages import GAMMA, Stage, Step
from dplast.transport.terms import Terms

_FORCED = (
    "The likely cause is a sink that takes more than reaches it, or a source that fills the body beyond its upper "
    "bound. No field then has both bounds and a balance. Weaken it or make it a SurfaceExchange, widen the bounds, or "
    "drop conservative=True to let the bounds hold it back."
)


class TransportSolver(Solver):
    """The species are all transient, or all steady. Each has a part of this ``kind``."""

    parts: list[Balance]

    def __init__(
        self, body: Body, inputs: Inputs, mixture: Sequence[Terms], kind: Callable[..., Balance] = Balance
    ) -> None:
        super().__init__(body, inputs)
        for terms in mixture:
            terms.make_functions(body.sites.space)
        # Copies, since a later simulation may give the user's own other Functions.
        self._integrator = Integrator(body, inputs, [copy(terms) for terms in mixture], self.cost)
        for terms in mixture:
            terms.nonlinear_solver = self._integrator.system.snes
        self.parts = [kind(body, inputs, species) for species in self._integrator.species]
        for part in self.parts:
            part.cost = self.cost
        self.name = " and ".join(part.name for part in self.parts)
        self.loads = [load for part in self.parts for load in part.loads]
        self._stores = mixture[0].transient
        self.transient = self.adaptive = self._stores or any(terms.reactions for terms in mixture)
        self._steps: list[Step] = []  # the trial one of each species
        self._steady: list[Stage] = []  # or its trial stage

    def reset(self, time: float) -> None:
        for part in self.parts:
            part.reset(time)
        self.rollback()

    def start(self, time: float) -> None:
        """Fill the traps or, if steady, solve in the undeformed body."""
        for part in self.parts:
            if part.starts_from_inputs:
                part.reset(time, reading=True)
        if self._stores:
            self._integrator.fill_traps()
            for part, data in zip(self.parts, self._integrator.prepare(time), strict=True):
                part.take_start(data)
        else:
            for part in self.parts:
                part.guess(time)
            self.solve(time)
        self.accept()

    def jump(self, time: float) -> None:
        for part in self.parts:
            part.jump(time)

    def solve(self, time: float, fraction: float = 1.0) -> None:
        states = [part.accepted for part in self.parts]
        try:
            if self.transient and time > states[0].time:
                self._steps = self._integrator.step(states, time, [part.rate for part in self.parts], self._steps)
                for part, step in zip(self.parts, self._steps, strict=True):
                    part.take_step(step, time)
            elif not self._stores:  # what is stored does not move in an instant
                self._steady = self._integrator.steady(states, time)
                for part, stage in zip(self.parts, self._steady, strict=True):
                    part.take_steady(stage, time, sudden=self.transient)
        except StepFailure as failure:
            for species in self._integrator.species:
                trouble = species.reactions and species.reactions.trouble
                failure.cause = _FORCED if species.forced else trouble or failure.cause
            raise

    def verdict(self) -> Verdict:
        attempt = self._attempt
        if attempt.instant or attempt.tolerance is None:
            return Verdict()
        if self.followed and not self.transient:
            return self._steady_verdict()
        pairs = zip(self.parts, self._steps, strict=False)
        return strictest(part.accuracy.verdict(step, attempt) for part, step in pairs)

    def _steady_verdict(self) -> Verdict:
        """From one more solve, at the time of a first stage."""
        attempt, time = self._attempt, self._attempt.start + GAMMA * self._attempt.length
        with self.inputs.part_way(GAMMA), self.cost.timing("seconds"):
            firsts = self._integrator.steady([part.accepted for part in self.parts], time)
        self._show_trial()
        return strictest(
            part.accuracy.steady_verdict(Step(attempt.length, part.accepted, first, second, damped=False), attempt)
            for part, first, second in zip(self.parts, firsts, self._steady, strict=True)
        )

    def laws(self) -> list[DrivenLaw]:
        return [law for species in self._integrator.species for law in species.laws()]

    def drivers(self) -> list[list[fd.Function]]:
        """Each unknown is a group. A rate that one raises and another lowers has a peak that they show themselves."""
        species = self._integrator.species
        recovered = [function for each in species for function in each.fields.recovered.values()]
        extents = [[function] for each in species for function in each.terms.extents.values()]
        return [[*self.inputs.functions.values(), *recovered], *(each.concentrations for each in species), *extents]

    @contextmanager
    def at_start(self) -> Iterator[None]:
        try:
            with self.inputs.part_way(0):
                for part in self.parts:
                    part.show(part.accepted)
                    part.species.fields.refresh()
                yield
        finally:
            self._show_trial()

    def _show_trial(self) -> None:
        for part in self.parts:
            part.show(part.trial)
            part.species.fields.refresh()

    def accept(self) -> None:
        for part, step in zip(self.parts, self._steps, strict=False):
            part.learn_from(step, self._attempt)
        for part in self.parts:
            part.accept()
        self._steps = []

    def rollback(self) -> None:
        self._steps = []
        self._integrator.forget()
        for part in self.parts:
            part.rollback()

    def field(self, name: str) -> np.ndarray:
        """A species that is alone answers to ``c`` too."""
        return next((part for part in self.parts if name in part.terms.offered_names), self.parts[0]).field(name)
