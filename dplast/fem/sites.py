"""Where a nodal field has its values: at the nodes or, if it may jump between zones, at each corner of each cell."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from dplast.fem import cells, parallel
from dplast.fem.graph import Groups, Same


class Sites:
    """``zones`` numbers this rank's cells from 0. Fields are continuous within a zone.

    ``nodes`` groups the sites by node, and ``sides`` by node and zone. With one zone each site is its own group.
    """

    def __init__(self, mesh: Any, zones: np.ndarray | None = None) -> None:
        self.linear, self.zones, self.split = fd.FunctionSpace(mesh, "CG", 1), zones, zones is not None
        family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
        self.space = fd.FunctionSpace(mesh, family, 1, variant="equispaced") if self.split else self.linear
        self.size = self.space.node_set.size

    def of_cells(self, values: np.ndarray) -> np.ndarray:
        """A value for each cell, at its own sites. Without zones it must be the same in all."""
        found = np.zeros(self.space.node_set.total_size, values.dtype)
        found[self.space.cell_node_map().values_with_halo] = values[0] if len(values) else 0
        found[cells.cell_nodes(self.space)] = values[:, None]
        return found[: self.size]

    @cached_property
    def nodes(self) -> Groups | Same:
        if not self.split:
            return Same()
        _, corners = cells.nearest(cells.reference_nodes(self.linear), cells.reference_nodes(self.space))
        numbers = np.empty(self.size, dtype=int)
        numbers[cells.cell_nodes(self.space)] = cells.global_nodes(self.linear)[cells.cell_nodes(self.linear)][
            :, corners
        ]
        return Groups(numbers, self.linear.node_set.size, self.space.mesh().comm)

    @cached_property
    def sides(self) -> Groups | Same:
        if self.zones is None:
            return Same()
        comm, zone = self.space.mesh().comm, self.of_cells(self.zones)
        # Each turn numbers one more side of every node that has one left: its highest zone.
        numbers, left, count = np.zeros(self.size), np.ones(self.size, dtype=bool), np.zeros(self.linear.node_set.size)
        while parallel.anywhere(comm, left):
            highest = self.nodes.largest(np.where(left, zone, -1.0))
            now = left & (zone == self.nodes.spread(highest))
            numbers[now], left = self.nodes.spread(count)[now], left & ~now
            count = count + (highest >= 0)
        first = np.cumsum(count) - count + (comm.exscan(count.sum()) or 0)
        return Groups((numbers + self.nodes.spread(first)).astype(int), int(count.sum()), comm)

    def side_numbers(self) -> tuple[np.ndarray, int]:
        """The global number of the side at each corner of each own cell, and how many of them this rank owns."""
        if isinstance(self.sides, Same):
            return cells.global_nodes(self.space)[cells.cell_nodes(self.space)], self.size
        return self.sides.numbers[cells.cell_nodes(self.space)], self.sides.size


def zones(comm: parallel.Comm, labels: list[np.ndarray]) -> np.ndarray | None:
    """Number the cells by their combinations of labels, in order. None if all have the same."""
    zone, used = 0, np.zeros(1)
    for label in (label.astype(int) for label in labels if parallel.anywhere(comm, label)):
        keys = zone * int(parallel.largest(comm, 1.0 * label) + 1) + label
        used = np.unique(parallel.joined(comm, np.unique(keys)))
        zone = np.searchsorted(used, keys)  # type: ignore[assignment]
    return np.asarray(zone) if len(used) > 1 else None
