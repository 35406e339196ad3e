"""The strain at which the stress would vanish, beyond what is the same in every direction.

It comes from swelling or expansion that differs by direction, and from an initial stress.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr, Zero

from dplast.errors import InputError
from dplast.fem import lookup
from dplast.fem.cells import position, worst_node
from dplast.fem.laws import reading
from dplast.materials import solid as laws
from dplast.materials.return_map import Properties
from dplast.mechanics.element import Element
from dplast.mesh.parts import ByRegion

_ROUNDING = 1e-9


def entries(tensor: Expr) -> list[Expr]:
    return [tensor[i, j] for i in range(3) for j in range(3)]


class Eigenstrain:
    """``deviator`` and ``stress`` are laws, or None where no solid has one. Arrays of modes are (point, mode)."""

    def __init__(self, element: Element, solids: ByRegion, c: Expr, inputs: Mapping[str, Expr]) -> None:
        self._element, self._space = element, element.at_points().function_space()

        def by_region(law: Callable[[laws.Solid], Expr]) -> Expr | None:
            return None if all(isinstance(law(each), Zero) for each in solids.materials) else solids.select(law)

        with reading(inputs):
            self.deviator = by_region(lambda solid: laws.free_strain(solid, c, element.finite).deviator)
        self.stress = by_region(lambda solid: laws.initial_stress(solid, position(element.mesh)))
        self.exists = self.deviator is not None or self.stress is not None
        self.reset()

    def _evaluator(self, law: Expr, name: str) -> Callable[[], fd.Function]:
        return lookup.pointwise(ufl.as_vector(entries(law)), self._element.at_points(9), name)

    @cached_property
    def evaluate(self) -> Callable[[], fd.Function]:
        """The entries of the deviator."""
        return self._evaluator(self.deviator, "Swelling or ThermalExpansion")

    def _deviator(self) -> np.ndarray:
        return self.evaluate().dat.data_ro.reshape(-1, 3, 3)

    def reset(self) -> None:
        """Take the ``initial`` stress, which a field of another simulation may hold."""
        element = self._element
        self.initial = np.zeros((self._space.node_set.size, len(element.basis)))
        if self.stress is not None:
            tensors = self._evaluator(self.stress, "initial_stress")().dat.data_ro.reshape(-1, 3, 3)
            self._check_components("initial_stress", tensors, across=not element.plane_stress)
            self.initial = element.modes(tensors)

    def of_stress(self, known: Properties) -> np.ndarray:
        """The part that the initial stress makes."""
        return -self.initial / self._element.stiffness(known.bulk, known.shear)

    def modes(self, known: Properties) -> np.ndarray:
        with np.errstate(all="ignore"):  # an impossible material is for a check to report
            return self.of_stress(known) + (0 if self.deviator is None else self._element.modes(self._deviator()))

    def check(self) -> None:
        if self.deviator is not None:
            self._check_components("Swelling or ThermalExpansion", self._deviator(), across=True)

    def _check_components(self, name: str, tensors: np.ndarray, across: bool) -> None:
        """Refuse what the hypothesis leaves out. ``across`` is whether zz may have any value."""
        element, size = self._element, self._element.dimension
        faults: dict[str, Any] = {
            "must be finite": np.where(np.isfinite(tensors), 0, np.inf),
            "must be symmetric": tensors - tensors.swapaxes(1, 2),
            f"can have no shear out of a {size}D mesh": np.triu(tensors, 1)[:, :, size:],
        }
        if element.hoops == 2:
            faults["must have equal yy and zz in a sphere"] = tensors[:, 1:2, 1:2] - tensors[:, 2:, 2:]
        if not across:
            faults["can have no zz in plane stress"] = tensors[:, 2:, 2:]
        scale = np.nan_to_num(np.abs(tensors)).max(axis=(1, 2), initial=0)
        for fault, parts in faults.items():
            excess = np.abs(parts).max(axis=(1, 2), initial=0)
            if worst := worst_node(self._space, excess > _ROUNDING * scale, -excess):
                raise InputError(f"{name} {fault}. Check it at {worst[1]}.")

    def check_yield(self, known: Properties) -> None:
        stress = self._element.von_mises(self.initial)
        beyond = stress > (1 + _ROUNDING) * known.yield_stress
        if worst := worst_node(self._space, beyond, -stress / known.yield_stress, stress, known.yield_stress):
            _, point, value, limit = worst
            raise InputError(
                f"The initial stress lies beyond the yield surface at {point}: its von Mises stress is {value:.4g}, "
                f"and the yield stress {limit:.4g}. Lower it, or raise the yield stress where it has hardened."
            )
