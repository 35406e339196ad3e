"""What the displacement of a crack's faces shows: whether it is open, and how K divides into opening and sliding."""

import math
from typing import NamedTuple

import firedrake as fd
import numpy as np

from dplast.mechanics.rings import Rings

_LEAST_NODES = 4  # on each face
_AGREEMENT = 0.25  # between the K of the faces and that of J. On linear cells the faces open too little
_LEAST_CELLS = 5  # of the size of those at the tip: the length over which the faces are fitted is halved down to this
_SETTLED = 0.02  # the change of KI or KII, as a share of K, between two such lengths


class _Fit(NamedTuple):
    """In the displacement of the left face: the coefficients of the root of the distance, and of the distance."""

    singular: np.ndarray
    slope: np.ndarray


def signed_intensities(
    rings: Rings, u: fd.Function, K: float, modulus: float, reach: float, turns: bool
) -> tuple[float, float]:
    """KI and KII, whose squares add up to that of ``K``. They are NaN if the faces do not show them.

    The faces count up to ``reach``, as a share of the radius. If the body ``turns``, they are in its turned axes.
    """
    fits = []
    halvings = int(np.log2(max(reach / (_LEAST_CELLS * rings.cell_reach), 1)))
    for length in reach * rings.tip.radius / 2.0 ** np.arange(1 + halvings):
        if (fitted := _fit_faces(rings, u, length)) is None:
            break
        parts = _intensities(rings, fitted, modulus, turns)
        if abs(abs(parts) - K) < _AGREEMENT * K:
            fits.append(parts / abs(parts))
    # Further from the tip, loads and layers shape the faces too. Nearer to it, the cells do.
    changes = np.abs(np.diff(fits))
    if not fits or (len(changes) and changes.min() > _SETTLED):
        return math.nan, math.nan
    mix = fits[np.argmin(changes) + 1] if len(changes) else fits[0]
    return K * mix.real, K * mix.imag


def _intensities(rings: Rings, fitted: _Fit, modulus: float, turns: bool) -> complex:
    """``KI + i KII``. A face is displaced by ``4 K sqrt(r / 2 pi) / E'``."""
    along = rings.along - fitted.slope * turns
    along /= np.linalg.norm(along)
    parts = np.array([[-along[1], along[0]], along]) @ fitted.singular * modulus / 4 * math.sqrt(2 * math.pi)
    if rings.mirrored:
        parts[0 if rings.antisymmetric else 1] = 0
    return complex(*parts)


def opened_area(rings: Rings, u: fd.Function) -> float:
    """Between the faces, with the weight of the inner ring. It is negative if they overlap."""
    outline, sides = rings.outline, rings.faces()
    across = outline.values(u) @ rings.across
    if rings.antisymmetric or not sides.any():
        return 0.0
    distances = np.linalg.norm(outline.nodes - rings.origin, axis=2)
    gaps = sides[:, None] * (across - across.flat[np.argmin(distances)])
    weights = np.clip(2 - 3 * distances / rings.tip.radius, 0, 1)
    return float(np.linalg.norm(outline.normals, axis=1) @ (weights * gaps).mean(axis=1))


def support_slope(rings: Rings, u: fd.Function) -> float:
    """The greatest slope of a prescribed displacement along the edges near the tip."""
    outline = rings.outline
    values = outline.values(u)
    changes = np.abs(values[:, 1] - values[:, 0]) * outline.held
    return float((changes.max(axis=1, initial=0) / np.linalg.norm(outline.normals, axis=1)).max(initial=0))


def _fit_faces(rings: Rings, u: fd.Function, length: float) -> _Fit | None:
    """Over this length, or over as much as it takes to have enough nodes."""
    outline = rings.outline
    displacements, behind = outline.values(u), (rings.origin - outline.nodes) @ rings.along
    sides = np.broadcast_to(rings.faces()[:, None], behind.shape)
    on_faces = (sides != 0) & (behind > 1e-9 * rings.tip.radius)
    distances = [np.unique(behind[on_faces & (sides == side)]) for side in np.unique(sides[on_faces])]
    if len(distances) != 2 - rings.one_sided or min(map(len, distances)) < _LEAST_NODES:
        return None
    length = max(length, *(each[_LEAST_NODES - 1] for each in distances))
    chosen = on_faces & (behind <= length)
    r, side = behind[chosen] / length, sides[chosen]
    terms = np.column_stack([side * r**0.5, r, side * r**1.5, r**0, *[r**2] * (not rings.one_sided)])
    if min(np.count_nonzero(each <= length) for each in distances) >= 2 * _LEAST_NODES:
        terms = np.column_stack([terms, side / r**0.5])  # the cells at the tip act as if they moved it
    weights = r[:, None] ** 0.5  # the nodes crowd at the tip, where they are least accurate
    singular, slope, *_ = np.linalg.lstsq(weights * terms, weights * displacements[chosen])[0]
    return _Fit(singular / length**0.5, slope / length)
