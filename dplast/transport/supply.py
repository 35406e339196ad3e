"""Prescribed concentrations, sources and surface fluxes as nodal arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from dplast import parallel
from dplast.conditions import Concentration, EquilibriumConcentration, Flux, Source, SurfaceExchange, label
from dplast.errors import InputError, place
from dplast.mesh.bodies import bodies
from dplast.mesh.cells import node_coordinates
from dplast.mesh.domain import Domain
from dplast.nodal import Constraint, Constraints, NodalLoad, NodalValue, part_name
from dplast.transport.setting import Setting

PRESCRIBING = (Concentration, EquilibriumConcentration)


def check_conditions(domain: Domain, conditions: Sequence[Any], transient: bool) -> None:
    """Refuse unknown names, two conditions on one boundary, and a steady problem with no level."""
    anchored = np.zeros(domain._linear.node_set.size, dtype=bool)
    for condition in conditions:
        if not isinstance(condition, PRESCRIBING):
            (domain._dx if isinstance(condition, Source) else domain._ds)(condition.where, 1)
        if isinstance(condition, (*PRESCRIBING, SurfaceExchange)):
            anchored[domain._nodes(domain._linear, condition.where)] = True
    for first, second in combinations([other for other in conditions if not isinstance(other, Source)], 2):
        one_prescribes = isinstance(first, PRESCRIBING) or isinstance(second, PRESCRIBING)
        same = type(first) is type(second) and not any(callable(c.value) for c in (first, second) if one_prescribes)
        if one_prescribes and not (same and first.value == second.value) and domain._overlap(first.where, second.where):
            raise InputError(
                f"Conflicting conditions: {label(first)} and {label(second)} act on the same boundary. Remove one."
            )
    if transient:
        return
    count, body = bodies(domain._linear)
    for number in range(count):
        if not parallel.anywhere(domain.comm, anchored[body == number]):
            _, point = parallel.at_minimum(domain.comm, 1.0 * (body != number), node_coordinates(domain._linear))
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
    def __init__(self, setting: Setting, conditions: Sequence[Any]) -> None:
        self.setting = setting
        domain, space = setting.domain, setting.space
        self._warned = False

        def integral(condition: Any, name: str) -> NodalLoad:
            measure = (domain._dx if isinstance(condition, Source) else domain._ds)(condition.where, 4)
            form = partial(setting.weighted, measure=measure)
            return NodalLoad(f"{name} of {label(condition)}", getattr(condition, name), space, form)

        def nodal(condition: Any, name: str) -> NodalValue:
            nodes = domain._nodes(space, condition.where)
            return NodalValue(f"{name} of {label(condition)}", getattr(condition, name), space, nodes)

        def of(kind: Any) -> list[Any]:
            return [condition for condition in conditions if isinstance(condition, kind)]

        held = [(condition, nodal(condition, "value")) for condition in of(PRESCRIBING)]
        self.prescribed = Constraints(
            [Constraint(part_name(c.where), v, v.nodes) for c, v in held], space.node_set.size
        )
        self._stressed = [value for condition, value in held if isinstance(condition, EquilibriumConcentration)]
        self._sources = [integral(condition, "value") for condition in of(Source)]
        self._fluxes = [(part_name(condition.where), integral(condition, "value")) for condition in of(Flux)]
        # Lumped like the storage, so that exchange alone cannot take a node past the ambient value.
        self._exchanges = [
            (part_name(condition.where), integral(condition, "coefficient"), nodal(condition, "ambient"))
            for condition in of(SurfaceExchange)
        ]

    def at(self, time: float, potential: np.ndarray | None) -> Data:
        def under_stress(constraint: Constraint) -> Any:
            stressed = potential is not None and constraint.value in self._stressed
            return np.exp(potential[constraint.entries]) if stressed and potential is not None else 1.0

        held = self.prescribed.at(time, self._jump, under_stress)
        inflow, conductance, exchanged = np.zeros((3, self.setting.space.node_set.size))
        levels, outflows = [held], []
        for source in self._sources:
            inflow += source.at(time)
        for name, flux in self._fluxes:
            outflows.append((name, 0.0, leaving := flux.at(time)))
            inflow -= leaving
        for name, coefficient, ambient in self._exchanges:
            own, outside = coefficient.at(time), np.zeros_like(inflow)
            if parallel.anywhere(self.setting.comm, own < 0):
                raise InputError(f"{coefficient.name} is negative at t = {time:g}. It must be zero or positive.")
            levels.append(ambient.at(time))
            outside[ambient.nodes] = levels[-1]
            conductance += own
            exchanged += own * outside
            outflows.append((name, own, -own * outside))  # type: ignore[arg-type]
        return Data(held, inflow, conductance, exchanged, np.concatenate(levels), outflows)  # type: ignore[arg-type]

    def _jump(self, first: Constraint, second: Constraint, where: str) -> None:
        if not self._warned:
            self._warned = True
            parallel.warn(
                self.setting.comm,
                f"Conflicting conditions meet: {first.value.name} and {second.value.name} differ {where}. The later "
                "one holds there, and the flux near that point does not converge as the mesh is refined.",
            )
