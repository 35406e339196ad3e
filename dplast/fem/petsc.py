"""Named PETSc presets, and users' options laid over them."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import petsctools
from firedrake import PETSc

from dplast.errors import InputError

SolverChoice: TypeAlias = str | Mapping[str, Any]

_BOOMERAMG = {"pc_type": "hypre", "pc_hypre_type": "boomeramg"}


def boomeramg(**tuning: Any) -> dict[str, Any]:
    """BoomerAMG with a symmetric cycle: one forward sweep down, one backward sweep up."""
    common = {
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 4,
        "no_CF": True,
        "relax_type_down": "l1-Gauss-Seidel",
        "relax_type_up": "backward-l1-Gauss-Seidel",
    }
    return _BOOMERAMG | {f"pc_hypre_boomeramg_{key}": value for key, value in (common | tuning).items()}


def check_solver(solver: SolverChoice, names: tuple[str, ...] = ("amg", "direct")) -> None:
    if not isinstance(solver, Mapping) and solver not in names:
        raise InputError(f"solver must be {', '.join(map(repr, names))} or a dict of PETSc options, not {solver!r}.")


def linear_options(solver: SolverChoice, amg: dict[str, Any], symmetric: bool = True) -> dict[str, Any]:
    """The options that ``solver`` stands for, given the caller's iterative preset."""
    if solver == "amg":
        return amg
    if isinstance(solver, Mapping):
        own = petsctools.flatten_parameters(dict(solver))
        if own.get("pc_type", "hypre") != "hypre":
            amg = {key: value for key, value in amg.items() if not key.startswith("pc_")}
        return amg | own
    # Not CHOLMOD: it aborts on the singular tangent of a collapse, where the step should be cut.
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
    }


class Nonlinear:
    """A SNES with a preset's ``options``. ``own_tolerance`` is whether the user left the linear tolerance to us."""

    def __init__(self, comm: Any, options: dict[str, Any], solver: SolverChoice, prefix: str) -> None:
        self.snes, self.options = PETSc.SNES().create(comm), options
        self.own_tolerance = not (isinstance(solver, Mapping) and "ksp_rtol" in options)
        manager = petsctools.OptionsManager(options, default_prefix=prefix)
        try:
            manager.set_from_options(self.snes)
        except PETSc.Error as error:
            detail = [line.split("] ", 1)[-1] for line in str(error).splitlines() if " at " not in line]
            raise InputError(f"PETSc refused the solver options: {' '.join(detail[1:] or detail)}") from error
        self.applied = manager.inserted_options  # solves must run inside this context

    def forget_failure(self) -> None:
        """A factorisation that has failed once keeps failing, or aborts, unless it is thrown away."""
        self.snes.ksp.pc.reset()
        self.snes.ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)

    def stop_reason(self) -> str:
        """PETSc's names for why the solver, and its linear solver if that was the cause, stopped."""

        def name(solver: Any) -> str:
            names = {value: key for key, value in vars(solver.ConvergedReason).items() if key.startswith("DIV")}
            return names.get(solver.getConvergedReason(), str(solver.getConvergedReason()))

        text = name(self.snes)
        text += f", {name(self.snes.ksp)}" if text == "DIVERGED_LINEAR_SOLVE" else ""
        return f"{text} after {self.snes.getIterationNumber()} iterations"
