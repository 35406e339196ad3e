"""The deformation problem, as the user describes it."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import firedrake as fd

from dplast.errors import InputError, UnknownField
from dplast.fem import Body, Field, Inputs, parallel, petsc
from dplast.fem.symbolic import check_parameter, is_function, lift
from dplast.fem.text import outline
from dplast.loads.conditions import checked_conditions
from dplast.loads.load import Load, LoadValue
from dplast.loads.nodal import NodalValue
from dplast.materials.solid import Solid, swells_with_c
from dplast.mechanics.conditions import BodyForce, Displacement, Force, KField, Pressure, Traction
from dplast.mechanics.element import Element
from dplast.mechanics.fields import FIELDS, Results
from dplast.mechanics.loading import Loading
from dplast.mechanics.newton import newton_solver
from dplast.mechanics.points import properties
from dplast.mechanics.rings import CrackTip, Rings
from dplast.mechanics.solver import MechanicsSolver
from dplast.mesh.domain import Domain, check_domain
from dplast.mesh.parts import ByRegion


class Mechanics:
    """A solid with its supports and loads. A Simulation solves it.

    The fields are Firedrake Functions that follow the solution: ``displacement`` and ``concentration``
    at the nodes, and stresses and strains at the quadrature points. ``concentration=`` sets the
    concentration that the solid sees in a simulation without transport. In the plane, forces and amounts
    are those of a body of this ``thickness``. ``kinematics="finite"`` is for large strains and rotations.
    ``tips`` maps names to the CrackTips whose J and K the history has.
    """

    def __init__(
        self,
        domain: Domain,
        solid: Solid | Mapping[Any, Solid],
        hypothesis: str | None = None,
        conditions: Iterable[Any] = (),
        degree: int = 1,
        solver: petsc.SolverChoice = "auto",
        *,
        dilatation: str = "auto",
        concentration: LoadValue | None = None,
        thickness: float = 1,
        kinematics: str = "small",
        tips: Mapping[str, CrackTip] | None = None,
    ) -> None:
        check_domain(domain)
        petsc.check_solver(solver)
        self.domain, self.solid, self.degree, self.solver = domain, solid, degree, solver
        self.conditions = checked_conditions(
            "Mechanics", conditions, (Displacement, Traction, Pressure, Force, BodyForce, KField)
        )
        element = Element(domain, hypothesis, degree, dilatation, thickness, kinematics)
        self.hypothesis, self.thickness, self.kinematics = element.hypothesis, thickness, kinematics
        self.offers = {name: Field(True, shape) for name, (shape, _) in FIELDS.items()}
        if element.finite:
            self.offers["inverse stretch"] = Field(True, (domain.dimension,) * 2)
        self._results = Results(element)
        self.displacement = self._results.displacement
        self._given = None
        if concentration is not None:
            check_parameter("concentration", concentration)
            self._given = NodalValue(Load("The concentration", concentration), element.space)
        self._solids = ByRegion(domain, solid, Solid)
        if not any(each.creep for each in self._solids.materials):
            del self.offers["creep_strain"]
        self.swells = any(map(swells_with_c, self._solids.materials))
        with suppress(UnknownField):  # only the Simulation knows which other fields there are
            properties(self._solids, lift(0.0), self.concentration, element.finite)
        self._loading = Loading(domain, element, self.conditions)
        self.tips = self._checked_tips({} if tips is None else tips)
        self._rings = {name: Rings(name, tip, self._loading) for name, tip in self.tips.items()}
        if degree == 1 and domain.mesh.coordinates.ufl_element().degree() > 1:
            parallel.warn(
                domain.comm, "The mesh is curved, and degree=1 strains its curved cells when they rotate. Use degree=2."
            )

    def __repr__(self) -> str:
        title = f"Mechanics: {self.hypothesis}, {self.kinematics} strain, degree {self.degree}"
        return outline(title, solid=self.solid, condition=self.conditions, tips=self.tips or None)

    def _checked_tips(self, tips: Any) -> dict[str, CrackTip]:
        if not isinstance(tips, Mapping) or not all(isinstance(tip, CrackTip) for tip in tips.values()):
            raise InputError(
                f"tips must be a dict by name, such as {{'A': CrackTip((0, 0), (1, 0), 2)}}, not {tips!r}."
            )
        if tips and self.domain.dimension != 2:
            raise InputError(
                f"J in {self.domain.dimension}D is not offered. CrackTip is for the plane and axisymmetry."
            )
        if tips and "creep_strain" in self.offers:
            raise InputError("CrackTip does not go with creep, under which J depends on its ring. Leave one out.")
        return {str(name): tip for name, tip in tips.items()}

    concentration = property(lambda self: self._results.concentration)
    stress = property(lambda self: self._results.function("stress"), doc="In axisymmetry, zz is the hoop stress.")
    strain = property(lambda self: self._results.function("strain"), doc="The total strain, 3 x 3.")
    plastic_strain = property(lambda self: self._results.function("plastic_strain"))
    kappa = property(lambda self: self._results.function("kappa"), doc="The equivalent plastic strain.")
    creep_strain = property(lambda self: self._results.function("creep_strain"), doc="The equivalent one.")
    von_mises = property(lambda self: self._results.function("von_mises"))
    hydrostatic_stress = property(lambda self: self._results.function("hydrostatic_stress"))

    @property
    def snes(self) -> fd.PETSc.SNES:
        """PETSc's solver, for inspection and monitors."""
        return self._nonlinear.snes

    @cached_property
    def _nonlinear(self) -> petsc.Nonlinear:
        return newton_solver(self._loading.element, self.solver)

    def build(self, body: Body, inputs: Inputs, driven: bool) -> MechanicsSolver:
        """``driven`` is whether another problem's fields change with time."""
        given = self._given
        if given is not None and "c" in inputs:
            raise InputError("The solid's concentration comes from Transport. Leave Mechanics(concentration=) out.")
        driven |= given is not None and is_function(given.load.given)
        parts = self._solids, self._loading, self._rings, given, self._results, self._nonlinear
        return MechanicsSolver(body, inputs, *parts, driven)
