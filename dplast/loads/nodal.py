"""Loads and prescribed values as nodal arrays. Each array holds this rank's own nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Self

import firedrake as fd
import numpy as np
from ufl.classes import Expr, Zero
from ufl.domain import extract_domains

from dplast.errors import InputError, place
from dplast.fem import parallel
from dplast.fem.cells import node_coordinates
from dplast.fem.kernels import blaming, pointwise, vector_assembler
from dplast.fem.symbolic import CompiledByForm, is_fixed, is_sequence, lift
from dplast.loads.load import Load, Scope


class Evaluated:
    """A load turned into an array. A number scales one stored array; an expression runs its kernel."""

    unit: np.ndarray
    _compile: Callable[[Expr], Callable[[], np.ndarray]]

    def __init__(self, load: Load, space: Any) -> None:
        self.name, self.load, self.space, self.comm = load.name, load, space, space.mesh().comm
        self._as_given = load
        self._expression: Expr | None = None

    def bind(self, scope: Scope) -> Self:
        self.load = self._as_given.bound(scope)
        return self

    @cached_property
    def _compiled(self) -> CompiledByForm:
        return CompiledByForm(self._compile)

    def at(self, time: float) -> np.ndarray:
        value = self.load.at(time, self.comm)
        if not isinstance(value, Expr):
            return value * self.unit
        with blaming(self.name):
            if not (value is self._expression or value == self._expression):
                self._expression, self._kernel = value, self._compiled(value)
                self._kernel = cache(self._kernel) if is_fixed(value) else self._kernel
            values = self._kernel()
        if parallel.anywhere(self.comm, ~np.isfinite(values)):
            raise InputError(f"{self.name} is NaN or infinite somewhere at t = {time:g}. Check its expression.")
        return values.copy()


class NodalLoad(Evaluated):
    """The integral of a load against the test functions; ``form`` makes the linear form of a value."""

    def __init__(self, load: Load, space: Any, form: Callable[[Expr], Any]) -> None:
        super().__init__(load, space)
        self._compile = lambda value: vector_assembler(form(lift(0.0) if isinstance(value, Zero) else value))

    @cached_property
    def unit(self) -> np.ndarray:  # type: ignore[override]
        return self._compile(lift(1.0))()


class NodalTotal(Evaluated):
    """A load that is one number, of which each node has its share."""

    def __init__(self, load: Load, space: Any, shares: np.ndarray) -> None:
        super().__init__(load, space)
        self.unit = shares

    def _compile(self, expression: Expr) -> Callable[[], np.ndarray]:
        if extract_domains(expression):
            raise InputError(f"{self.name} is a total, so it cannot depend on position. Use a number, or a Traction.")
        return lambda: float(expression) * self.unit


class NodalValue(Evaluated):
    """A load's value at the chosen ``nodes`` (by default all) of a scalar space."""

    def __init__(self, load: Load, space: Any, nodes: np.ndarray | None = None) -> None:
        super().__init__(load, space)
        self.nodes = np.arange(space.node_set.size) if nodes is None else nodes
        self.unit = np.ones(len(self.nodes))

    def _compile(self, expression: Expr) -> Callable[[], np.ndarray]:
        target = fd.Function(self.space)
        kernel = pointwise(expression, target)
        return lambda: kernel().dat.data_ro[self.nodes]


@dataclass
class Constraint:
    """One prescribed component on one named part."""

    part: str
    value: NodalValue
    entries: np.ndarray  # positions in the flat array of unknowns
    component: int = 0


class Constraints:
    """All prescribed values of one field."""

    def __init__(self, constraints: Sequence[Constraint], size: int) -> None:
        self.each = list(constraints)
        self._sharing = np.zeros(size)
        self._by_part = {(constraint.part, constraint.component): constraint.entries for constraint in self.each}
        for entries in self._by_part.values():
            self._sharing[entries] += 1
        self.fixed = np.flatnonzero(self._sharing)

    def at(
        self,
        time: float,
        on_conflict: Callable[[Constraint, Constraint, str], None],
        factor: Callable[[Constraint], Any] = lambda constraint: 1.0,
    ) -> np.ndarray:
        """The values at ``fixed``. Where two differ, ``on_conflict`` is told and the later one holds."""
        values = np.zeros(len(self._sharing))
        setter = np.full(len(self._sharing), -1)
        each = [constraint.value.at(time) * factor(constraint) for constraint in self.each]
        for index, (constraint, own) in enumerate(zip(self.each, each, strict=True)):
            comm, entries = constraint.value.comm, constraint.entries
            if index == 0:
                scale = parallel.magnitude(comm, np.concatenate(each))
            clash = (setter[entries] >= 0) & (np.abs(values[entries] - own) > 1e-9 * scale)
            if parallel.anywhere(comm, clash):
                points = node_coordinates(constraint.value.space)[constraint.value.nodes]
                _, other, point = parallel.at_minimum(comm, -1.0 * clash, setter[entries], points)
                on_conflict(self.each[other], constraint, f"at {place(point)} at t = {time:g}")
            values[entries], setter[entries] = own, index
        return values[self.fixed]

    def totals(self, comm: parallel.Comm, residual: np.ndarray) -> dict[tuple[str, int], float]:
        """The residual summed by part and component. Parts that share a node share its value equally."""
        return {key: parallel.total(comm, residual[at] / self._sharing[at]) for key, at in self._by_part.items()}


def part_name(where: Any) -> str:
    """A boundary, or a list of them, as it appears in column names."""
    return "+".join(map(str, where)) if is_sequence(where) else str(where)
