"""Runs a problem on finer and finer meshes, until its number has converged or cannot."""

import math
from collections.abc import Callable
from numbers import Real
from time import perf_counter
from typing import Any

import numpy as np

from dplast.convergence import evidence
from dplast.convergence.cracks import FAR
from dplast.convergence.profiles import Profiles
from dplast.convergence.result import Convergence
from dplast.convergence.watch import Watch
from dplast.errors import DplastError, InputError, check_count, check_number, place
from dplast.fem import cells, parallel
from dplast.fem.symbolic import collecting_expressions
from dplast.mesh.domain import Domain, check_domain, divided, pick_again
from dplast.mesh.facets import faceted_curve
from dplast.output.history import History
from dplast.simulation import Simulation
from dplast.simulation.supervisor import Supervisor, supervised, supervisor

Problem = Callable[[Domain], tuple[Simulation, float]]
_HELD = 2  # cells that are this many times too large hold a crack back
_MOST_RUNS = 40
_NEARLY_ALL = 0.6  # a mesh with this share of the cells of one that is halved everywhere gives way to that one
_POINT = 1e-5  # of the body's size: a stress that still grows on cells this small is singular
_TIGHTER = 16  # the factor by which a test of the steps lowers their tolerance, which quarters their error
_STEPS_SHARE = 0.3  # of the tolerance, for the error of the steps
_MOST_TIGHTENINGS, _MORE_STEPS = 4, 1.25


class _Stop(Exception):
    """No further run can be made, or would help."""


def converge(
    problem: Problem, domain: Domain, tolerance: float = 0.02, *, max_cells: int = 500_000, progress: bool = True
) -> Convergence:
    """Refine the mesh until the number that ``problem(domain)`` returns is within this relative ``tolerance``.

    ``problem`` runs a simulation on the domain, and returns it with the number. If that does not converge, the result
    says why. Ctrl-C gives the last run that has finished.
    """
    check_domain(domain)
    check_number("tolerance", tolerance, above=0, below=1)
    check_count("max_cells", max_cells)
    if not callable(problem):
        raise InputError(f"problem must be a function of a Domain, not {problem!r}.")
    supervisor().meshes_vary(domain.comm)
    sequence = _Sequence(problem, tolerance, max_cells, progress, Profiles(domain.dimension, tolerance))
    try:
        while sequence.run(domain) > tolerance:
            domain = sequence.next_mesh()
    except _Stop as stop:
        return sequence.result(str(stop))
    except (DplastError, KeyboardInterrupt) as error:
        if not sequence.runs:
            raise
        cause = f"has failed. {error}" if str(error) else "was interrupted."
        return sequence.result(f"The next run, on {domain.cell_count:,} cells, {cause}")
    return sequence.result("")


class _Sequence:
    """Runs refine where fields are poorly resolved. Once the value settles, a run with shorter steps tests it, and then
    one with all cells halved.
    """

    def __init__(self, problem: Problem, tolerance: float, max_cells: int, progress: bool, profiles: Profiles) -> None:
        self._problem, self._tolerance, self._max_cells, self._progress = problem, tolerance, max_cells, progress
        self._profiles = profiles
        self.runs: list[evidence.Run] = []
        self._table = History()
        self._everywhere, self._seeking, self._fineness = False, True, 1.0  # of the next run
        self._tightenings, self._step_error = 0, math.inf  # until it is measured
        self._notes: dict[str, None] = {}

    @property
    def error(self) -> float:
        return evidence.error(self.runs, self._tolerance, self._step_error if self._watch.chooses_steps else 0)

    def run(self, domain: Domain) -> float:
        """Returns the error that the runs now show."""
        watch, simulation, value = self._solve(domain, self._tightenings)
        resolved = watch.resolved and not parallel.anywhere(domain.comm, self._profiles.unresolved(domain))
        self._on_stair = bool(self.runs) and self._may_be_on_stair(watch, value)
        resolved &= not self._on_stair
        self._watch, self._simulation = watch, simulation
        mending = bool(self.runs) and self.runs[-1].everywhere and not self.runs[-1].sound
        everywhere = self._everywhere or mending
        self.runs.append(evidence.Run(value, everywhere, _is_sound(watch), watch.peak.stress, resolved, watch.cracked))
        return self.error

    def _may_be_on_stair(self, watch: Watch, value: float) -> bool:
        """Whether the value may be the size of a plastic zone, whose count has stayed as it was by chance."""
        old, new = self._watch.front, watch.front
        if watch.cracked or new.stair <= evidence.FLOOR * self._tolerance or not value:
            return False
        return max(abs(old.volume / new.volume - 1), abs(self.runs[-1].value / value - 1)) < new.stair / 10

    def _solve(self, domain: Domain, tightenings: int) -> tuple[Watch, Simulation, float]:
        began = perf_counter()
        watch = Watch(domain, self._tolerance, self._fineness, self._seeking, _TIGHTER**-tightenings)
        with supervised(watch), collecting_expressions() as expressions:
            found = self._problem(domain)
        simulation, value = _checked(found, watch)
        watch.finish()
        self._profiles.take(expressions)
        change = (value - self.runs[-1].value) / abs(value) if self.runs and value else math.nan
        number, sound = len(self._table["run"]) + 1, _is_sound(watch)
        row = {"run": number, "cells": domain.cell_count, "value": value, "change": change}
        row |= {"seconds": parallel.largest(domain.comm, perf_counter() - began)}
        testing = tightenings > self._tightenings
        everywhere = self._everywhere and not testing
        self._table.append(row | {"uniform": int(everywhere), "sound": int(sound), "shorter_steps": int(testing)})
        kind = "  all cells halved" * everywhere + "  shorter steps" * testing
        kind += "  seeking a crack's path" * (not sound)
        text = "run {run}, {cells:,} cells, {seconds:.1f} s  value {value:.6g}".format_map(row)
        self._say(domain, text + f", {100 * change:+.2f} %" * (change == change) + kind)
        return watch, simulation, value

    def _test_steps(self) -> None:
        """Measure their error on the last mesh, and tighten them until it is small."""
        while self._watch.chooses_steps and self.runs[-1].value:
            # A tolerance that does not yet limit the steps tests nothing.
            for tightenings in range(self._tightenings + 1, max(self._tightenings + 1, _MOST_TIGHTENINGS) + 1):
                watch, simulation, value = self._solve(self._watch.domain, tightenings)
                if watch.steps >= _MORE_STEPS * self._watch.steps:
                    break
            change = value - self.runs[-1].value
            self._step_error = 4 / 3 * abs(change / (value or self.runs[-1].value))
            if self._step_error <= _STEPS_SHARE * self._tolerance:
                return
            # What is left of the changes between the runs is then due to their meshes.
            self.runs = [run._replace(value=run.value + change) for run in self.runs]
            self._watch, self._simulation, self._tightenings = watch, simulation, tightenings
            self._step_error /= 2  # it is a quarter only if the steps are short enough for their order to show
            if self._step_error <= _STEPS_SHARE * self._tolerance:
                return
            if self._tightenings >= _MOST_TIGHTENINGS:
                raise _Stop(
                    f"It still changes by {100 * abs(change / (value or 1)):.2g} % when the steps in time are "
                    "shortened. Is it tiny beside the fields that it comes from?"
                )

    def _has_settled(self) -> bool:
        watch, last = self._watch, self.runs[-1]
        if not last.sound or (watch.refines and not last.resolved):
            return False
        if not watch.refines or (watch.cracked and not last.everywhere):  # a crack's runs are too dear to repeat
            return True
        changes = evidence.changes(self.runs)
        return bool(changes) and abs(changes[-1]) <= self._tolerance and not last.everywhere

    def next_mesh(self) -> Domain:
        watch, domain = self._watch, self._watch.domain
        singular, local = evidence.is_singular(self.runs, self._tolerance), domain.mesh.ufl_cell().is_simplex
        if singular and (watch.peak.size < _POINT * cells.extent(domain.mesh) or not local):
            raise _Stop(
                f"The value grows without limit, as the stress at {place(watch.peak.place)} does. That is a sharp "
                "corner, a crack's tip, a point load or the edge of a support. Round it, or ask for a value elsewhere."
            )
        if len(self.runs) == _MOST_RUNS:
            raise _Stop(f"It has not settled in {_MOST_RUNS} runs. {self._trouble()}")
        self._seeking, self._everywhere = watch.crack_excess > FAR, False
        if parallel.anywhere(domain.comm, self._profiles.unresolved(domain)):
            return self._resolving(domain)
        if self._on_stair and local:
            return self._divided(watch.front.cells, np.inf)
        if singular:  # or a thin layer, whose stress far smaller cells would resolve
            return self._divided(False, watch.sizes_around_peak())
        if not self._has_settled():
            if not watch.refines:
                return domain  # only the toughness changes
            if local:
                finer = self._divided(watch.halved, watch.sizes)
                if watch.cracked or finer.cell_count < _NEARLY_ALL * 2**domain.dimension * domain.cell_count:
                    return finer
        if not local and len(self.runs) == 1:
            self._say(domain, "quadrilaterals and hexahedra are refined everywhere, in every run")
        if self._may_be_last_but_one():
            self._test_steps()
        self._everywhere = True
        self._fineness /= 2 if self.runs[-1].sound else 1
        return self._divided(True, np.inf)

    def _may_be_last_but_one(self) -> bool:
        """Whether a run with all cells halved could show that the value has converged."""
        last, changes = self.runs[-1], evidence.changes(self.runs)
        steady = bool(changes) and abs(changes[-1]) <= 2 * self._tolerance
        return last.sound and (last.cracked or steady)

    def _divided(self, halved: Any, sizes: Any) -> Domain:
        return self._resolving(self._divided_once(self._watch.domain, halved, sizes))

    def _resolving(self, domain: Domain) -> Domain:
        """Refined until it resolves what is given by position."""
        while parallel.anywhere(domain.comm, unresolved := self._profiles.unresolved(domain)):
            domain = self._divided_once(domain, unresolved, np.inf, "What is given by position is not yet resolved.")
        return domain

    def _divided_once(self, domain: Domain, halved: Any, sizes: Any, why: str = "") -> Domain:
        halved, sizes = (np.broadcast_to(each, domain.mesh.cell_set.size) for each in (halved, sizes))
        try:
            with supervised(keeper := Supervisor()):
                finer = divided(domain, halved, sizes, self._max_cells)
        except InputError as error:
            raise _Stop(f"{error} {why or self._trouble()}") from None
        self._notes |= dict.fromkeys(message for message, _ in keeper.warnings)
        pick_again(finer)
        return finer

    def _say(self, domain: Domain, text: str) -> None:
        if self._progress:
            parallel.say(domain.comm, f"converge: {text}")

    def _trouble(self) -> str:
        watch, last = self._watch, self.runs[-1]
        if not last.sound:
            where = place(watch.crack_place)
            held = f"Cells that are too large hold the crack back at {where}."
            return f"{held} In this run their toughness was lowered, to find its path." if watch.eased else held
        if not last.value:
            return "The value is zero, and so has no relative error. Is a source or a front thinner than the cells?"
        return f"The fields are hardest to resolve at {place(watch.worst_place)}."

    def result(self, trouble: str) -> Convergence:
        watch, value = self._watch, self.runs[-1].value
        error, comm = self.error, watch.domain.comm
        message = f"The value has not converged, and is {value:.6g} so far. {trouble}"
        if not trouble:
            message = f"The value has converged to {value:.6g}, within about {100 * error:.2g} %."
        watch.repeat_warnings(comm)
        for note in [*self._notes, *faceted_curve(watch.domain), *[message] * bool(trouble)]:
            parallel.warn(comm, note)
        return Convergence(value, error, not trouble, message, watch.domain, self._simulation, self._table)


def _is_sound(watch: Watch) -> bool:
    return not watch.eased and watch.crack_excess <= _HELD


def _checked(found: Any, watch: Watch) -> tuple[Simulation, float]:
    if not (isinstance(found, tuple | list) and len(found) == 2 and isinstance(found[0], Simulation)):
        raise InputError("problem must return its Simulation and a number, as in `return simulation, force`.")
    simulation, number = found
    if isinstance(number, np.ndarray) and number.size == 1:
        number = number.item()
    if not isinstance(number, Real) or not math.isfinite(number):
        raise InputError(f"The problem's value must be one finite number, not {number!r}.")
    if not watch.has_seen(simulation):
        raise InputError("problem must make its Simulation on the Domain that it is given, and run it.")
    return simulation, watch.domain.comm.bcast(float(number))
