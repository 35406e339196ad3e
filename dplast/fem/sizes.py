"""What linear solvers need to know of a space: its coarser self, and the cost of factorising on it."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc
from scipy import sparse

from dplast.fem import cells, parallel


def prolongation(space: Any, components: int, fixed: np.ndarray) -> tuple[PETSc.Mat, np.ndarray]:
    """The matrix from linear to quadratic vectors, which moves no ``fixed`` entry between vertices.

    With it comes the quadratic node at each of this rank's own vertices.
    """
    linear, own = fd.FunctionSpace(space.mesh(), "CG", 1), space.node_set.size
    nodes, corners = (each.cell_node_map().values_with_halo for each in (space, linear))
    basis = cells.tabulate(linear, cells.reference_nodes(space))
    vertices = np.empty(linear.node_set.total_size, dtype=int)
    vertices[corners] = nodes[:, basis.argmax(axis=0)]
    cell, local = np.divmod(np.unique(nodes, return_index=True)[1][:own], nodes.shape[1])
    row, corner = np.nonzero(weights := basis[local])
    entries = weights[row, corner], (row, cells.global_nodes(linear)[corners[cell[row], corner]])
    table = sparse.kron(sparse.coo_array(entries, (own, linear.dim())), sparse.eye(components), format="csr")
    held = np.isin(np.repeat(np.arange(table.shape[0]), np.diff(table.indptr)), fixed)
    table.data[held & (table.data < 1)] = 0
    table.eliminate_zeros()
    sizes = [(components * each.node_set.size, None) for each in (space, linear)]
    csr = table.indptr.astype(PETSc.IntType), table.indices.astype(PETSc.IntType), table.data
    matrix = PETSc.Mat().createAIJ(sizes, components, csr=csr, comm=space.mesh().comm)
    return matrix, vertices[: linear.node_set.size]


def factorisation(space: Any, components: int) -> tuple[float, float]:
    """Roughly the operations and the bytes of a Cholesky factorisation, from the unknowns on a cut through the body.

    The factors are fitted to MUMPS on bars, blocks and plates.
    """
    mesh = space.mesh()
    comm, x = mesh.comm, cells.cell_coordinates(mesh)
    centres = x.mean(axis=1)
    middle = comm.allreduce(centres.sum(axis=0)) / parallel.total(comm, len(x))
    axes = np.linalg.eigh(comm.allreduce((centres - middle).T @ (centres - middle)))[1]
    # A little aside, since the middle of a regular mesh lies between its cells.
    heights = (x - middle) @ axes + 1e-6 * cells.extent(mesh)
    cut = (heights.min(axis=1) < 0) & (heights.max(axis=1) > 0)
    counts = [parallel.total(comm, len(np.unique(cells.cell_nodes(space)[each]))) for each in cut.T]
    # A cut may pass between two pieces, but no part is thinner than a few cells along the longest of its axes.
    across = (
        components * min([count for count in counts if count] or [space.dim()]) / (space.ufl_element().degree() + 1)
    )
    size, dimension = components * space.dim(), x.shape[2]
    return 20 * size * across ** (dimension / 2), 230 * size * across ** ((dimension - 1) / 4)
