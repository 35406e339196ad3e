"""The body that a simulation's solvers share: its mesh, its measure and its quadrature points."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from dplast.errors import InputError
from dplast.fem import cells, parallel
from dplast.fem.kernels import vector_assembler
from dplast.fem.sites import Sites
from dplast.fem.symbolic import RuntimeValue


class Body:
    """``space`` is linear and continuous. The quadrature rule is the one for elements of this ``degree``.

    The species has its values at the ``sites``.
    """

    def __init__(
        self,
        mesh: Any,
        hypothesis: str | None = None,
        degree: int = 1,
        thickness: float = 1,
        sites: Sites | None = None,
    ) -> None:
        self.mesh, self.comm, self.dimension = mesh, mesh.comm, mesh.geometric_dimension
        self.hypothesis, self.axisymmetric, self.degree = hypothesis, hypothesis == "axisymmetric", int(degree)
        self.hoops = {"axisymmetric": 1, "spherical": 2}.get(hypothesis or "", 0)  # directions that go round x = 0
        self.sites = sites or Sites(mesh)
        self.space = self.sites.linear
        self.quadrature_degree = cells.quadrature_degree(mesh, self.degree)
        self.dx = fd.dx(domain=mesh, degree=self.quadrature_degree)
        self.extent = cells.extent(mesh)
        self.thickness = float(thickness)
        # This turns an integral over the mesh into one over the body.
        self.weight: Any = 1 if thickness == 1 else RuntimeValue(self.thickness)
        if self.hoops:
            if self.dimension > 3 - self.hoops:
                allowed = "1D or 2D" if self.axisymmetric else "1D"
                raise InputError(f"hypothesis={hypothesis!r} needs a {allowed} mesh, not a {self.dimension}D one.")
            radius = parallel.smallest(self.comm, cells.cell_coordinates(mesh)[..., 0])
            if radius < -1e-10 * self.extent:
                raise InputError(f"x is the radius, but the mesh reaches x = {radius:g}. Mesh only the half x >= 0.")
            self.weight = 2 * self.hoops * np.pi * fd.SpatialCoordinate(mesh)[0] ** self.hoops

    def at_sites(self, *shape: int, name: str | None = None) -> fd.Function:
        return fd.Function(cells.shaped(self.mesh, self.sites.space.ufl_element(), shape), name=name)

    def at_points(self, *shape: int, name: str | None = None) -> fd.Function:
        """A new function on the quadrature points."""
        return fd.Function(cells.quadrature_space(self.mesh, self.quadrature_degree, shape), name=name)

    def weighted(self, value: Expr, measure: Any) -> Any:
        """The linear form of ``value`` over the body, or over its surface, with an entry for each site."""
        return value * fd.TestFunction(self.sites.space) * self.weight * measure

    @cached_property
    def site_volumes(self) -> np.ndarray:
        """Each site's share of the body: the lumped mass matrix."""
        return vector_assembler(self.weighted(RuntimeValue(1.0), self.dx(degree=4)))()

    @cached_property
    def volumes(self) -> np.ndarray:
        """Each node's."""
        return self.sites.nodes.total(self.site_volumes)

    @cached_property
    def point_volumes(self) -> np.ndarray:
        """Each quadrature point's share of the body, as (cell, point)."""
        space = self.at_points().function_space()
        return vector_assembler(fd.TestFunction(space) * self.weight * self.dx)()[cells.cell_nodes(space)]

    @cached_property
    def volumes_at_points(self) -> np.ndarray:
        """The same, in the order of the values of a function from ``at_points``."""
        volumes = np.empty(self.point_volumes.size)
        volumes[cells.cell_nodes(self.at_points().function_space())] = self.point_volumes
        return volumes
