"""Finds a curved boundary that is known only as flat facets."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dplast.errors import place
from dplast.fem import cells, parallel
from dplast.mesh.build import GEOMETRIES
from dplast.mesh.shapes import keys

_FLAT, _CORNER = np.radians([0.5, 35])  # two facets at an angle between these are taken to stand for a curve


def faceted_curve(domain: Any) -> Iterator[str]:
    """A warning, on rank 0, if there is one."""
    mesh, comm = domain.mesh, domain.comm
    known = mesh in GEOMETRIES or hasattr(mesh, "netgen_mesh") or mesh.coordinates.ufl_element().degree() > 1
    if parallel.anywhere(comm, known) or domain.dimension == 1:
        return
    nodes, x = (parallel.gathered(comm, each) for each in cells.facets(mesh, cells.outer_facets(mesh))[1:])
    sides = x[:, 1:3] - x[:, :1]
    normals = np.cross(*sides.swapaxes(0, 1)) if domain.dimension == 3 else sides[:, 0, ::-1] * [1, -1]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    joints = keys(np.stack([nodes, np.roll(nodes, 1, axis=1)][: domain.dimension - 1], axis=2)).ravel()
    order = np.argsort(joints)
    shared = np.flatnonzero(np.diff(joints[order]) == 0)
    first, second = order[shared] // nodes.shape[1], order[shared + 1] // nodes.shape[1]
    angles = np.arccos(np.minimum(np.abs((normals[first] * normals[second]).sum(axis=1)), 1))
    gentle = first[(angles > _FLAT) & (angles < _CORNER)]
    if len(gentle) > 2:
        yield (
            f"The boundary near {place(x[gentle[0]].mean(axis=0))} seems to be a curve, but is known only as flat "
            "facets, which refinement keeps. The error does not allow for that. Use a mesh of second order, a STEP "
            "file or generate_mesh."
        )
