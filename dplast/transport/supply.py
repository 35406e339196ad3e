"""Prescribed concentrations, sources and surface fluxes as arrays at the sites."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from dplast.errors import InputError, place
from dplast.fem import Body, parallel
from dplast.fem.cells import node_coordinates
from dplast.fem.kernels import vector_assembler
from dplast.loads.conditions import label, loads_of
from dplast.loads.load import Scope
from dplast.loads.nodal import Constraint, Constraints, NodalLoad, NodalValue, part_name
from dplast.mesh.bodies import bodies
from dplast.mesh.domain import Domain
from dplast.mesh.parts import Boundary, part_of
from dplast.transport.conditions import (
    EquilibriumConcentration,
    Prescribed,
    Recombination,
    Sieverts,
    Source,
    SurfaceExchange,
)
from dplast.transport.potential import Potential
from dplast.transport.terms import Terms

PRESCRIBING, EXCHANGING = (Prescribed, EquilibriumConcentration, Sieverts), (SurfaceExchange, Recombination)


def solved_fields(terms: Terms, condition: Any, names: Collection[str] = ()) -> list[str]:
    """Those that a flux, a source or a surface law reads. ``names`` are the simulation's own.

    The temperature is known before a species is solved for, and so counts only for heat.
    """
    loads = () if isinstance(condition, PRESCRIBING) else loads_of(condition).values()
    wanted = [name for load in loads for name in load.asks_for([*terms.names, *names])]
    if partners := getattr(condition, "partners", None):
        wanted += [terms.unknown, *partners]
    return [name for name in wanted if name != "T" or name == terms.unknown]


def check_conditions(terms: Terms, remedy: str) -> None:
    """Refuse unknown names, two conditions on one boundary, and a steady problem with no level."""
    domain, conditions = terms.domain, terms.conditions
    self_levelling = bool(terms.transient or terms.reactions or terms.decay)
    space = fd.FunctionSpace(domain.mesh, "CG", 1)
    anchored = np.zeros(space.node_set.size, dtype=bool)
    for condition in conditions:
        if not isinstance(condition, PRESCRIBING):
            part_of(domain, condition).measure(1)
        reads_species = not set(terms.field_names).isdisjoint(solved_fields(terms, condition))
        if isinstance(condition, Source):
            self_levelling |= reads_species
        elif reads_species or isinstance(condition, (*PRESCRIBING, *EXCHANGING)):
            anchored[Boundary(domain, condition.where).nodes(space)] = True
    for first, second in combinations([other for other in conditions if not isinstance(other, Source)], 2):
        one_prescribes = isinstance(first, PRESCRIBING) or isinstance(second, PRESCRIBING)
        values = [load.given for each in (first, second) for load in loads_of(each).values()]
        differ = one_prescribes and (
            type(first) is not type(second) or any(map(callable, values)) or len({*values}) > 1
        )
        if differ and Boundary(domain, first.where).overlaps(second.where):
            raise InputError(
                f"Conflicting conditions: {label(first)} and {label(second)} act on the same boundary. Remove one."
            )
    if self_levelling:
        return
    count, body = bodies(space)
    for number in range(count):
        if not parallel.anywhere(domain.comm, anchored[body == number]):
            _, point = parallel.at_minimum(domain.comm, 1.0 * (body != number), node_coordinates(space))
            piece = f" in the separate piece of the mesh at {place(point)}" if count > 1 else ""
            raise InputError(f"Steady diffusion has nothing to fix the level of {terms.unknown}{piece}. {remedy}")


class Outflow(NamedTuple):
    """``linear c + quadratic c |c| + constant``."""

    linear: Any = 0.0
    quadratic: Any = None
    constant: Any = 0.0

    def at(self, c: np.ndarray) -> np.ndarray:
        return (self.linear if self.quadratic is None else self.linear + self.quadratic * np.abs(c)) * c + self.constant


@dataclass
class Data:
    """The conditions at one time. The net outflow at the sites is ``exchange.at(c) - inflow``."""

    prescribed: np.ndarray  # the unknown at the fixed nodes
    inflow: np.ndarray
    exchange: Outflow
    levels: np.ndarray  # every prescribed and ambient value, in terms of the unknown
    outflows: list[tuple[str, Outflow]]  # by boundary


class _Exchange(NamedTuple):
    part: str
    recombines: bool
    coefficient: NodalLoad
    ambient: NodalValue


class _RootOfPressure(NodalValue):
    def at(self, time: float) -> np.ndarray:
        if parallel.anywhere(self.comm, (pressure := super().at(time)) < 0):
            raise InputError(f"{self.name} is negative at t = {time:g}. Give the absolute pressure of the gas.")
        return np.sqrt(pressure)


class Supply:
    def __init__(
        self, body: Body, domain: Domain, conditions: Sequence[Any], potential: Potential, scope: Scope
    ) -> None:
        self.body, self._potential, space = body, potential, body.space
        self._warned = parallel.Warned(body.comm)

        def integral(condition: Any, name: str) -> NodalLoad:
            form = partial(body.weighted, measure=part_of(domain, condition).measure(4))
            return NodalLoad(loads_of(condition)[name], body.sites.space, form).bind(scope)

        def nodal(condition: Any, name: str) -> NodalValue:
            kind = _RootOfPressure if name == "pressure" else NodalValue
            boundary = Boundary(domain, condition.where)
            value = kind(loads_of(condition)[name], space, boundary.nodes(space)).bind(scope)
            self._on[value] = self._sites_on(boundary, value.nodes)
            return value

        self.loads: list[Any] = []  # in the order of the conditions
        self._on: dict[NodalValue, np.ndarray] = {}  # whether each site is on its boundary
        self._kinds: dict[NodalValue, Any] = {}
        self._sources: list[NodalLoad] = []
        self._fluxes: list[tuple[str, NodalLoad]] = []
        self._exchanges: list[_Exchange] = []
        constraints = []
        for condition in conditions:
            part = part_name(condition.where)
            if isinstance(condition, EXCHANGING):
                # Lumped like the storage, so that exchange alone cannot take a node past the ambient value.
                coefficient, ambient = integral(condition, "coefficient"), nodal(condition, "ambient")
                self.loads += [coefficient, ambient]
                self._exchanges.append(_Exchange(part, isinstance(condition, Recombination), coefficient, ambient))
            elif isinstance(condition, PRESCRIBING):
                value = nodal(condition, *loads_of(condition))
                self.loads.append(value)
                constraints.append(Constraint(part, value, value.nodes))
                self._kinds[value] = condition
            else:
                load = integral(condition, "value")
                self.loads.append(load)
                if isinstance(condition, Source):
                    self._sources.append(load)
                else:
                    self._fluxes.append((part, load))
        self.prescribed = Constraints(constraints, space.node_set.size)
        self.recombines = any(isinstance(condition, Recombination) for condition in conditions)

    def _at_sites(self, nodes: np.ndarray, values: Any = 1.0) -> np.ndarray:
        everywhere = np.zeros(self.body.space.node_set.size)
        everywhere[nodes] = values
        return self.body.sites.nodes.spread(everywhere)

    def _sites_on(self, boundary: Boundary, nodes: np.ndarray) -> np.ndarray:
        """Where an interface meets a boundary's edge, only the side that has a face on it."""
        sites, on = self.body.sites, self._at_sites(nodes) > 0
        if sites.split:
            with suppress(InputError):  # points and inner boundaries have all sides
                on &= vector_assembler(fd.TestFunction(sites.space) * boundary.measure(4))() > 0
                on |= (self._at_sites(nodes) > 0) & (sites.nodes.spread(sites.nodes.total(1.0 * on)) == 0)
        return on

    def _factor(self, time: float, constraint: Constraint) -> Any:
        """The unknown over the prescribed value. Where two sides of an interface differ, neither exceeds it."""
        potential, condition, nodes = self._potential, self._kinds[constraint.value], self.body.sites.nodes
        if isinstance(condition, Prescribed) and potential.ratio is None:
            return 1.0
        factor = 1.0 if isinstance(condition, Prescribed) else np.exp(potential.psi)
        factor = factor * potential.solubility if isinstance(condition, Sieverts) else factor
        if potential.swelling and not isinstance(condition, Prescribed):
            values = self._at_sites(constraint.value.nodes, constraint.value.at(time))
            factor = factor * np.exp(potential.swelling.surface_shift(values * factor))
        if potential.ratio is None:
            return factor[constraint.entries]  # type: ignore[index]

        def largest(values: np.ndarray) -> np.ndarray:
            return nodes.largest(np.where(self._on[constraint.value], values, -np.inf))[constraint.entries]

        if not isinstance(condition, Sieverts) and "interface" not in self._warned:
            differ = largest(potential.solubility) > -1.001 * largest(-potential.solubility)
            if parallel.anywhere(self.body.comm, differ & (constraint.value.at(time) != 0)):
                self._warned.once(
                    "interface",
                    f"{label(condition)} spans regions of different solubility, and c cannot have one value on both "
                    "sides of their interface. It holds on the more soluble side there, and species flows between "
                    "them. For a surface in one gas, use Sieverts.",
                )
        return -largest(-factor / potential.ratio)

    def inflow(self, time: float, outflows: list[tuple[str, Outflow]]) -> np.ndarray:
        """From sources and given fluxes, the second of which are added to ``outflows``."""
        inflow = sum((source.at(time) for source in self._sources), np.zeros(self.body.sites.size))
        for name, flux in self._fluxes:
            leaving = flux.at(time)
            outflows.append((name, Outflow(constant=leaving)))
            inflow -= leaving
        return inflow

    def at(self, time: float) -> Data:
        prescribed = self.prescribed.at(time, self._jump, partial(self._factor, time))
        ratio = self._potential.ratio
        levels = [prescribed]
        outflows: list[tuple[str, Outflow]] = []
        inflow = self.inflow(time, outflows)
        linear, quadratic, constant = np.zeros((3, self.body.sites.size))
        for name, recombines, coefficient, ambient in self._exchanges:
            rate = coefficient.at(time)
            outside = self._at_sites(ambient.nodes, ambient.at(time))
            self._check_not_negative(coefficient.name, rate, time)
            levels.append((outside if ratio is None else outside / ratio)[self._on[ambient]])
            if recombines:
                self._check_not_negative(ambient.name, outside, time)
                outflow = Outflow(0.0, rate, -rate * outside**2)
                quadratic += rate
            else:
                outflow = Outflow(rate, None, -rate * outside)
                linear += rate
            outflows.append((name, outflow))
            constant += outflow.constant
        exchange = Outflow(linear, quadratic if self.recombines else None, constant)
        return Data(prescribed, inflow, exchange, np.concatenate(levels), outflows)

    def _check_not_negative(self, name: str, values: np.ndarray, time: float) -> None:
        if parallel.anywhere(self.body.comm, values < 0):
            raise InputError(f"{name} is negative at t = {time:g}. It must be zero or positive.")

    def flows(
        self,
        data: Data,
        c: np.ndarray,
        imbalance: np.ndarray,
        measure: Callable[[np.ndarray], np.ndarray] = np.positive,
    ) -> dict[str, float]:
        """The rate at which species leaves through each boundary that has a condition, as a sum of ``measure``."""
        comm = self.body.comm
        flows = {
            f"flux_{part}": value for (part, _), value in self.prescribed.totals(comm, measure(-imbalance)).items()
        }
        for part, outflow in data.outflows:
            flows[f"flux_{part}"] = flows.get(f"flux_{part}", 0.0) + parallel.total(comm, measure(outflow.at(c)))
        return flows

    def _jump(self, first: Constraint, second: Constraint, where: str) -> None:
        self._warned.once(
            "jump",
            f"Conflicting conditions meet: {first.value.name} and {second.value.name} differ {where}. The later "
            "one holds there, and the flux near that point does not converge as the mesh is refined.",
        )
