"""The deformation problem."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from dplast import parallel, solvers
from dplast.conditions import AXES, BodyForce, Displacement, Pressure, Traction, checked_conditions
from dplast.errors import StepFailure
from dplast.loads import Load
from dplast.materials.solid import Solid
from dplast.mechanics.element import Element
from dplast.mechanics.fields import FIELDS, von_mises
from dplast.mechanics.loading import Loading
from dplast.mechanics.newton import Newton
from dplast.mechanics.points import MaterialPoints
from dplast.mesh.cells import cell_nodes
from dplast.mesh.domain import ByRegion, Domain, check_domain
from dplast.nodal import NodalValue
from dplast.symbolic import check_parameter

_LARGE_STRAIN = 0.2


@dataclass
class _Level:
    """A converged load level."""

    time: float
    u: np.ndarray
    force: np.ndarray


class Mechanics:
    """A solid with its supports and loads. A Simulation solves it.

    The fields are Firedrake Functions that follow the solution: ``displacement`` and ``concentration``
    at the nodes, and stresses and strains at the quadrature points. ``concentration=`` sets the
    concentration that the solid sees in a simulation without transport.
    """

    def __init__(
        self,
        domain: Domain,
        solid: Solid | Mapping[Any, Solid],
        hypothesis: str | None = None,
        conditions: Iterable[Any] = (),
        degree: int = 1,
        solver: solvers.SolverChoice = "amg",
        *,
        dilatation: str = "auto",
        concentration: Load | None = None,
    ) -> None:
        check_domain(domain)
        solvers.check_solver(solver)
        self.domain, self.solid, self.degree, self.solver = domain, solid, degree, solver
        self.conditions = checked_conditions("Mechanics", conditions, (Displacement, Traction, Pressure, BodyForce))
        self._element = element = Element(domain, hypothesis, degree, dilatation)
        self.hypothesis = element.hypothesis
        self.displacement = fd.Function(element.space, name="displacement")
        self.concentration = fd.Function(domain._linear, name="concentration")
        self._given = None
        if concentration is not None:
            check_parameter("concentration", concentration)
            self._given = NodalValue("The concentration", concentration, domain._linear)
        self._points = MaterialPoints(element, ByRegion(domain, solid, Solid), self.displacement, self.concentration)
        self._loading = Loading(element, self.conditions)
        self._cost = solvers.Cost()
        self._fields: dict[str, fd.Function] = {}
        self._owner: object = None
        self._fed = False  # whether transport writes the concentration; if not, a user may assign to it
        self._reset()
        if degree == 1 and domain.mesh.coordinates.ufl_element().degree() > 1:
            parallel.warn(
                domain.comm, "The mesh is curved, and degree=1 strains its curved cells when they rotate. Use degree=2."
            )

    @property
    def stress(self) -> fd.Function:
        """3 x 3; in axisymmetry, zz is the hoop stress."""
        return self._field("stress")

    @property
    def strain(self) -> fd.Function:
        """The total strain, 3 x 3."""
        return self._field("strain")

    @property
    def plastic_strain(self) -> fd.Function:
        return self._field("plastic_strain")

    @property
    def kappa(self) -> fd.Function:
        """The equivalent plastic strain."""
        return self._field("kappa")

    @property
    def von_mises(self) -> fd.Function:
        return self._field("von_mises")

    @property
    def hydrostatic_stress(self) -> fd.Function:
        return self._field("hydrostatic_stress")

    @property
    def snes(self) -> fd.PETSc.SNES:
        """PETSc's solver, for inspection and monitors."""
        return self._newton.snes

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self._points, self._loading, self.solver, self._cost)

    def _field(self, name: str) -> fd.Function:
        """Made on first use, and kept up to date from then on."""
        if name not in self._fields:
            shape, values = FIELDS[name]
            self._fields[name] = self._element.field(*shape, name=name)
            self._fields[name].dat.data[:] = values(self._points)
        return self._fields[name]

    def _refresh(self) -> None:
        for name, function in self._fields.items():
            function.dat.data[:] = FIELDS[name][1](self._points)

    def _reset(self) -> None:
        """Return to the virgin state."""
        points = self._points
        for function in (self.displacement, points.state, points.response, points.strain, points.properties):
            function.dat.data[:] = 0
        zero = np.zeros(self.displacement.dat.data_ro.size)
        self._levels: list[_Level] = []  # the last two
        self._force_scale, self._imbalance = 0.0, zero
        self._reported_kappa = np.zeros(len(points.state.dat.data_ro))
        self._warned: set[str] = set()
        self._keep()
        self._rollback()

    def _keep(self) -> None:
        points = self._points
        self._kept = [
            array.copy()
            for array in (
                self.displacement.dat.data_ro,
                self.concentration.dat.data_ro,
                points.values("stress"),
                points.strain.dat.data_ro,
            )
        ]
        self._trial: _Level | None = None

    def _rollback(self) -> None:
        self.displacement.dat.data[:], concentration, stress, strain = self._kept
        if self._fed or self._given:
            self.concentration.dat.data[:] = concentration
        self._points.restore(stress, strain)
        if self._levels:
            self._points.prepare()
        self._trial = None
        self._refresh()

    def _solve(self, time: float, fraction: float = 1.0) -> None:
        """Find equilibrium from the accepted state, under ``fraction`` of the loads at ``time``."""
        with self._cost.timing("seconds"):
            if self._given is not None:
                self.concentration.dat.data[:] = self._given.at(time)
            self._points.prepare()
            self._points.check()
            self._check_locking()
            force, held = (fraction * values for values in self._loading.at(time))
            guesses = self._guesses(time, force, held)
            for attempt, (guess, predict) in enumerate(guesses, 1):
                guess[self._loading.supports.fixed] = held
                try:
                    self._newton.solve(guess, force, self._force_scale, predict)
                    break
                except StepFailure:
                    if attempt == len(guesses):
                        raise
            self._trial = _Level(time, self.displacement.dat.data_ro.flatten(), force)
            self._refresh()

    def _guesses(self, time: float, force: np.ndarray, held: np.ndarray) -> list[tuple[np.ndarray, bool]]:
        """Starting points to try, each with whether it needs the elastic predictor."""
        guesses = [(self._kept[0].flatten(), True)]
        if self._trial is not None:
            guesses.insert(0, (self._trial.u.copy(), False))
        elif len(self._levels) == 2 and (ratio := self._continuation(time, force, held)) is not None:
            before, last = self._levels
            guesses.insert(0, (last.u + ratio * (last.u - before.u), False))
        return guesses

    def _continuation(self, time: float, force: np.ndarray, held: np.ndarray) -> float | None:
        """If the loads go on as in the last step, how far, as a multiple of that step."""
        comm, fixed = self.domain.comm, self._loading.supports.fixed
        before, last = self._levels
        changes = [(last.force - before.force, force - last.force), ((last.u - before.u)[fixed], held - last.u[fixed])]
        ratio = (time - last.time) / (last.time - before.time) if last.time > before.time else 0.0
        for old, new in changes:
            if size := parallel.dot(comm, old, old):
                ratio = parallel.dot(comm, old, new) / size
        parallel_to_last = all(
            parallel.norm(comm, new - ratio * old) <= 1e-8 * parallel.norm(comm, new) for old, new in changes
        )
        return ratio if parallel_to_last and 0 < ratio <= 5 else None

    def _accept(self) -> None:
        assert self._trial is not None
        self._levels = [*self._levels[-1:], self._trial]
        self._force_scale, self._imbalance = self._newton.force_scale, self._newton.imbalance
        self._points.accept()
        self._keep()
        if parallel.largest(self.domain.comm, self._points.values("kappa")) > _LARGE_STRAIN:
            self._warn_once(f"The plastic strain exceeds {_LARGE_STRAIN:g}, where small-strain theory is a poor guide.")

    def _check_locking(self) -> None:
        if not self._element.locks:
            return
        known = self._points.known
        if self._points.plastic or parallel.anywhere(self.domain.comm, known.bulk > 15 * known.shear):
            self._warn_once(
                "This element locks under plastic or nearly incompressible flow: it is too stiff, and overestimates "
                "collapse loads. Use degree=2, or quadrilaterals or hexahedra with dilatation='auto'."
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            parallel.warn(self.domain.comm, message)

    def _may_have_collapsed(self) -> bool:
        """Whether the last attempt failed under applied forces while points flowed without hardening."""
        return bool(self._loading.forces) and self._trial is None and self._newton.flowed_freely

    def _report(self) -> dict[str, float]:
        comm, kappa = self.domain.comm, self._points.values("kappa")[:, 0]
        by_cell = cell_nodes(self._points.state.function_space())
        # A point that stays on the yield surface under a held load creeps by the solver's tolerance.
        grown = kappa - self._reported_kappa > 1e-6 * kappa
        self._reported_kappa = kappa.copy()
        row = {
            "von_mises_max": parallel.largest(comm, von_mises(self._points)),
            "kappa_max": parallel.largest(comm, kappa),
            "plastic_zone_pct": parallel.percentage(comm, (kappa[by_cell] > 0).any(axis=1)),
            "yielding_pct": parallel.percentage(comm, grown[by_cell].any(axis=1)),
        }
        reactions = self._loading.supports.totals(comm, self._imbalance)
        return row | {f"reaction_{AXES[axis]}_{part}": value for (part, axis), value in reactions.items() if part}

    def _state(self) -> dict[str, Any]:
        """All that a restart needs, as numbers and as (space, values at its own nodes)."""
        nodes, points = self._element.scalar_space, self._points.state.function_space()
        shape = self.displacement.dat.data_ro.shape
        state: dict[str, Any] = {
            "concentration": (self.domain._linear, self._kept[1]),
            "stress_modes": (points, self._kept[2]),
            "strain_modes": (points, self._kept[3]),
            "plastic_modes_and_kappa": (points, self._points.state.dat.data_ro),
            "imbalance": (nodes, self._imbalance.reshape(shape)),
            "force_scale": self._force_scale,
        }
        blank = _Level(np.nan, 0 * self._imbalance, 0 * self._imbalance)
        for name, level in zip(("before", "last"), [blank, blank, *self._levels][-2:], strict=True):
            state[f"{name}_time"] = level.time
            state[f"{name}_displacement"] = (nodes, level.u.reshape(shape))
            state[f"{name}_force"] = (nodes, level.force.reshape(shape))
        return state

    def _restore(self, state: Mapping[str, Any]) -> None:
        """Take back ``_state()``, with plain arrays in place of its pairs."""
        self._levels = [
            _Level(state[f"{name}_time"], state[f"{name}_displacement"].ravel(), state[f"{name}_force"].ravel())
            for name in ("before", "last")
            if np.isfinite(state[f"{name}_time"])
        ]
        self._points.state.dat.data[:] = state["plastic_modes_and_kappa"]
        self._reported_kappa = state["plastic_modes_and_kappa"][:, -1].copy()
        self._force_scale, self._imbalance = state["force_scale"], state["imbalance"].ravel()
        self._kept = [state[key] for key in ("last_displacement", "concentration", "stress_modes", "strain_modes")]
        self._rollback()
