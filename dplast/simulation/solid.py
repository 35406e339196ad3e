"""The solid as one problem: deformation, with damage if it can crack."""

from collections.abc import Sequence

from dplast.errors import InputError
from dplast.fem import Body, Field, Inputs, Solver
from dplast.fracture.problem import Fracture
from dplast.mechanics.problem import Mechanics
from dplast.transport.problem import Transport


class SolidProblem:
    """``driven`` is whether another problem's fields change with time.

    ``implicit_swelling`` is the name of the concentration that the solid sees, if transport may solve for the stress
    that it causes. That needs passes that converge.
    """

    stage = 2

    def __init__(
        self,
        mechanics: Mechanics,
        fracture: Fracture | None,
        driven: bool,
        implicit_swelling: str | None,
        species: Sequence[Transport],
    ) -> None:
        self.domain, self._names = mechanics.domain, [each.name for each in species]
        self._mechanics, self._fracture, self._driven = mechanics, fracture, driven
        self.offers = dict(mechanics.offers)
        if fracture:
            self.offers |= fracture.offers
        if implicit_swelling and mechanics.swells:
            self.offers["stress slope"] = Field(at_points=True, law=implicit_swelling)
            self.offers["solid's c, at the sites"] = Field(at_sites=True)

    def build(self, body: Body, inputs: Inputs) -> Solver:
        if self._fracture:
            inputs.add(self._fracture.offers)
        deformation = self._mechanics.build(body, inputs, self._driven)
        if len(self._names) > 1 and deformation.points.reads_c():
            raise self._ambiguous("A law of the solid, or its Swelling,")
        if self._fracture is None:
            return deformation
        inputs.add(self._mechanics.offers)  # only now, since the solid's laws cannot read its own stress
        solver = self._fracture.build(body, inputs, deformation)
        if len(self._names) > 1 and solver.parts[1].equation.reads_c:
            raise self._ambiguous("The toughness")
        return solver

    def _ambiguous(self, law: str) -> InputError:
        first, second, *_ = self._names
        return InputError(
            f"{law} reads c, and there are several species. Name them, as in `lambda {first}, {second}:` or "
            f"Swelling(..., of={first!r})."
        )
