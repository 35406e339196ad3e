"""Prescribed concentrations, sources and surface fluxes as nodal arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np

from dplast.errors import InputError, place
from dplast.fem import Body, parallel
from dplast.fem.cells import node_coordinates
from dplast.loads.conditions import label, loads_of
from dplast.loads.nodal import Constraint, Constraints, NodalLoad, NodalValue, part_name
from dplast.mesh.bodies import bodies
from dplast.mesh.domain import Domain
from dplast.mesh.parts import Boundary, part_of
from dplast.transport.conditions import Concentration, EquilibriumConcentration, Flux, Source, SurfaceExchange

PRESCRIBING = (Concentration, EquilibriumConcentration)


def check_conditions(domain: Domain, conditions: Sequence[Any], transient: bool) -> None:
    """Refuse unknown names, two conditions on one boundary, and a steady problem with no level."""
    space = fd.FunctionSpace(domain.mesh, "CG", 1)
    anchored = np.zeros(space.node_set.size, dtype=bool)
    for condition in conditions:
        if not isinstance(condition, PRESCRIBING):
            part_of(domain, condition).measure(1)
        if isinstance(condition, (*PRESCRIBING, SurfaceExchange)):
            anchored[Boundary(domain, condition.where).nodes(space)] = True
    for first, second in combinations([other for other in conditions if not isinstance(other, Source)], 2):
        one_prescribes = isinstance(first, PRESCRIBING) or isinstance(second, PRESCRIBING)
        same = type(first) is type(second) and not any(callable(c.value) for c in (first, second) if one_prescribes)
        differ = one_prescribes and not (same and first.value == second.value)
        if differ and Boundary(domain, first.where).overlaps(second.where):
            raise InputError(
                f"Conflicting conditions: {label(first)} and {label(second)} act on the same boundary. Remove one."
            )
    if transient:
        return
    count, body = bodies(space)
    for number in range(count):
        if not parallel.anywhere(domain.comm, anchored[body == number]):
            _, point = parallel.at_minimum(domain.comm, 1.0 * (body != number), node_coordinates(space))
            piece = f" in the separate piece of the mesh at {place(point)}" if count > 1 else ""
            raise InputError(
                f"Steady diffusion has nothing to fix the level of c{piece}. Add a Concentration or a "
                "SurfaceExchange, or use transient=True with an initial value."
            )


@dataclass
class Data:
    """The conditions at one time. The outflow at the nodes is ``conductance c - exchanged - inflow``."""

    held: np.ndarray  # c at the fixed nodes
    inflow: np.ndarray
    conductance: np.ndarray
    exchanged: np.ndarray
    levels: np.ndarray  # every prescribed and ambient value
    outflows: list[tuple[str, np.ndarray | float, np.ndarray]]  # by boundary: (name, factor of c, constant)


class Supply:
    def __init__(self, body: Body, domain: Domain, conditions: Sequence[Any]) -> None:
        self.body, self._warned, space = body, False, body.space

        def integral(condition: Any, name: str) -> NodalLoad:
            form = partial(body.weighted, measure=part_of(domain, condition).measure(4))
            return NodalLoad(loads_of(condition)[name], space, form)

        def nodal(condition: Any, name: str) -> NodalValue:
            return NodalValue(loads_of(condition)[name], space, Boundary(domain, condition.where).nodes(space))

        self.loads: list[Any] = []  # in the order of the conditions
        self._sources, self._fluxes, self._exchanges, self._stressed, held = (list[Any]() for _ in range(5))
        for condition in conditions:
            part = part_name(condition.where)
            if isinstance(condition, SurfaceExchange):
                # Lumped like the storage, so that exchange alone cannot take a node past the ambient value.
                self.loads += [integral(condition, "coefficient"), nodal(condition, "ambient")]
                self._exchanges.append((part, *self.loads[-2:]))
            elif isinstance(condition, PRESCRIBING):
                self.loads.append(value := nodal(condition, "value"))
                held.append(Constraint(part, value, value.nodes))
                self._stressed += [value] * isinstance(condition, EquilibriumConcentration)
            else:
                self.loads.append(load := integral(condition, "value"))
                self._sources += [load] * isinstance(condition, Source)
                self._fluxes += [(part, load)] * isinstance(condition, Flux)
        self.prescribed = Constraints(held, space.node_set.size)

    def at(self, time: float, potential: np.ndarray | None) -> Data:
        def under_stress(constraint: Constraint) -> Any:
            stressed = potential is not None and constraint.value in self._stressed
            return np.exp(potential[constraint.entries]) if stressed and potential is not None else 1.0

        held = self.prescribed.at(time, self._jump, under_stress)
        inflow, conductance, exchanged = np.zeros((3, self.body.space.node_set.size))
        levels, outflows = [held], []
        for source in self._sources:
            inflow += source.at(time)
        for name, flux in self._fluxes:
            outflows.append((name, 0.0, leaving := flux.at(time)))
            inflow -= leaving
        for name, coefficient, ambient in self._exchanges:
            own, outside = coefficient.at(time), np.zeros_like(inflow)
            if parallel.anywhere(self.body.comm, own < 0):
                raise InputError(f"{coefficient.name} is negative at t = {time:g}. It must be zero or positive.")
            levels.append(ambient.at(time))
            outside[ambient.nodes] = levels[-1]
            conductance += own
            exchanged += own * outside
            outflows.append((name, own, -own * outside))  # type: ignore[arg-type]
        return Data(held, inflow, conductance, exchanged, np.concatenate(levels), outflows)  # type: ignore[arg-type]

    def flows(self, data: Data, c: np.ndarray, imbalance: np.ndarray) -> dict[str, float]:
        """The rate at which species leaves through each boundary that has a condition."""
        comm = self.body.comm
        flows = {f"flux_{part}": -value for (part, _), value in self.prescribed.totals(comm, imbalance).items()}
        for part, factor, constant in data.outflows:
            flows[f"flux_{part}"] = flows.get(f"flux_{part}", 0.0) + parallel.total(comm, factor * c + constant)
        return flows

    def _jump(self, first: Constraint, second: Constraint, where: str) -> None:
        if not self._warned:
            self._warned = True
            parallel.warn(
                self.body.comm,
                f"Conflicting conditions meet: {first.value.name} and {second.value.name} differ {where}. The later "
                "one holds there, and the flux near that point does not converge as the mesh is refined.",
            )
