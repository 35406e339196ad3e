"""The matrix of ``div j``, with ``j = -D (grad c - c grad psi)`` and ``psi = V sigma_h / RT``."""

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc
from ufl.classes import Expr

from dplast.errors import MaterialError, StepFailure, place
from dplast.fem import Body, Inputs, parallel
from dplast.fem.cells import node_coordinates
from dplast.fem.kernels import matrix_assembler, pointwise, vector_assembler
from dplast.fem.symbolic import RuntimeValue, lift
from dplast.materials.diffusivity import Diffusivity, strain_factor, unstrained_tensor
from dplast.materials.species import StressDrift
from dplast.mesh.parts import ByRegion


class StressPotential:
    """``psi`` as a continuous field: the L2 projection of the stress at the quadrature points."""

    def __init__(self, body: Body, drift: StressDrift, stress: Expr) -> None:
        self.function = fd.Function(body.space)
        u, v = fd.TrialFunction(body.space), fd.TestFunction(body.space)
        factor = RuntimeValue(drift.molar_volume / (drift.gas_constant * drift.temperature))
        self._load = vector_assembler(factor * stress * v * body.dx)
        mass, assemble = matrix_assembler(u * v * body.dx(degree=max(body.quadrature_degree, 2)))
        assemble()
        self._solution, self._right = mass.createVecs()
        self._solver = PETSc.KSP().create(body.comm)
        self._solver.setOperators(mass)
        self._solver.setType("cg")
        self._solver.pc.setType("jacobi")
        self._solver.setTolerances(rtol=1e-12, atol=0)

    def update(self) -> None:
        self._right.array[:] = self._load()
        self._solver.solve(self._right, self._solution)
        if self._solver.getConvergedReason() <= 0 and self._right.norm() != 0:
            raise StepFailure("the hydrostatic stress could not be projected onto the nodes")
        self.function.dat.data[:] = self._solution.array_r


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
        self.evaluate = pointwise(ufl.as_vector([s, floor, strict, *entries, *slopes]), self._values)
        self._assembled_from: list[np.ndarray] = []
        self.version = 0

        self.potential = None
        if drift and "hydrostatic_stress" in inputs.live:
            self.potential = StressPotential(body, drift, inputs["hydrostatic_stress"])
        u, v = fd.TrialFunction(body.space), fd.TestFunction(body.space)

        def form(start: int, concentration: Expr) -> Expr:
            D = ufl.as_matrix([[self._values[start + size * i + j] for j in range(size)] for i in range(size)])
            drive = ufl.grad(concentration)
            if self.potential:
                drive -= concentration * ufl.grad(self.potential.function)
            return ufl.dot(ufl.grad(v), D * drive) * body.weight

        self.matrix, self._assemble = matrix_assembler(form(3, u) * body.dx)
        if self.nonlinear:
            self._tangent, self._assemble_tangent = matrix_assembler((form(3, u) + u * form(3 + size**2, c)) * body.dx)
        self.symmetric = not self.nonlinear and self.potential is None

    def update(self) -> None:
        """Bring ``matrix`` up to the current state. ``version`` counts its changes."""
        self.evaluate()
        inputs = [self._values.dat.data_ro, *([self.potential.function.dat.data_ro] if self.potential else [])]
        same = self._assembled_from and all(map(np.array_equal, inputs, self._assembled_from))
        if parallel.anywhere(self.body.comm, not same):
            self._assemble()
            self._assembled_from = [values.copy() for values in inputs]
            self.version += 1

    def tangent(self) -> PETSc.Mat:
        if not self.nonlinear:
            return self.matrix
        self._assemble_tangent()
        return self._tangent

    def floored(self) -> np.ndarray:
        """Whether the floor acts, at each quadrature point."""
        return self._values.dat.data_ro[:, 0] < self._values.dat.data_ro[:, 1]

    def check(self) -> None:
        """Refuse a diffusivity that is not symmetric positive definite, or a floor that the user ruled out."""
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
