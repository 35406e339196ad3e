"""The cells that a user asks to refine, and their sizes."""

from typing import Any

import firedrake as fd
import numpy as np

from dplast.errors import InputError
from dplast.fem import cells, parallel
from dplast.fem.symbolic import is_function, is_sequence
from dplast.mesh.gather import shape_of_mesh
from dplast.mesh.parts import Boundary, Region, spelling
from dplast.mesh.picks import Pick
from dplast.mesh.shapes import SHAPES


def corners(mesh: Any) -> np.ndarray:
    """(cell, corner, axis) of this rank's own cells."""
    reference = cells.reference_nodes(fd.FunctionSpace(mesh, "CG", 1))[cells.round_order(mesh)]
    return cells.positions(mesh, reference)[: mesh.cell_set.size]


def longest_edges(mesh: Any) -> np.ndarray:
    ends = corners(mesh)[:, SHAPES[shape_of_mesh(mesh)].edges]
    return np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2).max(axis=1)


def is_flags(where: Any) -> bool:
    return is_sequence(where) and all(isinstance(each, bool | np.bool_) for each in where)


def chosen_cells(domain: Any, where: Any, required: bool = True) -> np.ndarray:
    """Among this rank's own. A boundary or a point chooses the cells that touch it. A number is a boundary's."""
    mesh, comm, count = domain.mesh, domain.comm, domain.mesh.cell_set.size
    if where is None:
        return np.ones(count, dtype=bool)
    if is_function(where):
        return Pick(mesh, "argument", "where", where).touched_cells(required)
    if is_flags(where):
        if not parallel.anywhere(comm, len(where) != count):
            return np.array(where, dtype=bool)
        if parallel.anywhere(comm, len(where) != domain.cell_count):
            raise InputError(
                f"where has {len(where)} flags, and must have one for each of the {domain.cell_count} cells."
            )
        return np.array(where, dtype=bool)[comm.exscan(count) or 0 :][:count]
    if isinstance(where, np.ndarray):
        raise InputError("An array for where must hold True or False for each cell, as snapshot['kappa'] > 0 does.")
    if is_sequence(where):
        return np.any([chosen_cells(domain, each, required) for each in where], axis=0)
    if isinstance(where, str) and spelling(where, domain.regions) and where not in (*domain.boundaries, *domain.points):
        return Region(domain, where).flags()
    flags = fd.Function(space := fd.FunctionSpace(mesh, "CG", 2))
    flags.dat.data[Boundary(domain, where).nodes(space)] = 1
    return flags.dat.data_ro_with_halos[cells.cell_nodes(space)].any(axis=1)
