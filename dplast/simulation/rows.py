"""The rows of a history, with the columns in the order that releases have promised."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from operator import or_
from typing import Any

from dplast.errors import InputError
from dplast.fem import Part, Solver, parallel
from dplast.mesh.sampling import Sampler
from dplast.output.values import named_values
from dplast.simulation.coupling import check_distinct
from dplast.simulation.stepping import Work

Entries = list[tuple[str, float]]


def in_output_order(solvers: Sequence[Solver]) -> list[Part]:
    """With a composite solver's parts in place of it. Columns go in this order."""
    parts = [part for solver in solvers for part in solver.parts or [solver]]
    check_distinct([part.name for part in parts])
    return sorted(parts, key=lambda part: {"fracture": 1, "temperature": 2, "heat": 2}.get(part.name, 0))


def solved_row(time: float, solvers: Sequence[Part], work: Work) -> dict[str, float]:
    """The solvers' results, and the work that they took."""
    entries: Entries = [("time", time)]
    for solver in solvers:
        entries += solver.report().items()
    entries += asdict(work).items()
    for solver in solvers:
        cost = solver.cost
        entries += zip(solver.layout.counters, (cost.iterations, cost.linear_iterations), strict=False)
        if solver.layout.timed:
            for kind in ("seconds", "assembly_seconds"):
                entries.append((f"{solver.name}_{kind}", parallel.largest(solver.comm, getattr(cost, kind))))
    return _distinct(entries)


class Rows:
    """Adds a run's own ``columns``, which are functions of the ``simulation``, and its probes."""

    def __init__(
        self,
        simulation: Any,
        solvers: Sequence[Part],
        columns: Mapping[str, Callable[[Any], float]],
        probes: Sequence[str],
        sampler: Sampler | None,
    ) -> None:
        self._simulation, self._solvers, self._columns = simulation, solvers, columns
        self._probes, self._sampler = probes, sampler

    def complete(self, step: int, solved: Mapping[str, float]) -> dict[str, float]:
        entries: Entries = [("step", step), ("time", solved["time"])]
        entries += [(name, float(function(self._simulation))) for name, function in self._columns.items()]
        entries += [entry for entry in solved.items() if entry[0] != "time"]
        if self._sampler:
            values = or_(*named_values(self._solvers, self._sampler))
            for index, probe in enumerate(self._probes):
                entries += [(f"{name}_{probe}", float(array[index])) for name, array in values.items()]
        last = {name for solver in self._solvers for name in solver.layout.appended}
        return _distinct(sorted(entries, key=lambda entry: entry[0] in last))

    def summary(self, row: Mapping[str, float], reached: int, count: int) -> str:
        """A line of progress, once ``reached`` of the ``count`` requested times have been."""
        parts = [f"step {reached:>{len(str(count))}}/{count}", f"t = {row['time']:<8.4g}"]
        parts += [solver.layout.summary.format_map(row) for solver in self._solvers if solver.layout.summary]
        if row["substeps"] > 1:
            parts.append(f"{row['substeps']} substeps" + (f", {row['cuts']} cuts" if row["cuts"] else ""))
        return "  ".join(parts)


def _distinct(entries: Entries) -> dict[str, float]:
    row = dict(entries)
    if len(row) < len(entries):
        [(twice, _)] = Counter(name for name, _ in entries).most_common(1)
        raise InputError(f"Two columns would be called {twice!r}. Rename the probe or the extra column.")
    return row
