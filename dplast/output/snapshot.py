"""The fields at one time as plain arrays, for plotting."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from dplast.errors import InputError
from dplast.fem import Body, Part, cells, parallel
from dplast.mesh.shapes import outer_faces
from dplast.output.values import apart, at_cell_points, cell_means, named_values


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The whole mesh on every rank. ``nodal`` has a value for each point, ``cellwise`` a mean for each cell.

    Where the concentration may jump between regions, each side has its own points.
    """

    time: float
    points: np.ndarray
    cells: np.ndarray
    nodal: dict[str, np.ndarray]
    cellwise: dict[str, np.ndarray]

    def __repr__(self) -> str:
        title = f"Snapshot at t = {self.time:g}: {len(self.points):,} points and {len(self.cells):,} cells"
        ranges = {
            name: f"{values.min():.4g} to {values.max():.4g}" for name, values in (self.nodal | self.cellwise).items()
        }
        return "\n".join([title, *(f"  {name}: {text}" for name, text in ranges.items())])

    def __getitem__(self, name: str) -> np.ndarray:
        values = self.nodal | self.cellwise
        if name not in values:
            raise InputError(f"Unknown field {name!r}. The fields are: {', '.join(values)}.")
        return values[name]


def take_snapshot(body: Body, solvers: Sequence[Part], time: float) -> Snapshot:
    comm, linear = body.comm, body.space
    corners, count = parallel.joined(comm, cells.global_nodes(linear)[cells.cell_nodes(linear)]), linear.dim()
    if body.sites.zones is not None:
        nodes, corners = apart(corners, parallel.joined(comm, body.sites.zones))
        count = len(nodes)

    def sample(function: fd.Function) -> np.ndarray:
        if cells.is_quadrature(function.function_space()):
            return parallel.joined(comm, cell_means(body, function))
        by_cell = parallel.joined(comm, at_cell_points(function, linear))
        values = np.empty((count, *by_cell.shape[2:]))
        values[corners] = by_cell
        return values

    points = sample(body.mesh.coordinates).reshape(-1, body.dimension)
    rounded = corners[:, cells.round_order(body.mesh)]
    return Snapshot(time, points, rounded, *named_values(solvers, sample))


def polygons(snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
    """What can be seen, the cells in 2D and the outer faces in 3D, and the cell of each."""
    if snapshot.points.shape[1] == 2:
        return snapshot.cells, np.arange(len(snapshot.cells))
    return outer_faces("tetra" if snapshot.cells.shape[1] == 4 else "hexahedron", snapshot.cells)


def outline(snapshot: Snapshot, mirror: str) -> np.ndarray:
    """The edges of a 2D body, less those on the lines that it is mirrored in."""
    edges, _ = outer_faces("triangle" if snapshot.cells.shape[1] == 3 else "quad", snapshot.cells)
    for axis in mirror:
        x = np.abs(snapshot.points[:, "xy".index(axis)])
        edges = edges[(x[edges] > 1e-9 * x.max()).any(axis=1)]
    return edges
