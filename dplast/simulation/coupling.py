"""Which solver sees which, and how often they pass their fields round within a step."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from dplast.errors import InputError, StepFailure, check_count, check_number
from dplast.fem import Attempt, Body, Field, Inputs, Problem, Solver, Verdict, parallel, strictest
from dplast.fem.fixed_point import Anderson, Fields, Pass, fixed_point, relative_change
from dplast.fem.sites import Sites, zones
from dplast.simulation.departure import Departure


class Coupling:
    """Says which links are live, from the stages of the two problems. Those of one stage always see each other."""

    passes: int | None = None
    tolerance: float = 1e-6
    max_passes: int = 50
    links: Any = staticmethod(lambda source, reader: True)


@dataclass(frozen=True)
class Uncoupled(Coupling):
    """The solid sees c = 0, and the species an undeformed body."""

    links = staticmethod(lambda source, reader: source == reader)


@dataclass(frozen=True)
class OneWay(Coupling):
    """The solid sees the concentration, and the species an undeformed body."""

    links = staticmethod(lambda source, reader: source <= reader)


@dataclass(frozen=True)
class TwoWay(Coupling):
    """Each sees the other. A pass solves deformation, then transport.

    A step makes ``passes`` of them or, by default, as many as it takes for the concentration to change
    by less than ``tolerance`` times its largest value.
    """

    passes: int | None = None
    _: KW_ONLY
    tolerance: float = 1e-6
    max_passes: int = 50

    def __post_init__(self) -> None:
        if self.passes is not None:
            check_count("passes", self.passes)
        check_number("tolerance", self.tolerance, above=0, below=1)
        check_count("max_passes", self.max_passes)


class _Link(NamedTuple):
    source: Solver
    name: str
    copy: fd.Function  # the reader's

    def values(self) -> np.ndarray:
        return np.array(self.source.field(self.name))


class Coupled:
    """Solvers stepped as one. ``renamed`` gives a kind of problem another field in place of the one it asks for."""

    def __init__(
        self, body: Body, problems: Sequence[Problem], coupling: Coupling, renamed: Mapping[type, Mapping[str, str]]
    ) -> None:
        self.body, self._coupling = body, coupling
        self.solvers = [self._build(problem, problems) for problem in problems]
        check_distinct([name for problem in problems for name in problem.offers])
        pairs = list(zip(problems, self.solvers, strict=True))
        owners = {name: solver for problem, solver in pairs for name in problem.offers}
        self._links: dict[Solver, dict[str, _Link]] = {}  # in the order of a pass
        for problem, reader in sorted(pairs, key=lambda pair: -pair[0].stage):
            aliases = renamed.get(type(problem), {})
            self._links[reader] = {
                name: _Link(owners[name], aliases.get(name, name), copy)
                for name, copy in reader.inputs.functions.items()
                if owners[name] is not reader
            }
        sources = {reader: {link.source for link in links.values()} for reader, links in self._links.items()}
        upstream = _upstream(sources)
        self._cycles = _cycles(upstream)
        for solver in self.solvers:
            solver.followed = any(other.adaptive and solver in upstream[other] for other in set(upstream) - {solver})
        self._controlled = [solver for solver in self.solvers if solver.adaptive or solver.followed]
        self._departures = list(map(Departure, self._controlled))
        self._solved_with: dict[Solver, Fields] = {}  # the inputs of each solver's last solve in this attempt

    def _build(self, reader: Problem, problems: Sequence[Problem]) -> Solver:
        offered: dict[str, Field] = {}
        live: set[str] = set()
        for owner in (problem for problem in problems if problem is not reader):
            linked = self._coupling.links(owner.stage, reader.stage)
            offered.update(owner.offers)
            live.update(name for name, field in owner.offers.items() if linked or field.prescribed)
        inputs = Inputs(self.body, offered, live)
        solver = reader.build(self.body, inputs)
        inputs.closed = True
        return solver

    def _deliver(self, reader: Solver, given: Mapping[_Link, np.ndarray]) -> Fields:
        """Fill its inputs from ``given``, or else from their sources, and return their values."""
        links = self._links[reader].values()
        inputs = [given[link] if link in given else link.values() for link in links]
        for link, values in zip(links, inputs, strict=True):
            link.copy.dat.data[:] = values
        return inputs

    def reset(self, time: float) -> None:
        for solver in self.solvers:
            solver.reset(time)

    def start(self, time: float) -> None:
        self.reset(time)
        for cycle in self._cycles:
            for solver in reversed(cycle):
                self._deliver(solver, {})
                with solver.cost.timing("seconds"):
                    solver.start(time)

    def solve(self, attempt: Attempt, fraction: float) -> None:
        """Leave every solver with a trial state."""
        self._solved_with = {}
        for solver in self._controlled:
            solver.inputs.earlier = {name: link.values() for name, link in self._links[solver].items()}
        for solver in self.solvers:
            solver.begin(attempt)
        solve = partial(self._solve, time=attempt.time, fraction=fraction)
        for cycle in self._cycles:
            self._solve_cycle(cycle, solve, attempt)

    def verdict(self, attempt: Attempt) -> Verdict:
        """On the trial state."""
        verdicts = [solver.verdict() for solver in self.solvers]
        return strictest([*verdicts, *(each.verdict(attempt) for each in self._departures)])

    def _solve(self, solver: Solver, given: Mapping[_Link, np.ndarray], time: float, fraction: float) -> bool:
        """Whether it has switched equations. A solver whose inputs have not changed is left as it is."""
        inputs, last = self._deliver(solver, given), self._solved_with.get(solver)
        changed = last is None or not all(map(np.array_equal, inputs, last))
        if not parallel.anywhere(self.body.comm, changed):
            return False
        self._solved_with[solver] = inputs
        with solver.cost.timing("seconds"):
            return bool(solver.solve(time, fraction))

    def _solve_cycle(self, cycle: list[Solver], solve: Callable[..., bool], attempt: Attempt) -> None:
        """Solvers that read each other. A ``late`` link is read before its source is solved."""
        late = [
            link
            for at, reader in enumerate(cycle)
            for link in self._links[reader].values()
            if link.source in cycle[at:]
        ]
        if not late:
            [alone] = cycle
            solve(alone, {})
            return
        passes, controlled = self._coupling.passes, attempt.tolerance is not None
        # A better start than the last step's fields. Error control's steps are too long to lag by one.
        for solver in cycle[1:]:
            if controlled or (solver.transient and passes is None):
                solve(solver, {})
        if passes is None:
            self._converge(cycle, late, solve, attempt)
            return
        for count in range(passes):
            if count:
                attempt.count_pass()
            for solver in cycle:
                solve(solver, {})

    def _converge(self, cycle: list[Solver], late: list[_Link], solve: Callable[..., bool], attempt: Attempt) -> None:
        comm, coupling = self.body.comm, self._coupling
        changes: dict[str, float] = {}  # in the last pass

        def make_pass(given: Fields) -> Pass:
            if changes:
                attempt.count_pass()
            switches = [solve(solver, dict(zip(late, given, strict=True))) for solver in cycle]
            found = [link.values() for link in late]
            for link, old, new in zip(late, given, found, strict=True):
                changes[link.name] = relative_change(comm, old, new)
            return Pass(found, max(changes.values()) <= coupling.tolerance, any(switches))

        if not fixed_point(make_pass, [link.values() for link in late], partial(Anderson, comm), coupling.max_passes):
            worst = max(changes, key=changes.__getitem__)
            raise StepFailure(
                f"{' and '.join(solver.name for solver in cycle)} did not agree after {coupling.max_passes} passes "
                f"({worst} still changed by {changes[worst]:.2g} of its size); TwoWay(max_passes=...) allows more"
            )


def check_distinct(names: Sequence[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two of the problems use the name {name!r}. Rename one, or leave it out.")


def _upstream(sources: dict[Solver, set[Solver]]) -> dict[Solver, set[Solver]]:
    """Each solver with all that it depends on, and itself."""
    upstream = {solver: {solver, *read} for solver, read in sources.items()}
    for _ in sources:
        upstream = {solver: set().union(*(upstream[other] for other in read)) for solver, read in upstream.items()}
    return upstream


def _cycles(upstream: dict[Solver, set[Solver]]) -> list[list[Solver]]:
    """The solvers, in groups that depend on each other. Each group comes after those that it reads."""
    groups: dict[frozenset[Solver], list[Solver]] = {}
    for solver in sorted(upstream, key=lambda solver: len(upstream[solver])):
        groups.setdefault(frozenset(upstream[solver]), []).append(solver)
    return list(groups.values())


def shared_body(problems: Sequence[Any]) -> Body:
    """From the problems as the user describes them."""
    first, hypothesis = problems[0], None
    for problem in problems:
        pair = f"{type(first).__name__} and {type(problem).__name__}"
        if problem.domain.mesh is not first.domain.mesh:
            raise InputError(f"{pair} are on different meshes. Give both the same Domain.")
        own = getattr(problem, "hypothesis", None)
        if hypothesis and own not in (None, hypothesis):
            raise InputError(f"{pair} have the hypotheses {hypothesis!r} and {own!r}. Leave the second out.")
        hypothesis = hypothesis or own
    degree = max(getattr(problem, "degree", 1) for problem in problems)
    wanted = [problem.sites for problem in problems if hasattr(problem, "sites")]
    labels = [each.zones for each in wanted if each.split]
    sites = wanted[0] if len(wanted) == 1 else Sites(first.domain.mesh, zones(first.domain.comm, labels))
    return Body(first.domain.mesh, hypothesis, degree, getattr(first, "thickness", 1), sites)
