"""The solver of the species that are solved for together, or of heat."""

from collections.abc import Callable, Sequence
from copy import copy

import numpy as np

from dplast.errors import StepFailure
from dplast.fem import Body, Inputs, Solver, Verdict, strictest
from dplast.transport.balance import Balance
from dplast.transport.integrator import Integrator
from dplast.transport.stages import Step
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
                for part, stage in zip(self.parts, self._integrator.steady(states, time), strict=True):
                    part.take_steady(stage, time, sudden=self.transient)
        except StepFailure as failure:
            for species in self._integrator.species:
                trouble = species.reactions and species.reactions.trouble
                failure.cause = _FORCED if species.forced else trouble or failure.cause
            raise

    def verdict(self) -> Verdict:
        if not self._steps or self._attempt.tolerance is None:
            return Verdict()
        pairs = zip(self.parts, self._steps, strict=True)
        return strictest(part.accuracy.verdict(step, self._attempt) for part, step in pairs)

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
