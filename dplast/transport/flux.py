"""The matrix of ``div j``, with ``j = -D (grad c - c grad psi)`` and ``psi = V sigma_h / RT``."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc
from scipy.special import exprel
from ufl.classes import Expr

from dplast.errors import MaterialError, place
from dplast.fem import Body, Inputs, parallel
from dplast.fem.cells import node_coordinates
from dplast.fem.graph import Edges
from dplast.fem.kernels import matrix_assembler, pointwise
from dplast.fem.symbolic import is_fixed, lift
from dplast.materials.diffusivity import Diffusivity, strain_factor, unstrained_tensor
from dplast.materials.species import StressDrift
from dplast.mesh.parts import ByRegion
from dplast.transport.potential import StressPotential


class FluxOperator:
    """The diffusivity is evaluated at the quadrature points first, so every law shares one form."""

    def __init__(self, body: Body, inputs: Inputs, laws: ByRegion, drift: StressDrift | None, c: fd.Function) -> None:
        self.body = body
        self._size = size = body.dimension
        variable = ufl.variable(c)

        def factor(law: Diffusivity) -> Expr:
            if law.strain is None or "dilatation" not in inputs.live:
                return lift(1.0)
            return strain_factor(law.strain, inputs["dilatation"], variable)

        s = laws.select(factor)
        floor = laws.select(lambda law: lift(law.strain.floor if law.strain else 0.0))
        strict = laws.select(lambda law: lift(float(bool(law.strain and law.strain.on_floor == "error"))))
        tensor = ufl.max_value(s, floor) * laws.select(lambda law: unstrained_tensor(law, size, variable))
        entries = [tensor[i, j] for i in range(size) for j in range(size)]
        self.nonlinear = c in ufl.algorithms.extract_coefficients(tensor)
        slopes = [ufl.diff(entry, variable) for entry in entries] if self.nonlinear else []
        self._values = body.at_points(3 + len(entries) + len(slopes))
        self.evaluate = pointwise(ufl.as_vector([s, floor, strict, *entries, *slopes]), self._values, "The diffusivity")
        self._assembled_from: list[Any] = [None, None]
        self._conductances: np.ndarray | None = None
        self.version = self._checked = 0

        self.potential = None
        if drift and "hydrostatic_stress" in inputs.live:
            self.potential = StressPotential(body, drift, inputs["hydrostatic_stress"])
        u, v = fd.TrialFunction(body.space), fd.TestFunction(body.space)

        def form(start: int, gradient: Expr) -> Expr:
            D = ufl.as_matrix([[self._values[start + size * i + j] for j in range(size)] for i in range(size)])
            return ufl.dot(ufl.grad(v), D * gradient) * body.weight

        self._diffusion, self._assemble = matrix_assembler(form(3, ufl.grad(u)) * body.dx)
        self.matrix = self._diffusion.duplicate() if self.potential else self._diffusion
        self._nodal = self._diffusion.createVecLeft()
        self._c, self._weight = c, fd.Function(body.space).assign(1)  # exp(-psi)
        if self.nonlinear:
            # The gradient of the activity at the nodes, so that this vanishes in equilibrium as the flux does.
            self._activity = fd.Function(body.space)
            drive = ufl.grad(self._activity) / self._weight
            self._tangent, self._assemble_tangent = matrix_assembler(u * form(3 + size**2, drive) * body.dx)
        self._fixed = is_fixed(tensor) and self.potential is None
        self.symmetric = not self.nonlinear and self.potential is None

    @cached_property
    def edges(self) -> Edges:
        return Edges(self._diffusion)

    def update(self) -> None:
        """Bring ``matrix`` up to the current state. ``version`` counts its changes."""
        if self._fixed and self.version:
            return
        self.evaluate()
        inputs: Any = [self._values.dat.data_ro, self.potential.values if self.potential else None]
        changed = [not np.array_equal(*pair) for pair in zip(inputs, self._assembled_from, strict=True)]
        if not parallel.anywhere(self.body.comm, changed):
            return
        if parallel.anywhere(self.body.comm, changed[0]):
            self._assemble()
            self._conductances = None
        if self.potential:
            # Scharfetter and Gummel's flux on each edge: exact in equilibrium, and monotone at any rise of psi.
            rise = self.edges.far(self.potential.values) - self.potential.values[self.edges.rows]
            self._bias = 1 / exprel(-rise), 1 / exprel(rise)
            self._fitted = self.conductances * self._bias[0], self.conductances * self._bias[1]
            self.edges.fill(self.matrix, self._fitted[0], -self._fitted[1])
            self._weight.dat.data[:] = np.exp(-self.potential.values)
        self._assembled_from = [np.copy(inputs[0]), inputs[1]]
        self.version += 1

    @property
    def conductances(self) -> np.ndarray:
        """Of the edges, without drift. Anisotropy and obtuse angles make some negative."""
        if self._conductances is None:
            self._conductances = -self._diffusion.getValuesCSR()[2]
        return self._conductances

    @property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """``(leaving, entering)``: each edge carries ``leaving c_row - entering c_column``."""
        return self._fitted if self.potential else (self.conductances, self.conductances)

    def outflow(self, c: np.ndarray) -> np.ndarray:
        """``matrix c`` under drift, edge by edge, so that rounding where c is large makes no source."""
        edges = self.edges
        return edges.total(self.conductances * (self._bias[0] * c[edges.rows] - self._bias[1] * edges.far(c)))

    def equilibrium(self, c: np.ndarray) -> np.ndarray:
        """The least field in equilibrium that is nowhere smaller than ``c``."""
        weight = self._weight.dat.data_ro
        return parallel.magnitude(self.body.comm, c * weight) / weight

    def diagonal(self) -> np.ndarray:
        """Of the matrix without drift."""
        return self._diffusion.getDiagonal(self._nodal).array_r.copy()

    def tangent(self) -> PETSc.Mat:
        if not self.nonlinear:
            return self.matrix
        self._activity.dat.data[:] = self._c.dat.data_ro * self._weight.dat.data_ro
        self._assemble_tangent()
        self._tangent.axpy(1, self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return self._tangent

    def floored(self) -> np.ndarray:
        """Whether the floor acts, at each quadrature point."""
        return self._values.dat.data_ro[:, 0] < self._values.dat.data_ro[:, 1]

    def check(self) -> None:
        """Refuse a diffusivity that is not symmetric positive definite, or a floor that the user ruled out."""
        if self._checked == self.version:
            return
        comm, size, values = self.body.comm, self._size, self._values.dat.data_ro
        D = values[:, 3 : 3 + size**2].reshape(-1, size, size)
        with np.errstate(all="ignore"):
            scale = np.einsum("pii->p", D)
            good = np.isfinite(scale) & (D[:, 0, 0] > 0)
            for i in range(1, size):
                good &= np.abs(D[:, i, :i] - D[:, :i, i]).max(axis=1) <= 1e-9 * scale
            if size > 1:
                good &= D[:, 0, 0] * D[:, 1, 1] > D[:, 0, 1] ** 2
            if size > 2:
                good &= np.einsum("pi,pi->p", D[:, 0], np.cross(D[:, 1], D[:, 2])) > 0
        forbidden = self.floored() & (values[:, 2] > 0)
        if not parallel.anywhere(comm, ~good | forbidden):
            self._checked = self.version
            return
        where = node_coordinates(self._values.function_space())
        if parallel.anywhere(comm, ~good):
            _, point, tensor = parallel.at_minimum(comm, 1.0 * good, where, D)
            raise MaterialError(
                f"The diffusivity at {place(point)} is [{', '.join(map(place, tensor))}]; it must be finite, symmetric "
                "and positive definite. Check its law over the range of c and strain that the run reaches."
            )
        s, point = parallel.at_minimum(comm, values[forbidden, 0], where[forbidden])
        raise MaterialError(
            f"Compression drives the diffusivity's strain factor to {s:.4g} at {place(point)}, below its floor. "
            "Bring phi_t and phi_s closer to 1, or let the floor act with on_floor='warn'."
        )
