"""Named PETSc presets, and users' options laid over them."""

import pkgutil
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeAlias
from weakref import WeakMethod

import petsctools
from firedrake import PETSc

from dplast.errors import DplastError, InputError
from dplast.fem import parallel

SolverChoice: TypeAlias = str | Mapping[str, Any]

# With PETSc's default tolerance of 1e-8, nodes near a bound are taken to be on it, and the active set cycles.
BOUNDED = {"snes_type": "vinewtonrsls", "snes_vi_zero_tolerance": 0.0}
_BOOMERAMG = {"pc_type": "hypre", "pc_hypre_type": "boomeramg"}
_RELAX = "pc_hypre_boomeramg_relax_type"


@cache
def ensure_clean_exit() -> Any:
    """PETSc waits for ever at exit if only some ranks have a list of garbage. This gives each one that lasts."""
    anchor = PETSc.Vec().create(PETSc.COMM_WORLD)  # the list goes with the last object on its communicator
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)
    return anchor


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
    names = "auto", "amg", "direct"
    if not isinstance(solver, Mapping) and solver not in names:
        raise InputError(f"solver must be {', '.join(map(repr, names))} or a dict of PETSc options, not {solver!r}.")
    for key, value in _own(solver).items():
        if key.endswith("python_type") and _needs_forms(str(value)):
            raise InputError(
                f"The solver option {key}={value!r} needs a problem that is made of Firedrake forms, and dplast gives "
                "PETSc assembled matrices. Name the inner preconditioner itself, as in {'pc_type': 'lu'}."
            )


def _needs_forms(python_type: str) -> bool:
    try:
        found = pkgutil.resolve_name(python_type)
    except (ImportError, AttributeError, ValueError):  # which PETSc will report
        return False
    return any(base.__module__.startswith("firedrake") for base in getattr(found, "__mro__", ()))


def _own(solver: SolverChoice) -> dict[str, Any]:
    """The user's options, as PETSc reads them: flat, and without the dash of a command line."""
    if not isinstance(solver, Mapping):
        return {}
    try:
        options = petsctools.flatten_parameters(dict(solver))
    except (TypeError, AttributeError):
        options = {None: None}
    if not all(isinstance(key, str) and re.fullmatch(r"-?[A-Za-z]\S*", key) for key in options):
        raise InputError(f"Each key of solver must be one PETSc option, such as 'ksp_type'. It is {solver!r}.")
    own = {key.lstrip("-"): value for key, value in options.items()}
    # These would stop without a test of convergence. On a linear problem, Newton's method does what ksponly does.
    own.pop("snes_norm_schedule", None)
    if str(own.get("snes_type")).lower() in ("ksponly", "ksptransposeonly"):
        del own["snes_type"]
    return own


def sets(solver: SolverChoice, *prefixes: str) -> bool:
    """Whether the user gives options that start so, beyond those that only watch."""
    return any(key.startswith(prefixes) and not re.search("monitor|view|reason", key) for key in _own(solver))


def linear_options(solver: SolverChoice, amg: dict[str, Any], symmetric: bool = True) -> dict[str, Any]:
    """The options that ``solver`` stands for, given the caller's iterative preset."""
    if solver == "amg":
        return amg
    if isinstance(solver, Mapping):
        own = _own(solver)
        if own.get("pc_type", "hypre") != "hypre":
            amg = {key: value for key, value in amg.items() if not key.startswith("pc_")}
        if f"{_RELAX}_all" in own:  # PETSc would let the preset's sweeps down and up override it
            amg = {key: value for key, value in amg.items() if not key.startswith(_RELAX)}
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
        self.solver, self._comm, self._name, self._given = solver, comm, prefix, _own(solver)
        self._watch: list[WeakMethod] = []
        self._changed = self._watched = False
        self.own_tolerance, self._unused = "ksp_rtol" not in self._given, set(self._given)
        self._manager = petsctools.OptionsManager(options, default_prefix=prefix)
        with self.applied():
            self.snes.setOptionsPrefix(self._manager.options_prefix)
            self.snes.setFromOptions()

    def watch(self, give_up: Callable[[int], bool] | None) -> None:
        """From now on, ask ``give_up(iteration)`` during each linear solve."""
        self._watch[:] = [WeakMethod(give_up)] if give_up else []  # or PETSc would keep the simulation alive
        if give_up and not self._watched:
            self._watched, watch, reasons = True, self._watch, PETSc.KSP.ConvergedReason

            def test(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
                return (
                    reasons.DIVERGED_MAX_IT
                    if any((ask := x()) and ask(iteration) for x in watch)
                    else reasons.ITERATING
                )

            self.snes.ksp.addConvergenceTest(test, prepend=True)

    def change(self, options: dict[str, Any] | None) -> None:
        """Take the linear solver from other options or, with None, from the first ones again."""
        if options is not None or self._changed:
            self._changed, options = options is not None, self.options | (options or {})
            self._manager = petsctools.OptionsManager(options, options_prefix=self._manager.options_prefix)
            with self.applied():
                self.snes.ksp.setType(options["ksp_type"])
                self.snes.ksp.pc.setType("none")
                self.snes.ksp.pc.setFromOptions()

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Solves must run in this block: PETSc reads some options only then."""
        try:
            with self._manager.inserted_options():
                yield
                self._unused -= {key for key in self._unused if PETSc.Options(self._manager.options_prefix).used(key)}
        except PETSc.Error as error:
            if isinstance(error.__cause__, DplastError | KeyboardInterrupt):  # from one of our callbacks
                raise error.__cause__ from None
            if not self._given or (error.__cause__ and not isinstance(error.__cause__, ImportError)):
                raise
            lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:] if "() at " not in line]
            lines = [str(error.__cause__)] if error.__cause__ else lines
            raise InputError(
                f"PETSc refused the solver options {self._given} of {self._name}: {' '.join(lines)} "
                "Correct them, or leave solver out."
            ) from None
        if self._unused and self.snes.ksp.getIterationNumber():
            unused, self._unused = sorted(self._unused), set()
            parallel.warn(
                self._comm,
                f"PETSc never used these solver options of {self._name}: {', '.join(unused)}. "
                "Check their spelling, and that they belong to the chosen solver.",
            )

    def iterate(self, x: PETSc.Vec) -> int:
        """Solve from ``x``, and return PETSc's reason for stopping. A mere count of iterations is a failure."""
        snes, reasons = self.snes, PETSc.SNES.ConvergedReason
        with self.applied():
            snes.solve(None, x)
        if snes.getConvergedReason() == reasons.CONVERGED_ITS:
            snes.setConvergedReason(reasons.DIVERGED_MAX_IT)
        return snes.getConvergedReason()

    def solve(self, x: PETSc.Vec, guess: Any, line_search: str | None = None) -> bool:
        """Whether it converges from ``guess``, with its own line search or with this one."""
        search = self.snes.getLineSearch()
        own = search.getType()
        x.array[:] = guess
        search.setType(line_search or own)
        converged = self.iterate(x) > 0
        search.setType(own)
        if not converged:
            self.forget_failure()
        return bool(converged)

    def solve_or_backtrack(self, x: PETSc.Vec, guess: Any) -> bool:
        """Full steps find an active set soonest. If they cycle or diverge, start again and backtrack."""
        return self.solve(x, guess) or self.solve(x, guess, "bt")

    def forget_failure(self) -> None:
        """A factorisation that has failed once keeps failing, or aborts, unless it is thrown away."""
        self.snes.ksp.pc.reset()
        self.snes.ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)

    def stop_reason(self) -> str:
        """PETSc's names for why the solver, and its linear solver if that was the cause, stopped."""

        def name(solver: Any) -> str:
            names = {value: key for key, value in vars(solver.ConvergedReason).items() if key.startswith("DIV")}
            return names.get(solver.getConvergedReason(), "a residual that no longer fell")

        text = name(self.snes)
        text += f", {name(self.snes.ksp)}" if text == "DIVERGED_LINEAR_SOLVE" else ""
        return f"{text} after {self.snes.getIterationNumber()} iterations"
