"""The nodal equations of one species in one implicit stage, and the test of their convergence."""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import PETSc

from dplast.fem import parallel
from dplast.fem.kernels import matrix_assembler
from dplast.transport.capacity import Capacity
from dplast.transport.flux import FluxOperator
from dplast.transport.kinetics import Kinetics
from dplast.transport.limiter import Limiter
from dplast.transport.potential import Drift
from dplast.transport.reactions import Reactions
from dplast.transport.supply import Data, Supply
from dplast.transport.terms import Terms
from dplast.transport.traps import Traps

_SWEEPS = 40
_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class Progress(NamedTuple):
    """Of Newton's method. The linear tolerance is None for a factorisation."""

    iteration: int
    tolerance: float
    linear_tolerance: float | None


class Equations:
    """``M (s - s_old)/dt + A c + sink + exchange(c) - inflow = 0``, with ``s = c + c_T`` or the enthalpy.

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
        capacity: Capacity | None,
    ) -> None:
        self.flux, self.traps, self._reactions, self._kinetics = flux, traps, reactions, kinetics
        self.body, self.comm, self._capacity, self._decay = flux.body, flux.body.comm, capacity, terms.decay
        self.c = terms.concentration
        self._prescribed = supply.prescribed
        self.fixed = fixed = supply.prescribed.fixed
        self._stores = terms.transient
        self.bounded = terms.bounds is not None
        self._potential, self._nodes = flux.potential, flux.body.sites.nodes
        self.limiter = Limiter(flux, fixed) if terms.conservative else None
        self.error = np.inf  # over what is allowed
        self._last_active = np.zeros(self.body.space.node_set.size, dtype=bool)
        self._balanced_for = 0  # iterations for which every node has been balanced
        self._peak = 0.0  # keeps the scale of a decaying field from underflowing
        self._mass = None
        if terms.transient and not terms.lumped:
            form = self.body.weighted(fd.TrialFunction(self.body.sites.space), self.body.dx(degree=4))
            self._mass, assemble = matrix_assembler(form)
            assemble()
        # A sink may be far weaker than diffusion, and yet be all that sets the level.
        self._sinks = bool(reactions or kinetics or supply.recombines or terms.decay)
        nonlinear_flux = flux.nonlinear or self._potential.swelling or self._potential.follows or self.limiter
        self.capacity_varies = bool(capacity and capacity.varies)
        nonlinear_storage = terms.transient and (traps or self.capacity_varies)
        self.linear = not (nonlinear_flux or nonlinear_storage or self._sinks)
        self._at_sites = flux.matrix.duplicate()
        self.matrix = self._nodes.matrix(self._at_sites)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.whole = self.matrix.copy() if self.limiter else self.matrix  # the limiter widens its pattern
        self._work = flux.matrix.createVecLeft()
        self._pairs = {matrix.handle: matrix.createVecs() for matrix in (self.matrix, self._mass) if matrix}
        self._fixed_rows = (fixed + self.matrix.owner_range[0]).astype(PETSc.IntType)

        # A law's slope may be negative, and the matrix then need not be definite.
        self.symmetric = flux.symmetric and not ((self._mass and traps) or terms.conservative or kinetics)

    @np.errstate(all="ignore")
    def begin(self, data: Data, bounds: Any, guess: np.ndarray, stored_before: Any, inverse_step: float) -> None:
        """The bounds and the guess are of the unknown. A solve leaves its result in ``c``, and in ``imbalance``."""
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
        self._least_capacity = self._capacity.at_start if self._capacity else 1
        stiffness = self._diagonal + summed(self._stores * self._storage * self._least_capacity)
        self._matrix_scale = parallel.largest(self.comm, stiffness)
        # A power of two, so that a value on a bound is still on it after scaling.
        sizes = [guess, self._supply / stiffness]
        if kinetics := self._kinetics:
            kinetics.update(self._potential.concentration(guess))
            sizes.append(self._nodes.total(kinetics.outflow) / (stiffness + summed(np.abs(kinetics.slope))))
        size = parallel.magnitude(self.comm, np.nan_to_num(np.concatenate(sizes), posinf=0, neginf=0))
        self._peak = max(self._peak, size)
        self.scale = 2.0 ** np.ceil(np.log2(max(size, 1e-30 * self._peak) or 1.0))
        self.scaled_bounds = [side / self.scale for side in self._bounds]
        self.guess = guess / self.scale
        self.row_scale = self.scale * self._matrix_scale
        self.newton = True  # or else the diffusivity stands still in each iteration

    def trouble(self) -> str | None:
        """Why a solve may have failed."""
        return self._kinetics.trouble() if self._kinetics else None

    def finish(self, tolerance: float) -> None:
        """After a solve to this relative tolerance."""
        self._tolerance = tolerance
        if self._kinetics:
            self._kinetics.check()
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
        return 1e3 * self._tolerance * parallel.total(self.comm, surface)

    def _times(self, matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
        given, product = self._pairs[matrix.handle]
        given.array[:] = values
        matrix.mult(given, product)
        return product.array_r.copy()

    def take(self, x: np.ndarray) -> None:
        """An iterate of the scaled unknown."""
        low, high = self._bounds
        u = np.minimum(np.maximum(self.scale * x, low), high)  # against rounding
        u[self.fixed] = self._fixed_values  # an inexact linear solve may have moved them
        self._u, self._c = u, self._potential.concentration(u)
        self.c.dat.data[:] = self._c

    def update_local_terms(self) -> None:
        """Once every species has taken its iterate."""
        if self._reactions:
            self._reactions.update()
        if self.traps:
            self.traps.update()

    def residual(self, projecting: bool) -> np.ndarray:
        """Scaled. When ``projecting``, a node that a bound holds has none."""
        u, (low, high) = self._u, self._bounds
        self.imbalance = self._nodes.total(self._outflow(self._c))
        if self.limiter:
            self.imbalance += self.limiter.correction(u, low, high)
        free = self.imbalance.copy()
        free[self.fixed] = 0
        self.active = ((u <= low) & (free > 0)) | ((u >= high) & (free < 0))
        self._unmet = np.where(self.active, 0, free)
        self.added = free - self._unmet  # by the bounds
        if self._reactions and self._reactions.trouble:  # even at a prescribed node
            return np.full_like(u, np.nan)
        return (self._unmet if projecting else free) / self.row_scale

    def _outflow(self, c: np.ndarray) -> np.ndarray:
        """All terms, at the sites."""
        if self.flux.nonlinear:
            self.flux.update()
        self._stored = c + self.traps.total if self.traps else c
        if self._capacity:
            self._stored = self._capacity.enthalpy(c)
        shifts = [self._potential.shift()] if self._potential.follows else []
        if swelling := self._potential.swelling:
            shifts.append(Drift(swelling.shift(self._stored if swelling.total else c), np.zeros_like(c)))
        if shifts:
            self.flux.shift(Drift(*np.sum(shifts, axis=0)))
        outflow = self.flux.outflow(c)
        outflow += self._data.exchange.at(c) - self._data.inflow
        if self._kinetics:
            self._kinetics.update(c)
            outflow += self._kinetics.outflow
        self.decaying: Any = 0.0
        if self._decay:
            self.decaying = self._decay * self.body.site_volumes * self._stored
            outflow += self.decaying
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
        if self.newton and self._near:
            self.flux.tangent(self._reactions.slopes if self._reactions else {}).copy(matrix, _SAME)
        else:
            self.flux.matrix.copy(matrix, _SAME)
        capacity = 1 + self.traps.capacity if self.traps else self._capacity.slope if self._capacity else 1
        if swelling := self._potential.swelling:
            slope = swelling.slope * capacity if swelling.total else swelling.slope
            matrix.axpy(1, self.flux.shift_tangent(self._c, Drift(slope, np.zeros_like(slope))), _SAME)
        if self._potential.follows and self.newton:
            matrix.axpy(1, self.flux.shift_tangent(self._c, self._potential.slope()), _SAME)
        diagonal = self._sink_slopes()
        if self._decay:
            diagonal = diagonal + self._decay * self.body.site_volumes * capacity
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
        self.whole.zeroEntries()
        self.whole.axpy(1, self.matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        if limiter.acts:
            limiting = limiter.derivative()
            self.whole.axpy(1, limiting, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            limiting.destroy()
        self.whole.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)

    def assemble(self, projecting: bool) -> None:
        """The scaled Jacobian, into ``whole``."""
        at_sites = self._tangent_at_sites()
        if self._potential.ratio is not None:
            self._work.array[:] = self._potential.ratio
            at_sites.diagonalScale(R=self._work)
            self._nodes.matrix(at_sites, self.matrix)
        if self.limiter:
            self._add_limiter(self.limiter)
        self.whole.scale(1 / self._matrix_scale)
        self._held = np.flatnonzero(self.active & projecting).astype(PETSc.IntType)
        self.whole.zeroRowsColumns(np.concatenate([self._fixed_rows, self._held]), 1.0)

    def slope_by(self, other: "Equations", trapped_slope: Any) -> np.ndarray:
        """Of each node's residual by another species' unknown there, from that of what the traps hold."""
        slope = trapped_slope * (self._stores * self._storage + self._decay * self.body.site_volumes)
        if self._kinetics:
            slope += self._kinetics.slope_by(other.c)
        slope = other.flux.potential.summed(slope) * (other.scale / self.row_scale)
        slope[self.fixed] = slope[self._held] = 0
        return slope

    def linear_tolerance(self) -> float:
        """A tight solve is wasted while the active set, or a nonlinear term, is still changing."""
        if self._set_changed or (self.limiter and self.limiter.acts):
            return 1e-3
        needed = min(0.05 / self.error if self.error else 1, 1e-3)
        return max(needed, 1e-11 if self.linear else 1e-6)

    def shorten(self, start: np.ndarray, step: np.ndarray) -> None:
        """Where the capacity grows along the step, a node goes only as far as the least of its sites."""
        assert self._capacity
        T, change = (self._nodes.spread(self.scale * values) for values in (start, -step))
        shares = np.nan_to_num(self._capacity.shortened(T, change) / change, nan=1)
        step *= -self._nodes.largest(-shares)

    def look_ahead(self, start: np.ndarray, step: np.ndarray, residual: np.ndarray) -> bool:
        """After a step that changes the active set, relax the field before the next set is chosen.

        By itself the method frees one layer of nodes from a bound in each iteration. Accelerated
        projected-gradient sweeps cross a layer each too, at a hundredth of the cost.
        """
        low, high = self.scaled_bounds
        offset = residual - self._times(self.matrix, start)

        def slope(values: np.ndarray) -> np.ndarray:
            gradient = self._times(self.matrix, values) + offset
            gradient[self.fixed] = 0
            return gradient

        current = np.clip(start - step, low, high)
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
        step[:] = start - current + (current <= low) - (current >= high)
        return True

    def _local_terms(self, size: Any) -> np.ndarray:
        """The size of each site's storage and sinks, when the unknown has this size."""
        stored: Any = parallel.magnitude(self.comm, self._stored)
        ratio = self._potential.ratio
        if ratio is not None:
            stored = np.minimum(stored, ratio * parallel.magnitude(self.comm, self._stored / ratio))
            size = ratio * size
        stored = np.maximum(stored, self._least_capacity * size) if self._stores else np.abs(self._stored_before)
        if self._capacity:  # within a latent heat, the rounding of T stands for much heat
            stored = np.maximum(stored, self._capacity.slope * size)
        terms = self._storage * stored + np.abs(self.decaying)
        if (quadratic := self._data.exchange.quadratic) is not None:
            terms = terms + quadratic * self._c**2
        if self._kinetics:
            terms = terms + self._kinetics.size
        return terms + self.body.site_volumes * self._reactions.sink_size if self._reactions else terms

    def _summed_error(self, terms: np.ndarray) -> float:
        """The sum of the imbalances, over what is allowed. Many small ones of one sign must not add up."""
        comm, u = self.comm, np.abs(self._u)
        allowed = np.inf
        exact = bool(self.limiter or self._inverse_step or self._sinks or self._potential.scales)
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

    def converged(self, progress: Progress, update: np.ndarray) -> bool:
        """Each node's imbalance is weighed against its own row, so that a slow region counts as much as a fast one."""
        comm, (iteration, rtol, linear_tolerance) = self.comm, progress
        self._set_changed = parallel.anywhere(comm, self.active != self._last_active)
        self._last_active = self.active
        # A solution of zero has no size of its own to be measured against.
        size = max(parallel.magnitude(comm, self._u), 1e-6 * self.scale)
        step = self.scale * parallel.magnitude(comm, update) if iteration else np.inf
        self._near = step < 0.05 * size
        # Where drift keeps c small, a small imbalance still moves all that lies beyond.
        local: Any = size
        if self._potential.stressed and size > 1e-6 * self.scale:
            local = np.minimum(self._potential.equilibrium(self._u), size)
        terms = self._diagonal * local + self._nodes.total(self._local_terms(size))
        self.error = min(parallel.magnitude(comm, np.where(self._unmet, self._unmet / terms, 0)) / rtol, 1e300)
        self._balanced_for = self._balanced_for + 1 if iteration and self.error <= 1 else 0
        if linear_tolerance is None and self.error > 1:
            return False
        self.error = max(self.error, self._summed_error(terms))
        if self._kinetics and self._kinetics.outside:
            return False
        if self.error == 0:
            return True
        # A smooth error hardly shows in the residual, so the last linear solve must have left little of its step.
        left = 0 if linear_tolerance is None else linear_tolerance * step
        if (self._sinks or self._potential.scales) and not self._stores:
            left = max(left, 0.01 * step)
        return bool(iteration and self.error <= 1 and left <= max(100 * rtol, 1e-12) * size)
