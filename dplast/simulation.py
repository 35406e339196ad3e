"""The front of the package: run a problem over time, and read its results."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import PETSc

from dplast import parallel
from dplast.conditions import AXES
from dplast.coupling import Coupled, Coupling, TwoWay
from dplast.errors import DplastError, InputError, check_count, check_number
from dplast.mechanics.problem import Mechanics
from dplast.mesh.sampling import Sampler
from dplast.output.history import History
from dplast.output.recorder import Recorder
from dplast.output.snapshot import Snapshot, take_snapshot
from dplast.output.values import named_values, quadrature_values
from dplast.stepping import Stepper, Stepping
from dplast.tables import increasing, numbers
from dplast.transport.problem import Transport


class Simulation:
    """Deformation, transport or both, from a virgin state at the time ``start``.

    ``degrading`` says whether the solid sees the "mobile" concentration or the "total" with the traps'.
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
    ) -> None:
        check_number("start", start)
        if not isinstance(stepping, Stepping | None):
            raise InputError(f"stepping must be a Stepping(...), not {stepping!r}.")
        self.mechanics, self.transport, self.start = mechanics, transport, float(start)
        self.coupling = TwoWay() if coupling is None else coupling
        self._coupled = Coupled(mechanics, transport, self.coupling, degrading)
        self._stepper = Stepper(self._coupled, stepping or Stepping())
        self.domain = self._coupled.domain

    @property
    def time(self) -> float | None:
        """The last time that converged; None before the first step."""
        return self._stepper.time

    def reset(self) -> None:
        """Make the next step start from the virgin state."""
        self._stepper.time = None

    def step(self, time: float) -> dict[str, float]:
        """Advance to ``time``, in as many steps as it takes, and return the history's columns for it."""
        check_number("time", time)
        self._check_reachable(time)
        stepper, coupled = self._stepper, self._coupled
        stepper.substeps = stepper.cuts = coupled.passes = 0
        for problem in coupled.problems:
            problem._cost.clear()
        if stepper.time is None:
            stepper.start(self.start)
        stepper.advance(float(time))
        PETSc.garbage_cleanup(self.domain.comm)
        row = {"time": float(time)}
        if self.mechanics:
            row |= self.mechanics._report()
        if coupled.model:
            row |= coupled.model.report()
        return row | self._costs()

    def _costs(self) -> dict[str, float]:
        row: dict[str, float] = {
            "passes": self._coupled.passes,
            "substeps": self._stepper.substeps,
            "cuts": self._stepper.cuts,
        }
        for problem, name, outer, inner in (
            (self.mechanics, "mechanics", "newton_iterations", "linear_iterations"),
            (self.transport, "transport", "transport_iterations", "transport_linear_iterations"),
        ):
            if problem:
                cost = problem._cost
                row |= {outer: cost.iterations, inner: cost.linear_iterations}
                row[f"{name}_seconds"] = parallel.largest(self.domain.comm, cost.seconds)
                row[f"{name}_assembly_seconds"] = parallel.largest(self.domain.comm, cost.assembly_seconds)
        return row

    def _check_reachable(self, time: float) -> None:
        if time < self.start:
            raise InputError(
                f"The simulation starts at t = {self.start:g}, after t = {time:g}. Set Simulation(start=)."
            )
        if self.time is not None:
            self._check_current()
            if time < self.time:
                raise InputError(
                    f"The simulation is already at t = {self.time:g}, and times must increase. To run it again from "
                    "the start, call reset() first."
                )

    def _check_current(self) -> None:
        if self.time is None:
            raise InputError("There is no result yet. Call run(times) or step(time) first.")
        if any(problem._owner is not self._coupled for problem in self._coupled.problems):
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
        columns: Mapping[str, Callable[[Simulation], float]] | None = None,
        paraview: bool = True,
        checkpoint_every: int = 1,
        progress: bool = True,
    ) -> History:
        """Step through ``times``, with a row of the history for each.

        ``probes`` maps names to points, ``columns`` maps names to functions of the simulation, and ``snapshots``
        lists the times whose fields go in ``history.snapshots``. ``output`` is a folder for history.csv, the
        ParaView series and a checkpoint (at every ``checkpoint_every``-th time and the last; 0 for none).
        """
        times = numbers("times", times)
        increasing("times", times)
        check_count("checkpoint_every", checkpoint_every, least=0)
        probes, columns = _by_name("probes", probes), _by_name("columns", columns)
        sampler = Sampler(self.domain, list(probes.values()), list(probes)) if probes else None
        kept = {_among(time, times) for time in snapshots}
        if resume and (output is None or overwrite):
            raise InputError("resume=True needs the output folder of the run, and does not go with overwrite=True.")
        if resume:
            self.reset()
        self._check_reachable(times[0])

        history, recorder = History(), None
        if output is not None:
            points = [[name, *np.ravel(point).astype(float).tolist()] for name, point in probes.items()]
            request = {"start time": self.start, "probes": points, "extra columns": list(columns)}
            recorder = Recorder(Path(output), self._stepper, times, request)
            if resume and (restored := recorder.resume()):
                history = restored
            else:
                recorder.claim(overwrite, resume)
        try:
            with self._stopping_cleanly():
                for step, time in list(enumerate(times, 1))[history._count :]:
                    history._append(self._row(step, time, probes, sampler, columns))
                    if time in kept:
                        history.snapshots[time] = self.snapshot()
                    if recorder:
                        due = bool(checkpoint_every) and (step % checkpoint_every == 0 or step == len(times))
                        recorder.write(history, paraview, due)
                    if progress and self.domain.comm.rank == 0:
                        print(_progress(history._row(-1), len(times)), file=sys.stderr, flush=True)
        except (DplastError, KeyboardInterrupt) as error:
            error.history = history  # type: ignore[union-attr]
            if recorder and isinstance(error, DplastError):
                with suppress(DplastError):  # the folder itself may be what failed
                    recorder.mark("failed")
            raise
        if recorder:
            recorder.mark("finished")
        return history

    def _row(
        self, step: int, time: float, probes: Mapping[str, Any], sampler: Sampler | None, columns: Mapping[str, Any]
    ) -> dict[str, float]:
        solved = self.step(time)
        entries: list[tuple[str, float]] = [("step", step), ("time", solved.pop("time"))]
        entries += [(name, float(function(self))) for name, function in columns.items()]
        entries += solved.items()
        if sampler:
            values = named_values(self._coupled, sampler)
            entries += [(f"{key}_{name}", float(values[key][i])) for i, name in enumerate(probes) for key in values]
        names = [name for name, _ in entries]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"Two columns would be called {twice!r}. Rename the probe or the extra column.")
        return dict(entries)

    @contextmanager
    def _stopping_cleanly(self) -> Iterator[None]:
        """Hold Ctrl-C until the next attempt at a step, where all ranks stop together. A second one acts at once."""
        pressed: list[int] = []

        def note(number: int, frame: Any) -> None:
            pressed.append(number)
            signal.signal(signal.SIGINT, signal.default_int_handler)

        def check() -> None:
            if parallel.anywhere(self.domain.comm, pressed):
                raise KeyboardInterrupt

        ours = threading.current_thread() is threading.main_thread()
        ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if ours:
            signal.signal(signal.SIGINT, note)
        self._stepper.before_attempt = check
        try:
            yield
            check()  # or a loop over runs would go on
        finally:
            self._stepper.before_attempt = lambda: None
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def probe(self, point: Any) -> dict[str, float]:
        """Every quantity at a point, now."""
        self._check_current()
        values = named_values(self._coupled, Sampler(self.domain, [point]))
        return {name: float(array[0]) for name, array in values.items()}

    def profile(self, path: Any, samples: int | None = None) -> dict[str, np.ndarray]:
        """Every quantity along a path, now, with ``distance`` and the coordinates.

        ``path`` is a list of points. With ``samples``, that many are spread evenly along the lines that
        join them; a path of two points gets 101 by default.
        """
        self._check_current()
        sampler = Sampler(self.domain, path)
        distance = np.append(0, np.cumsum(np.linalg.norm(np.diff(sampler.points, axis=0), axis=1)))
        if samples is not None or len(distance) == 2:
            check_count("samples", samples := 101 if samples is None else samples, least=2)
            even = np.linspace(0, distance[-1], samples)
            sampler = Sampler(self.domain, np.column_stack([np.interp(even, distance, x) for x in sampler.points.T]))
            distance = even
        coordinates = dict(zip(AXES, sampler.points.T, strict=False))
        return {"distance": distance} | coordinates | named_values(self._coupled, sampler)

    def quadrature_values(self) -> dict[str, np.ndarray]:
        """Every quantity at every quadrature point, now, with the coordinates and each point's ``volume``."""
        self._check_current()
        return quadrature_values(self._coupled)

    def snapshot(self) -> Snapshot:
        """The fields now, as arrays that ``dplast.plot`` draws."""
        self._check_current()
        assert self.time is not None
        return take_snapshot(self._coupled, self.time)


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


def _progress(row: Mapping[str, float], count: int) -> str:
    parts = [f"step {row['step']:>{len(str(count))}}/{count}", f"t = {row['time']:<8.4g}"]
    if "newton_iterations" in row:
        parts += [f"Newton {row['newton_iterations']:>2}", f"plastic {row['plastic_zone_pct']:5.1f} %"]
    if "c_min" in row:
        parts.append(f"c in [{row['c_min']:.3g}, {row['c_max']:.3g}]")
    if row["substeps"] > 1:
        parts.append(f"{row['substeps']} substeps" + (f", {row['cuts']} cuts" if row["cuts"] else ""))
    return "  ".join(parts)
