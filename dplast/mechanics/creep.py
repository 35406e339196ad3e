"""Creep at the quadrature points: its return map and its tangent.

A step adds ``gamma dev(T)`` to the creep strain. For a given ``gamma`` that only lowers the shear modulus, to
``mu / (1 + x)`` with ``x = 2 mu gamma``, and the return map of plasticity holds as it is. One scalar equation fixes
``x``: the equivalent strain that it makes, ``x q / 3 mu``, equals ``weight rate``.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import MaterialError
from dplast.fem import Fingerprint, lookup, parallel
from dplast.fem.cells import worst_node
from dplast.fem.laws import reading
from dplast.materials import solid as laws
from dplast.materials.return_map import Properties
from dplast.mechanics.creep_steps import CreepSteps
from dplast.mechanics.element import Element
from dplast.mesh.parts import ByRegion

_ITERATIONS = 200
_TOLERANCE = 1e-9  # of x
_UNLOADED = 1e-14  # of the shear modulus: the stress at which the law is read where there is none
_SEARCH = 100  # the factor between two guesses, until the root is bracketed

Values = Callable[[str], np.ndarray]  # a part of the return map's response


class _Point(NamedTuple):
    """At the current ``x``. Slopes are those of logarithms."""

    rate: np.ndarray
    made: np.ndarray  # the equivalent strain
    elastic: np.ndarray  # the equivalent elastic strain
    direction: np.ndarray  # dev(T) / q
    pull: np.ndarray  # the tangent at fixed x, times that direction
    relief: np.ndarray  # of q by x, from -1 to 0
    exponent: np.ndarray  # of the rate by q
    hardening: np.ndarray  # of the rate by what is made


class Creep:
    """``relaxation`` holds ``x``. ``steps`` has the creep strain, and says what a step has to solve for."""

    def __init__(self, element: Element, solids: ByRegion, c: Expr, inputs: Mapping[str, Expr]) -> None:
        self._element, self._comm = element, element.comm
        self.relaxation, self._arguments = element.at_points(), element.at_points(2)
        self.steps = CreepSteps(element)
        stress, strain = map(ufl.variable, self._arguments)
        with reading(inputs):
            rate = solids.select(lambda solid: laws.creep_rate(solid, stress, strain, c))
        # The rate again, for the estimate that follows it through a step.
        self.stress, self.strain = element.at_points(), element.at_points()
        self.rate = ufl.replace(rate, {self._arguments: ufl.as_vector([self.stress, self.strain])})
        self._law = ufl.as_vector([rate, ufl.diff(rate, stress), ufl.diff(rate, strain)])

    @cached_property
    def _evaluate(self) -> Callable[[], fd.Function]:
        return lookup.pointwise(self._law, self._element.at_points(3), "The creep law")

    @np.errstate(all="ignore")
    def solve(self, respond: Callable[[], bool], values: Values, known: Properties, elastic: bool) -> bool:
        """``respond`` runs the return map at the current ``x``. False if either fails."""
        weight = 0.0 if elastic else self.steps.weight
        x = self.relaxation.dat.data_ro * bool(weight)  # the last root is a good guess
        low, high = np.full_like(x, -1), np.full_like(x, np.inf)
        for _ in range(_ITERATIONS):
            self.relaxation.dat.data[:] = x
            if not respond() or parallel.anywhere(self._comm, ~np.isfinite(values("stress"))):
                break
            self._point = point = self._at(x, values, known)
            wanted = np.where(point.rate > 0, weight * point.rate, 0) if weight else 0 * x
            short = point.made < wanted
            low, high = np.where(short, x, low), np.where(short, high, x)
            slope = (1 + point.relief) * (1 - point.hardening) - point.exponent * point.relief
            newton = np.where(x > 0, x * (wanted / point.made) ** (1 / slope), wanted / point.elastic)
            done = (point.made == wanted) | (np.abs(newton - x) < _TOLERANCE * x) | (high - low < _TOLERANCE * low)
            if not parallel.anywhere(self._comm, ~done):
                self.steps.take(point.made, point.rate, point.direction, point.elastic)
                return True
            newton = np.minimum(newton, _SEARCH**3 * np.maximum(x, 1))
            inside = (newton > np.maximum(low, 0)) & (newton < high)
            x = np.where(done, x, np.where(inside, newton, _between(low, high)))
        self.relaxation.dat.data[:] = 0
        return False

    @contextmanager
    def at_start(self, stress: np.ndarray, known: Properties) -> Iterator[None]:
        """In this block ``rate`` reads the accepted state, with these modes of its stress, and after it the trial."""
        self.stress.dat.data[:] = self._seen(self._von_mises(stress, known), known)
        self.strain.dat.data[:] = self.steps.accepted[:, -1]
        try:
            yield
        finally:
            self.stress.dat.data[:], self.strain.dat.data[:] = self._arguments.dat.data_ro.T

    def _von_mises(self, stress: np.ndarray, known: Properties) -> np.ndarray:
        return np.maximum(self._element.von_mises(stress), _UNLOADED * known.shear)

    def _seen(self, q: np.ndarray, known: Properties) -> np.ndarray:
        """Per swollen volume, as the flow stress is."""
        return q * np.exp(-3 * known.swelling) if self._element.finite else q

    def _at(self, x: np.ndarray, values: Values, known: Properties) -> _Point:
        element, stress = self._element, values("stress")
        q = self._von_mises(stress, known)
        direction, elastic = element.deviatoric * stress / q[:, None], q / (3 * known.shear)
        normal = values("normal")
        pull = values("shear") * direction
        pull[:, :1] = values("mean") * direction[:, :1]
        pull -= values("beta") * normal * np.einsum("pi,pi->p", normal, direction)[:, None]
        relief = -0.75 * x / known.shear * np.einsum("pi,pi->p", direction, pull)
        seen = self._seen(q, known)
        made = x * elastic
        self._arguments.dat.data[:] = np.column_stack([seen, self.steps.explicit[:, -1] + made])
        rate, by_stress, by_strain = self._evaluate().dat.data_ro.T.copy()
        exponent, hardening = (np.where(x > 0, slope / rate, 0) for slope in (seen * by_stress, made * by_strain))
        return _Point(rate, made, elastic, direction, pull, relief, exponent, hardening)

    @np.errstate(all="ignore")
    def softening(self, chunk: slice, known: Properties) -> np.ndarray:
        """What the change of ``x`` with the strain takes from the tangent, as (mode, mode, point)."""
        point = _Point(*(each[chunk] for each in self._point))
        excess = point.exponent / (1 - point.hardening) - 1
        factor = 0.75 * self.relaxation.dat.data_ro[chunk] / known.shear[chunk] * excess / (1 - point.relief * excess)
        return np.nan_to_num(factor) * point.pull.T * point.pull.T[:, None]

    def check(self) -> None:
        """Refuse an impossible rate in a step that has converged."""
        rate = self._point.rate
        if self.steps.weight and (
            worst := worst_node(self.relaxation.function_space(), ~(rate >= 0), rate, self._arguments.dat.data_ro[:, 0])
        ):
            value, point, stress = worst
            raise MaterialError(
                f"The creep rate is {value:.4g} at {point}, where von_mises = {stress:.4g}; it must be zero or "
                "positive. For a threshold, write ufl.max_value(von_mises - threshold, 0)."
            )

    def sampled(self, fingerprint: Fingerprint, trial: Mapping[fd.Function, Any], prepare: Callable[[], Any]) -> Any:
        """The law at a low stress and at a high one. ``prepare`` gives the properties."""

        def at(elastic: float) -> fd.Function:
            shear = Properties(*prepare().dat.data_ro.T).shear
            self._arguments.dat.data[:] = np.column_stack([elastic * shear, np.full_like(shear, elastic)])
            return self._evaluate()

        return [fingerprint.sampled(trial, partial(at, elastic)) for elastic in (1e-4, 1e-2)]


def _between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A guess in a bracket. ``low`` is negative until zero has been tried, which is the root below a threshold."""
    above = np.where(low > 0, _SEARCH * low, 1)
    within = np.where(low > 0, np.sqrt(low * high), np.where(low < 0, 0, high / _SEARCH))
    return np.where(np.isinf(high), above, within)
