"""Named PETSc presets, users' options laid over them, and the cost of a solve."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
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


def check_solver(solver: SolverChoice) -> None:
    if not isinstance(solver, Mapping) and solver not in ("amg", "direct"):
        raise InputError(f"solver must be 'amg', 'direct' or a dict of PETSc options, not {solver!r}.")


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


def configure(snes: PETSc.SNES, options: dict[str, Any], prefix: str) -> petsctools.OptionsManager:
    """Apply options. Solves must run inside the result's ``inserted_options()``."""
    manager = petsctools.OptionsManager(options, default_prefix=prefix)
    try:
        manager.set_from_options(snes)
    except PETSc.Error as error:
        detail = [line.split("] ", 1)[-1] for line in str(error).splitlines() if " at " not in line]
        raise InputError(f"PETSc refused the solver options: {' '.join(detail[1:] or detail)}") from error
    return manager


def forget_failure(snes: PETSc.SNES) -> None:
    """A factorisation that has failed once keeps failing, or aborts, unless it is thrown away."""
    snes.ksp.pc.reset()
    snes.ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)


def stop_reason(snes: PETSc.SNES) -> str:
    """PETSc's names for why the solver, and its linear solver if that was the cause, stopped."""

    def name(reasons: Any, code: int) -> str:
        return next((key for key, value in vars(reasons).items() if key.startswith("DIV") and value == code), str(code))

    text = name(PETSc.SNES.ConvergedReason, snes.getConvergedReason())
    if snes.getConvergedReason() == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
        text += ", " + name(PETSc.KSP.ConvergedReason, snes.ksp.getConvergedReason())
    return text


@dataclass
class Cost:
    """Work done since the last reported time, failed attempts included."""

    iterations: int = 0
    linear_iterations: int = 0
    seconds: float = 0.0
    assembly_seconds: float = 0.0

    def clear(self) -> None:
        self.iterations = self.linear_iterations = 0
        self.seconds = self.assembly_seconds = 0.0

    @contextmanager
    def timing(self, field: str) -> Iterator[None]:
        start = perf_counter()
        try:
            yield
        finally:
            setattr(self, field, getattr(self, field) + perf_counter() - start)
