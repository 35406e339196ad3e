"""The linear solves of Newton's method: multigrid, and what is done when it stalls."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import PETSc

from dplast.fem import Body, parallel, petsc
from dplast.fem.sizes import factorisation, prolongation
from dplast.mechanics.element import Element

# The residual of a slender body rises by many orders before it falls.
_KRYLOV = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_max_it": 10_000, "ksp_divtol": 1e100}
_AMG: dict[int, dict[str, Any]] = {1: {}, 2: {"strong_threshold": 0.5, "agg_nl": 1}, 3: {"strong_threshold": 0.5}}
# The rotations become unknowns of the coarse levels. Some of their rows are empty, which the l1 smoothers refuse.
_ROTATIONS = {
    "nodal_coarsen": 4,
    "vec_interp_variant": 2,
    "vec_interp_qmax": 4,
    "relax_type_down": "SOR/Jacobi",
    "relax_type_up": "backward-SOR/Jacobi",
    "relax_type_coarse": "symmetric-SOR/Jacobi",
    "grid_sweeps_coarse": 4,
}
_STALLED = 400  # the preconditioned matrix's condition number, at which a digit takes over 20 iterations
_SET_UP_COST, _ROTATIONS_COST = 10, 100  # of a new preconditioner and of one with rotations, in iterations
_REASON = PETSc.KSP.ConvergedReason


def _two_levels(body: Body, **tuning: Any) -> dict[str, Any]:
    """Quadratic cells are coarsened to linear ones, which BoomerAMG takes."""
    return {
        "pc_type": "mg",
        "pc_mg_levels": 2,
        # A sweep that skips the couplings between ranks may diverge unless it is damped.
        "mg_levels_ksp_type": "richardson" if body.comm.size == 1 else "chebyshev",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        "mg_coarse_ksp_type": "preonly",
    } | {f"mg_coarse_{key}": value for key, value in petsc.boomeramg(strong_threshold=0.5, **tuning).items()}


def linear_options(body: Body, solver: petsc.SolverChoice, symmetric: bool = True) -> dict[str, Any]:
    # A user's options for the preconditioner are for BoomerAMG itself.
    plain = body.degree == 1 or petsc.sets(solver, "pc_")
    amg = _KRYLOV | (petsc.boomeramg(**_AMG[body.dimension]) if plain else _two_levels(body))
    amg |= {} if symmetric else {"ksp_type": "gmres"}
    if solver == "auto":
        solver = "amg" if body.dimension > 1 else "direct"
    return petsc.linear_options(solver, amg, symmetric)


class Linear:
    """Keeps a preconditioner while that pays, and changes it when it stalls."""

    def __init__(
        self,
        nonlinear: petsc.Nonlinear,
        matrix: PETSc.Mat,
        element: Element,
        fixed: np.ndarray,
        motions: Callable,
        symmetric: bool,
    ) -> None:
        self._nonlinear, self._matrix, self._element = nonlinear, matrix, element
        self._fixed, self._motions, self._symmetric = fixed, motions, symmetric
        self.ksp = ksp = nonlinear.snes.ksp
        solver = nonlinear.solver
        # An earlier simulation may have changed the options.
        nonlinear.change(None if symmetric else linear_options(element, solver, symmetric=False))
        ksp.setGMRESRestart(int(nonlinear.options.get("ksp_gmres_restart", 100)))
        ours = ksp.getType() == ("cg" if symmetric else "gmres") and not petsc.sets(solver, "pc_", "mg_")
        self._may_factorise = ours and solver != "amg" and not petsc.sets(solver, "ksp_")
        self._may_rotate = ours and element.degree == 2 and element.dimension == 3
        self._fresh_rate = self._wasted = 0.0  # iterations: per digit after the last set-up, and over that since
        self._stale = True  # the preconditioner must be set up again
        self._fresh = True  # it was set up for this very matrix
        self._stalled = self._rotations = False
        self._prolongation: PETSc.Mat | None = None
        self._coarse: PETSc.Mat | None = None
        nonlinear.watch(self._watch if self._may_factorise or self._may_rotate else None)
        if self._may_factorise or self._may_rotate:
            ksp.setComputeSingularValues(True)
        if ksp.pc.getType() == "gamg":
            matrix.setNearNullSpace(_null_space(matrix, [motion.ravel() for motion in motions().values()]))

    @property
    def iterative(self) -> bool:
        return bool(self.ksp.getType() != "preonly")

    @property
    def counts_pivots(self) -> bool:
        return bool(self.ksp.pc.getType() == "cholesky" and self.ksp.pc.getFactorSolverType() == "mumps")

    @property
    def indefinite(self) -> bool:
        """Whether the last factorisation, or iterative solve, has shown its matrix to be so."""
        if self.counts_pivots and not self.ksp.pc.getFailedReason():
            return bool(self.ksp.pc.getFactorMatrix().getMumpsInfog(12))  # the negative ones
        return bool(self.ksp.getConvergedReason() == _REASON.DIVERGED_INDEFINITE_MAT)

    def set_up(self, unchanged: bool) -> None:
        """Before a solve. ``unchanged`` is whether the matrix is that of the last."""
        ksp = self.ksp
        reusable = self.iterative and ksp.pc.getType() in ("hypre", "gamg", "mg")
        self._fresh = self._stale or (self._fresh and unchanged)
        if self._stale or not (reusable or unchanged):
            ksp.pc.setReusePreconditioner(False)
            ksp.setOperators(self._matrix)
            if ksp.pc.getType() == "mg" and not petsc.sets(self._nonlinear.solver, "pc_"):
                self._coarsen()
            ksp.setUp()
            ksp.pc.setReusePreconditioner(True)

    def _coarsen(self) -> None:
        element = self._element
        if self._prolongation is None:
            self._prolongation, self._vertices = prolongation(element.scalar_space, element.dimension, self._fixed)
        self._coarse = self._matrix.ptap(self._prolongation, result=self._coarse)
        if self._rotations:
            turns = [x[self._vertices].ravel() for name, x in self._motions().items() if name.startswith("rotate")]
            self._coarse.setNearNullSpace(_null_space(self._coarse, turns))
        self.ksp.pc.setMGInterpolation(1, self._prolongation)
        self.ksp.pc.getMGCoarseSolve().setOperators(self._coarse)

    def count(self) -> int:
        """The last solve's iterations. The preconditioner is stale once keeping it has cost as much as a new one."""
        iterations, digits = self.ksp.getIterationNumber(), -np.log10(self.ksp.getTolerances()[0])
        if self._stale:
            self._fresh_rate, self._wasted = iterations / digits, 0.0
        self._wasted += max(iterations - self._fresh_rate * digits, 0)
        self._stale = self._wasted > _SET_UP_COST
        return int(iterations)

    def _watch(self, iteration: int) -> bool:
        """Whether to give a solve up: it is slow, and has cost as much as the next remedy or is bound to."""
        if iteration < 6 or iteration % 2 or not (self._may_factorise or self._may_rotate):
            return False
        largest, least = self.ksp.computeExtremeSingularValues()
        if largest < _STALLED * least:
            return False
        remedy_cost = _ROTATIONS_COST if self._may_rotate else np.inf
        if self._can_factorise():
            remedy_cost = self._factorisation_cost
        expected = -0.5 * np.sqrt(largest / max(least, 1e-30 * largest)) * np.log(self.ksp.getTolerances()[0] or 1e-16)
        self._stalled = bool(iteration >= remedy_cost or expected > 10 * remedy_cost)
        return self._stalled

    @cached_property
    def _factorisation_cost(self) -> float:
        """In iterations; infinite if it would take over half of the free memory."""
        operations, memory = factorisation(self._element.scalar_space, self._element.dimension)
        fits = 2 * memory < parallel.free_memory(self._element.comm)
        return 12 + operations / (150 * self._matrix.getInfo()["nz_used"]) if fits else np.inf

    def _can_factorise(self) -> bool:
        return self._may_factorise and self._factorisation_cost < np.inf

    def recover(self) -> bool:
        """After a solve that failed or was given up, find another way to try it. False if there is none."""
        stalled, fresh = self._stalled, self._fresh
        self._stalled = False
        self._stale = self._fresh = True
        # A softening tangent stops conjugate gradients at once.
        softening = self.indefinite
        self._nonlinear.forget_failure()
        if self.iterative and not (fresh or softening):
            return True
        if self._can_factorise():
            self._may_factorise = self._may_rotate = False
            self._nonlinear.change(petsc.linear_options("direct", {}, self._symmetric))
            why = "cannot take a singular or softening tangent" if softening else "stalls on this problem"
            parallel.say(self._element.comm, f"Multigrid {why}, so the deformation is factorised from here on.")
            return True
        if stalled and self._may_rotate:
            self._may_rotate = False
            self._rotations = True
            self._nonlinear.change(_two_levels(self._element, **_ROTATIONS) | {"ksp_type": self.ksp.getType()})
            return True
        return False

    def forget(self) -> None:
        """After a failed step."""
        self._stale = True
        self._nonlinear.forget_failure()


def _null_space(matrix: PETSc.Mat, motions: list[np.ndarray]) -> PETSc.NullSpace:
    vectors: list[PETSc.Vec] = []
    for motion in motions:
        vector = matrix.createVecLeft()
        vector.array[:] = motion
        for other in vectors:
            vector.axpy(-vector.dot(other), other)
        vector.normalize()
        vectors.append(vector)
    return PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)
