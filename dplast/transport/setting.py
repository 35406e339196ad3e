"""What transport is told about the body that it runs in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from dplast.kernels import vector_assembler
from dplast.mesh.cells import quadrature_space
from dplast.mesh.domain import Domain
from dplast.symbolic import RuntimeValue


@dataclass
class Setting:
    """``deformation`` gives a quadrature field by name; without it the body is undeformed."""

    domain: Domain
    axisymmetric: bool
    quadrature_degree: int
    deformation: Callable[[str], fd.Function] | None = None

    def __post_init__(self) -> None:
        self.comm, self.space = self.domain.comm, self.domain._linear
        self.weight = self.domain._weight(self.axisymmetric)
        self.dx = self.domain._dx(None, self.quadrature_degree)
        self.fields_used: set[str] = set()

    def field(self, name: str) -> Expr:
        self.fields_used.add(name)
        if self.deformation is not None:
            return self.deformation(name)
        return RuntimeValue(np.zeros((3, 3)) if name in ("strain", "plastic_strain") else 0.0)

    def quadrature_function(self, size: int) -> fd.Function:
        return fd.Function(quadrature_space(self.domain.mesh, self.quadrature_degree, (size,)))

    def weighted(self, value: Expr, measure: Any) -> Any:
        """The linear form of ``value`` over the body, or over its surface."""
        return value * fd.TestFunction(self.space) * self.weight * measure

    @cached_property
    def volumes(self) -> np.ndarray:
        """Each node's share of the body: the lumped mass matrix."""
        return vector_assembler(self.weighted(RuntimeValue(1.0), self.domain._dx(None, 4)))()
