"""The front of the package: run a problem over time, and read its results."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import chain
from operator import or_
from os import PathLike
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from firedrake import PETSc

from dplast.errors import InputError, check_choice, check_count, check_number
from dplast.fem import Arrays, Problem, parallel
from dplast.fem.arguments import NeedsTime, collecting_notes
from dplast.fem.cells import AXES
from dplast.fem.laws import collecting_timed
from dplast.fem.symbolic import is_function, is_sequence
from dplast.fem.text import shown
from dplast.fracture.problem import Fracture
from dplast.heat.problem import Heat
from dplast.loads.load import LoadValue
from dplast.mechanics.problem import Mechanics
from dplast.mesh.sampling import Sampler
from dplast.output.history import History
from dplast.output.identity import Describer
from dplast.output.recorder import Recorder
from dplast.output.run import Run
from dplast.output.snapshot import Snapshot, take_snapshot
from dplast.output.values import named_values, quadrature_values
from dplast.simulation.clock import Clock
from dplast.simulation.coupling import Coupled, Coupling, TwoWay, shared_body
from dplast.simulation.rows import Rows, in_output_order, solved_row
from dplast.simulation.solid import SolidProblem
from dplast.simulation.stepping import Stepper, Stepping, Work
from dplast.simulation.supervisor import supervisor
from dplast.simulation.temperature import PrescribedTemperature, TemperatureSolver
from dplast.simulation.watch import Progress, holding_interrupts
from dplast.tables.lists import increasing, numbers
from dplast.transport.mixture import mixtures
from dplast.transport.problem import Transport

# The simulation whose state a problem's Functions show, by the problem's id.
_SHOWN: WeakValueDictionary[int, "Simulation"] = WeakValueDictionary()
_USAGE = "Write Simulation(mechanics, transport). For the second alone, use transport=, and for Heat, temperature=."


class Simulation:
    """Deformation, transport or both, from a virgin state at the time ``start``.

    ``degrading`` says whether the solid sees the "mobile" concentration or the "total" with the traps'.
    ``transport`` may be a list of species. ``temperature`` is a Heat, or a load in kelvin, which laws read as ``T``.
    ``others`` are problems for further fields, which the laws of all may read.
    Under mpiexec every rank must make every call, and every rank gets the whole result.
    """

    def __init__(
        self,
        mechanics: Mechanics | None = None,
        transport: Transport | Sequence[Transport] | None = None,
        coupling: Coupling | None = None,
        *,
        stepping: Stepping | None = None,
        start: float = 0.0,
        degrading: str = "mobile",
        others: Sequence[Problem] = (),
        temperature: LoadValue | Heat | None = None,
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
        species: Any = () if transport is None else transport if is_sequence(transport) else [transport]
        heat = [temperature] if isinstance(temperature, Heat) else []
        _check_problems(mechanics, species, [*others, *heat], fracture)
        self.fracture, self._degrading = fracture, degrading
        self._problems: list[Any] = [
            each for each in (mechanics, *species, *others, fracture, *heat) if each is not None
        ]
        self.domain = self._problems[0].domain
        self._body = shared_body(self._problems)
        with collecting_notes() as notes, collecting_timed() as timed:
            self._mixtures = mixtures([each for each in self._problems if isinstance(each, Transport)])
            if temperature is not None and not heat:
                names = [name for problem in self._problems for name in problem.offers]
                self._problems.append(PrescribedTemperature(self.domain, temperature, names))
            coupled = None
            with suppress(NeedsTime):
                coupled = self._couple(is_function(temperature) or bool(others) or any(x.changes for x in heat))
            if coupled is None:
                self._problems.append(Clock(self.domain, timed))
                coupled = self._couple(driven=True)
        for note in notes:
            parallel.warn(self._body.comm, note)
        self._coupled, self._solvers = coupled, in_output_order(coupled.solvers)
        self._stepper = Stepper(coupled, stepping or Stepping(), self.start)

    def _couple(self, driven: bool) -> Coupled:
        """``driven`` is whether any field but the species changes with time."""
        species = [each for each in self._problems if isinstance(each, Transport)]
        others = [each for each in self._problems if not isinstance(each, Mechanics | Fracture | Transport)]
        problems, seen = [*self._mixtures, *others], "c_total" if self._degrading == "total" else "c"
        if len(species) > 1 and seen != "c":
            raise InputError(f"degrading='total' is for one species. Let each law read {species[0].name}_total.")
        if self.mechanics:
            converging = self.coupling.passes is None
            # Steady species in a fixed number of passes is the paper's algorithm, which keeps its load steps.
            driven = driven or any(each.changes and (converging or each.transient) for each in species)
            implicit = seen if converging and len(species) <= 1 else None
            problems.insert(0, SolidProblem(self.mechanics, self.fracture, driven, implicit, species))
        return Coupled(self._body, problems, self.coupling, {SolidProblem: {"c": seen}})

    def __repr__(self) -> str:
        state = "not started" if self.time is None else f"at t = {self.time:g}"
        parts = [repr(each) for each in self._problems if not isinstance(each, Clock)]
        return "\n".join([f"Simulation on {self.domain.cell_count:,} cells, {state}, {shown(self.coupling)}", *parts])

    @property
    def time(self) -> float | None:
        """The last time that converged; None before the first step."""
        return self._stepper.time

    @property
    def step_limits(self) -> dict[str, int]:
        """What has limited the steps since the start or the resumption, with the attempts at each, the most first."""
        return dict(self._stepper.limits.most_common())

    def reset(self) -> None:
        """Make the next step start from the virgin state."""
        self._stepper.reset()

    def step(self, time: float) -> dict[str, float]:
        """Advance to ``time``, in as many steps as it takes, and return the history's columns for it.

        If the body breaks under its forces before then, the columns are for that moment.
        """
        check_number("time", time)
        self._check_reachable(time)
        [row] = self._advance(float(time), every_step=False)
        return row

    def _advance(self, time: float, every_step: bool) -> Iterator[dict[str, float]]:
        """The solvers' columns at ``time`` or at the end of the run, and before that perhaps after every step."""
        stepper = self._stepper
        stepper.every_step = every_step
        self._clear_work()
        for _ in self._steps(time):
            assert stepper.time is not None
            if not stepper.ending:  # the fields of loose pieces mean nothing
                supervisor().stepped(self, self._share_of_step(time))
            if every_step and stepper.time < time and not stepper.ending:
                yield solved_row(stepper.time, self._solvers, stepper.work)
                self._clear_work()
        assert stepper.time is not None
        PETSc.garbage_cleanup(self.domain.comm)
        if stepper.ending:
            parallel.say(self.domain.comm, f"The run ends at t = {stepper.time:.6g}: {stepper.ending}.")
        yield solved_row(stepper.time if stepper.ending else time, self._solvers, stepper.work)

    def _share_of_step(self, target: float) -> float:
        """See Supervisor.stepped. A row at the very start, or just after a jump, shows what has had no time to move."""
        stepper = self._stepper
        if stepper.instant:
            return float(not stepper.transient)
        return 1.0 if stepper.time == target else stepper.length / (target - self.start)

    def _steps(self, time: float) -> Iterator[None]:
        stepper = self._stepper
        if stepper.time is None:
            self._claim_problems()
            supervisor().begin(self, self._body, self._coupled.solvers)
            stepper.start()
            yield
        elif any(isinstance(each, TemperatureSolver) and each.reassigned(stepper.time) for each in self._solvers):
            stepper.jump(stepper.time)
        yield from stepper.advance(time)

    def _clear_work(self) -> None:
        self._stepper.work = Work()
        for solver in self._solvers:
            solver.cost.clear()

    def _claim_problems(self) -> None:
        _SHOWN.update((id(problem), self) for problem in self._problems)

    def _check_reachable(self, time: float) -> None:
        if time < self.start:
            raise InputError(f"The simulation starts at t = {self.start:g}, after {time:g}. Set Simulation(start=).")
        if self.time is not None:
            self._check_current()
            if self._stepper.ending:
                raise InputError(f"At t = {self.time:g} {self._stepper.ending}. To start again, call reset().")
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
        every_step: bool = False,
    ) -> History:
        """Step through ``times``, with a row of the history for each.

        ``probes`` maps names to points, ``columns`` maps names to functions of the simulation, and ``snapshots``
        lists the times whose fields go in ``history.snapshots``. ``output`` is a folder for history.csv, the
        ParaView series and a checkpoint (at every ``checkpoint_every``-th time and the last; 0 for none).
        ``until`` gets the history after each row, and ends the run if it is true. ``every_step`` adds a row for each
        step that the run takes between the times.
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
        supervisor().admit(output, until)
        supervisor().probed(self, sampler.points if sampler else [])
        if resume:
            self.reset()
        self._check_reachable(times[0])

        rows = Rows(self, self._solvers, columns, list(probes), sampler)
        history, recorder = History(), None
        if output is not None:
            recorder = Recorder(Path(output), self._body, self._solvers, self._describer(probes, columns), times)
            history = self._open(recorder, resume, overwrite)
        run = Run(self.domain.comm, times, history, recorder, until, paraview, checkpoint_every)
        with run.recording(), self._watched(run.remaining, progress) as watched:
            for solved in chain.from_iterable(self._advance(time, every_step) for time in run.remaining):
                row = rows.complete(run.row_count + 1, solved)
                ended = bool(self._stepper.ending)
                requested = ended or row["time"] == run.target
                snapshot = self.snapshot() if requested and run.target in kept else None
                # A body that has broken has no state to go on from.
                run.add(row, requested, snapshot, None if ended else {"suggested_step": self._stepper.suggested})
                if requested:
                    watched.row(rows.summary(row, run.reached, len(times)))
                if run.over:
                    break
        return history

    def _open(self, recorder: Recorder, resume: bool, overwrite: bool) -> History:
        """The rows that the folder already has."""
        restored = recorder.resume() if resume else None
        if restored is None:
            recorder.claim(overwrite, resume)
            return History()
        history, state = restored
        self._claim_problems()
        self._stepper.resume(float(history["time"][-1]), state["suggested_step"])
        recorder.restore(state)
        recorder.mark("running")
        return history

    def _describer(self, probes: Mapping[str, Any], columns: Mapping[str, Any]) -> Describer:
        stepping = self._stepper.stepping
        steps = [stepping.max_step and float(stepping.max_step), self._stepper.tolerance]
        if stepping.plastic_tolerance:
            steps.append(stepping.plastic_tolerance)
        request = {
            "physics": [getattr(each, "recorded_as", type(each).__name__) for each in self._problems],
            "coupling": [type(self.coupling).__name__, self.coupling.passes],
            "degrading concentration": self._degrading,
            "stepping": steps,
            "start time": self.start,
            "probes": [[name, *np.ravel(point).astype(float).tolist()] for name, point in probes.items()],
            "extra columns": list(columns),
        }
        return Describer(self.domain, self._body, self._solvers, request)

    def _sampler(self, points: Any, region: Any = None, names: Sequence[str] | None = None) -> Sampler:
        return Sampler(self.domain, points, names, self._body.sites.zones, region)

    def _values(self, sampler: Sampler) -> Arrays:
        return or_(*named_values(self._solvers, sampler))

    @contextmanager
    def _watched(self, times: Sequence[float], visible: bool) -> Iterator[Progress]:
        """Before each pass, show how far the run is and heed Ctrl-C."""
        stepper, comm = self._stepper, self.domain.comm
        marks = sorted({self.start if self.time is None else self.time, *times})
        with closing(Progress(marks, visible and comm.rank == 0)) as progress, holding_interrupts(comm) as check:

            def monitor() -> None:
                check()
                progress.step(
                    marks[0] if self.time is None else self.time, stepper.length, stepper.reason, stepper.passes
                )

            stepper.monitor = monitor
            try:
                yield progress
            finally:
                stepper.monitor = lambda: None

    def probe(self, point: Any, *, region: Any = None) -> dict[str, float]:
        """Every quantity at a point, now. On an interface, ``region`` picks the side."""
        self._check_current()
        sampler = self._sampler([point], region, [] if region is None else None)
        supervisor().probed(self, sampler.points)
        return {name: float(array[0]) for name, array in self._values(sampler).items()}

    def profile(self, path: Any, samples: int | None = None, *, region: Any = None) -> dict[str, np.ndarray]:
        """Every quantity along a path, now, with ``distance`` and the coordinates.

        ``path`` is a list of points. With ``samples``, that many are spread evenly along the lines that
        join them; a path of two points gets 101 by default. A ``region`` keeps the path to its side of an interface.
        """
        self._check_current()
        sampler = self._sampler(path, region)
        distance = np.append(0, np.cumsum(np.linalg.norm(np.diff(sampler.points, axis=0), axis=1)))
        if samples is not None or len(distance) == 2:
            samples = 101 if samples is None else samples
            check_count("samples", samples, least=2)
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


def _check_problems(mechanics: Any, species: Sequence[Any], others: Sequence[Any], fracture: Any) -> None:
    if not isinstance(mechanics, Mechanics | None) or not all(isinstance(each, Transport) for each in species):
        raise InputError(_USAGE)
    if not all(hasattr(other, "offers") for other in others):
        raise InputError(f"others must be a list of problems that can build their solvers, not {others!r}.")
    if not isinstance(fracture, Fracture | None):
        raise InputError(f"fracture must be a Fracture(domain, toughness, length), not {fracture!r}.")
    if not (mechanics or species or others):
        raise InputError(_USAGE)
    if fracture and not mechanics:
        raise InputError("Fracture needs a solid to break. Write Simulation(mechanics, fracture=...).")
    if fracture and fracture.ingress and not species:
        raise InputError("Fracture(ingress=True) lets a species into the crack. Add a Transport, or leave it out.")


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
