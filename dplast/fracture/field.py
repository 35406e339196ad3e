"""The damage that minimises the energy while the deformation stands still: a linear problem with bounds."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc

from dplast.errors import MaterialError, StepFailure, place
from dplast.fem import Body, Cost, Inputs, cells, parallel, petsc
from dplast.fem.kernels import matrix_assembler, pointwise, vector_assembler
from dplast.fem.laws import also_reading, call_law, reading
from dplast.fem.symbolic import scalar
from dplast.materials.damage import Damage
from dplast.mesh.parts import ByRegion

_BOUNDED = {"snes_type": "vinewtonrsls", "snes_vi_zero_tolerance": 0.0, "snes_linesearch_type": "none"}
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
        self.law, self.damage, self._comm, self.cost = law, damage, body.comm, Cost()
        self._energy, self._work = inputs["tensile energy"], inputs["plastic work"] if law.plastic_work else None
        with reading(inputs), also_reading({"c": inputs["solid's c"]}):  # mobile, total or prescribed
            given = toughness.select(lambda value: scalar("toughness", call_law("toughness", value)))
        self.toughness, self._driving = Gc, H = body.at_points(), body.at_points()
        self.evaluate = pointwise(given, Gc, "The toughness")
        (linear, square, gradient), u, v = law.coefficients(), fd.TrialFunction(body.space), fd.TestFunction(body.space)
        density = 2 * (H + Gc * square) * u * v + 2 * Gc * gradient * ufl.dot(ufl.grad(u), ufl.grad(v))
        self._matrix, self._assemble = matrix_assembler(density * body.weight * body.dx)
        self._load = vector_assembler((2 * H - Gc * linear) * v * body.weight * body.dx)
        area = linear * damage + square * damage**2 + gradient * ufl.dot(ufl.grad(damage), ufl.grad(damage))
        self.crack_density = pointwise(area, body.at_points())

        # The matrix is well conditioned unless the cells are far smaller than the length, so it needs no multigrid.
        simple = _KRYLOV | {"pc_type": "sor" if body.comm.size == 1 else "jacobi"}
        options = simple if solver == "auto" else petsc.linear_options(solver, _KRYLOV | petsc.boomeramg())
        self._nonlinear = petsc.Nonlinear(body.comm, _BOUNDED | {"snes_max_it": 1000} | options, solver, "fracture")
        self._x, self._residual = self._matrix.createVecs()
        self._right, self._low, self._high, self._scales = (self._x.duplicate() for _ in range(4))
        self._high.set(1)
        snes = self._nonlinear.snes
        snes.setFunction(self._function, self._residual)
        snes.setJacobian(lambda *_: None, self._matrix)
        snes.setConvergenceTest(self._test)

    def solve(self, least: np.ndarray, guess: np.ndarray, loaded: bool = True) -> np.ndarray:
        """Not ``loaded``, it is the profile around what is broken, whatever the toughness."""
        with self.cost.timing("assembly_seconds"):
            if loaded:
                self._take_inputs()
            else:
                self._driving.dat.data[:], self.toughness.dat.data[:] = 0, 1
            self._assemble()
            self._right.array[:], self._low.array[:] = self._load(), least
            self._matrix.getDiagonal(self._scales)
        snes = self._nonlinear.snes
        snes.setVariableBounds(self._low, self._high)
        search = snes.getLineSearch()
        for kind in (preferred := search.getType(), "bt"):  # if full steps cycle, backtrack
            self._x.array[:] = np.clip(guess, least, 1)
            search.setType(kind)
            with self._nonlinear.applied():
                snes.solve(None, self._x)
            search.setType(preferred)
            if snes.getConvergedReason() > 0:
                return np.clip(self._x.array_r, least, 1)
            self._nonlinear.forget_failure()
        raise StepFailure(f"the solver for the damage stopped with {self._nonlinear.stop_reason()}")

    def _take_inputs(self) -> None:
        self._driving.dat.data[:] = self._energy.dat.data_ro
        if self._work is not None:
            self._driving.dat.data[:] += self.law.plastic_work * self._work.dat.data_ro
        values = self.evaluate().dat.data_ro
        if parallel.anywhere(self._comm, bad := ~(np.isfinite(values) & (values > 0))):
            where = cells.node_coordinates(self.toughness.function_space())
            value, point = parallel.at_minimum(self._comm, values[bad], where[bad])
            raise MaterialError(
                f"The toughness is {value:.4g} at {place(point)}; it must be positive and finite. Give its law a floor."
            )

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._matrix.mult(x, residual)
        residual.axpy(-1, self._right)
        d, moves = x.array_r, residual.array_r / self._scales.array_r
        self._error = parallel.magnitude(self._comm, d - np.clip(d - moves, self._low.array_r, 1))

    def _test(self, snes: PETSc.SNES, iteration: int, norms: Any) -> int:
        if iteration:
            self.cost.iterations += 1
            self.cost.linear_iterations += snes.ksp.getIterationNumber()
        if not np.isfinite(self._error):
            return _REASON.DIVERGED_FUNCTION_DOMAIN
        return _REASON.CONVERGED_FNORM_ABS if self._error <= (1e-9 if iteration else 1e-14) else _REASON.ITERATING
