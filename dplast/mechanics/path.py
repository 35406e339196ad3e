"""How wrong backward Euler is where the direction of plastic flow turns, or its pattern changes, during a step."""

import numpy as np

from dplast.fem import Verdict, parallel, strictest
from dplast.fem.verdict import MINOR
from dplast.materials.return_map import Properties
from dplast.mechanics.drivers import Threshold
from dplast.mechanics.points import MaterialPoints

_INSIDE = 0.9  # of the yield stress
_LARGE = 0.01  # a plastic strain below which the change of shape hardly matters


class StressPath:
    """The trial step at the chosen points. ``before`` has the modes of the accepted stress.

    Stresses are deviatoric, less the back stress, and in units in which the old yield surface is the unit sphere.
    """

    def __init__(self, points: MaterialPoints, before: np.ndarray, chosen: np.ndarray | slice) -> None:
        self.known = known = Properties(*points.properties.dat.data_ro[chosen].T)
        self._chosen = chosen
        self._deviatoric, scale = np.ones((2, before.shape[1]))
        self._deviatoric[0] = 1 / 3
        scale[0] = 3**0.5 if points.element.plane_stress else 0
        self._scale = scale / (np.sqrt(2 / 3) * known.yield_stress[:, None])
        old_plastic = points.state.dat.data_ro[:, :-1]
        self._back_stress = 2 / 3 * known.kinematic[:, None] * old_plastic[chosen]
        self.start = self._scaled(before)
        self.end = self._scaled(points.values("stress"))
        # As if plane stress returned radially too.
        flow = points.values("plastic_strain")[chosen] - old_plastic[chosen]
        self.trial = self.end + self._scale * 2 * known.shear[:, None] * flow

    def _scaled(self, stress: np.ndarray) -> np.ndarray:
        return self._scale * (self._deviatoric * stress[self._chosen] - self._back_stress)

    def elastic(self, stress: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """What this stress was before this plastic flow relaxed it."""
        bulk, shear = self.known.bulk, self.known.shear
        moduli = np.outer(2 * shear, np.ones(stress.shape[1]))
        moduli[:, 0] = 18 * bulk * shear / (3 * bulk + 4 * shear)  # the mean stress counts in plane stress alone
        return self._scaled(stress) + self._scale * self._deviatoric * moduli * flow[self._chosen]


def yield_thresholds(
    points: MaterialPoints, before: np.ndarray, old_shear: np.ndarray, forced: bool
) -> list[Threshold]:
    """For a straight path of strain, and for one of stress if forces are applied. ``old_shear`` is the modulus."""
    if not points.plastic:
        return []

    def capacity() -> np.ndarray:
        return points.known.yield_stress / (3 * points.known.shear)

    path = StressPath(points, before, slice(None))
    start = _norm(path.start) * points.known.yield_stress / (3 * old_shear)
    ends = [path.trial, path.end] if forced else [path.trial]
    return [Threshold("yield", start, _norm(end) * capacity(), capacity, 1.0, points.intact) for end in ends]


def path_error(
    points: MaterialPoints,
    before: np.ndarray,
    guessed: tuple[np.ndarray, np.ndarray],
    volumes: np.ndarray,
    forced: bool,
) -> float:
    """The relative error that steps like the trial one lead to, as a mean over its plastic work.

    The path within the step is not known, so there are two guesses. Along a straight path of strain, the error is in
    the stress. Along one of stress, which only applied forces can impose, it is in the plastic strain.
    """
    flowing = np.flatnonzero(points.local.x > 0)
    path = StressPath(points, before, flowing)
    known, kappa = path.known, points.values("kappa")[flowing, 0]
    # A point that starts inside the yield surface sets out as in the guess, which is elastic or goes on as before.
    heading = path.elastic(*guessed)
    guided = ((_norm(path.start) < _INSIDE) & (_norm(heading) > 1))[:, None]
    leaving = _exit(path.start, np.where(guided, heading, path.trial))
    length = _norm(path.trial - leaving)
    turn = _angle(leaving, path.trial - leaving)
    # Krieg and Krieg's exact angle between stress and strain rate for perfect plasticity, and the radial return's.
    exact = 2 * np.arctan(np.tan(turn / 2) * np.exp(-length))
    returned = np.arctan2(np.sin(turn), length + np.cos(turn))
    error = (returned - exact) / np.clip(length, 1e-6, 1)
    if forced:
        plastic_share = kappa / (kappa + known.yield_stress / (3 * known.shear))
        error = np.maximum(
            error, plastic_share * _angle(_exit(path.start, np.where(guided, heading, path.end)), path.end) / 2
        )
    work = volumes[flowing] * (kappa - points.state.dat.data_ro[flowing, -1]) * known.yield_stress
    if points.degradation:
        work *= points.degradation.g[flowing]
    total = parallel.total(points.comm, work)
    return parallel.total(points.comm, work * error) / total if total > 0 else 0.0


def _norm(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("pi,pi->p", rows, rows))


def _angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    sizes = np.maximum(_norm(first) * _norm(second), np.finfo(float).tiny)
    return np.arccos(np.clip(np.einsum("pi,pi->p", first, second) / sizes, -1, 1))


def _exit(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Where the line from ``start`` to ``end`` last leaves the unit sphere."""
    start = start / np.maximum(_norm(start), 1)[:, None]  # the species may have shrunk the surface
    a = np.maximum(_norm(end - start) ** 2, 1e-30)
    b = np.einsum("pi,pi->p", start, end - start)
    share = (np.sqrt(np.maximum(b**2 + a * (1 - _norm(start) ** 2), 0)) - b) / a
    return start + np.clip(share, 0, 1)[:, None] * (end - start)


class FlowPattern:
    """At finite strain, steps must follow the pattern of plastic flow: a neck forms where the rest stops flowing."""

    def __init__(self, points: MaterialPoints, volumes: np.ndarray) -> None:
        self._points, self._volumes = points, volumes
        self.rate = np.zeros(len(volumes))  # of kappa, in the last step

    def _change(self) -> np.ndarray:
        return self._points.values("kappa")[:, 0] - self._points.state.dat.data_ro[:, -1]

    def verdict(self, length: float, tolerance: float) -> Verdict:
        points, comm = self._points, self._points.comm
        kappa, change = points.values("kappa")[:, 0], self._change()
        intact = points.intact
        if parallel.largest(comm, intact * kappa) < _LARGE:
            return Verdict()
        weights = self._volumes * intact * ((change > 0) | (self.rate > 0))
        missed = parallel.dot(comm, weights, np.abs(change - length * self.rate)) / 2
        missed /= parallel.dot(comm, weights, kappa + _LARGE) or 1
        typical = parallel.dot(comm, weights * change, kappa) / (parallel.dot(comm, weights, change) or 1)
        missed *= min(typical / (5 * _LARGE), 1)  # a singular corner alone makes no neck
        stride = parallel.largest(comm, intact * change)
        return strictest(
            [
                Verdict((missed / MINOR) ** 2 / tolerance, 4, "the changing pattern of plastic flow"),
                Verdict(stride**4 / tolerance, 4, "the largest increment of plastic strain"),
            ]
        )

    def accept(self, length: float) -> None:
        """A ``length`` of zero says that the step tells nothing of the next."""
        self.rate = self._change() / length if length else np.zeros_like(self.rate)
