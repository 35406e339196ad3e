"""The front of the package: run a problem over time, and read its results."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from operator import or_
from os import PathLike
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from firedrake import PETSc

from dplast.errors import DplastError, InputError, check_choice, check_count, check_number
from dplast.fem import Arrays, Problem, parallel
from dplast.fem.cells import AXES
from dplast.fracture.problem import Fracture
from dplast.loads.load import LoadValue
from dplast.loads.tables import increasing, numbers
from dplast.mechanics.problem import Mechanics
from dplast.mesh.sampling import Sampler
from dplast.output.history import History
from dplast.output.identity import Describer
from dplast.output.recorder import Recorder
from dplast.output.snapshot import Snapshot, take_snapshot
from dplast.output.values import named_values, quadrature_values
from dplast.simulation.coupling import Coupled, Coupling, TwoWay
from dplast.simulation.stepping import Stepper, Stepping
from dplast.simulation.temperature import Temperature
from dplast.simulation.watch import Progress, holding_interrupts
from dplast.transport.problem import Transport

# The simulation whose state a problem's Functions show, by the problem's id.
_SHOWN: WeakValueDictionary[int, "Simulation"] = WeakValueDictionary()


class Simulation:
    """Deformation, transport or both, from a virgin state at the time ``start``.

    ``degrading`` says whether the solid sees the "mobile" concentration or the "total" with the traps'.
    ``temperature`` is a load, in kelvin, which every law may read as ``T``.
    ``others`` are problems for further fields, which the laws of all may read.
    Under mpiexec every rank must make every call, and every rank gets the whole result.
    """

    def __init__(
        self,
        mechanics: Mechanics | None = None,
        transport: Transport | None = None,
        coupling: Coupling | None = None,
        *,
        stepping: Stepping | None = None,
        start: float = 0.0,
        degrading: str = "mobile",
        others: Sequence[Problem] = (),
        temperature: LoadValue | None = None,
        fracture: Fracture | None = None,
    ) -> None:
        check_number("start", start)
        if not isinstance(stepping, Stepping | None):
            raise InputError(f"stepping must be a Stepping(...), not {stepping!r}.")
        self.mechanics, self.transport, self.start = mechanics, transport, float(start)
        self.coupling = TwoWay() if coupling is None else coupling
        if not isinstance(self.coupling, Coupling):
            raise InputError(f"coupling must be Uncoupled(), OneWay() or TwoWay(), not {coupling!r}.")
        check_choice("degrading", degrading, ("mobile", "total"))
        self._problems: list[Problem] = [each for each in (mechanics, transport, *others) if each is not None]
        if not (isinstance(mechanics, Mechanics | None) and isinstance(transport, Transport | None) and self._problems):
            raise InputError("Write Simulation(mechanics, transport). For the second alone, use transport=.")
        if not all(hasattr(other, "build") for other in others):
            raise InputError(f"others must be a list of problems that can build their solvers, not {others!r}.")
        self.domain, self._degrading = self._problems[0].domain, degrading
        if not isinstance(fracture, Fracture | None):
            raise InputError(f"fracture must be a Fracture(domain, toughness, length), not {fracture!r}.")
        self.fracture = fracture
        self._problems += [] if fracture is None else [fracture]
        self._problems += [] if temperature is None else [Temperature(self.domain, temperature)]
        renamed = {type(mechanics): {"c": "c_total"}} if degrading == "total" else {}
        self._coupled = Coupled(self._problems, self.coupling, renamed)  # type: ignore[arg-type]
        self._body, self._solvers = self._coupled.body, self._coupled.solvers
        self._stepper = Stepper(self._coupled, stepping or Stepping(), self.start)

    @property
    def time(self) -> float | None:
        """The last time that converged; None before the first step."""
        return self._stepper.time

    def reset(self) -> None:
        """Make the next step start from the virgin state."""
        self._stepper.time = None

    def step(self, time: float) -> dict[str, float]:
        """Advance to ``time``, in as many steps as it takes, and return the history's columns for it.

        If the body breaks under its forces before then, the columns are for that moment.
        """
        check_number("time", time)
        self._check_reachable(time)
        stepper, coupled = self._stepper, self._coupled
        stepper.substeps = stepper.cuts = coupled.passes = 0
        for solver in self._solvers:
            solver.cost.clear()
        if stepper.time is None:
            self._claim_problems()
            stepper.start(self.start)
        stepper.advance(float(time))
        PETSc.garbage_cleanup(self.domain.comm)
        if stepper.ended:
            parallel.say(self.domain.comm, f"The run ends at t = {stepper.time:.6g}: {stepper.ended}.")
        entries = [
            ("time", float(time if not stepper.ended else stepper.time or 0)),
            *(entry for solver in self._solvers for entry in solver.report().items()),
        ]
        entries += [("passes", coupled.passes), ("substeps", stepper.substeps), ("cuts", stepper.cuts)]
        for solver in self._solvers:
            entries += zip(solver.counters, (solver.cost.iterations, solver.cost.linear_iterations), strict=False)
            for kind in ("seconds", "assembly_seconds") * solver.timed:
                entries.append((f"{solver.name}_{kind}", parallel.largest(solver.comm, getattr(solver.cost, kind))))
        return _distinct(entries)

    def _claim_problems(self) -> None:
        _SHOWN.update((id(problem), self) for problem in self._problems)

    def _check_reachable(self, time: float) -> None:
        if time < self.start:
            raise InputError(f"The simulation starts at t = {self.start:g}, after {time:g}. Set Simulation(start=).")
        if self.time is not None:
            self._check_current()
            if self._stepper.ended:
                raise InputError(f"At t = {self.time:g} {self._stepper.ended}. To start again, call reset().")
            if time < self.time:
                raise InputError(
                    f"The simulation is already at t = {self.time:g}, and times must increase. To run it again from "
                    "the start, call reset() first."
                )

    def _check_current(self) -> None:
        if self.time is None:
            raise InputError("There is no result yet. Call run(times) or step(time) first.")
        if any(_SHOWN.get(id(problem)) is not self for problem in self._problems):
            raise InputError(
                "Another Simulation has since used this one's Mechanics or Transport, and replaced their state. "
                "Give each its own, or call reset() to start again."
            )

    def run(
        self,
        times: Sequence[float] | np.ndarray,
        probes: Mapping[str, Any] | None = None,
        output: str | PathLike[str] | None = None,
        resume: bool = False,
        *,
        overwrite: bool = False,
        snapshots: Sequence[float] = (),
        columns: Mapping[str, Callable[["Simulation"], float]] | None = None,
        paraview: bool = True,
        checkpoint_every: int = 1,
        progress: bool = True,
        until: Callable[[History], Any] | None = None,
    ) -> History:
        """Step through ``times``, with a row of the history for each.

        ``probes`` maps names to points, ``columns`` maps names to functions of the simulation, and ``snapshots``
        lists the times whose fields go in ``history.snapshots``. ``output`` is a folder for history.csv, the
        ParaView series and a checkpoint (at every ``checkpoint_every``-th time and the last; 0 for none).
        ``until`` gets the history after each row, and ends the run if it is true.
        """
        times = numbers("times", times)
        increasing("times", times)
        check_count("checkpoint_every", checkpoint_every, least=0)
        if until is not None and not callable(until):
            raise InputError(
                f"until must be a function of the history, such as lambda h: h['damage_max'][-1] > 0.99, not {until!r}."
            )
        probes, columns = _by_name("probes", probes), _by_name("columns", columns)
        sampler = self._sampler(list(probes.values()), names=list(probes)) if probes else None
        kept = {_among(time, times) for time in snapshots}
        if resume and (output is None or overwrite):
            raise InputError("resume=True needs the output folder of the run, and does not go with overwrite=True.")
        if resume:
            self.reset()
        self._check_reachable(times[0])

        history, recorder = History(), None
        if output is not None:
            recorder = Recorder(Path(output), self._body, self._solvers, self._describer(probes, columns), times)
            if resume and (restored := recorder.resume()):
                self._claim_problems()
                history, state = restored
                self._stepper.time, self._stepper.suggested = times[len(history["time"]) - 1], state["suggested_step"]
                recorder.mark("running")
            else:
                recorder.claim(overwrite, resume)

        def over() -> bool:
            return bool(until and len(history["time"]) and parallel.anywhere(self.domain.comm, until(history)))

        done = len(times) if over() else len(history["time"])
        try:
            with self._watched(times[done:], progress) as shown:
                for step, time in enumerate(times[done:], done + 1):
                    history.append(row := self._row(step, time, probes, sampler, columns))
                    if time in kept:
                        history.snapshots[row["time"]] = self.snapshot()
                    if recorder:
                        recorder.write(history, row, paraview)
                    # A body that has broken has no state to go on from.
                    last = bool(self._stepper.ended) or over() or step == len(times)
                    due = checkpoint_every and (last or step % checkpoint_every == 0) and not self._stepper.ended
                    if recorder and due:
                        recorder.save(history, {"suggested_step": self._stepper.suggested})
                    shown.row(self._summary(row, len(times)))
                    if last:
                        break
        except (DplastError, KeyboardInterrupt) as error:
            error.history = history  # type: ignore[union-attr]
            if recorder and isinstance(error, DplastError):
                with suppress(DplastError):  # the folder itself may be what failed
                    recorder.mark("failed")
            raise
        if recorder:
            recorder.mark("finished")
        return history

    def _describer(self, probes: Mapping[str, Any], columns: Mapping[str, Any]) -> Describer:
        max_step, plastic = self._stepper.stepping.max_step, self._stepper.stepping.plastic_tolerance
        request = {
            "physics": [type(problem).__name__ for problem in self._problems],
            "coupling": [type(self.coupling).__name__, self.coupling.passes],
            "degrading concentration": self._degrading,
            "stepping": [max_step and float(max_step), self._stepper.tolerance, *[plastic] * bool(plastic)],
            "start time": self.start,
            "probes": [[name, *np.ravel(point).astype(float).tolist()] for name, point in probes.items()],
            "extra columns": list(columns),
        }
        return Describer(self.domain, self._body, self._solvers, request)

    def _row(
        self, step: int, time: float, probes: Mapping[str, Any], sampler: Sampler | None, columns: Mapping[str, Any]
    ) -> dict[str, float]:
        solved = self.step(time)
        entries: list[tuple[str, float]] = [("step", step), ("time", solved.pop("time"))]
        entries += [(name, float(function(self))) for name, function in columns.items()]
        entries += solved.items()
        if sampler:
            values = self._values(sampler)
            entries += [(f"{key}_{name}", float(values[key][i])) for i, name in enumerate(probes) for key in values]
        last = {name for solver in self._solvers for name in solver.appended}
        return _distinct(sorted(entries, key=lambda entry: entry[0] in last))

    def _sampler(self, points: Any, region: Any = None, names: Sequence[str] | None = None) -> Sampler:
        return Sampler(self.domain, points, names, self._body.sites.zones, region)

    def _values(self, sampler: Sampler) -> Arrays:
        return or_(*named_values(self._solvers, sampler))

    def _summary(self, row: Mapping[str, float], count: int) -> str:
        parts = [f"step {row['step']:>{len(str(count))}}/{count}", f"t = {row['time']:<8.4g}"]
        parts += [solver.summary.format_map(row) for solver in self._solvers if solver.summary]
        if row["substeps"] > 1:
            parts.append(f"{row['substeps']} substeps" + (f", {row['cuts']} cuts" if row["cuts"] else ""))
        return "  ".join(parts)

    @contextmanager
    def _watched(self, times: Sequence[float], shown: bool) -> Iterator[Progress]:
        """Before each attempt at a step, show how far the run is and heed Ctrl-C."""
        stepper, comm = self._stepper, self.domain.comm
        marks = sorted({self.start if self.time is None else self.time, *times})
        with closing(Progress(marks, shown and comm.rank == 0)) as progress, holding_interrupts(comm) as check:

            def before_attempt() -> None:
                check()
                progress.step(marks[0] if self.time is None else self.time, stepper.step)

            stepper.before_attempt = before_attempt
            try:
                yield progress
            finally:
                stepper.before_attempt = lambda: None

    def probe(self, point: Any, *, region: Any = None) -> dict[str, float]:
        """Every quantity at a point, now. On an interface, ``region`` picks the side."""
        self._check_current()
        values = self._values(self._sampler([point], region, [] if region is None else None))
        return {name: float(array[0]) for name, array in values.items()}

    def profile(self, path: Any, samples: int | None = None, *, region: Any = None) -> dict[str, np.ndarray]:
        """Every quantity along a path, now, with ``distance`` and the coordinates.

        ``path`` is a list of points. With ``samples``, that many are spread evenly along the lines that
        join them; a path of two points gets 101 by default. A ``region`` keeps the path to its side of an interface.
        """
        self._check_current()
        sampler = self._sampler(path, region)
        distance = np.append(0, np.cumsum(np.linalg.norm(np.diff(sampler.points, axis=0), axis=1)))
        if samples is not None or len(distance) == 2:
            check_count("samples", samples := 101 if samples is None else samples, least=2)
            even = np.linspace(0, distance[-1], samples)
            sampler = self._sampler(np.column_stack([np.interp(even, distance, x) for x in sampler.points.T]), region)
            distance = even
        coordinates = dict(zip(AXES, sampler.points.T, strict=False))
        return {"distance": distance} | coordinates | self._values(sampler)

    def quadrature_values(self) -> dict[str, np.ndarray]:
        """Every quantity at every quadrature point, now, with the coordinates and each point's ``volume``."""
        self._check_current()
        return quadrature_values(self._body, self._solvers)

    def snapshot(self) -> Snapshot:
        """The fields now, as arrays that ``dplast.plot`` draws."""
        self._check_current()
        assert self.time is not None
        return take_snapshot(self._body, self._solvers, self.time)


def _by_name(what: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{what} must be a dict by name, such as probes={{'A': (18, 0)}}, not {given!r}.")
    return {str(name): value for name, value in (given or {}).items()}


def _among(time: float, times: Sequence[float]) -> float:
    check_number("A snapshot's time", time)
    nearest = min(times, key=lambda other: abs(other - time))
    if abs(nearest - time) > 1e-9 * abs(time):
        raise InputError(f"The snapshot at t = {time:g} is not at a requested time. Add it to times.")
    return nearest


def _distinct(entries: list[tuple[str, float]]) -> dict[str, float]:
    if len(row := dict(entries)) < len(entries):
        [(twice, _)] = Counter(name for name, _ in entries).most_common(1)
        raise InputError(f"Two columns would be called {twice!r}. Rename the probe or the extra column.")
    return row
