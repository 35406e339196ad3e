"""The first terms of Williams's series, for a unit K. The crack runs along -x from the origin."""

import numpy as np

_STEP = 1e-6  # of the distance from the tip


def _displacement(points: np.ndarray, mode: int, kolosov: float) -> np.ndarray:
    """Times twice the shear modulus."""
    r, angle = np.hypot(*points.T), np.arctan2(points[:, 1], points[:, 0])
    cos, sin, whole = np.cos(angle / 2), np.sin(angle / 2), np.cos(angle)
    if mode == 0:
        shape = [cos * (kolosov - whole), sin * (kolosov - whole)]
    else:
        shape = [sin * (kolosov + 2 + whole), -cos * (kolosov - 2 + whole)]
    return (np.sqrt(r / (2 * np.pi)) * np.array(shape)).T


def tip_field(
    points: np.ndarray, mode: int, shear: float, poisson: float, plane_stress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the displacement, and the stress, both 3 x 3. Mode 0 opens the crack, and mode 1 slides it."""
    kolosov = (3 - poisson) / (1 + poisson) if plane_stress else 3 - 4 * poisson
    gradient, step = np.zeros((len(points), 3, 3)), _STEP * np.hypot(*points.T)[:, None]
    for axis, along in enumerate(np.eye(2)):
        ahead, behind = (_displacement(points + side * step * along, mode, kolosov) for side in (1, -1))
        gradient[:, :2, axis] = (ahead - behind) / (4 * shear * step)
    lame = shear * (3 - kolosov) / (kolosov - 1)
    normal = lame * np.trace(gradient, axis1=1, axis2=2)[:, None, None] * np.diag([1, 1, not plane_stress])
    return gradient, shear * (gradient + gradient.swapaxes(1, 2)) + normal
