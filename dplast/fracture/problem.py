"""The fracture problem, as the user describes it."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from dplast.errors import InputError, check_choice, check_number
from dplast.fem import Body, Field, Inputs, petsc
from dplast.fem.graph import Patches
from dplast.fem.sites import Sites
from dplast.fem.symbolic import Parameter, check_parameter
from dplast.fem.text import outline
from dplast.fracture.damage import DamageSolver
from dplast.fracture.field import PhaseField
from dplast.fracture.solver import FractureSolver
from dplast.materials.damage import MODELS, Damage
from dplast.mechanics.solver import MechanicsSolver
from dplast.mesh.domain import Domain, check_domain
from dplast.mesh.parts import Boundary, ByRegion, Region


class Fracture:
    """Cracks as a field of ``damage``, from 0 to 1, that is spread over about ``length``. A Simulation solves it.

    ``toughness`` is the energy per area of crack. ``plastic_work`` is the share of that work which drives damage.
    ``crack`` names boundaries, points or regions that are broken from the start. With ``ingress``, the environment
    enters a crack that reaches it. ``tolerance`` is the change of damage at which the passes of a step end.
    """

    def __init__(
        self,
        domain: Domain,
        toughness: Parameter | Mapping[Any, Parameter],
        length: float,
        *,
        model: str = "AT2",
        split: str | None = None,
        plastic_work: float = 0.1,
        crack: Any = None,
        ingress: bool = False,
        tolerance: float = 1e-3,
        solver: petsc.SolverChoice = "auto",
    ) -> None:
        check_domain(domain)
        check_number("length", length, above=0)
        check_choice("model", model, MODELS)
        check_choice("split", split, (None, "spectral", "volumetric"))
        check_number("plastic_work", plastic_work, least=0)
        if plastic_work > 1:
            raise InputError(f"plastic_work is a share, from 0 to 1, not {plastic_work:g}.")
        check_choice("ingress", ingress, (False, True))
        check_number("tolerance", tolerance, above=0, below=0.1)
        petsc.check_solver(solver)
        self.domain, self.toughness, self.length = domain, toughness, length
        self.model, self.split, self.ingress = model, split, ingress
        self._solver, self._tolerance = solver, tolerance
        self._toughness = ByRegion(domain, toughness, "toughness")
        for value in self._toughness.materials:
            check_parameter("toughness", value, above=0)
        self.damage = fd.Function(fd.FunctionSpace(domain.mesh, "CG", 1), name="damage")
        self._law = Damage(model, float(length), split, float(plastic_work), bool(ingress))
        self._broken = np.zeros(len(self.damage.dat.data_ro))
        if crack is not None:
            for where in crack if isinstance(crack, list | tuple) else [crack]:
                self._broken[self._nodes(where)] = 1
        self.offers = {"damage": Field(law=self._law), "stress error": Field()}

    def __repr__(self) -> str:
        laws = {"toughness": self.toughness, "length": self.length, "split": self.split}
        return outline(
            f"Fracture: {self.model}", **laws, plastic_work=self._law.plastic_work, ingress=self.ingress or None
        )

    def _nodes(self, where: Any) -> np.ndarray:
        """A number is a boundary's."""
        domain, space = self.domain, self.damage.function_space()
        if not (isinstance(where, str) and where in domain.regions) or where in domain.boundaries:
            return Boundary(domain, where).nodes(space)
        patches = Patches(*Sites(domain.mesh).side_numbers(), domain.comm)
        return np.flatnonzero(patches.largest(1.0 * Region(domain, where).flags())[0])

    def build(self, body: Body, inputs: Inputs, deformation: MechanicsSolver) -> FractureSolver:
        equation = PhaseField(body, inputs, self._law, self._toughness, self.damage, self._solver)
        damage = DamageSolver(body, inputs, equation, self._broken, self._tolerance)
        return FractureSolver(body, inputs, deformation, damage)
