"""The nodal equations of one implicit stage, solved by PETSc's SNES with or without bounds."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from dplast.errors import StepFailure
from dplast.fem import Body, Cost, parallel, petsc
from dplast.fem.kernels import matrix_assembler
from dplast.transport.flux import FluxOperator
from dplast.transport.kinetics import Kinetics
from dplast.transport.limiter import Limiter
from dplast.transport.reactions import Reactions
from dplast.transport.supply import Data, Supply
from dplast.transport.terms import Terms
from dplast.transport.traps import Traps

_SWEEPS = 40
_FACTORISED = {1: np.inf, 2: 5000, 3: 1000}  # nodes, below which a factorisation beats setting up multigrid
_NEWTON = {"snes_type": "newtonls"}
_REASON = PETSc.SNES.ConvergedReason
_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


def _options(terms: Terms, body: Body, symmetric: bool, linear: bool) -> dict[str, Any]:
    options = petsc.BOUNDED if terms.bounds is not None else _NEWTON
    options = options | {"snes_linesearch_type": "none", "snes_max_it": 200}
    options["snes_rtol"] = 1e-12 if terms.transient else 1e-10
    amg = {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 2000} | petsc.boomeramg()
    if terms.conservative:
        amg["ksp_pc_side"] = "right"  # the limited rows are scaled too unevenly for a preconditioned norm
    if terms.transient or terms.reactions:
        # A short step can leave BoomerAMG with one level, whose single sweep must then be symmetric for CG.
        amg |= {f"pc_hypre_boomeramg_relax_type_{way}": "l1scaled-SOR/Jacobi" for way in ("all", "down", "up")}
    solver = terms.solver
    if solver == "auto":
        small = body.space.dim() < _FACTORISED[body.dimension] and (
            terms.transient or terms.drift or terms.reactions or body.dimension == 1
        )
        if small and body.comm.size == 1:  # PETSc's own starts faster than MUMPS
            order = "natural" if body.dimension == 1 else "nd"
            # PETSc's bounded solver makes a new matrix at each iteration, which here costs more than all the rest.
            # It stays where the limiter or relaxation sweeps guide its steps.
            if not terms.conservative and (body.dimension == 1 or not linear):
                options = {key: value for key, value in options.items() if key not in petsc.BOUNDED} | _NEWTON
            return options | {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": order}
        solver = "direct" if small else "amg"
    return options | petsc.linear_options(solver, amg, symmetric)


class Equations:
    """``M (s - s_old)/dt + A c + sink + exchange(c) - inflow = 0``, with ``s = c + c_T``.

    Each node sums its sites. One that a bound holds has no equation. With the limiter in ``A``, none needs holding.
    PETSc sees the unknown and the matrix divided by their typical sizes, so that units do not matter.
    """

    def __init__(
        self,
        terms: Terms,
        flux: FluxOperator,
        traps: Traps | None,
        reactions: Reactions | None,
        kinetics: Kinetics | None,
        supply: Supply,
        cost: Cost,
    ) -> None:
        self.flux, self.traps, self._reactions, self._kinetics = flux, traps, reactions, kinetics
        self.body, self.comm, self.cost = flux.body, flux.body.comm, cost
        self.c = terms.concentration
        self._prescribed = supply.prescribed
        self.fixed = fixed = supply.prescribed.fixed
        self._stores = terms.transient
        self.bounded = terms.bounds is not None
        self._potential, self._nodes = flux.potential, flux.body.sites.nodes
        self._limiter = Limiter(flux, fixed) if terms.conservative else None
        self._error = np.inf  # over what is allowed
        self._last_active = np.zeros(self.body.space.node_set.size, dtype=bool)
        self._balanced_for = 0  # iterations for which every node has been balanced
        self._peak = 0.0  # keeps the scale of a decaying field from underflowing
        self._mass = None
        if terms.transient and not terms.lumped:
            form = self.body.weighted(fd.TrialFunction(self.body.sites.space), self.body.dx(degree=4))
            self._mass, assemble = matrix_assembler(form)
            assemble()
        # A sink may be far weaker than diffusion, and yet be all that sets the level.
        self._sinks = bool(reactions or kinetics or supply.recombines)
        nonlinear_flux = flux.nonlinear or self._potential.swelling or self._limiter
        self._linear = not (nonlinear_flux or (terms.transient and traps) or self._sinks)
        self._at_sites = flux.matrix.duplicate()
        self.matrix = self._nodes.matrix(self._at_sites)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._whole = self.matrix.copy() if self._limiter else self.matrix  # the limiter widens its pattern
        self._x, self._residual = self.matrix.createVecs()
        self._low, self._high = self._x.duplicate(), self._x.duplicate()
        self._work = flux.matrix.createVecLeft()
        self._pairs = {
            matrix.handle: matrix.createVecs() for matrix in (flux.matrix, self.matrix, self._mass) if matrix
        }
        self._fixed_rows = (fixed + self._x.owner_range[0]).astype(PETSc.IntType)

        # A law's slope may be negative, and the matrix then need not be definite.
        symmetric = flux.symmetric and not ((self._mass and traps) or terms.conservative or kinetics)
        options = _options(terms, self.body, symmetric, self._linear)
        self._nonlinear = petsc.Nonlinear(self.comm, options, terms.solver, "transport")
        self.snes = self._nonlinear.snes
        self.snes.setFunction(self._function, self._residual)
        self.snes.setJacobian(self._jacobian, self._whole)
        self.snes.setConvergenceTest(self._test)
        self._direct = self.snes.ksp.getType() == "preonly"
        self._projects = self.bounded and "snes_vi_zero_tolerance" not in options  # in place of PETSc
        if self._projects:
            self.snes.setLineSearchPreCheck(self._project)
        elif self.bounded and symmetric and self._linear:
            self.snes.setLineSearchPreCheck(self._look_ahead)
        if self._limiter:
            self.snes.setLineSearchPreCheck(self._approach)

    @np.errstate(all="ignore")
    def solve(self, data: Data, bounds: Any, guess: np.ndarray, stored_before: Any, inverse_step: float) -> None:
        """Leave the solution in ``c``, and each node's unbalanced outflow in ``imbalance``.

        The bounds and the guess are of the unknown.
        """
        self._data, self._stored_before, self._inverse_step = data, stored_before, inverse_step
        self._bounds = [side + np.zeros_like(guess) for side in (bounds if self.bounded else (-np.inf, np.inf))]
        summed = self._potential.summed
        self._fixed_values = np.clip(data.prescribed, *(side[self.fixed] for side in self._bounds))
        guess = np.clip(guess, *self._bounds)
        guess[self.fixed] = self._fixed_values
        self._conductance = summed(data.exchange.linear)
        self._diagonal = summed(np.abs(self.flux.matrix.getDiagonal(self._work).array_r)) + self._conductance
        self._storage = inverse_step * self.body.site_volumes
        self._supply = self._nodes.total(data.inflow - data.exchange.constant)
        stiffness = self._diagonal + summed(self._stores * self._storage)
        self._matrix_scale = parallel.largest(self.comm, stiffness)
        # A power of two, so that a value on a bound is still on it after scaling.
        sizes = [guess, self._supply / stiffness]
        if kinetics := self._kinetics:
            kinetics.update(self._potential.concentration(guess))
            sizes.append(self._nodes.total(kinetics.outflow) / (stiffness + summed(np.abs(kinetics.slope))))
        size = parallel.magnitude(self.comm, np.nan_to_num(np.concatenate(sizes), posinf=0, neginf=0))
        self._peak = max(self._peak, size)
        self._scale = 2.0 ** np.ceil(np.log2(max(size, 1e-30 * self._peak) or 1.0))
        self._scaled_bounds = [side / self._scale for side in self._bounds]
        if self.bounded and not self._projects:
            for vector, side in zip((self._low, self._high), self._scaled_bounds, strict=True):
                vector.array[:] = np.clip(side, PETSc.NINFINITY, PETSc.INFINITY)
            self.snes.setVariableBounds(self._low, self._high)

        self._newton = True
        converged = self._nonlinear.solve_or_backtrack(self._x, guess / self._scale) and self._error <= 1
        if not converged and self.flux.nonlinear:
            self._newton = False  # the diffusivity then stands still in each iteration
            converged = self._nonlinear.solve(self._x, guess / self._scale) and self._error <= 1
        if not converged:
            failure = StepFailure(f"the solver for the concentration stopped with {self._nonlinear.stop_reason()}")
            failure.cause = kinetics.trouble() if kinetics else None
            raise failure
        if kinetics:
            kinetics.check()
        self._assign_rounding()

    def _assign_rounding(self) -> None:
        """Behind a barrier, the flow into a very soluble layer is lost in rounding. That layer's residuals hold it."""
        weights = (self._diagonal * np.abs(self._u))[self.fixed]
        if self._potential.scales and (whole := parallel.total(self.comm, weights)):
            self.imbalance[self.fixed] += parallel.total(self.comm, self._unmet) * weights / whole

    def faint_flow(self) -> float:
        """A thousand times the error that the last solve may have left in the flow through a boundary."""
        sizes = self._diagonal * np.abs(self._u) + self._nodes.total(self._storage * np.abs(self._stored))
        surface = sizes[self.fixed].sum() + self._conductance @ np.abs(self._u)
        surface += self._kinetics.size.sum() if self._kinetics else 0
        return 1e3 * self.snes.getTolerances()[0] * parallel.total(self.comm, surface)

    def _times(self, matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
        given, product = self._pairs[matrix.handle]
        given.array[:] = values
        matrix.mult(given, product)
        return product.array_r.copy()

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        with self.cost.timing("assembly_seconds"):
            low, high = self._bounds
            u = np.minimum(np.maximum(self._scale * x.array_r, low), high)  # against rounding
            u[self.fixed] = self._fixed_values  # an inexact linear solve may have moved them
            self._u, self._c = u, self._potential.concentration(u)
            self.imbalance = self._nodes.total(self._outflow(self._c))
            if self._limiter:
                self.imbalance += self._limiter.correction(u, low, high)
            free = self.imbalance.copy()
            free[self.fixed] = 0
            self.active = ((u <= low) & (free > 0)) | ((u >= high) & (free < 0))
            self._unmet = np.where(self.active, 0, free)
            self.added = free - self._unmet  # by the bounds
            residual.array[:] = (self._unmet if self._projects else free) / (self._scale * self._matrix_scale)
            if self._reactions and self._reactions.trouble:  # even at a prescribed node
                residual.array[:] = np.nan

    def _outflow(self, c: np.ndarray) -> np.ndarray:
        """All terms, at the sites."""
        self.c.dat.data[:] = self._stored = c
        if self._reactions:
            self._reactions.update()
        if self.flux.nonlinear:
            self.flux.update()
        if self.traps:
            self.traps.update()
            self._stored = c + self.traps.total
        if swelling := self._potential.swelling:
            self.flux.shift(swelling.shift(self._stored if swelling.total else c))
        by_edges = self._potential.drives or self._potential.scales or self._sinks
        outflow = self.flux.outflow(c) if by_edges else self._times(self.flux.matrix, c)
        outflow += self._data.exchange.at(c) - self._data.inflow
        if self._kinetics:
            self._kinetics.update(c)
            outflow += self._kinetics.outflow
        if self._inverse_step:
            self._stored = self._stored if self._stores else 0 * c
            change = self._stored - self._stored_before
            outflow += self._inverse_step * self._times(self._mass, change) if self._mass else self._storage * change
        return outflow + self.body.site_volumes * self._reactions.sink if self._reactions else outflow

    def _sink_slopes(self) -> Any:
        linear, quadratic, _ = self._data.exchange
        slopes = linear + self.body.site_volumes * self._reactions.sink_slope if self._reactions else linear
        if self._kinetics:
            slopes = slopes + self._kinetics.slope
        if quadratic is None:
            return slopes
        # Recombination has no slope at zero. The level at which it would carry the supply stands in there.
        level = parallel.total(self.comm, np.abs(self._supply)) / (parallel.total(self.comm, quadratic) or 1)
        return slopes + 2 * quadratic * np.where(self._c == 0, np.sqrt(level) * (not self._stores), np.abs(self._c))

    def _tangent_at_sites(self) -> PETSc.Mat:
        matrix = self._at_sites
        # Far from the solution, the derivative of D(c) throws Newton's method off.
        if self._newton and self._near:
            self.flux.tangent(self._reactions.slopes if self._reactions else {}).copy(matrix, _SAME)
        else:
            self.flux.matrix.copy(matrix, _SAME)
        capacity = 1 + self.traps.capacity if self.traps else 1
        if swelling := self._potential.swelling:
            slope = swelling.slope * capacity if swelling.total else swelling.slope
            matrix.axpy(1, self.flux.shift_tangent(self._c, slope), _SAME)
        diagonal = self._sink_slopes()
        if self._mass:
            storage = self._mass.copy()
            self._work.array[:] = self._inverse_step * capacity
            storage.diagonalScale(R=self._work)
            matrix.axpy(1, storage, _SAME)
            storage.destroy()
        elif self._stores:
            diagonal = diagonal + capacity * self._storage
        self._work.array[:] = diagonal
        matrix.setDiagonal(self._work, PETSc.InsertMode.ADD_VALUES)
        return matrix

    def _add_limiter(self, limiter: Limiter) -> None:
        self._whole.zeroEntries()
        self._whole.axpy(1, self.matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        if limiter.acts:
            limiting = limiter.derivative()
            self._whole.axpy(1, limiting, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            limiting.destroy()
        self._whole.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: Any) -> None:
        with self.cost.timing("assembly_seconds"):
            at_sites = self._tangent_at_sites()
            if self._potential.ratio is not None:
                self._work.array[:] = self._potential.ratio
                at_sites.diagonalScale(R=self._work)
                self._nodes.matrix(at_sites, self.matrix)
            if self._limiter:
                self._add_limiter(self._limiter)
            self._whole.scale(1 / self._matrix_scale)
            held = np.flatnonzero(self.active & self._projects).astype(PETSc.IntType)
            self._whole.zeroRowsColumns(np.concatenate([self._fixed_rows, held]), 1.0)
        if self._nonlinear.own_tolerance and not self._direct:
            # A tight solve is wasted while the active set, or a nonlinear term, is still changing.
            needed = min(0.05 / self._error if self._error else 1, 1e-3)
            changing = self._set_changed or (self._limiter and self._limiter.acts)
            tightest = 1e-11 if self._linear else 1e-6
            snes.ksp.setTolerances(rtol=1e-3 if changing else max(needed, tightest))

    def _project(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Stop each node at its bound. With no equations for those that a bound holds, this is PETSc's own method."""
        start, change, (low, high) = x.array_r, step.array, self._scaled_bounds
        np.minimum(np.maximum(change, start - high), start - low, out=change)
        return True

    def _approach(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Go at most nine tenths of the way to a bound. Between nodes that are on it, the limiter has no slope."""
        start, low, high = x.array_r, self._low.array_r, self._high.array_r
        below, above = (np.where(room > 1e-14, 0.9 * room, np.inf) for room in (start - low, high - start))
        # Full steps can cycle among the limiter's branches; if they take long, short ones go between them.
        count = self.snes.getIterationNumber()
        length = 0.4 if count > 20 and count % 3 else 1
        step.array[:] = np.clip(length * step.array_r, -above, below)
        return True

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
            ahead = following + sweep / (sweep + 3) * (following - current)
            current = following
        # Aim past a bound, so that PETSc's projection lands on it exactly.
        step.array[:] = start - current + (current <= low) - (current >= high)
        return True

    def _local_terms(self, size: Any) -> np.ndarray:
        """The size of each site's storage and sinks, when the unknown has this size."""
        stored: Any = parallel.magnitude(self.comm, self._stored)
        ratio = self._potential.ratio
        if ratio is not None:
            stored = np.minimum(stored, ratio * parallel.magnitude(self.comm, self._stored / ratio))
            size = ratio * size
        terms = self._storage * (np.maximum(stored, size) if self._stores else np.abs(self._stored_before))
        if (quadratic := self._data.exchange.quadratic) is not None:
            terms = terms + quadratic * self._c**2
        if self._kinetics:
            terms = terms + self._kinetics.size
        return terms + self.body.site_volumes * self._reactions.sink_size if self._reactions else terms

    def _summed_error(self, terms: np.ndarray) -> float:
        """The sum of the imbalances, over what is allowed. Many small ones of one sign must not add up."""
        comm, u = self.comm, np.abs(self._u)
        allowed = np.inf
        exact = bool(self._limiter or self._inverse_step or self._sinks or self._potential.scales)
        if not (exact or self._potential.stressed):
            return 0.0
        flows = [*self._prescribed.totals(comm, self.imbalance).values(), parallel.total(comm, self._supply)]
        if self._kinetics:
            flows.append(parallel.total(comm, np.abs(self._kinetics.outflow)))
        passing = max(map(abs, flows)) + 0.01 * parallel.dot(comm, self._storage, np.abs(self._stored))
        if exact and self._balanced_for < 5:  # after which only rounding is left
            allowed = 1e-10 * passing + 2e-16 * parallel.norm(comm, terms) or np.inf
        if self._potential.stressed:
            # A deep well of psi is tied to its surroundings so weakly that only this shows whether it is too full.
            surface = self._diagonal[self.fixed] @ u[self.fixed] + self._conductance @ u
            allowed = min(allowed, 1e-8 * (passing + parallel.total(comm, surface)) or np.inf)
        return abs(parallel.total(comm, self._unmet)) / allowed

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Each node's imbalance is weighed against its own row, so that a slow region counts as much as a fast one."""
        comm, rtol = self.comm, snes.getTolerances()[0]
        if iteration:
            self.cost.iterations += 1
            self.cost.linear_iterations += snes.ksp.getIterationNumber()
        if not np.isfinite(norms[2]):
            return _REASON.DIVERGED_FUNCTION_DOMAIN
        self._set_changed = parallel.anywhere(comm, self.active != self._last_active)
        self._last_active = self.active
        # A solution of zero has no size of its own to be measured against.
        size = max(parallel.magnitude(comm, self._u), 1e-6 * self._scale)
        step = self._scale * parallel.magnitude(comm, snes.getSolutionUpdate().array_r) if iteration else np.inf
        self._near = step < 0.05 * size
        # Where drift keeps c small, a small imbalance still moves all that lies beyond.
        local: Any = size
        if self._potential.stressed and size > 1e-6 * self._scale:
            local = np.minimum(self._potential.equilibrium(self._u), size)
        terms = self._diagonal * local + self._nodes.total(self._local_terms(size))
        self._error = min(parallel.magnitude(comm, np.where(self._unmet, self._unmet / terms, 0)) / rtol, 1e300)
        self._balanced_for = self._balanced_for + 1 if iteration and self._error <= 1 else 0
        if self._direct and self._error > 1:
            return _REASON.ITERATING
        self._error = max(self._error, self._summed_error(terms))
        if self._kinetics and self._kinetics.outside:
            return _REASON.ITERATING
        if self._error == 0:
            return _REASON.CONVERGED_FNORM_ABS
        # A smooth error hardly shows in the residual, so the last linear solve must have left little of its step.
        left = 0 if self._direct else snes.ksp.getTolerances()[0] * step
        if (self._sinks or self._potential.scales) and not self._stores:
            left = max(left, 0.01 * step)
        if iteration and self._error <= 1 and left <= max(100 * rtol, 1e-12) * size:
            return _REASON.CONVERGED_FNORM_RELATIVE
        return _REASON.ITERATING
