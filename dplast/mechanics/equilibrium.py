"""The solver of deformation: equilibrium from one load level to the next."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np

from dplast.errors import SolverFailure, StepFailure, place
from dplast.fem import Arrays, Body, Fingerprint, Inputs, Sample, Solver, parallel, petsc
from dplast.fem.cells import AXES, cell_nodes
from dplast.loads.nodal import NodalValue
from dplast.mechanics import fields
from dplast.mechanics.cautions import Cautions
from dplast.mechanics.degradation import Degradation
from dplast.mechanics.energy import Energies
from dplast.mechanics.follower import Followers
from dplast.mechanics.kinematics import FiniteStrain
from dplast.mechanics.levels import Level, Levels
from dplast.mechanics.loading import Loading
from dplast.mechanics.newton import Newton
from dplast.mechanics.path import Flow, path_error
from dplast.mechanics.points import MaterialPoints
from dplast.mechanics.tether import Tether
from dplast.mesh.parts import ByRegion


class Equilibrium(Solver):
    """``given`` is the concentration as a load. Without it, or another solver's, the user may assign one."""

    name, counters = "mechanics", ("newton_iterations", "linear_iterations")
    summary = "Newton {newton_iterations:>2}  plastic {plastic_area_pct:5.1f} %"
    appended = ("plastic_area_pct", "yielding_area_pct", "plastic_error_pct")

    def __init__(
        self,
        body: Body,
        inputs: Inputs,
        solids: ByRegion,
        loading: Loading,
        given: NodalValue | None,
        results: fields.Results,
        nonlinear: petsc.Nonlinear,
    ) -> None:
        super().__init__(body, inputs)
        self._loading, self._given, self._results, self._nonlinear = loading, given, results, nonlinear
        self._element, self._u = loading.element, results.displacement
        self._c = results.concentration_on(body.sites.space)
        self.conditions = loading.conditions
        self.loads = [*loading.loads, given] if given else loading.loads
        self._followers = None
        if loading.following:
            self._followers = Followers(loading.domain, self._element, loading.following, self._u)
        self._at_temperature()
        if "c" in inputs.live:
            inputs.functions["c"] = self._c
        self._cracks = cracks = inputs.law("damage")
        degradation = cracks and Degradation(self._element, inputs["damage"], cracks.split)
        self._points = MaterialPoints(self._element, solids, self._u, self._c, inputs, self._followers, degradation)
        self._tether = Tether(self.comm, body.dimension, body.extent)
        self.adaptive = self._element.finite and self._points.plastic
        self.arguments = inputs.functions | {"c": self._c}
        self._read = {"concentration" if key == "c" else f"input.{key}": f for key, f in self.arguments.items()}
        self._assigned = "c" not in inputs and given is None
        self._cautions = Cautions(self._points, self._warned)

    def _at_temperature(self) -> None:
        """Other simulations may share these loads."""
        for load in [*self.loads, *(self._followers.loads if self._followers else ())]:
            load.at_temperature(self.inputs.law("T"))

    def reset(self, time: float) -> None:
        self._at_temperature()
        self._points.reset()
        self._results.follow(self._points, self._c, fed="c" in self.inputs)
        self._newton = Newton(self._points, self._loading, self._nonlinear, self.cost)
        self._levels = Levels(self._element, self._loading.supports.fixed)
        self._force_scale, self._imbalance = 0.0, np.zeros(self._u.dat.data_ro.size)
        self._reported_kappa = np.zeros(len(self._points.state.dat.data_ro))
        self._origin: tuple[Any, Any] = 0.0, 0.0  # the force and the displacement that a jump starts from
        self._jumped_from: float | None = None
        self._error = self._largest_error = 0.0  # of the trial step, and of any since the last row
        self._flow = Flow(self._points, self.body.volumes_at_points) if self.adaptive else None
        self._fraction = self._length = 0.0  # reached at the last time, and of the trial step
        degradation, self.ended = self._points.degradation, None
        self._energies = degradation and Energies(self._points, degradation, self._cracks.plastic_work)
        self._warned.clear()
        self._keep()

    def _keep(self) -> None:
        shown = self._read | {"last_displacement": self._u, "strain_modes": self._points.strain}
        self._kept = {name: function.dat.data_ro.copy() for name, function in shown.items()}
        self._kept["stress_modes"] = self._points.values("stress").copy()
        self._trial: Level | None = None
        self._tether.release()

    def rollback(self) -> None:
        for name, function in (self._read | {"last_displacement": self._u}).items():
            if not (function is self._c and self._assigned):
                function.dat.data[:] = self._kept[name]
        if self._levels.last:
            self._points.prepare()
        self._points.restore(self._kept["stress_modes"], self._kept["strain_modes"])
        self._trial = self.ended = None
        self._tether.release()
        self._results.refresh()

    def solve(self, time: float, fraction: float) -> None:
        if self._given is not None:
            self._c.dat.data[:] = self._given.at(time)
        self._points.prepare()
        self._points.check()
        self._cautions.of_locking()
        force, held = self._loading.at(time)
        if fraction < 1:
            force, held = (old + fraction * (new - old) for old, new in zip(self._origin, (force, held), strict=True))
        if self._followers:
            self._followers.set(time, fraction, self._jumped_from)
        start = self._trial or (self._levels.last if self.insisting else None)
        if self._cracks and start and parallel.anywhere(self.comm, force):
            self._follow_crack(start.u, force, held)
        else:
            self._balance(self._guesses(time, force, held), force, held)
            if self._cracks:
                self._tether.runs_away(force, self._u.dat.data_ro.ravel())
        self.at_rest = self._tether.at_rest
        self.ended = "the body has broken, and cannot carry its loads" if self._tether.parted else None
        self._finish(time, fraction, force)

    def _follow_crack(self, last: np.ndarray, force: np.ndarray, held: np.ndarray) -> None:
        """A later pass under applied forces, or a collapse."""
        if not self._trial:
            self._tether.runs_away(force, last)
            self._tether.tie(force, last)
        elif not self._tether.tied:
            with suppress(StepFailure):
                self._balance([(last, False)], force, held)
                if not self._tether.runs_away(force, self._u.dat.data_ro.ravel()):
                    return
            self._tether.tie(force, last)

        def tied(*springs: np.ndarray) -> np.ndarray:
            self._newton.solve(last, held, force, self._force_scale, False, springs)
            return self._u.dat.data_ro.ravel()

        self._tether.follow(last, self.inputs.functions["damage"].dat.data_ro, tied)

    def can_insist(self) -> bool:
        """A body that collapses goes on until it tears."""
        last = self._levels.last
        return bool(self._cracks and last and parallel.anywhere(self.comm, last.force))

    def _balance(self, guesses: list[tuple[np.ndarray, bool]], force: np.ndarray, held: np.ndarray) -> None:
        for attempt, (guess, predict) in enumerate(guesses, 1):
            try:
                self._newton.solve(guess, held, force, self._force_scale, predict)
                break
            except StepFailure as failure:
                if attempt == len(guesses) or isinstance(failure, SolverFailure):
                    raise

    def _finish(self, time: float, fraction: float, force: np.ndarray) -> None:
        self._reached, passed = fraction, time - self._levels.last.time if self._levels.last else 0
        self._length = passed if self._fraction == 1 else fraction - self._fraction
        self._trial = Level(time, self._u.dat.data_ro.flatten(), force)
        self._results.refresh()

    def jump(self, time: float) -> None:
        last = self._levels.last
        assert last is not None
        self._jumped_from, self._fraction = last.time, 0.0
        if self._flow:
            self._flow.accept(0)
        self._origin = last.force, last.u[self._loading.supports.fixed]

    def _guesses(self, time: float, force: np.ndarray, held: np.ndarray) -> list[tuple[np.ndarray, bool]]:
        """Starting points to try, each with whether it needs the elastic predictor."""
        guesses = [(self._kept["last_displacement"].flatten(), True)]
        if self._trial is not None:
            guesses.insert(0, (self._trial.u.copy(), False))
        elif (guess := self._levels.extrapolated(time, force, held)) is not None:
            guesses.insert(0, (guess, False))
        return guesses

    def error(self, to_row: float, to_turn: float) -> float:
        return self._flow.error(self._length) if self._flow else 0.0

    def path_error(self) -> float:
        assert self._trial is not None
        if self._points.plastic:
            last = self._levels.last
            forced = parallel.anywhere(self.comm, self._trial.force != (last.force if last else 0))
            self._error = path_error(self._points, self._kept["stress_modes"], self.body.volumes_at_points, forced)
        return self._error

    def accept(self) -> None:
        assert self._trial is not None
        unstable = self._cautions.unstable(self._newton)
        self._largest_error = max(self._largest_error, self._error)
        self._levels.accept(trial := self._trial)
        self._force_scale, self._imbalance = self._newton.force_scale, self._newton.imbalance
        if self._flow:  # the end of a jump says nothing of the rate in time
            self._flow.accept(self._length * (self._reached < 1 or self._fraction == 1))
        self._fraction = self._reached
        if self._energies:
            self._energies.accept()
        self._points.accept()
        self._keep()
        if not self.ended:  # the strains of loose pieces mean nothing
            self._cautions.of_step(trial.time, unstable)

    def diagnose(self, time: float, fraction: float) -> str | None:
        """An inverted cell; or collapse, if applied forces met points that flow freely, or a body that deforms far."""
        if self._trial is not None:
            return None
        causes = []
        if self._loading.forces and (self._newton.flowed_freely or self._element.finite):
            loads = self._loading.describe(time, fraction) if fraction == 1 or not np.ndim(self._origin[0]) else ""
            causes.append(
                f"The likely cause is plastic collapse{', necking or buckling' * self._element.finite}: the body "
                f"cannot carry more load{f' ({loads})' if loads else ''}. "
                "Lower the load, add hardening, or prescribe a displacement instead."
            )
        if self._newton.inverted is not None:
            causes.append(
                f"The cell at {place(self._newton.inverted)}, in the undeformed body, turns inside out. Check the "
                "loads, round any sharp corner there, or shape its cells for the deformation to come."
            )
        return " ".join(causes) or None

    def field(self, name: str) -> np.ndarray:
        if isinstance(kinematics := self._points.kinematics, FiniteStrain) and name == "inverse stretch":
            return kinematics.inverse_stretch().squeeze((1, 2) * (self.body.dimension == 1))
        if self._energies and self._points.degradation and name not in fields.FIELDS:
            if name == "tensile energy":
                return self._points.degradation.tensile_energy
            return self._energies.plastic_work() if name == "plastic work" else self._points.known.c
        return fields.FIELDS[name][1](self._points)

    def report(self) -> dict[str, float]:
        comm, kappa, volumes = self.comm, self.field("kappa"), self.body.volumes_at_points
        by_cell = cell_nodes(self._points.state.function_space())
        # A point that stays on the yield surface under a held load creeps by the solver's tolerance.
        grown = kappa - self._reported_kappa > 1e-6 * kappa
        self._reported_kappa = kappa.copy()
        row = {
            "von_mises_max": parallel.largest(comm, self.field("von_mises")),
            "kappa_max": parallel.largest(comm, kappa),
            "plastic_zone_pct": parallel.percentage(comm, (kappa[by_cell] > 0).any(axis=1)),
            "yielding_pct": parallel.percentage(comm, grown[by_cell].any(axis=1)),
        }
        for name, flags in (("plastic_area_pct", kappa > 0), ("yielding_area_pct", grown)):
            row[name] = 100 * parallel.total(comm, volumes * flags) / parallel.total(comm, volumes)
        row["plastic_error_pct"], self._largest_error = round(100 * self._largest_error, 2), 0.0
        if self._energies:
            row |= self._energies.report(volumes) | {"ruptured": int(bool(self.ended))}
        reactions = self._loading.supports.totals(comm, self._imbalance)
        return row | {f"reaction_{AXES[axis]}_{part}": value for (part, axis), value in reactions.items() if part}

    def outputs(self) -> dict[str, fd.Function]:
        at_points = ("stress", "von_mises", "kappa", "plastic_strain")
        return {"displacement": self._u} | {name: self._results.function(name) for name in at_points}

    def quantities(self, sample: Sample) -> tuple[Arrays, Arrays]:
        return self._results.quantities(sample)

    def state(self) -> dict[str, Any]:
        nodes, points = self._element.scalar_space, self._points.state.function_space()
        shape = self._u.dat.data_ro.shape
        state: dict[str, Any] = {name: (read.function_space(), self._kept[name]) for name, read in self._read.items()}
        state |= {name: (points, self._kept[name]) for name in ("stress_modes", "strain_modes")}
        state["plastic_modes_and_kappa"] = points, self._points.state.dat.data_ro
        state |= {"imbalance": (nodes, self._imbalance.reshape(shape)), "force_scale": self._force_scale}
        if isinstance(self._points.kinematics, FiniteStrain):
            state["inverse_plastic_gradient"] = points, self._points.kinematics.undo
        if self._flow:
            state["flow_rate"] = points, self._flow.rate
        if self._energies:
            state["energies"] = points, self._energies.kept
        return state | self._levels.state(shape)

    def restore(self, state: Mapping[str, Any]) -> None:
        self._levels.restore(state)
        self._points.state.dat.data[:] = state["plastic_modes_and_kappa"]
        if isinstance(self._points.kinematics, FiniteStrain):
            self._points.kinematics.undo[:] = state["inverse_plastic_gradient"]
        if self._flow:
            self._flow.rate = state["flow_rate"]
        if self._energies:
            self._energies.kept = state["energies"]
        self._fraction = 1.0
        self._reported_kappa = state["plastic_modes_and_kappa"][:, -1].copy()
        self._force_scale, self._imbalance = state["force_scale"], state["imbalance"].ravel()
        self._kept = {name: state[name] for name in self._kept}
        self.rollback()

    def describe(self, fingerprint: Fingerprint) -> dict[str, Any]:
        points, element = self._points, self._element
        # Plastic strains from 1e-5 to 1 across the body sample the whole hardening curve.
        spread = 0.1 ** (1 + fingerprint.wave(points.state.function_space(), (37.0, 53.0, 71.0)))[:, None]
        identity = {
            "element": [
                element.degree,
                element.pressure_space is not None,
                *[element.thickness] * (element.thickness != 1),
                *["finite"] * element.finite,
            ],
            "solid": [
                fingerprint.sampled(trial | {points.state: kappa * spread}, points.prepare)
                for trial in fingerprint.trials(self.arguments)
                for kappa in (0.0, 1e-3, 0.03, 1.0)
            ],
        }
        return identity | ({"concentration": fingerprint.moments(self._results.assigned())} if self._assigned else {})
