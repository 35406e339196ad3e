"""How wrong backward Euler is where the direction of plastic flow turns, or its pattern changes, during a step."""

import numpy as np

from dplast.fem import parallel
from dplast.mechanics.points import MaterialPoints

_LARGE = 0.01  # a plastic strain below which the change of shape hardly matters
# At the default tolerance, a step may miss this share of the plastic strain, and add this much at any point.
_MISSED, _STRIDE = 1e-3, 0.1


def path_error(points: MaterialPoints, before: np.ndarray, volumes: np.ndarray, forced: bool) -> float:
    """The relative error that steps like the trial one lead to, as a mean over its plastic work.

    ``before`` has the modes of the accepted stress. The path within the step is not known, so there are two guesses.
    Along a straight path of strain, the error is in the stress. Along one of stress, which only applied forces can
    impose, it is in the plastic strain.
    """
    flowing = np.flatnonzero(points.local.x > 0)
    known, state = (type(points.known)(*points.properties.dat.data_ro[flowing].T), points.state.dat.data_ro[flowing])
    kappa, radius = points.values("kappa")[flowing, 0], np.sqrt(2 / 3) * known.yield_stress[:, None]
    plastic = points.values("plastic_strain")[flowing] - state[:, :-1]
    # In these units the old yield surface is the unit sphere.
    scale = np.ones(plastic.shape[1])
    scale[0] = 3**0.5 if points.element.plane_stress else 0
    deviatoric = np.where(scale == 1, 1, 1 / 3)
    start, end = (
        (deviatoric * stress[flowing] - 2 / 3 * known.kinematic[:, None] * state[:, :-1]) * scale / radius
        for stress in (before, points.values("stress"))
    )
    trial = end + 2 * known.shear[:, None] * plastic * scale / radius  # as if plane stress returned radially too

    leaving = _exit(start, trial)
    length, turn = _norm(trial - leaving), _angle(leaving, trial - leaving)
    # Krieg and Krieg's exact angle between stress and strain rate for perfect plasticity, and the radial return's.
    exact = 2 * np.arctan(np.tan(turn / 2) * np.exp(-length))
    error = (np.arctan2(np.sin(turn), length + np.cos(turn)) - exact) / np.clip(length, 1e-6, 1)
    if forced:
        share = kappa / (kappa + known.yield_stress / (3 * known.shear))
        error = np.maximum(error, share * _angle(_exit(start, end), end) / 2)
    work = volumes[flowing] * (kappa - state[:, -1]) * known.yield_stress
    work *= points.degradation.g[flowing] if points.degradation else 1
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
    a, b = np.maximum(_norm(end - start) ** 2, 1e-30), np.einsum("pi,pi->p", start, end - start)
    share = (np.sqrt(np.maximum(b**2 + a * (1 - _norm(start) ** 2), 0)) - b) / a
    return start + np.clip(share, 0, 1)[:, None] * (end - start)


class Flow:
    """At finite strain, steps must follow the pattern of plastic flow: a neck forms where the rest stops flowing."""

    def __init__(self, points: MaterialPoints, volumes: np.ndarray) -> None:
        self._points, self._volumes = points, volumes
        self.rate = np.zeros(len(volumes))  # of kappa, in the last step

    def _change(self) -> np.ndarray:
        return self._points.values("kappa")[:, 0] - self._points.state.dat.data_ro[:, -1]

    def error(self, length: float) -> float:
        """Of the trial step, on the scale of ``Stepping.tolerance``."""
        comm, kappa, change = self._points.comm, self._points.values("kappa")[:, 0], self._change()
        intact = 1.0 if self._points.degradation is None else self._points.degradation.g
        if parallel.largest(comm, intact * kappa) < _LARGE:
            return 0.0
        weights = self._volumes * intact * ((change > 0) | (self.rate > 0))
        missed = parallel.dot(comm, weights, np.abs(change - length * self.rate)) / 2
        pattern = missed / (parallel.dot(comm, weights, kappa + _LARGE) or 1)
        typical = parallel.dot(comm, weights * change, kappa) / (parallel.dot(comm, weights, change) or 1)
        pattern *= min(typical / (5 * _LARGE), 1)  # a singular corner alone makes no neck
        return 1e-4 * max((pattern / _MISSED) ** 2, (parallel.largest(comm, intact * change) / _STRIDE) ** 4)

    def accept(self, length: float) -> None:
        self.rate = self._change() / length if length else 0 * self.rate
