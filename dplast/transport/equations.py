"""The nodal equations of one step, solved by PETSc's SNES with or without bounds."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from dplast.errors import StepFailure
from dplast.fem import Cost, parallel, petsc
from dplast.fem.kernels import matrix_assembler
from dplast.transport.flux import FluxOperator
from dplast.transport.supply import Data
from dplast.transport.terms import Terms
from dplast.transport.traps import Traps

# With PETSc's default tolerance of 1e-8, nodes near a bound are taken to be on it, and the active set cycles.
_BOUNDED = {"snes_type": "vinewtonrsls", "snes_vi_zero_tolerance": 0.0}
_SWEEPS = 40
_REASON = PETSc.SNES.ConvergedReason


class Equations:
    """``M (s - s_old)/dt + A c + conductance c - exchanged - inflow = 0``, with ``s = c + c_T``.

    PETSc sees ``c`` and the matrix divided by their typical sizes, so that units do not matter.
    """

    def __init__(
        self, terms: Terms, flux: FluxOperator, traps: Traps | None, c: fd.Function, fixed: np.ndarray, cost: Cost
    ) -> None:
        self.flux, self.traps, self.c, self.fixed, self.cost = flux, traps, c, fixed, cost
        transient, bounded = terms.transient, terms.bounds is not None
        self.body, self.comm, self.bounded = flux.body, flux.body.comm, bounded
        self._error, self._last_active = np.inf, np.zeros(len(c.dat.data_ro), dtype=bool)
        self._peak = 0.0  # keeps the scale of a decaying field from underflowing
        self._mass = None
        if transient and not terms.lumped:
            form = self.body.weighted(fd.TrialFunction(self.body.space), self.body.dx(degree=4))
            self._mass, assemble = matrix_assembler(form)
            assemble()
        self._linear = not flux.nonlinear and not (transient and traps)
        self.matrix = flux.matrix.duplicate()
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._x, self._residual = self.matrix.createVecs()
        self._work, self._product, self._low, self._high = (self._x.duplicate() for _ in range(4))
        self._fixed_rows = (fixed + self._x.owner_range[0]).astype(PETSc.IntType)

        symmetric = flux.symmetric and not (self._mass and traps)
        amg = {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 2000} | petsc.boomeramg()
        if transient:
            # A short step can leave BoomerAMG with one level, whose single sweep must then be symmetric for CG.
            amg |= {f"pc_hypre_boomeramg_relax_type_{way}": "l1scaled-SOR/Jacobi" for way in ("all", "down", "up")}
        options = (_BOUNDED if bounded else {"snes_type": "newtonls"}) | {
            "snes_linesearch_type": "none",
            "snes_max_it": 200,
            "snes_rtol": 1e-12 if transient else 1e-10,
        }
        options |= petsc.linear_options(terms.solver, amg, symmetric)
        self._nonlinear = petsc.Nonlinear(self.comm, options, terms.solver, "transport")
        self.snes = self._nonlinear.snes
        self.snes.setFunction(self._function, self._residual)
        self.snes.setJacobian(self._jacobian, self.matrix)
        self.snes.setConvergenceTest(self._test)
        if bounded and symmetric and self._linear:
            self.snes.setLineSearchPreCheck(self._look_ahead)

    def solve(self, data: Data, bounds: tuple[Any, Any], stored_before: np.ndarray, inverse_step: float) -> None:
        """Solve from the current ``c``, and leave the solution there."""
        self._data, self._stored_before, self._inverse_step = data, stored_before, inverse_step
        guess = self.c.dat.data_ro.copy()
        self._bounds = [np.broadcast_to(side, guess.shape) for side in (bounds if self.bounded else (-np.inf, np.inf))]
        guess = np.clip(guess, *self._bounds)
        guess[self.fixed] = self._held = np.clip(data.held, *(side[self.fixed] for side in self._bounds))
        self._diagonal = np.abs(self.flux.matrix.getDiagonal(self._work).array_r) + data.conductance
        stiffness = self._diagonal + inverse_step * self.body.volumes
        self._matrix_scale = parallel.largest(self.comm, stiffness)
        sizes = np.concatenate([guess, (data.inflow + data.exchanged) / stiffness])
        # A power of two, so that a value on a bound is still on it after scaling.
        size = parallel.magnitude(self.comm, sizes)
        self._peak = max(self._peak, size)
        self._scale = 2.0 ** np.ceil(np.log2(max(size, 1e-30 * self._peak) or 1.0))
        if self.bounded:
            for vector, side in zip((self._low, self._high), self._bounds, strict=True):
                vector.array[:] = np.clip(side / self._scale, PETSc.NINFINITY, PETSc.INFINITY)
            self.snes.setVariableBounds(self._low, self._high)

        # Full steps find the active set soonest. If they cycle or diverge, backtrack; then freeze D in each step.
        search = self.snes.getLineSearch()
        preferred = search.getType()
        for kind, newton in [(preferred, True), ("bt", True), *[(preferred, False)] * self.flux.nonlinear]:
            self._x.array[:], self._newton = guess / self._scale, newton
            search.setType(kind)
            with self._nonlinear.applied():
                self.snes.solve(None, self._x)
            search.setType(preferred)
            if self.snes.getConvergedReason() > 0 and self._error <= 1:
                return
            self._nonlinear.forget_failure()
        raise StepFailure(f"the solver for the concentration stopped with {self._nonlinear.stop_reason()}")

    def _times(self, matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
        self._work.array[:] = values
        matrix.mult(self._work, self._product)
        return self._product.array_r.copy()

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        with self.cost.timing("assembly_seconds"), np.errstate(all="ignore"):
            data, c = self._data, self._scale * x.array_r
            c[self.fixed] = self._held  # an inexact linear solve may have moved them
            self.c.dat.data[:] = self._stored = c
            if self.flux.nonlinear:
                self.flux.update()
            if self.traps:
                self.traps.update()
                self._stored = c + self.traps.held.sum(axis=1)
            self.imbalance = self._times(self.flux.matrix, c) + data.conductance * c - data.exchanged - data.inflow
            if self._inverse_step:
                rate = self._inverse_step * (self._stored - self._stored_before)
                self.imbalance += self._times(self._mass, rate) if self._mass else self.body.volumes * rate
            free = self.imbalance.copy()
            free[self.fixed] = 0
            low, high = self._bounds
            self.active = ((c <= low) & (free > 0)) | ((c >= high) & (free < 0))
            self._unmet = np.where(self.active, 0, free)
            residual.array[:] = free / (self._scale * self._matrix_scale)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: Any) -> None:
        with self.cost.timing("assembly_seconds"):
            # Far from the solution, the derivative of D(c) throws Newton's method off.
            stiffness = self.flux.tangent() if self._newton and self._near else self.flux.matrix
            stiffness.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            capacity = np.full_like(self._stored, self._inverse_step)
            if self.traps:
                capacity *= 1 + self.traps.capacity
            if self._mass:
                self._work.array[:] = capacity
                storage = self._mass.copy()
                storage.diagonalScale(R=self._work)
                self.matrix.axpy(1, storage, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                storage.destroy()
            self._work.array[:] = self._data.conductance + (0 if self._mass else capacity * self.body.volumes)
            self.matrix.setDiagonal(self._work, PETSc.InsertMode.ADD_VALUES)
            self.matrix.scale(1 / self._matrix_scale)
            self.matrix.zeroRowsColumns(self._fixed_rows, 1.0)
        if self._nonlinear.own_tolerance:
            # A tight solve is wasted while the active set, or a nonlinear term, is still changing.
            needed = min(0.05 / self._error if self._error else 1, 1e-3)
            loosest = 1e-3 if self._set_changed else 1e-11 if self._linear else 1e-6
            snes.ksp.setTolerances(rtol=max(needed, loosest))

    def _look_ahead(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """After a step that changes the active set, relax the field before the next set is chosen.

        By itself the method frees one layer of nodes from a bound in each iteration. Accelerated
        projected-gradient sweeps cross a layer each too, at a hundredth of the cost.
        """
        start, low, high = x.array_r, self._low.array_r, self._high.array_r
        offset = self._residual.array_r - self._times(self.matrix, start)

        def slope(values: np.ndarray) -> np.ndarray:
            gradient = self._times(self.matrix, values) + offset
            gradient[self.fixed] = 0
            return gradient

        current = np.clip(start - step.array_r, low, high)
        gradient = slope(current)
        active = ((current <= low) & (gradient > 0)) | ((current >= high) & (gradient < 0))
        if not parallel.anywhere(self.comm, active != self.active):
            return False
        rows, _, entries = self.matrix.getValuesCSR()
        length = 1 / np.add.reduceat(np.abs(entries), rows[:-1])  # short enough to be stable
        ahead = current
        for sweep in range(_SWEEPS):
            following = np.minimum(np.maximum(ahead - length * slope(ahead), low), high)
            ahead, current = following + sweep / (sweep + 3) * (following - current), following
        # Aim past a bound, so that PETSc's projection lands on it exactly.
        step.array[:] = start - current + (current <= low) - (current >= high)
        return True

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Each node's imbalance is weighed against its own row, so that a slow region counts as much as a fast one."""
        comm, rtol = self.comm, snes.getTolerances()[0]
        if iteration:
            self.cost.iterations += 1
            self.cost.linear_iterations += snes.ksp.getIterationNumber()
        self._set_changed = parallel.anywhere(comm, self.active != self._last_active)
        self._last_active = self.active
        # A solution of zero has no size of its own to be measured against.
        size = max(parallel.magnitude(comm, self.c.dat.data_ro), 1e-6 * self._scale)
        step = self._scale * parallel.magnitude(comm, snes.getSolutionUpdate().array_r) if iteration else np.inf
        self._near = step < 0.05 * size
        storage = self._inverse_step * self.body.volumes * max(parallel.magnitude(comm, self._stored), size)
        allowed = rtol * (self._diagonal * size + storage)
        with np.errstate(all="ignore"):
            self._error = min(parallel.magnitude(comm, np.where(self._unmet, self._unmet / allowed, 0)), 1e300)
        if not np.isfinite(norms[2]):
            return _REASON.DIVERGED_FUNCTION_DOMAIN
        if self._error == 0:
            return _REASON.CONVERGED_FNORM_ABS
        # A smooth error hardly shows in the residual, so the last linear solve must have left little of its step.
        direct = snes.ksp.getType() == "preonly"
        left = 0 if direct else snes.ksp.getTolerances()[0] * step
        if iteration and self._error <= 1 and left <= max(100 * rtol, 1e-12) * size:
            return _REASON.CONVERGED_FNORM_RELATIVE
        return _REASON.ITERATING
