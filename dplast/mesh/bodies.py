"""The separate pieces of a mesh."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dplast.fem import parallel
from dplast.fem.cells import cell_nodes, global_nodes


def _components(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    return connected_components(coo_array((np.ones(len(first)), (first, second)), shape=(size, size)), False)[1]


def bodies(space: Any) -> tuple[int, np.ndarray]:
    """The number of connected bodies, and the body of each of this rank's own nodes of a continuous space."""
    comm, own = space.mesh().comm, space.node_set.size
    nodes, numbers = cell_nodes(space), global_nodes(space)
    piece = _components(np.repeat(nodes[:, 0], nodes.shape[1]), nodes.ravel(), len(numbers))
    counts = comm.allgather(int(piece.max(initial=-1)) + 1)
    piece += sum(counts[: comm.rank])

    # Pieces on different ranks are one body where one's halo node is the other's own node.
    halo_number, halo_piece = parallel.joined(comm, np.column_stack([numbers[own:], piece[own:]])).T
    start = sum(comm.allgather(own)[: comm.rank])
    mine = (start <= halo_number) & (halo_number < start + own)
    links = parallel.joined(comm, np.column_stack([halo_piece[mine], piece[halo_number[mine] - start]]))
    body = _components(links[:, 0], links[:, 1], sum(counts))
    return int(body.max()) + 1, body[piece[:own]]
