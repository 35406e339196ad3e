"""The solver of deformation: equilibrium from one load level to the next."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from dplast.errors import SolverFailure, StepFailure, place
from dplast.fem import Arrays, Body, Fingerprint, Inputs, Sample, Solver, parallel, petsc
from dplast.fem.cells import AXES, cell_nodes, evaluated
from dplast.fem.symbolic import lift
from dplast.loads.nodal import NodalValue
from dplast.mechanics import fields
from dplast.mechanics.degradation import Degradation
from dplast.mechanics.energy import Energies
from dplast.mechanics.follower import Followers
from dplast.mechanics.kinematics import FiniteStrain
from dplast.mechanics.loading import Loading
from dplast.mechanics.newton import Newton
from dplast.mechanics.path import Flow, path_error
from dplast.mechanics.points import MaterialPoints
from dplast.mechanics.tether import Tether
from dplast.mesh.parts import ByRegion


class _Level(NamedTuple):
    """A converged load level."""

    time: float
    u: np.ndarray
    force: np.ndarray


def _necking_strain(solid: Any) -> float | None:
    return getattr(solid.hardening, "necking_strain", None)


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
        self._necking = None  # at each point, where its flow curve ends
        if any(map(_necking_strain, solids.materials)):
            ends = solids.select(lambda solid: lift(_necking_strain(solid) or np.inf))
            self._necking = evaluated(ends, body.at_points().function_space())

    def _at_temperature(self) -> None:
        """Other simulations may share these loads."""
        for load in [*self.loads, *(self._followers.loads if self._followers else ())]:
            load.at_temperature(self.inputs.law("T"))

    def reset(self, time: float) -> None:
        self._at_temperature()
        self._points.reset()
        self._results.follow(self._points, self._c, fed="c" in self.inputs)
        self._newton = Newton(self._points, self._loading, self._nonlinear, self.cost)
        self._levels: list[_Level] = []  # the last two
        self._older: tuple[_Level, float] | None = None  # the one before, if the loads went on by this ratio
        self._ratio: float | None = None  # that of the trial step
        self._force_scale, self._imbalance = 0.0, np.zeros(self._u.dat.data_ro.size)
        self._reported_kappa = np.zeros(len(self._points.state.dat.data_ro))
        self._origin: tuple[Any, Any] = 0.0, 0.0  # the force and the displacement that a jump starts from
        self._jumped_from: float | None = None
        self._error = self._largest_error = 0.0  # of the trial step, and of any since the last row
        self._flow = Flow(self._points, self._volumes) if self.adaptive else None
        self._fraction = self._length = 0.0  # reached at the last time, and of the trial step
        degradation, self.ended = self._points.degradation, None
        self._energies = degradation and Energies(self._points, degradation, self._cracks.plastic_work)
        self._warned.clear()
        self._keep()

    def _keep(self) -> None:
        shown = self._read | {"last_displacement": self._u, "strain_modes": self._points.strain}
        self._kept = {name: function.dat.data_ro.copy() for name, function in shown.items()}
        self._kept["stress_modes"] = self._points.values("stress").copy()
        self._trial: _Level | None = None
        self._tether.release()

    def rollback(self) -> None:
        for name, function in (self._read | {"last_displacement": self._u}).items():
            if not (function is self._c and self._assigned):
                function.dat.data[:] = self._kept[name]
        if self._levels:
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
        self._check_locking()
        force, held = self._loading.at(time)
        if fraction < 1:
            force, held = (old + fraction * (new - old) for old, new in zip(self._origin, (force, held), strict=True))
        if self._followers:
            self._followers.set(time, fraction, self._jumped_from)
        if self._cracks and (self._trial or self.insisting) and parallel.anywhere(self.comm, force):
            self._follow_crack((self._trial or self._levels[-1]).u, force, held)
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
        return bool(self._cracks and self._levels) and parallel.anywhere(self.comm, self._levels[-1].force)

    def _balance(self, guesses: list[tuple[np.ndarray, bool]], force: np.ndarray, held: np.ndarray) -> None:
        for attempt, (guess, predict) in enumerate(guesses, 1):
            try:
                self._newton.solve(guess, held, force, self._force_scale, predict)
                break
            except StepFailure as failure:
                if attempt == len(guesses) or isinstance(failure, SolverFailure):
                    raise

    def _finish(self, time: float, fraction: float, force: np.ndarray) -> None:
        self._reached, passed = fraction, time - self._levels[-1].time if self._levels else 0
        self._length = passed if self._fraction == 1 else fraction - self._fraction
        self._trial = _Level(time, self._u.dat.data_ro.flatten(), force)
        self._results.refresh()

    def jump(self, time: float) -> None:
        self._jumped_from, self._fraction = self._levels[-1].time, 0.0
        if self._flow:
            self._flow.accept(0)
        self._origin = self._levels[-1].force, self._levels[-1].u[self._loading.supports.fixed]

    def _guesses(self, time: float, force: np.ndarray, held: np.ndarray) -> list[tuple[np.ndarray, bool]]:
        """Starting points to try, each with whether it needs the elastic predictor."""
        guesses = [(self._kept["last_displacement"].flatten(), True)]
        self._ratio = self._ratio if self._trial else None
        if self._trial is not None:
            guesses.insert(0, (self._trial.u.copy(), False))
        elif len(self._levels) == 2 and (ratio := self._continuation(time, force, held)) is not None:
            before, last = self._levels
            guess = last.u + ratio * (last.u - before.u)
            if self._element.finite and self._older and self._older[0].time < before.time < last.time < time:
                older, earlier_ratio = self._older  # a third level follows the curve of the path
                bend = last.u - before.u - earlier_ratio * (before.u - older.u)
                guess += bend * ratio * (1 + ratio) * earlier_ratio / (1 + earlier_ratio)
            guesses.insert(0, (guess, False))
            self._ratio = ratio
        return guesses

    def _continuation(self, time: float, force: np.ndarray, held: np.ndarray) -> float | None:
        """If the loads go on as in the last step, how far, as a multiple of that step."""
        comm, fixed = self.comm, self._loading.supports.fixed
        before, last = self._levels
        changes = [(last.force - before.force, force - last.force), ((last.u - before.u)[fixed], held - last.u[fixed])]
        ratio = (time - last.time) / (last.time - before.time) if last.time > before.time else 0.0
        for old, new in changes:
            if size := parallel.dot(comm, old, old):
                ratio = parallel.dot(comm, old, new) / size
        aligned = all(parallel.norm(comm, new - ratio * old) <= 1e-8 * parallel.norm(comm, new) for old, new in changes)
        return ratio if aligned and 0 < ratio <= 5 else None

    def error(self, to_row: float, to_turn: float) -> float:
        return self._flow.error(self._length) if self._flow else 0.0

    def path_error(self) -> float:
        assert self._trial is not None
        if self._points.plastic:
            forced = parallel.anywhere(self.comm, self._trial.force != (self._levels[-1].force if self._levels else 0))
            self._error = path_error(self._points, self._kept["stress_modes"], self._volumes, forced)
        return self._error

    @cached_property
    def _volumes(self) -> np.ndarray:
        """Of the quadrature points."""
        volumes = np.empty(self.body.point_volumes.size)
        volumes[cell_nodes(self._points.state.function_space())] = self.body.point_volumes
        return volumes

    def accept(self) -> None:
        assert self._trial is not None
        unstable = (
            self._element.finite and not self._cracks and "unstable" not in self._warned and self._newton.unstable()
        )
        self._largest_error = max(self._largest_error, self._error)
        self._older = (self._levels[0], self._ratio) if self._ratio else None
        self._levels = [*self._levels[-1:], self._trial]
        self._force_scale, self._imbalance = self._newton.force_scale, self._newton.imbalance
        if self._flow:  # the end of a jump says nothing of the rate in time
            self._flow.accept(self._length * (self._reached < 1 or self._fraction == 1))
        self._fraction = self._reached
        if self._energies:
            self._energies.accept()
        self._points.accept()
        self._keep()
        if not self.ended:  # the strains of loose pieces mean nothing
            self._point_out(unstable)

    def _point_out(self, unstable: bool) -> None:
        for name, strain in (("plastic", self.field("kappa")), ("swelling", self._points.known.swelling)):
            if not self._element.finite and parallel.magnitude(self.comm, strain * self._intact()) > 0.2:
                self._warn_once(
                    "strain",
                    f"The {name} strain exceeds 0.2, where small-strain theory is a poor guide. "
                    "Use Mechanics(..., kinematics='finite').",
                )
        if unstable:
            self._warn_once(
                "unstable",
                f"The equilibrium at t = {self._levels[-1].time:g} is not stable: a real part would buckle, neck or "
                "form a shear band, and carry less. To follow that, give the mesh or the load a small imperfection.",
            )
        if self._necking is not None and parallel.anywhere(
            self.comm, self.field("kappa") * self._intact() > self._necking
        ):
            self._warn_once(
                "necking",
                "The plastic strain has passed the necking point of the tensile test, beyond which the flow curve is "
                "taken as level. To go on hardening, extend the table, or fit a law such as SwiftHardening to it.",
            )

    def _intact(self) -> Any:
        """Whether each point is outside the cracks, whose strains mean little."""
        return self._points.degradation.g > 0.1 if self._points.degradation else True

    def _check_locking(self) -> None:
        known, plastic = self._points.known, self._points.plastic
        if self._element.locks and (plastic or parallel.anywhere(self.comm, known.bulk > 15 * known.shear)):
            self._warn_once(
                "locking",
                "This element locks under plastic or nearly incompressible flow: it is too stiff, and overestimates "
                "collapse loads. Use degree=2, or quadrilaterals or hexahedra with dilatation='auto'.",
            )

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
        comm, kappa = self.comm, self.field("kappa")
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
            row[name] = 100 * parallel.total(comm, self._volumes * flags) / parallel.total(comm, self._volumes)
        row["plastic_error_pct"], self._largest_error = round(100 * self._largest_error, 2), 0.0
        if self._energies:
            row |= self._energies.report(self._volumes) | {"ruptured": int(bool(self.ended))}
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
        blank = _Level(np.nan, 0 * self._imbalance, 0 * self._imbalance)
        for name, level in zip(("before", "last"), [blank, blank, *self._levels][-2:], strict=True):
            state[f"{name}_time"] = level.time
            state[f"{name}_displacement"] = (nodes, level.u.reshape(shape))
            state[f"{name}_force"] = (nodes, level.force.reshape(shape))
        return state

    def restore(self, state: Mapping[str, Any]) -> None:
        self._levels = [
            _Level(state[f"{name}_time"], state[f"{name}_displacement"].ravel(), state[f"{name}_force"].ravel())
            for name in ("before", "last")
            if np.isfinite(state[f"{name}_time"])
        ]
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
