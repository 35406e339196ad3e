"""Equilibrium by inexact Newton iterations in PETSc's SNES."""

from typing import Any, NamedTuple

import numpy as np
from firedrake import PETSc

from dplast.errors import SolverFailure, StepFailure
from dplast.fem import Body, Cost, parallel, petsc
from dplast.fem.kernels import vector_assembler
from dplast.mechanics.linear import Linear, linear_options
from dplast.mechanics.loading import Loading
from dplast.mechanics.points import MaterialPoints

_NEWTON = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "none",  # see Newton._line_search
    "snes_lag_preconditioner": -2,  # never by itself: see Linear.set_up
    "snes_rtol": 1e-7,
    "snes_max_it": 40,
}
_LOOSEST, _TIGHTEST = 3e-2, 1e-10  # linear tolerances
_PREDICTED = 1e-4  # that of the elastic guess, whose direction of stress tells the error of a load step
_ROUNDING = 1e-14
_SEARCHES = 8  # trial lengths in a line search
_REASON = PETSc.SNES.ConvergedReason


def newton_solver(body: Body, solver: petsc.SolverChoice) -> petsc.Nonlinear:
    return petsc.Nonlinear(body.comm, _NEWTON | linear_options(body, solver), solver, "mechanics")


class Guess(NamedTuple):
    """With ``predict``, the first iteration from ``u`` is purely elastic.

    That spreads an imposed displacement through the body before any point may yield, and is exact in unloading.
    """

    u: np.ndarray
    predict: bool


class Springs(NamedTuple):
    """Each unknown is tied to its ``anchor``."""

    stiffness: np.ndarray
    anchor: np.ndarray


class Newton:
    """Drives ``points.u`` to equilibrium.

    The residual is measured against the largest force so far, reactions included, so the test
    still means something when the load has returned to zero.
    """

    def __init__(self, points: MaterialPoints, loading: Loading, nonlinear: petsc.Nonlinear, cost: Cost) -> None:
        self.points, self.cost, self.comm = points, cost, points.comm
        self.fixed = loading.supports.fixed
        self._internal_force = vector_assembler(points.internal_force())
        self.matrix, self._assemble = points.stiffness()
        self._x, self._residual = self.matrix.createVecs()
        self._fixed_rows = (self.fixed + self._x.owner_range[0]).astype(PETSc.IntType)

        self._nonlinear, self.snes = nonlinear, nonlinear.snes
        self.snes.reset()  # an earlier simulation may have used it
        self.snes.setFunction(self._function, self._residual)
        self.snes.setJacobian(self._jacobian, self.matrix)
        self.snes.setConvergenceTest(self._test)
        if nonlinear.options["snes_linesearch_type"] == "none":
            self.snes.setLineSearchPreCheck(self._line_search)
        self._linear = Linear(
            nonlinear, self.matrix, points.element, self.fixed, loading.rigid_motions, points.symmetric
        )
        self._stiffness_scale = 0.0
        self.flowed_freely = self._matrix_is_elastic = self._iterated = False
        self.inverted: np.ndarray | None = None  # where a failed solve has last turned a cell inside out

    def solve(
        self,
        guess: Guess,
        prescribed: np.ndarray,
        force: np.ndarray,
        force_scale: float,
        springs: Springs | None,
        forcing: float,
    ) -> None:
        """``force_scale`` is the largest force so far. The residual may keep ``forcing`` times its first value."""
        self._begin(guess, prescribed, force, force_scale, springs, forcing)
        while True:
            reason = self._nonlinear.iterate(self._x)
            if reason > 0:
                break
            failure = self._failure(reason)
            self._iterated = False
            if reason != _REASON.DIVERGED_LINEAR_SOLVE or not self._linear.recover():
                self._linear.forget()
                raise failure
        self._evaluate(self._x.array_r)
        self.inverted = None

    def respond_elastically(self, force: np.ndarray) -> None:
        """Show what one elastic iteration makes of the undeformed body under this force, on supports that stay."""
        self._begin(Guess(np.zeros_like(force), predict=True), np.zeros(len(self.fixed)), force, 0.0, None, 0.0)
        self._evaluate(self._x.array_r, elastic=True)

    def _begin(
        self,
        guess: Guess,
        prescribed: np.ndarray,
        force: np.ndarray,
        force_scale: float,
        springs: Springs | None,
        forcing: float,
    ) -> None:
        self._start, self._force, self._springs = guess.u, force, springs
        self._forcing, self._first_norm = forcing, 0.0
        self._x.array[:] = guess.u
        self._x.array[self.fixed] = prescribed
        self._guess_norm = self._x.norm()
        self._past_scale = max(force_scale, parallel.norm(self.comm, force))
        self._at: np.ndarray | None = None  # where the residual was last evaluated
        self._was_elastic = self._matrix_is_elastic and not guess.predict
        self._matrix_is_elastic = False  # the moduli may have changed with c
        self.flowed_freely = False
        self.inverted = None
        while guess.predict and not self._predict() and self._linear.recover():
            pass

    def unstable(self) -> bool:
        """Whether a factorisation shows the solution to be so. Call it once for each step."""
        if not self._linear.counts_pivots:
            return False
        if not self._iterated:  # a uniform state needs no iteration
            with self._nonlinear.applied():
                self._linearise(elastic=False)
        self._iterated = False
        return self._linear.indefinite

    def _failure(self, reason: int) -> StepFailure:
        text = f"Newton's method for the deformation stopped with {self._nonlinear.stop_reason()}"
        if reason == _REASON.DIVERGED_LINEAR_SOLVE:
            self.cost.linear_iterations += self.snes.ksp.getIterationNumber()
            # Only a tangent that is singular or softening is the load's doing.
            if self._linear.iterative and not (self.flowed_freely or (self.points.finite and self._linear.indefinite)):
                return SolverFailure(
                    f"The iterative linear solver fails, and a smaller load would not help: {text}. Multigrid is slow "
                    "on very slender or nearly incompressible bodies. Use solver='direct', or 'auto' with enough "
                    "memory for a factorisation, or raise ksp_max_it."
                )
        return StepFailure(text)

    def _predict(self) -> bool:
        """False if the linear solve failed."""
        # At finite strain, to move the boundary alone could turn its cells inside out. The tangent moves it instead.
        start = self._start if self.points.finite else self._x.array_r
        self._evaluate(start, elastic=True)
        self._at = None  # since that was not the real residual
        step = self._x.duplicate()
        step.array[:] = self._x.array_r - start
        if self._norm <= self._tolerance() and not (self.points.finite and step.norm()):
            return True
        self._residual.array[:] = self._free_residual
        with self._nonlinear.applied():
            self._linearise(elastic=True, moved=step if self.points.finite else None)
            if self._nonlinear.own_tolerance:
                self.snes.ksp.setTolerances(rtol=min(self.snes.ksp.getTolerances()[0], _PREDICTED))
            self.snes.ksp.solve(self._residual, step)
        solved = self.snes.ksp.getConvergedReason() > 0
        if solved:
            self._count_solve()
            step.array[self.fixed] = 0
            self._x.axpy(-1, step)
        else:
            self.cost.linear_iterations += self.snes.ksp.getIterationNumber()
        step.destroy()
        self._guess_norm = self._x.norm()
        return bool(solved)

    def _evaluate(self, x: np.ndarray, elastic: bool = False) -> None:
        if self._at is not None and not parallel.anywhere(self.comm, x != self._at):
            return
        self._at = x.copy()
        with self.cost.timing("assembly_seconds"), np.errstate(all="ignore"):
            self.points.u.dat.data[:] = x.reshape(self.points.u.dat.data_ro.shape)
            returned = self.points.update(elastic)
            internal = self._internal_force()
            self.inverted = self.inverted if returned else self.points.kinematics.inverted
            self.force_scale = max(self._past_scale, parallel.norm(self.comm, internal))
            self.imbalance = internal - self._force
            self._free_residual = self.imbalance.copy() if returned else np.full_like(internal, np.nan)
            if self._springs is not None:
                self._free_residual += self._springs.stiffness * (x - self._springs.anchor)
            self._free_residual[self.fixed] = 0
            self._norm = parallel.norm(self.comm, self._free_residual)

    def _tolerance(self) -> float:
        rtol, atol, _, _ = self.snes.getTolerances()
        # The last term is for free swelling and rigid motion, where every force is rounding error.
        return max(
            rtol * self.force_scale,
            atol,
            self._forcing * self._first_norm,
            _ROUNDING * self._stiffness_scale * self._guess_norm,
        )

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._evaluate(x.array_r)
        residual.array[:] = self._free_residual

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: Any) -> None:
        self._evaluate(x.array_r)
        self._iterated = True
        local = self.points.local
        yielding = local.x > 0
        hardening = local.slope + self.points.known.kinematic
        self.flowed_freely |= parallel.anywhere(self.comm, yielding & (hardening < 1e-3 * self.points.known.shear))
        self._linearise(elastic=not parallel.anywhere(self.comm, yielding))

    def _linearise(self, elastic: bool, moved: PETSc.Vec | None = None) -> None:
        """Assemble the tangent, choose the linear tolerance, and set the preconditioner up if it is due.

        The force of a displacement that is yet to be ``moved`` joins the residual.
        """
        elastic &= self.points.linear
        unchanged = elastic and self._matrix_is_elastic
        if not unchanged:
            with self.cost.timing("assembly_seconds"):
                self._assemble_tangent(elastic, moved)
        self._matrix_is_elastic = elastic
        if self._nonlinear.own_tolerance:
            # The linearisation is exact once this step, or the last, has proved elastic.
            exact = unchanged or (elastic and (self._was_elastic or not self.points.plastic))
            self.snes.ksp.setTolerances(rtol=self._linear_tolerance(exact))
        self._linear.set_up(unchanged)

    def _assemble_tangent(self, elastic: bool, moved: PETSc.Vec | None) -> None:
        self._assemble(predicting=moved is not None)
        if self._springs is not None:
            springs = self._x.duplicate()
            springs.array[:] = self._springs.stiffness
            self.matrix.setDiagonal(springs, PETSc.InsertMode.ADD_VALUES)
            springs.destroy()
        if moved is not None:
            self.matrix.multAdd(moved, self._residual, self._residual)
            self._residual.array[self.fixed] = 0
            self._norm = self._residual.norm()
        if elastic or not self._stiffness_scale:
            diagonal = self.matrix.getDiagonal()
            self._stiffness_scale = diagonal.sum() / diagonal.size
            diagonal.destroy()
        self.matrix.zeroRowsColumns(self._fixed_rows, self._stiffness_scale)

    def _linear_tolerance(self, exact: bool) -> float:
        """Loose while the linearisation is not exact, unless one digit more would finish the solve."""
        needed = 0.5 * self._tolerance() / self._norm if self._norm else 1
        if exact or 10 * needed > _LOOSEST:
            return min(max(needed, _TIGHTEST), 0.1)
        return _LOOSEST

    def _count_solve(self) -> None:
        self.cost.iterations += 1
        self.cost.linear_iterations += self._linear.count()

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if iteration:
            self._count_solve()
        else:
            self._first_norm = norms[2]
            self.first_response = self.points.stress_and_flow()
        if not np.isfinite(norms[2]):
            return _REASON.DIVERGED_FUNCTION_DOMAIN
        if norms[2] <= self._tolerance():
            return _REASON.CONVERGED_FNORM_RELATIVE
        return _REASON.ITERATING

    def _line_search(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten a step that overshoots the least energy along it.

        The step's problem is convex, so the energy's slope, ``-residual . step``, rises along the step.
        Unlike the residual's norm, which PETSc's default search watches, it has no kinks to stall on.
        """
        step.array[self.fixed] = 0
        start, full = x.array_r, step.array_r.copy()
        descent = parallel.dot(self.comm, self._free_residual, full)
        length = 1.0
        short, short_descent = 0.0, descent  # the ends of a bracket, and the descent that is left at each
        long, long_descent = 1.0, -descent
        for _ in range(_SEARCHES if descent > 0 else 0):
            self._evaluate(start - length * full)
            left = parallel.dot(self.comm, self._free_residual, full)
            if abs(left) <= 0.5 * descent or (length == 1 and left > 0):
                break
            if left > 0:
                short, short_descent = length, left
            else:
                long, long_descent = length, left if np.isfinite(left) else -10 * descent
            secant = short_descent / (short_descent - long_descent)
            length = short + (long - short) * float(np.clip(secant, 0.1, 0.9))
        step.array[:] = length * full
        return True
