"""The solid as one problem: deformation, with damage if it can crack."""

from dplast.fem import Body, Field, Inputs, Solver
from dplast.fracture.problem import Fracture
from dplast.mechanics.problem import Mechanics


class SolidProblem:
    """``driven`` is whether another problem's fields change with time.

    ``implicit_swelling`` is the name of the concentration that the solid sees, if transport may solve for the stress
    that it causes. That needs passes that converge.
    """

    stage = 2

    def __init__(
        self, mechanics: Mechanics, fracture: Fracture | None, driven: bool, implicit_swelling: str | None
    ) -> None:
        self.domain = mechanics.domain
        self._mechanics, self._fracture, self._driven = mechanics, fracture, driven
        self.offers = dict(mechanics.offers)
        if fracture:
            self.offers |= fracture.offers
        if implicit_swelling and mechanics.swells:
            self.offers["stress slope"] = Field(at_points=True, law=implicit_swelling)
            self.offers["solid's c, at the sites"] = Field(at_sites=True)

    def build(self, body: Body, inputs: Inputs) -> Solver:
        if self._fracture is None:
            return self._mechanics.build(body, inputs, self._driven)
        inputs.add(self._fracture.offers)
        deformation = self._mechanics.build(body, inputs, self._driven)
        inputs.add(self._mechanics.offers)  # only now, since the solid's laws cannot read its own stress
        return self._fracture.build(body, inputs, deformation)
