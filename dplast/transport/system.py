"""The equations of all the species in one stage, solved together by PETSc's SNES, with or without bounds."""

from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np
from firedrake import PETSc

from dplast.errors import StepFailure
from dplast.fem import Body, Cost, petsc
from dplast.fem.blocks import Blocks
from dplast.transport.equations import Equations, Progress
from dplast.transport.sharing import Sharing
from dplast.transport.terms import Terms

_FACTORISED = {1: np.inf, 2: 5000, 3: 1000}  # nodes, below which a factorisation beats setting up multigrid
_NEWTON = {"snes_type": "newtonls"}
# PETSc takes a pivot under 1e-14 for zero, but the rows of a layer of low solubility are smaller than that.
_OWN_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 1e-300}
_REASON = PETSc.SNES.ConvergedReason


def _options(species: Sequence[Terms], solver: Any, body: Body, symmetric: bool, linear: bool) -> dict[str, Any]:
    conservative = any(terms.conservative for terms in species)
    stepped = any(terms.transient or terms.reactions for terms in species)
    options = petsc.BOUNDED if any(terms.bounds is not None for terms in species) else _NEWTON
    options = options | {"snes_linesearch_type": "none", "snes_max_it": 200}
    options["snes_rtol"] = 1e-12 if species[0].transient else 1e-10
    amg = {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 2000} | petsc.boomeramg()
    if conservative:
        amg["ksp_pc_side"] = "right"  # the limited rows are scaled too unevenly for a preconditioned norm
    if stepped:
        # A short step can leave BoomerAMG with one level, whose single sweep must then be symmetric for CG.
        amg |= {f"pc_hypre_boomeramg_relax_type_{way}": "l1scaled-SOR/Jacobi" for way in ("all", "down", "up")}
    if solver == "auto":
        drifts = any(terms.drift for terms in species)
        small = body.space.dim() < _FACTORISED[body.dimension] and (stepped or drifts or body.dimension == 1)
        if small and body.comm.size == 1:  # PETSc's own starts faster than MUMPS
            order = "natural" if body.dimension == 1 else "nd"
            # PETSc's bounded solver makes a new matrix at each iteration, which here costs more than all the rest.
            # It stays where the limiter or relaxation sweeps guide its steps.
            if not conservative and (body.dimension == 1 or not linear):
                options = {key: value for key, value in options.items() if key not in petsc.BOUNDED} | _NEWTON
            return options | _OWN_LU | {"pc_factor_mat_ordering_type": order}
        solver = "direct" if small else "amg"
    return options | petsc.linear_options(solver, amg, symmetric)


class System:
    """The unknowns are numbered node by node, with the species of each node together.

    The Jacobian has what shared traps and rate laws take from other species. Newton's method lags any other law's part.
    """

    def __init__(self, species: Sequence[Terms], equations: Sequence[Equations], sharing: Sharing, cost: Cost) -> None:
        self._equations, self._sharing, self._cost = equations, sharing, cost
        first, count = equations[0], len(equations)
        self._each = [(each, slice(number, None, count)) for number, each in enumerate(equations)]
        self._blocks = Blocks([each.whole for each in equations]) if count > 1 else None
        matrix = self._blocks.matrix if self._blocks else first.whole
        self._x, self._residual = matrix.createVecs()
        self._low, self._high = self._x.duplicate(), self._x.duplicate()
        self._bounded = any(each.bounded for each in equations)
        symmetric, linear = (count == 1 and flag for flag in (first.symmetric, first.linear))
        solver = next((terms.solver for terms in species if terms.solver != "auto"), "auto")
        options = _options(species, solver, first.body, symmetric, linear)
        self._subject = species[0].quantity
        self._nonlinear = petsc.Nonlinear(first.comm, options, solver, species[0].physics)
        self.snes = self._nonlinear.snes
        self.snes.setFunction(self._function, self._residual)
        self.snes.setJacobian(self._jacobian, matrix)
        self.snes.setConvergenceTest(self._test)
        self._direct = self.snes.ksp.getType() == "preonly"
        self._projects = self._bounded and "snes_vi_zero_tolerance" not in options  # in place of PETSc
        if self._projects:
            self.snes.setLineSearchPreCheck(self._project)
        elif any(each.limiter for each in equations):
            self.snes.setLineSearchPreCheck(self._approach)
        elif self._bounded and symmetric and linear:
            self.snes.setLineSearchPreCheck(self._look_ahead)
        elif first.capacity_varies:
            self.snes.setLineSearchPreCheck(self._shorten)

    @np.errstate(all="ignore")
    def solve(self) -> None:
        """Each species' equations have begun."""
        guess, low, high = self._arrays = np.empty((3, self._x.local_size))
        for each, own in self._each:
            guess[own], (low[own], high[own]) = each.guess, each.scaled_bounds
        if self._bounded and not self._projects:
            for vector, side in ((self._low, low), (self._high, high)):
                vector.array[:] = np.clip(side, PETSc.NINFINITY, PETSc.INFINITY)
            self.snes.setVariableBounds(self._low, self._high)
        converged = self._nonlinear.solve_or_backtrack(self._x, guess) and self._balanced()
        if not converged and any(each.flux.nonlinear or each.flux.potential.follows for each in self._equations):
            for each in self._equations:
                each.newton = False
            converged = self._nonlinear.solve(self._x, guess) and self._balanced()
        if not converged:
            failure = StepFailure(f"the solver for the {self._subject} stopped with {self._nonlinear.stop_reason()}")
            failure.cause = next(filter(None, (each.trouble() for each in self._equations)), None)
            raise failure
        for each in self._equations:
            each.finish(self.snes.getTolerances()[0])

    def _balanced(self) -> bool:
        return all(each.error <= 1 for each in self._equations)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        with self._cost.timing("assembly_seconds"):
            values, result = x.array_r, residual.array
            for each, own in self._each:
                each.take(values[own])
            for each in self._equations:
                each.update_local_terms()
            self._sharing.update()
            for each, own in self._each:
                result[own] = each.residual(self._projects)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: Any) -> None:
        with self._cost.timing("assembly_seconds"):
            for each in self._equations:
                each.assemble(self._projects)
            if self._blocks:
                pairs = permutations(enumerate(self._equations), 2)
                self._blocks.fill([row.slope_by(column, self._sharing.slope(i, j)) for (i, row), (j, column) in pairs])
        if self._nonlinear.own_tolerance and not self._direct:
            snes.ksp.setTolerances(rtol=min(each.linear_tolerance() for each in self._equations))

    def _project(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Stop each node at its bound. With no equations for those that a bound holds, this is PETSc's own method."""
        start, change, (_, low, high) = x.array_r, step.array, self._arrays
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
        return self._equations[0].look_ahead(x.array_r, step.array, self._residual.array_r)

    def _shorten(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        self._equations[0].shorten(x.array_r, step.array)
        return True

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if iteration:
            self._cost.iterations += 1
            self._cost.linear_iterations += snes.ksp.getIterationNumber()
        if not np.isfinite(norms[2]):
            return _REASON.DIVERGED_FUNCTION_DOMAIN
        progress = Progress(iteration, snes.getTolerances()[0], None if self._direct else snes.ksp.getTolerances()[0])
        update = snes.getSolutionUpdate().array_r
        converged = [each.converged(progress, update[own]) for each, own in self._each]
        return _REASON.CONVERGED_FNORM_RELATIVE if all(converged) else _REASON.ITERATING
