"""The transport problem, as the user describes it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import firedrake as fd

from dplast.errors import InputError, check_choice
from dplast.fem import Body, Field, Inputs, petsc
from dplast.fem.symbolic import check_parameter
from dplast.loads.conditions import checked_conditions
from dplast.materials.diffusivity import Diffusivity
from dplast.materials.species import KineticTrap, OrianiTrap, StressDrift
from dplast.mesh.domain import check_domain
from dplast.mesh.parts import ByRegion
from dplast.transport.balance import Balance
from dplast.transport.bounds import given_bounds
from dplast.transport.conditions import EquilibriumConcentration, Flux, Source, SurfaceExchange
from dplast.transport.supply import PRESCRIBING, check_conditions
from dplast.transport.terms import Terms


@dataclass(eq=False, repr=False)
class Transport(Terms):
    """A diffusing species with its conditions. A Simulation solves it.

    ``bounds`` is "auto" (the maximum principle's), a pair ``(low, high)``, or None for plain Galerkin.
    They are kept by adding or removing species or, if ``conservative``, by limiting its flux.
    ``concentration`` (the mobile species) and ``trapped`` are Firedrake Functions that follow the solution.
    ``hypothesis="axisymmetric"`` is needed only without mechanics, whose hypothesis is otherwise taken.
    """

    stage = 1
    offers: ClassVar = dict.fromkeys(("c", "c_trapped", "c_total"), Field())

    def __post_init__(self) -> None:
        check_domain(self.domain)
        petsc.check_solver(self.solver)
        check_choice("hypothesis", self.hypothesis, (None, "plane_stress", "plane_strain", "axisymmetric", "3d"))
        check_parameter("initial", self.initial)
        self.transient, self.lumped, self.conservative = map(bool, (self.transient, self.lumped, self.conservative))
        kinds = (*PRESCRIBING, Flux, Source, SurfaceExchange)
        self.conditions = checked_conditions("Transport", self.conditions, kinds)
        self.traps = tuple(self.traps) if isinstance(self.traps, Iterable) else (self.traps,)
        space = fd.FunctionSpace(self.domain.mesh, "CG", 1)
        self.concentration, self.trapped = fd.Function(space, name="concentration"), fd.Function(space, name="trapped")
        self._snes = None
        ByRegion(self.domain, self.diffusivity, Diffusivity)  # the solver makes these again; errors belong here
        given_bounds(self.bounds, space)
        for trap in self.traps:
            if not isinstance(trap, OrianiTrap | KineticTrap):
                raise InputError(f"traps must be OrianiTrap or KineticTrap objects, not {trap!r}.")
        if self.drift is not None and not isinstance(self.drift, StressDrift):
            raise InputError(f"drift must be a StressDrift(molar_volume, temperature), not {self.drift!r}.")
        if self.drift is None and any(isinstance(other, EquilibriumConcentration) for other in self.conditions):
            raise InputError("EquilibriumConcentration takes V/RT from the drift. Add drift=StressDrift(...).")
        if self.conservative and self.bounds is None:
            raise InputError("conservative=True is a way to keep bounds, and bounds=None has none. Leave one out.")
        if self.conservative and self.transient and not self.lumped:
            raise InputError("conservative=True needs lumped storage to keep the bounds. Leave lumped=False out.")
        if not self.transient and (callable(self.initial) or self.initial != 0):
            raise InputError("Steady diffusion has no initial value. Add transient=True, or leave initial out.")
        check_conditions(self.domain, self.conditions, self.transient)

    @property
    def snes(self) -> fd.PETSc.SNES:
        """PETSc's solver, for inspection and monitors."""
        if self._snes is None:
            raise InputError("The solver is made with the Simulation. Create that first.")
        return self._snes

    def build(self, body: Body, inputs: Inputs) -> Balance:
        self._snes = (solver := Balance(body, inputs, self)).snes
        return solver
