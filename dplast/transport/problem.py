"""The transport problem."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd

from dplast import solvers
from dplast.conditions import EquilibriumConcentration, Flux, Source, SurfaceExchange, checked_conditions
from dplast.errors import InputError, check_choice
from dplast.loads import Load
from dplast.materials.diffusivity import Diffusivity
from dplast.materials.species import KineticTrap, OrianiTrap, StressDrift, Trap
from dplast.mesh.domain import ByRegion, Domain, check_domain
from dplast.symbolic import check_parameter
from dplast.transport.bounds import GivenBounds
from dplast.transport.model import Model
from dplast.transport.supply import PRESCRIBING, check_conditions


class Transport:
    """A diffusing species with its conditions. A Simulation solves it.

    ``bounds`` is "auto" (the maximum principle's), a pair ``(low, high)``, or None for plain Galerkin.
    ``concentration`` (the mobile species) and ``trapped`` are Firedrake Functions that follow the solution.
    ``hypothesis="axisymmetric"`` is needed only without mechanics, whose hypothesis is otherwise taken.
    """

    def __init__(
        self,
        domain: Domain,
        diffusivity: Diffusivity | Mapping[Any, Diffusivity],
        conditions: Iterable[Any] = (),
        bounds: Any = "auto",
        solver: solvers.SolverChoice = "amg",
        *,
        hypothesis: str | None = None,
        transient: bool = False,
        initial: Load = 0.0,
        traps: Iterable[Trap] = (),
        drift: StressDrift | None = None,
        lumped: bool = True,
    ) -> None:
        check_domain(domain)
        solvers.check_solver(solver)
        check_choice("hypothesis", hypothesis, (None, "plane_stress", "plane_strain", "axisymmetric", "3d"))
        check_parameter("initial", initial)
        self.domain, self.diffusivity, self.bounds, self.solver = domain, diffusivity, bounds, solver
        self.hypothesis, self.transient, self.initial, self.drift = hypothesis, bool(transient), initial, drift
        self.lumped = bool(lumped)
        self.conditions = checked_conditions("Transport", conditions, (*PRESCRIBING, Flux, Source, SurfaceExchange))
        self.traps = tuple(traps) if isinstance(traps, Iterable) else (traps,)
        self._check_terms()
        self._laws = ByRegion(domain, diffusivity, Diffusivity)
        automatic = bounds is None or (isinstance(bounds, str) and bounds == "auto")
        self._given_bounds = None if automatic else GivenBounds(bounds, domain._linear)
        check_conditions(domain, self.conditions, self.transient)
        self.concentration = fd.Function(domain._linear, name="concentration")
        self.trapped = fd.Function(domain._linear, name="trapped")
        self._cost = solvers.Cost()
        self._model: Model | None = None
        self._owner: object = None

    def _check_terms(self) -> None:
        for trap in self.traps:
            if not isinstance(trap, OrianiTrap | KineticTrap):
                raise InputError(f"traps must be OrianiTrap or KineticTrap objects, not {trap!r}.")
        if self.drift is not None and not isinstance(self.drift, StressDrift):
            raise InputError(f"drift must be a StressDrift(molar_volume, temperature), not {self.drift!r}.")
        if self.drift is None and any(isinstance(other, EquilibriumConcentration) for other in self.conditions):
            raise InputError("EquilibriumConcentration takes V/RT from the drift. Add drift=StressDrift(...).")
        if not self.transient and (callable(self.initial) or self.initial != 0):
            raise InputError("Steady diffusion has no initial value. Add transient=True, or leave initial out.")

    @property
    def snes(self) -> fd.PETSc.SNES:
        """PETSc's solver, for inspection and monitors."""
        if self._model is None:
            raise InputError("The solver is made with the Simulation. Create that first.")
        return self._model.system.snes
