"""What the displacement of a crack's faces shows: whether it is open, and how K divides into opening and sliding."""

import math

import firedrake as fd
import numpy as np

from dplast.mechanics.rings import Rings

_LEAST_NODES = 4  # on each face
_AGREEMENT = 0.25  # between the K of the faces and that of J. On linear cells the faces open too little


def signed_intensities(
    rings: Rings, u: fd.Function, K: float, modulus: float, reach: float, turns: bool
) -> tuple[float, float]:
    """KI and KII, whose squares add up to that of ``K``. They are NaN if the faces do not show them.

    The faces count up to ``reach``, as a share of the radius. If the body ``turns``, they are in its turned axes.
    """
    fitted = _fit_faces(rings, u, reach)
    if fitted is None:
        return math.nan, math.nan
    singular, slope = fitted
    along = rings.along - slope * turns
    along /= np.linalg.norm(along)
    # A face is displaced by 4 K sqrt(r / 2 pi) / E'.
    parts = np.array([[-along[1], along[0]], along]) @ singular * modulus / 4 * math.sqrt(2 * math.pi)
    if rings.mirrored:
        parts[0 if rings.antisymmetric else 1] = 0
    size = math.hypot(*parts)
    if not abs(size - K) <= _AGREEMENT * K:
        return math.nan, math.nan
    return K * parts[0] / size, K * parts[1] / size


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


def _fit_faces(rings: Rings, u: fd.Function, reach: float) -> tuple[np.ndarray, np.ndarray] | None:
    """In the displacement of the left face: the coefficients of the root of the distance, and of the distance."""
    outline = rings.outline
    displacements, behind = outline.values(u), (rings.origin - outline.nodes) @ rings.along
    sides = np.broadcast_to(rings.faces()[:, None], behind.shape)
    on_faces = (sides != 0) & (behind > 1e-9 * rings.tip.radius)
    distances = [np.unique(behind[on_faces & (sides == side)]) for side in np.unique(sides[on_faces])]
    if len(distances) != 2 - rings.one_sided or min(map(len, distances)) < _LEAST_NODES:
        return None
    length = max(reach * rings.tip.radius, *(each[_LEAST_NODES - 1] for each in distances))
    chosen = on_faces & (behind <= length)
    r, side = behind[chosen] / length, sides[chosen]
    terms = np.column_stack([side * r**0.5, r, side * r**1.5, r**0, *[r**2] * (not rings.one_sided)])
    weights = r[:, None] ** 0.5  # the nodes crowd at the tip, where they are least accurate
    singular, slope, *_ = np.linalg.lstsq(weights * terms, weights * displacements[chosen])[0]
    return singular / length**0.5, slope / length
