"""The plastic zone is a count of points, so its size changes in stairs as the mesh is refined."""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from dplast.convergence.indicators import Corners
from dplast.fem import Body, parallel


class Front(NamedTuple):
    """``volume`` is that of the plastic zone, and ``stair`` the share of it by which the count may be off."""

    volume: float = 0.0
    stair: float = 0.0
    cells: np.ndarray | bool = False  # whether each lies on the edge of the zone


def plastic_front(body: Body, corners: Corners, kappa: fd.Function) -> Front:
    volume = parallel.dot(body.comm, body.volumes_at_points, kappa.dat.data_ro > 0)
    if not volume:
        return Front()
    values = corners.values(kappa)
    yielded = np.broadcast_to(1.0 * values.any(axis=(1, 2), keepdims=True), values.shape)
    cells = corners.squared_jumps(yielded) > 0
    # The errors of the cells differ in sign. One layer of them lies on each side of the edge.
    return Front(volume, parallel.norm(body.comm, corners.volumes[cells]) / 3 / volume, cells)
