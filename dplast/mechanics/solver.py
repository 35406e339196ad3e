"""The solver of deformation: equilibrium from one load level to the next."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from dplast.errors import SolverFailure, StepFailure, place
from dplast.fem import (
    Arrays,
    Attempt,
    Body,
    DrivenLaw,
    Fingerprint,
    Inputs,
    Layout,
    Sample,
    Solver,
    Verdict,
    parallel,
    petsc,
)
from dplast.fem.cells import AXES, cell_nodes
from dplast.loads.load import Scope
from dplast.loads.nodal import NodalValue
from dplast.mechanics import fields
from dplast.mechanics.accuracy import Accuracy
from dplast.mechanics.cautions import Cautions
from dplast.mechanics.conditions import KField
from dplast.mechanics.degradation import Degradation
from dplast.mechanics.drivers import Drivers, Threshold
from dplast.mechanics.energy import Energies
from dplast.mechanics.follower import Followers
from dplast.mechanics.inhomogeneity import Inhomogeneity
from dplast.mechanics.j_integral import JIntegral
from dplast.mechanics.kinematics import FiniteStrain
from dplast.mechanics.levels import LoadLevel, LoadLevels
from dplast.mechanics.loading import Loading
from dplast.mechanics.newton import Guess, Newton, Springs
from dplast.mechanics.points import MaterialPoints
from dplast.mechanics.rings import Rings
from dplast.mesh.parts import ByRegion


class MechanicsSolver(Solver):
    """``given`` is the concentration as a load. Without it, or another solver's, the user may assign one.

    ``driven`` is whether any field that the solid may read changes with time.
    """

    name = "mechanics"
    layout = Layout(
        counters=("newton_iterations", "linear_iterations"),
        appended=("plastic_area_pct", "yielding_area_pct", "plastic_error_pct"),
        summary="Newton {newton_iterations:>2}  plastic {plastic_area_pct:5.1f} %",
    )

    def __init__(
        self,
        body: Body,
        inputs: Inputs,
        solids: ByRegion,
        loading: Loading,
        rings: Mapping[str, Rings],
        given: NodalValue | None,
        results: fields.Results,
        nonlinear: petsc.Nonlinear,
        driven: bool,
    ) -> None:
        super().__init__(body, inputs)
        self._loading, self._given, self._results, self._nonlinear = loading, given, results, nonlinear
        self._element, self._u = loading.element, results.displacement
        self._c = results.concentration_on(body.sites.space)
        self._assigned = "c" not in inputs and given is None
        self.conditions = loading.conditions
        self.loads = [*loading.loads, given] if given else loading.loads
        self._followers = None
        if loading.following:
            self._followers = Followers(loading.domain, self._element, loading.following, self._u)
        self._bind_loads()
        if "c" in inputs.live:
            inputs.functions["c"] = self._c
        self._cracks = inputs.law("damage")
        degradation = self._cracks and Degradation(self._element, inputs["damage"], self._cracks.split)
        self.points = MaterialPoints(self._element, solids, self._u, self._c, inputs, self._followers, degradation)
        self._creep = self.points.creep
        self.transient = self._creep is not None
        self.adaptive = bool(self._cracks or self._creep) or (self.points.plastic and (driven or self._element.finite))
        self.path_dependent = bool(self._cracks) or self.points.plastic
        self.arguments = inputs.functions | {"c": self._c}
        self.driven = driven and (bool(self._cracks) or self.points.reads(self.arguments.values()))
        self._read = {"concentration" if key == "c" else f"input.{key}": f for key, f in self.arguments.items()}
        self._cautions = Cautions(self.points, self._warned)
        self._rings, self._j_integral = rings, None
        if rings:
            for each in () if self._cracks else rings.values():
                each.check_place()
            signed = [f"{part}_{name}" for name in rings for part in ("KI", "KII")]
            self.layout = replace(self.layout, appended=(*self.layout.appended, *signed))
            laws = Inhomogeneity(self.points, self._c, inputs)
            self._j_integral = JIntegral(rings, self.points, loading, self._followers, laws, self._warned)

    def _bind_loads(self) -> None:
        """Other simulations may share these loads."""
        scope = Scope.of(self.body.mesh, self.inputs)
        for load in [*self.loads, *(self._followers.loads if self._followers else ())]:
            load.bind(scope)

    def _drivers(self) -> Drivers | None:
        if not (self.driven and self.path_dependent):
            return None
        prescribed = {self._c: self._given} if self._given else {}
        if "T" in self.inputs.functions and self.inputs.law("T"):
            prescribed[self.inputs.functions["T"]] = NodalValue(self.inputs.law("T"), self.body.space)
        return Drivers(self.points, self._loading, self.inputs, prescribed)

    def reset(self, time: float) -> None:
        self._bind_loads()
        self._warned.clear()
        if self._j_integral:
            self._j_integral.reset()
        points = self.points
        points.reset()
        self._results.follow(points, self._c, fed="c" in self.inputs)
        self._newton = Newton(points, self._loading, self._nonlinear, self.cost)
        self._accuracy = Accuracy(points, self.body.volumes_at_points, self._drivers())
        self.levels = LoadLevels(self._element, self._loading.supports.fixed)
        self.energies = Energies(points, points.degradation, self._cracks.plastic_work) if points.degradation else None
        self.ruptured = False
        self._prestressed = points.eigenstrain.stress is not None  # and not yet checked
        self._force_scale = 0.0
        self._imbalance = np.zeros(self._u.dat.data_ro.size)
        self._jumped_from: LoadLevel | None = None
        # Since the last row.
        self._reported_kappa = np.zeros(len(points.state.dat.data_ro))
        self._largest_error = 0.0
        self._keep()

    def _keep(self) -> None:
        shown = self._read | {"last_displacement": self._u, "strain_modes": self.points.strain}
        self._kept = {name: function.dat.data_ro.copy() for name, function in shown.items()}
        self._kept["stress_modes"] = self.points.values("stress").copy()
        self._shear = self.points.known.shear.copy()
        self.trial: LoadLevel | None = None

    def rollback(self) -> None:
        self._show(self._kept)
        self._u.dat.data[:] = self._kept["last_displacement"]
        if self._creep:
            self._creep.steps.rollback()
        if self.levels.last:
            self.points.prepare()
        self.points.restore(self._kept["stress_modes"], self._kept["strain_modes"])
        self.trial = None
        self._results.refresh()

    def jump(self, time: float) -> None:
        self._jumped_from = self.levels.last
        if self._creep:
            self._creep.steps.jump()
        if self._accuracy.pattern:
            self._accuracy.pattern.accept(0)

    def begin(self, attempt: Attempt) -> None:
        super().begin(attempt)
        self._accuracy.path_error = 0.0
        if self._creep:
            self._creep.steps.begin(attempt)

    def loads_at(self, time: float, fraction: float) -> tuple[np.ndarray, np.ndarray]:
        """The applied forces, and the prescribed displacements."""
        force, prescribed = self._loading.at(time)
        if fraction == 1:
            return force, prescribed
        origin = self._jumped_from
        old_force = origin.force if origin else 0.0
        old_prescribed = origin.u[self._loading.supports.fixed] if origin else 0.0
        return old_force + fraction * (force - old_force), old_prescribed + fraction * (prescribed - old_prescribed)

    def solve(self, time: float, fraction: float, springs: Springs | None = None, forcing: float = 0.0) -> None:
        """With ``forcing``, it is enough that the residual falls to that share of its first value."""
        if self._given is not None:
            self._c.dat.data[:] = self._given.at(time)
        self.points.prepare()
        self.points.check()
        self._cautions.of_locking()
        for field in self._loading.tip_fields:
            field.take(self.points.known)
        force, prescribed = self.loads_at(time, fraction)
        if self._prestressed and not self.levels.last:
            self._cautions.of_initial_stress(self._newton, force, self.body.volumes_at_points)
            self._prestressed = False
        if self._followers:
            self._followers.set(time, fraction, self._jumped_from.time if self._jumped_from else None)
        guesses = self._guesses(time, force, prescribed, bool(springs))
        for guess in guesses:
            try:
                self._newton.solve(guess, prescribed, force, self._force_scale, springs, forcing)
                break
            except StepFailure as failure:
                if guess is guesses[-1] or isinstance(failure, SolverFailure):
                    failure.cause = self._likely_cause()
                    raise
        if self._creep:
            self._creep.check()
        if self.trial is None:
            self._accuracy.guessed = self._newton.first_response
        self.trial = LoadLevel(time, self._u.dat.data_ro.flatten(), force)
        self._results.refresh()

    def _guesses(self, time: float, force: np.ndarray, prescribed: np.ndarray, tied: bool) -> list[Guess]:
        accepted = self._kept["last_displacement"].flatten()
        # Once damage has changed the problem, a solve from the accepted state would not find the same branch.
        if tied or (self.trial and self._cracks and parallel.anywhere(self.comm, force)):
            return [Guess(self.trial.u if self.trial else accepted, predict=False)]
        first = self.trial.u if self.trial else self.levels.extrapolated(time, force, prescribed)
        fallback = Guess(accepted, predict=True)
        return [fallback] if first is None else [Guess(first, predict=False), fallback]

    def _likely_cause(self) -> str | None:
        """An inverted cell; or collapse, if applied forces met points that flow freely, or a body that deforms far."""
        attempt, finite, causes = self._attempt, self._element.finite, []
        if self._loading.forces and (self._newton.flowed_freely or finite):
            loads = ""
            if not (attempt.instant and self._jumped_from):
                loads = self._loading.describe(attempt.start, attempt.elapsed if attempt.instant else 1)
            ways = "plastic collapse, necking or buckling" if finite else "plastic collapse"
            causes.append(
                f"The likely cause is {ways}: the body cannot carry more load{f' ({loads})' if loads else ''}. "
                "Lower the load, add hardening, or prescribe a displacement instead."
            )
        if self._newton.inverted is not None:
            causes.append(
                f"The cell at {place(self._newton.inverted)}, in the undeformed body, turns inside out. Check the "
                "loads, round any sharp corner there, or shape its cells for the deformation to come."
            )
        return " ".join(causes) or None

    def verdict(self, thresholds: Sequence[Threshold] = ()) -> Verdict:
        """``thresholds`` are those besides yield."""
        assert self.trial is not None
        last = self.levels.last
        forces = last.force if last else np.zeros_like(self.trial.force), self.trial.force
        return self._accuracy.verdict(self._attempt, self._kept["stress_modes"], self._shear, forces, thresholds)

    def laws(self) -> list[DrivenLaw]:
        return self.points.laws

    def drivers(self) -> list[list[fd.Function]]:
        fields = list(self.arguments.values())
        return [[*fields, self._creep.stress], [self._creep.strain]] if self._creep else [fields]

    @contextmanager
    def at_start(self) -> Iterator[None]:
        final = {name: function.dat.data_ro.copy() for name, function in self._read.items()}
        self._show(self._kept)
        try:
            with self._creep.at_start(self._kept["stress_modes"], self.points.known) if self._creep else nullcontext():
                yield
        finally:
            self._show(final)

    def _show(self, values: Mapping[str, np.ndarray]) -> None:
        for name, function in self._read.items():
            if not (function is self._c and self._assigned):
                function.dat.data[:] = values[name]

    def accept(self) -> None:
        attempt, trial = self._attempt, self.trial
        assert trial is not None
        unstable = self._cautions.unstable(self._newton)
        self._largest_error = max(self._largest_error, self._accuracy.path_error)
        self.levels.accept(trial)
        self._force_scale, self._imbalance = self._newton.force_scale, self._newton.imbalance
        if self._accuracy.pattern:
            ends_jump = attempt.instant and not attempt.to_turn  # which says nothing of the rate in time
            self._accuracy.pattern.accept(0 if ends_jump else attempt.length)
        if self.energies:
            self.energies.accept()
        self.points.accept()
        unseen = self._creep.steps.accept(self.points.intact) if self._creep else 0.0
        self._keep()
        if not self.ruptured:  # the strains of loose pieces mean nothing
            self._cautions.of_step(trial.time, unstable)
            self._cautions.of_path(attempt, self._accuracy.path_error)
            self._cautions.of_creep(attempt, unseen)

    def reaction(self) -> float:
        """The largest resultant on any support, in the trial state."""
        return max(map(abs, self._loading.supports.totals(self.comm, self._newton.imbalance).values()), default=0.0)

    def field(self, name: str) -> np.ndarray:
        if name == "solid's c, at the sites":
            return self._c.dat.data_ro
        if name == "driving energy" and self.energies:
            return self.energies.driving()
        return fields.offered(self.points, name)

    def report(self) -> dict[str, float]:
        comm, volumes = self.comm, self.body.volumes_at_points
        kappa = self.field("kappa")
        by_cell = cell_nodes(self.points.state.function_space())
        # A point that stays on the yield surface under a constant load creeps by the solver's tolerance.
        grown = kappa - self._reported_kappa > 1e-6 * kappa
        row = {
            "von_mises_max": parallel.largest(comm, self.field("von_mises")),
            "kappa_max": parallel.largest(comm, kappa),
            "plastic_zone_pct": parallel.percentage(comm, (kappa[by_cell] > 0).any(axis=1)),
            "yielding_pct": parallel.percentage(comm, grown[by_cell].any(axis=1)),
        }
        for name, flags in (("plastic_area_pct", kappa > 0), ("yielding_area_pct", grown)):
            row[name] = 100 * parallel.total(comm, volumes * flags) / parallel.total(comm, volumes)
        row["plastic_error_pct"] = round(100 * self._largest_error, 2)
        self._reported_kappa, self._largest_error = kappa.copy(), 0.0
        if self._creep:
            row["creep_strain_max"] = parallel.largest(comm, self.field("creep_strain"))
        if self.energies:
            row |= self.energies.report(volumes) | {"ruptured": int(self.ruptured)}
        if self._j_integral and self.levels.last:
            row |= self._j_integral.report(self.levels.last.time)
        reactions = self._loading.supports.totals(comm, self._imbalance)
        return row | {f"reaction_{AXES[axis]}_{part}": value for (part, axis), value in reactions.items() if part}

    def outputs(self) -> dict[str, fd.Function]:
        at_points = ["stress", "von_mises", "kappa", "plastic_strain", *["creep_strain"] * bool(self._creep)]
        return {"displacement": self._u} | {name: self._results.function(name) for name in at_points}

    def quantities(self, sample: Sample) -> tuple[Arrays, Arrays]:
        return self._results.quantities(sample)

    def state(self) -> dict[str, Any]:
        nodes, points = self._element.scalar_space, self.points.state.function_space()
        shape = self._u.dat.data_ro.shape
        state: dict[str, Any] = {name: (read.function_space(), self._kept[name]) for name, read in self._read.items()}
        state |= {name: (points, self._kept[name]) for name in ("stress_modes", "strain_modes")}
        state["plastic_modes_and_kappa"] = points, self.points.state.dat.data_ro
        state |= {"imbalance": (nodes, self._imbalance.reshape(shape)), "force_scale": self._force_scale}
        if isinstance(self.points.kinematics, FiniteStrain):
            state["inverse_plastic_gradient"] = points, self.points.kinematics.undo
        if self._accuracy.pattern:
            state["flow_rate"] = points, self._accuracy.pattern.rate
        if self.energies:
            state["energies"] = points, self.energies.kept
        if self._creep:
            state |= self._creep.steps.state()
        return state | self.levels.state(shape)

    def restore(self, state: Mapping[str, Any]) -> None:
        self.levels.restore(state)
        self.points.state.dat.data[:] = state["plastic_modes_and_kappa"]
        if isinstance(self.points.kinematics, FiniteStrain):
            self.points.kinematics.undo[:] = state["inverse_plastic_gradient"]
        if self._accuracy.pattern:
            self._accuracy.pattern.rate = state["flow_rate"]
        if self.energies:
            self.energies.kept = state["energies"]
        if self._creep:
            self._creep.steps.restore(state)
        self._reported_kappa = state["plastic_modes_and_kappa"][:, -1].copy()
        self._force_scale, self._imbalance = state["force_scale"], state["imbalance"].ravel()
        self._kept = {name: state[name] for name in self._kept}
        self.rollback()
        self._shear = self.points.known.shear.copy()

    def describe(self, fingerprint: Fingerprint) -> dict[str, Any]:
        points, element = self.points, self._element
        kind: list[Any] = [element.degree, element.pressure_space is not None]
        if element.thickness != 1:
            kind.append(element.thickness)
        if element.finite:
            kind.append("finite")
        # Plastic strains from 1e-5 to 1 across the body sample the whole hardening curve.
        spread = 0.1 ** (1 + fingerprint.wave(points.state.function_space(), (37.0, 53.0, 71.0)))[:, None]
        solid = [
            fingerprint.sampled(trial | {points.state: kappa * spread}, points.prepare)
            for trial in fingerprint.trials(self.arguments)
            for kappa in (0.0, 1e-3, 0.03, 1.0)
        ]
        identity: dict[str, Any] = {"element": kind, "solid": solid}
        trials, eigenstrain = fingerprint.trials(self.arguments), points.eigenstrain
        if self._creep:
            identity["creep"] = [self._creep.sampled(fingerprint, trial, points.prepare) for trial in trials]
        if eigenstrain.deviator is not None:
            identity["directions of swelling"] = [fingerprint.sampled(trial, eigenstrain.evaluate) for trial in trials]
        if eigenstrain.stress is not None:
            identity["initial stress"] = fingerprint.moments(eigenstrain.initial, points.state.function_space())
        points.prepare()
        tips = [[name, *each.tip.point, *each.tip.direction, each.tip.radius] for name, each in self._rings.items()]
        tips += [list(each.tip) for each in self.conditions if isinstance(each, KField)]
        if tips:
            identity["crack tips"] = tips
        if self._assigned:
            identity["concentration"] = fingerprint.moments(self._results.assigned())
        return identity
