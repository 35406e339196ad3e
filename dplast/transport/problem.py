"""The transport problem, as the user describes it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd

from dplast.errors import InputError, check_choice, check_number
from dplast.fem import Field, parallel, petsc
from dplast.fem.sites import Sites, zones
from dplast.fem.symbolic import check_parameter, is_function, is_sequence
from dplast.fem.text import outline
from dplast.loads.conditions import checked_conditions, loads_of
from dplast.materials.diffusivity import Diffusivity
from dplast.materials.species import KineticTrap, OrianiTrap, Reaction, StressDrift, check_name
from dplast.mesh.domain import check_domain
from dplast.mesh.parts import ByRegion
from dplast.transport.bounds import given_bounds
from dplast.transport.conditions import Concentration, EquilibriumConcentration, Flux, Sieverts, Source
from dplast.transport.supply import EXCHANGING, check_conditions
from dplast.transport.terms import HYPOTHESES, Placed, Terms, placed


@dataclass(eq=False, repr=False)
class Transport(Terms):
    """A diffusing species with its conditions. A Simulation solves it.

    ``bounds`` is "auto" (the maximum principle's), a pair ``(low, high)``, or None for plain Galerkin.
    They are kept by adding or removing species or, if ``conservative``, by limiting its flux.
    ``concentration`` (the mobile species), ``trapped`` and the dict ``extents`` hold Firedrake Functions that follow
    the solution. They are discontinuous if ``solubility``, ``traps``, ``reactions``, ``drift`` or ``initial`` differ by
    region. ``heat_of_transport`` is in J/mol, and ``decay`` is a rate. One of several species needs a ``name``.
    ``hypothesis`` is needed only without mechanics, whose hypothesis is otherwise taken.
    """

    stage = 1

    def __post_init__(self) -> None:
        check_domain(domain := self.domain)
        petsc.check_solver(self.solver)
        check_choice("hypothesis", self.hypothesis, HYPOTHESES)
        self.hypothesis = domain.hypothesis_for(self.hypothesis)
        self.transient, self.lumped, self.conservative = map(bool, (self.transient, self.lumped, self.conservative))
        kinds = Concentration, EquilibriumConcentration, Sieverts, Flux, Source, *EXCHANGING
        self.conditions = checked_conditions("Transport", self.conditions, kinds)
        check_number("decay", self.decay, least=0)
        if self.name is not None:
            check_name("Transport", self.name)
        ByRegion(domain, self.diffusivity, Diffusivity)  # the solver makes these again; errors belong here
        self.traps, traps = self._listed("traps", self.traps, (OrianiTrap, KineticTrap))
        self.reactions, reactions = self._listed("reactions", self.reactions, (Reaction,))
        solubility = [] if self.solubility is None else [self._by_region("solubility", self.solubility, above=0)]
        initial = self._by_region("initial", self.initial)
        heat = [] if self.heat_of_transport is None else [self._by_region("heat_of_transport", self.heat_of_transport)]
        labels = [each.index for each in (*solubility, initial, *heat)]
        labels += [~cells for _, cells in (*traps, *reactions, *self._checked_drifts()) if cells is not None]
        self.sites = Sites(domain.mesh, zones(domain.comm, labels))
        self.make_functions(self.sites.space)
        given_bounds(self.bounds, self.sites.space)
        if not self.transient and any(callable(value) or value != 0 for value in initial.materials):
            raise InputError("Steady diffusion has no initial value. Add transient=True, or leave initial out.")
        self._check_together()
        check_conditions(self, "Add a Concentration or a SurfaceExchange, or use transient=True with an initial value.")

    def __repr__(self) -> str:
        title = f"Transport{f' of {self.name}' * bool(self.name)}: {'transient' if self.transient else 'steady'}"
        laws = {"diffusivity": self.diffusivity, "solubility": self.solubility, "drift": self.drift, "trap": self.traps}
        laws |= {"reaction": self.reactions, "heat of transport": self.heat_of_transport, "decay": self.decay or None}
        return outline(
            title,
            **laws,
            condition=self.conditions,
            bounds=[self.bounds],
            initial=self.initial if self.transient else None,
        )

    def _checked_drifts(self) -> list[Placed]:
        drifts = self.drifts
        if is_sequence(self.drift) or not all(isinstance(drift, StressDrift) for drift, _ in drifts):
            raise InputError(
                f"drift must be a StressDrift(molar_volume, temperature), or such by region, not {self.drift!r}."
            )
        if parallel.anywhere(self.domain.comm, sum(cells for _, cells in drifts if cells is not None) > 1):
            raise InputError("The regions of drift overlap. Give each cell one StressDrift.")
        return drifts

    def _listed(self, name: str, given: Any, kinds: tuple[type, ...]) -> tuple[Any, list[Placed]]:
        laws = placed(self.domain, given)
        for law in (law for law, _ in laws if not isinstance(law, kinds)):
            raise InputError(f"{name} must be {' or '.join(kind.__name__ for kind in kinds)} objects, not {law!r}.")
        return (given if isinstance(given, Mapping) and laws else tuple(law for law, _ in laws)), laws

    def _by_region(self, name: str, given: Any, **limits: float) -> ByRegion:
        values = ByRegion(self.domain, given, "initial value" if name == "initial" else name)
        for value in values.materials:
            check_parameter(name, value, **limits)
        return values

    def _check_together(self) -> None:
        if self.decay and self.reactions:
            raise InputError(
                "decay does not go with reactions, since the species in a product would not decay. Model the product "
                "as a KineticTrap, or leave one out."
            )
        if not self.drifts and any(isinstance(other, EquilibriumConcentration) for other in self.conditions):
            raise InputError("EquilibriumConcentration takes V/RT from the drift. Add drift=StressDrift(...).")
        if self.solubility is None and any(isinstance(other, Sieverts) for other in self.conditions):
            raise InputError("Sieverts gives c = solubility sqrt(pressure). Add Transport(..., solubility=).")
        if self.conservative and self.bounds is None:
            raise InputError("conservative=True is a way to keep bounds, and bounds=None has none. Leave one out.")
        if self.conservative and self.transient and not self.lumped:
            raise InputError("conservative=True needs lumped storage to keep the bounds. Leave lumped=False out.")

    @property
    def offers(self) -> dict[str, Field]:
        return dict.fromkeys(self.offered_names, Field(at_sites=True))

    @property
    def changes(self) -> bool:
        """Whether the species would change with time in a body that stood still."""
        given = [load.given for condition in self.conditions for load in loads_of(condition).values()]
        given += self.bounds if is_sequence(self.bounds) else []
        return self.transient or bool(self.reactions) or any(map(is_function, given))

    @property
    def snes(self) -> fd.PETSc.SNES:
        """PETSc's solver, for inspection and monitors."""
        if self.nonlinear_solver is None:
            raise InputError("The solver is made with the Simulation. Create that first.")
        return self.nonlinear_solver
