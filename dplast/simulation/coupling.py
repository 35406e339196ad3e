"""Which solver sees which, and how often they pass their fields round within a step."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import permutations
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from dplast.errors import InputError, StepFailure, check_count, check_number
from dplast.fem import Body, Inputs, Problem, Solver, parallel
from dplast.fem.anderson import Anderson
from dplast.fem.laws import noting_misnamed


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

    def __init__(self, problems: Sequence[Problem], coupling: Coupling, renamed: Mapping[type, Mapping[str, str]]):
        self.coupling, self.body, self.passes = coupling, _shared_body(problems), 0
        owners = {name: problem for problem in problems for name in problem.offers}
        built = {}
        with noting_misnamed() as notes:
            for reader in problems:
                offered = {name: owner.offers[name] for name, owner in owners.items() if owner is not reader}
                linked = {name for name in offered if coupling.links(owners[name].stage, reader.stage)}
                live = linked | {name for name, field in offered.items() if field.prescribed}
                built[id(reader)] = reader.build(self.body, inputs := Inputs(self.body, offered, live))
                inputs.closed = True
        for note in notes:
            parallel.warn(self.body.comm, note)
        self.solvers = list(built.values())
        for names in ([name for p in problems for name in p.offers], [solver.name for solver in self.solvers]):
            if twice := [name for name in names if names.count(name) > 1]:
                raise InputError(f"Two of the problems use the name {twice[0]!r}. Rename one, or leave it out.")
        self._links = {
            built[id(reader)]: [
                _Link(built[id(owners[name])], renamed.get(type(reader), {}).get(name, name), copy)
                for name, copy in built[id(reader)].inputs.functions.items()
            ]
            for reader in sorted(problems, key=lambda problem: -problem.stage)  # the order within a pass
        }
        self._leader = {  # of each solver that has one
            built[id(led)]: built[id(leader)]
            for leader, led in permutations(problems, 2)
            if built[id(leader)].leads and led.stage == leader.stage
        }
        self._cycles = _cycles({reader: {link.source for link in links} for reader, links in self._links.items()})

    def _deliver(self, reader: Solver, given: Mapping[_Link, np.ndarray]) -> None:
        for link in self._links[reader]:
            link.copy.dat.data[:] = given[link] if link in given else link.source.field(link.name)

    def start(self, time: float) -> None:
        for solver in self.solvers:
            solver.reset(time)
        for solver in (solver for cycle in self._cycles for solver in reversed(cycle)):
            self._deliver(solver, {})
            with solver.cost.timing("seconds"):
                solver.start(time)

    def solve(self, time: float, fraction: float, adaptive: bool) -> None:
        """``adaptive`` is whether error control chose the step."""
        self.passes += 1
        for solver in (solver for solver in self.solvers if solver.transient):
            values = map(_Link.values, self._links[solver])
            solver.inputs.earlier = dict(zip(solver.inputs.functions, values, strict=True))
        for cycle in self._cycles:
            self._agree(cycle, time, fraction, adaptive)

    def _solve(self, solver: Solver, given: Mapping[_Link, np.ndarray], time: float, fraction: float) -> None:
        self._deliver(solver, given)
        with solver.cost.timing("seconds"):
            solver.solve(time, fraction)

    def _respond(self, leader: Solver, given: Mapping[_Link, np.ndarray], time: float, fraction: float) -> bool:
        """One of a leader's own passes."""
        self.passes += 1
        led = [solver for solver, its in self._leader.items() if its is leader]
        for solver in led:
            leader.cost.seconds += solver.cost.seconds  # the leader's clock is running too
            try:
                self._solve(solver, given, time, fraction)
            finally:
                leader.cost.seconds -= solver.cost.seconds
        self._deliver(leader, given)
        return all(solver.at_rest for solver in led)

    def _agree(self, cycle: list[Solver], time: float, fraction: float, adaptive: bool) -> None:
        """Make passes until the fields that are read before they are solved for no longer change."""
        comm, coupling = self.body.comm, self.coupling

        def solve(solvers: list[Solver], given: Mapping[_Link, np.ndarray]) -> None:
            for solver in (solver for solver in solvers if solver not in self._leader):
                if solver.leads:
                    solver.respond = partial(self._respond, solver, given, time, fraction)
                    self.passes -= 1
                self._solve(solver, given, time, fraction)

        late = [
            link
            for at, reader in enumerate(cycle)
            for link in self._links[reader]
            if link.source in cycle[at:] and link.source is not self._leader.get(reader)
        ]
        if late and (adaptive or coupling.passes is None):
            # A better start than the last step's fields. Error control's steps are too long to lag by one.
            solve([solver for solver in cycle[1:] if solver.transient], {})
        given, mixer, count = [link.values() for link in late], Anderson(comm), 0
        self.passes -= 1
        while count < (coupling.passes or coupling.max_passes):
            self.passes, count = self.passes + 1, count + 1
            solve(cycle, dict(zip(late, given, strict=True)))
            found = [link.values() for link in late]
            if late and coupling.passes:
                given = found
                continue
            changes = [parallel.magnitude(comm, new - old) for new, old in zip(found, given, strict=True)]
            unsettled = [
                f"{link.name} still changed by {change:.2g}"
                for link, change, new in zip(late, changes, found, strict=True)
                if not change <= coupling.tolerance * parallel.magnitude(comm, new) < np.inf
            ]
            if not unsettled:
                return
            if any(solver.moved for solver in cycle):  # a crack has grown, so it is a new problem
                mixer, count = Anderson(comm), 0
            given = mixer.following(given, found)
        if coupling.passes is None:
            raise StepFailure(
                f"{' and '.join(solver.name for solver in cycle)} did not agree after {coupling.max_passes} passes "
                f"({', '.join(unsettled)}); TwoWay(max_passes=...) allows more"
            )


def _cycles(sources: dict[Solver, set[Solver]]) -> list[list[Solver]]:
    """The solvers, in groups that depend on each other. Each group comes after those that it reads."""
    upstream = {solver: {solver, *read} for solver, read in sources.items()}
    for _ in sources:
        upstream = {solver: set().union(*(upstream[other] for other in read)) for solver, read in upstream.items()}
    groups: dict[frozenset[Solver], list[Solver]] = {}
    for solver in sorted(sources, key=lambda solver: len(upstream[solver])):
        groups.setdefault(frozenset(upstream[solver]), []).append(solver)
    return list(groups.values())


def _shared_body(problems: Sequence[Problem]) -> Body:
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
    sites = next((problem.sites for problem in problems if hasattr(problem, "sites")), None)
    return Body(first.domain.mesh, hypothesis, degree, getattr(first, "thickness", 1), sites)
