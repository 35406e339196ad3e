"""The heat problem, as the user describes it."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import firedrake as fd

from dplast.errors import InputError, check_choice
from dplast.fem import Body, Field, Inputs, petsc
from dplast.fem.sites import Sites, zones
from dplast.fem.symbolic import Parameter, check_parameter, is_function
from dplast.fem.text import outline
from dplast.heat.balance import HeatBalance
from dplast.loads.conditions import checked_conditions, label, loads_of
from dplast.loads.load import Load, LoadValue
from dplast.loads.temperature import check_temperature
from dplast.materials.diffusivity import Diffusivity
from dplast.materials.tensors import check_coefficient
from dplast.mesh.domain import Domain, check_domain
from dplast.mesh.parts import ByRegion
from dplast.transport.conditions import Flux, Prescribed, Source, SurfaceExchange
from dplast.transport.solver import TransportSolver
from dplast.transport.supply import check_conditions
from dplast.transport.terms import HYPOTHESES, Terms


class Temperature(Prescribed):
    """Prescribe the temperature, in kelvin."""


class _HeatTerms(Terms):
    physics, unknown, quantity, coefficient = "heat", "T", "temperature", "conductivity"


class Heat:
    """``capacity dT/dt = div(conductivity grad T) + source``, in kelvin. Pass it as ``Simulation(temperature=)``.

    ``capacity`` is per volume, and without it the heat is steady. It, the ``conductivity`` and the ``initial``
    temperature may be dicts by region. ``temperature`` is a Firedrake Function that follows the solution.
    """

    stage = 0

    def __init__(
        self,
        domain: Domain,
        conductivity: Any,
        conditions: Iterable[Any] = (),
        *,
        capacity: Parameter | Mapping[Any, Parameter] | None = None,
        initial: LoadValue | Mapping[Any, LoadValue] | None = None,
        hypothesis: str | None = None,
        solver: petsc.SolverChoice = "auto",
    ) -> None:
        check_domain(domain)
        petsc.check_solver(solver)
        check_choice("hypothesis", hypothesis, HYPOTHESES)
        self.domain, self.hypothesis = domain, domain.hypothesis_for(hypothesis)
        self.conductivity = conductivity
        self.conditions = checked_conditions("Heat", conditions, (Temperature, Flux, SurfaceExchange, Source))
        for condition in (each for each in self.conditions if isinstance(each, Temperature)):
            check_temperature(Load(label(condition), condition.value))
        labels = _storage_labels(domain, capacity, initial)
        self.sites = Sites(domain.mesh, zones(domain.comm, labels))
        self.temperature = fd.Function(self.sites.linear, name="temperature")
        self._terms = terms = _HeatTerms(
            domain,
            _as_diffusivity(domain, conductivity),
            self.conditions,
            bounds=None,
            solver=solver,
            transient=capacity is not None,
            initial=0.0 if initial is None else initial,
        )
        terms.capacity = capacity
        check_conditions(terms, "Add a Temperature or a SurfaceExchange, or give a capacity and an initial value.")
        self.offers = {"T": Field(prescribed=True)}

    def __repr__(self) -> str:
        terms = self._terms
        storage = {"capacity": terms.capacity, "initial": terms.initial} if terms.transient else {}
        title = f"Heat: {'transient' if terms.transient else 'steady'}"
        return outline(title, conductivity=[self.conductivity], **storage, condition=self.conditions)

    @property
    def changes(self) -> bool:
        """Whether the temperature would change with time in a body that stood still."""
        loads = [load.given for condition in self.conditions for load in loads_of(condition).values()]
        return self._terms.transient or any(map(is_function, loads))

    def build(self, body: Body, inputs: Inputs) -> TransportSolver:
        return TransportSolver(body, inputs, [self._terms], partial(HeatBalance, shown=self.temperature))


def _as_diffusivity(domain: Domain, conductivity: Any) -> Any:
    values = ByRegion(domain, conductivity, "conductivity").materials
    for value in values:
        check_coefficient("conductivity", value)
    laws = [Diffusivity(value) for value in values]
    return dict(zip(conductivity, laws, strict=True)) if isinstance(conductivity, Mapping) else laws[0]


def _storage_labels(domain: Domain, capacity: Any, initial: Any) -> list[Any]:
    """The cells' numbers in whichever of the two is given by region."""
    if capacity is None and initial is None:
        return []
    if capacity is None:
        raise InputError("Steady heat has no initial temperature. Add a capacity, or leave initial out.")
    if initial is None:
        raise InputError("Heat with a capacity is transient, and needs an initial temperature. Add initial=.")
    capacities, temperatures = ByRegion(domain, capacity, "capacity"), ByRegion(domain, initial, "initial temperature")
    for value in capacities.materials:
        check_parameter("capacity", value, above=0)
    for value in temperatures.materials:
        check_temperature(Load("The initial temperature", value))
    return [capacities.index, temperatures.index]
