"""A mesh whose boundaries, regions and points have names."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np

from dplast.errors import InputError, place
from dplast.fem import cells, parallel
from dplast.mesh.formats.netgen import from_netgen, is_netgen, netgen_names
from dplast.mesh.parts import Boundary, Region
from dplast.mesh.raw import RawMesh, build

Markers: TypeAlias = int | tuple[int, ...]


class Domain:
    """A Firedrake or Netgen mesh with named parts.

    ``boundaries`` and ``regions`` map a name to a marker or a tuple of markers; ``points`` maps a name to
    the coordinates of one or more nodes. A Netgen mesh brings its own names.
    """

    def __init__(
        self,
        mesh: Any,
        boundaries: Mapping[str, Markers] | None = None,
        regions: Mapping[str, Markers] | None = None,
        *,
        points: Mapping[str, Any] | None = None,
    ) -> None:
        self.boundaries: dict[str, Markers] = {}
        self.regions: dict[str, Markers] = {}
        self.points: dict[str, np.ndarray] = {}
        if is_netgen(mesh):
            source = mesh
            mesh = parallel.on_root(fd.COMM_WORLD, lambda: from_netgen(source))
        if isinstance(mesh, RawMesh):
            mesh, self.boundaries, self.regions, self.points = build(mesh, fd.COMM_WORLD)
        elif hasattr(mesh, "netgen_mesh"):
            self.boundaries, self.regions = (netgen_names(mesh.netgen_mesh, codim) for codim in (1, 0))
        _check_kind(mesh)
        self.mesh = mesh
        self.comm = mesh.comm
        self.dimension: int = mesh.geometric_dimension
        for kind, known, given in ((Boundary, self.boundaries, boundaries), (Region, self.regions, regions)):
            resolved = {name: kind(self, where).markers() for name, where in (given or {}).items()}
            known.update({name: markers if len(markers) > 1 else markers[0] for name, markers in resolved.items()})
        for name, coordinates in (points or {}).items():
            self.points[name] = np.atleast_2d(np.asarray(coordinates, dtype=float))
            if self.points[name].shape[1:] != (self.dimension,):
                raise InputError(f"The point {name!r} needs {self.dimension} coordinates.")
        self._check_cells()

    def __repr__(self) -> str:
        return f"Domain({self.dimension}D, boundaries={list(self.boundaries)}, regions={list(self.regions)})"

    def describe(self) -> str:
        """A line for each boundary and region: its number, its names and where it is."""
        lines = [f"{self.cell_count:,} {self.mesh.ufl_cell().cellname} cells"]
        linear = fd.FunctionSpace(self.mesh, "CG", 1)
        nodes, corners = cells.node_coordinates(linear), cells.cell_coordinates(self.mesh)
        for part, names in ((Boundary, self.boundaries), (Region, self.regions)):
            for number in part.numbers(self.mesh):
                if part is Boundary:
                    x = nodes[Boundary(self, number).nodes(linear)].T
                else:
                    x = corners[Region(self, number).cells()].reshape(-1, self.dimension).T
                low, high = zip(*(parallel.extremes(self.comm, axis) for axis in x), strict=True)
                called = "".join(f" {name!r}" for name, markers in names.items() if number in np.atleast_1d(markers))
                lines.append(f"{part.kind} {number}{called}: from {place(low)} to {place(high)}")
        lines += [f"points {name!r}: {len(x)} from {place(x[0])}" for name, x in self.points.items()]
        return "\n".join(lines)

    @cached_property
    def cell_count(self) -> int:
        """Cells on all ranks."""
        return int(parallel.total(self.comm, self.mesh.cell_set.size))

    def _check_cells(self) -> None:
        geometry = self.mesh.coordinates.function_space()
        nodes = cells.reference_nodes(geometry)
        inside = 0.99 * nodes + 0.01 * nodes.mean(axis=0)
        if self.mesh.ufl_cell().is_simplex and geometry.ufl_element().degree() == 1:
            inside = inside[:1]
        x = cells.cell_coordinates(self.mesh)
        jacobians = np.einsum("cna,pnd->cpad", x - x[:, :1], cells.tabulate_gradient(geometry, inside))
        volumes = np.linalg.det(jacobians)
        size = np.prod(np.linalg.norm(jacobians, axis=2), axis=-1).max(axis=1)
        quality = (volumes * np.sign(volumes[:, :1])).min(axis=1) / np.maximum(size, np.finfo(float).tiny)
        worst, centre = parallel.at_minimum(self.comm, quality, x.mean(axis=1))
        if not worst > 1e-12:
            raise InputError(
                f"The cell at {place(centre)} is degenerate: it is flat or folded over itself. Repair or remesh it."
            )


def check_domain(domain: Any) -> None:
    if not isinstance(domain, Domain):
        raise InputError(f"Expected a Domain, not a {type(domain).__name__}. Use read_mesh(path) or Domain(mesh).")


def _check_kind(mesh: Any) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"Domain needs a Firedrake or Netgen mesh, not {mesh!r}. For a file, use read_mesh(path).")
    if mesh.extruded:
        raise InputError("Extruded meshes are not supported. Use BoxMesh(..., hexahedral=True) or a mesh file.")
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise InputError(
            f"This is a {mesh.topological_dimension}D mesh in {mesh.geometric_dimension}D space. "
            "Load a flat mesh with read_mesh(path), which drops z; shells are not supported."
        )
