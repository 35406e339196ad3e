"""A mesh whose boundaries, regions and points have names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Integral
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from dplast import parallel
from dplast.errors import InputError, place
from dplast.mesh import cells
from dplast.mesh.netgen import from_netgen, is_netgen, netgen_names
from dplast.mesh.raw import RawMesh, build
from dplast.symbolic import is_sequence
from dplast.tables import folded

Markers: TypeAlias = int | tuple[int, ...]
_LABELS = {"boundary": ("Face Sets", 1), "region": ("Cell Sets", 0)}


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
        for kind, known, given in (("boundary", self.boundaries, boundaries), ("region", self.regions, regions)):
            resolved = {name: self._markers(kind, where) for name, where in (given or {}).items()}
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
        nodes, corners = cells.node_coordinates(self._linear), cells.cell_coordinates(self.mesh)
        for kind, names in (("boundary", self.boundaries), ("region", self.regions)):
            for number in self._numbers(kind):
                if kind == "boundary":
                    x = nodes[self._nodes(self._linear, number)].T
                else:
                    x = corners[self._cells(number)].reshape(-1, self.dimension).T
                low, high = (
                    [extreme(self.comm, axis) for axis in x] for extreme in (parallel.smallest, parallel.largest)
                )
                called = "".join(f" {name!r}" for name, markers in names.items() if number in np.atleast_1d(markers))
                lines.append(f"{kind} {number}{called}: from {place(low)} to {place(high)}")
        return "\n".join(
            [*lines, *(f"points {name!r}: {len(x)} from {place(x[0])}" for name, x in self.points.items())]
        )

    @cached_property
    def cell_count(self) -> int:
        """Cells on all ranks."""
        return int(parallel.total(self.comm, self.mesh.cell_set.size))

    @cached_property
    def _linear(self) -> Any:
        return fd.FunctionSpace(self.mesh, "CG", 1)

    @cached_property
    def _extent(self) -> float:
        """The longest side of the bounding box."""
        axes = cells.cell_coordinates(self.mesh).reshape(-1, self.dimension).T
        return max(parallel.largest(self.comm, x) - parallel.smallest(self.comm, x) for x in axes)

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

    def _marked(self, kind: str, marker: int) -> np.ndarray:
        """This rank's DMPlex points (facets or cells) that carry a marker."""
        label, height = _LABELS[kind]
        plex = self.mesh.topology_dm
        if not plex.hasLabel(label) or not plex.getStratumSize(label, marker):
            return np.empty(0, dtype=int)
        start, end = plex.getHeightStratum(height)
        points = plex.getStratumIS(label, marker).indices
        return points[(start <= points) & (points < end)]

    def _numbers(self, kind: str) -> list[int]:
        plex, label = self.mesh.topology_dm, _LABELS[kind][0]
        local = plex.getLabelIdIS(label).indices if plex.hasLabel(label) else []
        used = np.array([marker for marker in local if len(self._marked(kind, marker))], dtype=int)
        return sorted(set(parallel.joined(self.comm, used).tolist()))

    def _unknown(self, kind: str, where: Any) -> InputError:
        names = [*self.boundaries, *self.points] if kind == "boundary" else list(self.regions)
        other = self.regions if kind == "boundary" else self.boundaries
        hint = f" ({where!r} is a {'region' if kind == 'boundary' else 'boundary'})" if where in list(other) else ""
        return InputError(
            f"Unknown {kind} {where!r}{hint}. Known names: {', '.join(map(repr, names)) or 'none'}. "
            f"Known numbers: {', '.join(map(str, self._numbers(kind))) or 'none'}."
        )

    def _markers(self, kind: str, where: Any) -> tuple[int, ...]:
        """The markers of a name, a number or a list of them."""
        if is_sequence(where) and len(where):
            return tuple(sorted({marker for part in where for marker in self._markers(kind, part)}))
        if isinstance(where, str):
            names = self.boundaries if kind == "boundary" else self.regions
            name = _spelling(where, names)
            if name is not None:
                return self._markers(kind, names[name])
            if kind == "boundary" and _spelling(where, self.points):
                raise InputError(f"{where!r} is a set of nodes with no area. It can only take prescribed values.")
        elif isinstance(where, Integral) and where in self._numbers(kind):
            return (int(where),)
        raise self._unknown(kind, where)

    def _facets(self, where: Any) -> np.ndarray:
        if is_sequence(where) and len(where):
            return np.concatenate([self._facets(part) for part in where])
        if self._is_only_points(where):
            return np.empty(0, dtype=int)
        return np.concatenate([self._marked("boundary", marker) for marker in self._markers("boundary", where)])

    def _cells(self, where: Any) -> np.ndarray:
        """This rank's own cells in a region."""
        inside = np.concatenate([self.mesh.cell_subset(marker).indices for marker in self._markers("region", where)])
        return inside[inside < self.mesh.cell_set.size]

    def _overlap(self, first: Any, second: Any) -> bool:
        """Whether two boundaries have a facet in common."""
        return parallel.anywhere(self.comm, np.isin(self._facets(first), self._facets(second)))

    def _is_only_points(self, where: Any) -> bool:
        return isinstance(where, str) and bool(_spelling(where, self.points)) and not _spelling(where, self.boundaries)

    def _nodes(self, space: Any, where: Any) -> np.ndarray:
        """This rank's own nodes of a scalar space on a boundary or a set of points."""
        if is_sequence(where) and len(where):
            return np.unique(np.concatenate([self._nodes(space, part) for part in where]))
        nodes = np.empty(0, dtype=int)
        if not self._is_only_points(where):
            # One marker at a time: given several, Firedrake finds no nodes on a rank that lacks any one of them.
            for marker in self._markers("boundary", where):
                nodes = np.union1d(nodes, space.boundary_nodes(marker))
        if isinstance(where, str) and (name := _spelling(where, self.points)):
            distance, nearest = cells.nearest(self.points[name], cells.node_coordinates(space))
            hits = np.flatnonzero(distance < 1e-8 * self._extent)
            missed = set(range(len(self.points[name]))) - set(parallel.joined(self.comm, nearest[hits]).tolist())
            if missed:
                raise InputError(f"The mesh has no node at {place(self.points[name][min(missed)])}, named {name!r}.")
            nodes = np.union1d(nodes, hits)
        return nodes[nodes < space.node_set.size]

    def _ds(self, where: Any, degree: int) -> Any:
        """The measure of an outer boundary."""
        markers = self._markers("boundary", where)
        plex = self.mesh.topology_dm
        outer = plex.getStratumIS("exterior_facets", 1).indices if plex.getStratumSize("exterior_facets", 1) else []
        facets = self._facets(markers)
        if parallel.anywhere(self.comm, ~np.isin(facets, outer)):
            raise InputError(f"{where!r} lies inside the body. Loads and fluxes need an outer boundary.")
        if parallel.anywhere(self.comm, len(np.unique(facets)) < len(facets)):
            raise InputError(f"The boundaries {where!r} overlap, so their load would count twice. Name each once.")
        return fd.ds(markers, domain=self.mesh, degree=degree)

    def _dx(self, where: Any, degree: int) -> Any:
        if where is None:
            return fd.dx(domain=self.mesh, degree=degree)
        markers = self._markers("region", where)
        marked = np.concatenate([self._marked("region", marker) for marker in markers])
        if parallel.anywhere(self.comm, len(np.unique(marked)) < len(marked)):
            raise InputError(f"The regions {where!r} overlap, so their load would count twice. Name each once.")
        return fd.dx(markers, domain=self.mesh, degree=degree)

    def _weight(self, axisymmetric: bool) -> Any:
        """What turns an integral over the mesh into one over the body."""
        if not axisymmetric:
            return 1
        if self.dimension != 2:
            raise InputError(f"An axisymmetric problem needs a 2D mesh, not a {self.dimension}D one.")
        radius = parallel.smallest(self.comm, cells.cell_coordinates(self.mesh)[..., 0])
        if radius < -1e-10 * self._extent:
            raise InputError(f"x is the radius, but the mesh reaches x = {radius:g}. Mesh only the half with x >= 0.")
        return 2 * np.pi * fd.SpatialCoordinate(self.mesh)[0]


class ByRegion:
    """One material everywhere, or a dict of them by region."""

    def __init__(self, domain: Domain, materials: Any, kind: type) -> None:
        self.materials = list(materials.values()) if isinstance(materials, Mapping) else [materials]
        for material in self.materials:
            if not isinstance(material, kind):
                name = kind.__name__
                raise InputError(f"Expected a {name}, or a dict of them by region, not {material!r}. Use {name}(...).")
        if not isinstance(materials, Mapping):
            return
        space = fd.FunctionSpace(domain.mesh, "DG", 0)
        index, names = np.full(domain.mesh.cell_set.size, -1), list(materials)
        for number, where in enumerate(names):
            inside = domain._cells(where)
            if (other := parallel.largest(domain.comm, index[inside].astype(float))) >= 0:
                raise InputError(f"The regions {names[int(other)]!r} and {where!r} overlap. Give each cell one.")
            index[inside] = number
        least, centre = parallel.at_minimum(domain.comm, index, cells.cell_coordinates(domain.mesh).mean(axis=1))
        if least < 0:
            raise InputError(
                f"The cell at {place(centre)} has no {kind.__name__}. Give one to every region; "
                f"the regions are: {', '.join(map(repr, domain.regions)) or domain._numbers('region')}."
            )
        self._index = fd.Function(space)
        self._index.dat.data[cells.cell_nodes(space)[:, 0]] = index

    def select(self, law: Callable[[Any], Expr]) -> Expr:
        """``law(material)`` with each cell's own material."""
        expression = law(self.materials[0])
        for number, material in enumerate(self.materials[1:], 1):
            expression = ufl.conditional(self._index > number - 0.5, law(material), expression)
        return expression


def check_domain(domain: Any) -> None:
    if not isinstance(domain, Domain):
        raise InputError(f"Expected a Domain, not a {type(domain).__name__}. Use read_mesh(path) or Domain(mesh).")


def _spelling(name: str, known: Mapping[str, Any]) -> str | None:
    """The known name that matches exactly or, failing that, the only one that matches but for case."""
    if name in known:
        return name
    matches = [other for other in known if folded(other) == folded(name)]
    return matches[0] if len(matches) == 1 else None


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
