"""The separate pieces of a mesh."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dplast.fem import parallel
from dplast.fem.cells import cell_nodes, close_pairs, global_nodes
from dplast.mesh.raw import LARGEST_COORDINATE, RawMesh
from dplast.mesh.shapes import SHAPES, Lookup, stacked

_SAME_PLACE = 1e-12  # of the mesh's extent


def _components(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    return connected_components(coo_array((np.ones(len(first)), (first, second)), shape=(size, size)), False)[1]


def representatives(count: int, pairs: list[np.ndarray]) -> np.ndarray:
    """For each node, the first of those that it is joined to."""
    first, second = np.concatenate(pairs).T
    group = _components(first, second, count)
    return np.unique(group, return_index=True)[1][group]


def count_pieces(cells: np.ndarray) -> int:
    """Of cells that every rank holds."""
    piece = _components(np.repeat(cells[:, 0], cells.shape[1]), cells.ravel(), cells.max() + 1)
    return len(np.unique(piece[cells[:, 0]]))


def with_shared_nodes(raw: RawMesh) -> RawMesh:
    """Programs give each cell nodes of its own to show a field that jumps. Those in one place are then joined."""
    cells = [rows for shape, rows in raw.blocks if SHAPES[shape].dimension == raw.dimension]
    nodes = stacked(cells)
    if not 0 < len(nodes) == len(np.unique(nodes)) or not np.abs(raw.points).max(initial=0) < LARGEST_COORDINATE:
        return raw
    if not len(raw.points):  # for Topology to refuse
        return raw
    reach = _SAME_PLACE * np.ptp(raw.points, axis=0).max()
    distinct, first, spot = np.unique(raw.points, axis=0, return_index=True, return_inverse=True)
    copies = np.column_stack([np.arange(len(raw.points)), first[spot.ravel()]])
    same = Lookup(copies[:, 0], representatives(len(copies), [copies, first[close_pairs(distinct, reach)]]))
    if len(np.unique(same.get(nodes))) < len(nodes):
        raw.blocks = [(shape, same.get(rows)) for shape, rows in raw.blocks]
        raw.parts = [part._replace(rows=same.get(part.rows)) for part in raw.parts]
        raw.notes.append(
            "No two of its cells share a node, as when it is saved with a discontinuous field. Nodes in one place are "
            "joined, which would close a slit: for a mesh with one, save it without such fields."
        )
    return raw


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
