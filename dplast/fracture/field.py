"""The damage that minimises the energy while the deformation stands still: a linear problem with bounds."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc

from dplast.errors import MaterialError, StepFailure
from dplast.fem import Body, Cost, Inputs, cells, parallel, petsc
from dplast.fem.kernels import matrix_assembler, pointwise, vector_assembler
from dplast.fem.laws import also_reading, call_law, reading
from dplast.fem.symbolic import reads, scalar
from dplast.materials.damage import Damage
from dplast.mesh.parts import ByRegion

_BOUNDED = petsc.BOUNDED | {"snes_linesearch_type": "none", "snes_max_it": 1000}
_KRYLOV = {"ksp_type": "cg", "ksp_rtol": 1e-6, "ksp_max_it": 10_000}
_REASON = PETSc.SNES.ConvergedReason


class PhaseField:
    """``-2 (1 - d) H + Gc (linear + 2 square d) - div(2 Gc gradient grad d) = 0``, where no bound holds ``d``."""

    def __init__(
        self,
        body: Body,
        inputs: Inputs,
        law: Damage,
        toughness: ByRegion,
        damage: fd.Function,
        solver: petsc.SolverChoice,
    ) -> None:
        self.law, self.damage, self._comm = law, damage, body.comm
        self.cost = Cost()
        self._factors: np.ndarray | None = None
        self.concentration = body.at_points()  # the solid's: mobile, total or prescribed
        with reading(inputs.without(["damage"])), also_reading({"c": self.concentration}):
            given = toughness.select(lambda value: scalar("toughness", call_law("toughness", value)))
        self.toughness_law = given
        self.reads_c = reads(given, [self.concentration])
        self.toughness, self._driving = body.at_points(), body.at_points()
        self.evaluate = pointwise(given, self.toughness, "The toughness")

        Gc, H = self.toughness, self._driving
        linear, square, gradient = law.coefficients()
        u, v = fd.TrialFunction(body.space), fd.TestFunction(body.space)
        density = 2 * (H + Gc * square) * u * v + 2 * Gc * gradient * ufl.dot(ufl.grad(u), ufl.grad(v))
        self._matrix, self._assemble = matrix_assembler(density * body.weight * body.dx)
        self._load = vector_assembler((2 * H - Gc * linear) * v * body.weight * body.dx)
        area = linear * damage + square * damage**2 + gradient * ufl.dot(ufl.grad(damage), ufl.grad(damage))
        self.crack_density = pointwise(area, body.at_points())

        # The matrix is well conditioned unless the cells are far smaller than the length, so it needs no multigrid.
        simple = _KRYLOV | {"pc_type": "sor" if body.comm.size == 1 else "jacobi"}
        options = simple if solver == "auto" else petsc.linear_options(solver, _KRYLOV | petsc.boomeramg())
        self._nonlinear = petsc.Nonlinear(body.comm, _BOUNDED | options, solver, "fracture")
        self._x, self._residual = self._matrix.createVecs()
        self._right, self._low, self._high, self._scales = (self._x.duplicate() for _ in range(4))
        self._high.set(1)
        snes = self._nonlinear.snes
        snes.setFunction(self._function, self._residual)
        snes.setJacobian(lambda *_: None, self._matrix)
        snes.setConvergenceTest(self._test)

    def toughness_at(self, concentration: np.ndarray) -> np.ndarray:
        self.concentration.dat.data[:] = concentration
        self.evaluate()
        if self._factors is not None:
            self.toughness.dat.data[:] *= self._factors
        return self.toughness.dat.data_ro

    def scale_toughness(self, by_cell: np.ndarray) -> None:
        """From now on, by these factors."""
        self._factors = np.empty(len(self.toughness.dat.data_ro))
        self._factors[cells.cell_nodes(self.toughness.function_space())] = by_cell[:, None]

    def take_drive(self, energy: np.ndarray, concentration: np.ndarray) -> None:
        """``energy`` is ``H``. Both are at the quadrature points."""
        self._driving.dat.data[:] = energy
        values = self.toughness_at(concentration)
        bad = ~(np.isfinite(values) & (values > 0))
        if worst := cells.worst_node(self.toughness.function_space(), bad, values):
            value, point = worst
            raise MaterialError(
                f"The toughness is {value:.4g} at {point}; it must be positive and finite. Give its law a floor."
            )

    def solve(self, least: np.ndarray, guess: np.ndarray, loaded: bool = True) -> np.ndarray:
        """Not ``loaded``, it is the profile around what is broken, whatever the toughness."""
        if not loaded:
            self._driving.dat.data[:] = 0
            self.toughness.dat.data[:] = 1
        with self.cost.timing("assembly_seconds"):
            self._assemble()
            self._right.array[:] = self._load()
            self._matrix.getDiagonal(self._scales)
        self._low.array[:] = least
        self._nonlinear.snes.setVariableBounds(self._low, self._high)
        if not self._nonlinear.solve_or_backtrack(self._x, np.clip(guess, least, 1)):
            raise StepFailure(f"the solver for the damage stopped with {self._nonlinear.stop_reason()}")
        return np.clip(self._x.array_r, least, 1)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._matrix.mult(x, residual)
        residual.axpy(-1, self._right)
        relaxed = np.clip(x.array_r - residual.array_r / self._scales.array_r, self._low.array_r, 1)
        self._error = parallel.magnitude(self._comm, relaxed - x.array_r)

    def _test(self, snes: PETSc.SNES, iteration: int, norms: Any) -> int:
        if iteration:
            self.cost.iterations += 1
            self.cost.linear_iterations += snes.ksp.getIterationNumber()
        if not np.isfinite(self._error):
            return _REASON.DIVERGED_FUNCTION_DOMAIN
        return _REASON.CONVERGED_FNORM_ABS if self._error <= (1e-9 if iteration else 1e-14) else _REASON.ITERATING
