"""A mesh whose boundaries, regions and points have names."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np

from dplast.errors import InputError, check_count, check_number, place
from dplast.fem import cells, parallel, petsc
from dplast.mesh.build import build
from dplast.mesh.conforming import Conforming, conforming
from dplast.mesh.formats.netgen import from_netgen, is_netgen, netgen_names
from dplast.mesh.gather import gather
from dplast.mesh.parts import Boundary, Region
from dplast.mesh.picks import Pick
from dplast.mesh.points import NodeSet
from dplast.mesh.raw import MAX_CELLS
from dplast.mesh.refine import refined
from dplast.mesh.selection import chosen_cells, is_flags, longest_edges

Markers: TypeAlias = int | tuple[int, ...]
Function: TypeAlias = Callable[..., Any]


class Domain:
    """A Firedrake or Netgen mesh with named parts. A Netgen mesh brings its own names.

    ``boundaries`` and ``regions`` map a name to a marker or a tuple of markers; ``points`` maps a name to
    the coordinates of one or more nodes. Each may also be a function of position, such as ``lambda x, y: x < 1e-9``.
    """

    def __init__(
        self,
        mesh: Any,
        boundaries: Mapping[str, Markers | Function] | None = None,
        regions: Mapping[str, Markers | Function] | None = None,
        *,
        points: Mapping[str, Any] | None = None,
    ) -> None:
        check_names(boundaries=boundaries, regions=regions, points=points)
        self.boundaries: dict[str, Markers] = {}
        self.regions: dict[str, Markers] = {}
        self.hypothesis: str | None = None  # of a line, if its problems are to take it
        self.node_sets: dict[str, NodeSet] = {}  # what is known of points beyond their coordinates
        self.picked: dict[str, dict[str, Function]] = {"boundary": {}, "region": {}}  # the names given by position
        if is_netgen(mesh):
            source = mesh
            mesh = parallel.on_root(parallel.world(), lambda: conforming(from_netgen(source)))
        if isinstance(mesh, Conforming):
            if mesh.note:
                parallel.warn(parallel.world(), mesh.note)
            mesh, self.boundaries, self.regions, self.node_sets = build(mesh, parallel.world())
        elif hasattr(mesh, "netgen_mesh"):
            self.boundaries, self.regions = (netgen_names(mesh.netgen_mesh, codim) for codim in (1, 0))
        _check_kind(mesh)
        self.mesh = mesh
        self.comm = mesh.comm
        if self.comm.size == fd.COMM_WORLD.size:
            petsc.ensure_clean_exit()
        self.dimension: int = mesh.geometric_dimension
        self.points = {name: named.coordinates for name, named in self.node_sets.items() if len(named.coordinates)}
        self._check_cells()
        self._name(boundaries or {}, regions or {}, points or {})

    def _name(self, boundaries: Mapping[str, Any], regions: Mapping[str, Any], points: Mapping[str, Any]) -> None:
        """A name that the user gives replaces the file's."""
        for kind, known, given in ((Boundary, self.boundaries, boundaries), (Region, self.regions, regions)):
            resolved = {name: kind(self, where).markers() for name, where in given.items() if not callable(where)}
            for name, where in given.items():
                if callable(where):
                    self.picked[kind.kind][name] = where
                    resolved[name] = (getattr(Pick(self.mesh, kind.kind, name, where), kind.kind)(),)
                known[name] = resolved[name] if len(resolved[name]) > 1 else resolved[name][0]
        for name in [*boundaries, *points]:
            self.node_sets.pop(name, None), self.points.pop(name, None)
        for name, where in points.items():
            if callable(where):
                self.node_sets[name] = Pick(self.mesh, "point", name, where).points()
                self.points[name] = self.node_sets[name].coordinates
                if name not in boundaries:
                    self.boundaries.pop(name, None)
                continue
            with suppress(TypeError, ValueError):
                self.points[name] = np.atleast_2d(np.asarray(where, dtype=float))
            if name not in self.points or self.points[name].shape[1:] != (self.dimension,):
                raise InputError(f"The point {name!r} needs {self.dimension} coordinates.")

    def hypothesis_for(self, given: str | None) -> str | None:
        """A problem's own, or else the one that ``line_mesh`` was given."""
        if self.hypothesis and given not in (None, self.hypothesis):
            raise InputError(f"The line is {self.hypothesis}, so it cannot take hypothesis={given!r}. Leave that out.")
        return given or self.hypothesis

    def refine(self, where: Any = None, size: float | None = None, *, max_cells: int = MAX_CELLS) -> "Domain":
        """A finer Domain with the same names. It halves the edges of the cells ``where``, or of all.

        ``where`` is a name, a function of position, or a flag for each cell. With a ``size``, those cells are divided
        until no edge is longer. Quadrilaterals and hexahedra are all divided, wherever one must be.
        """
        check_count("max_cells", max_cells)
        chosen = chosen_cells(self, where)
        if size is None:
            return divided(self, chosen, np.full(len(chosen), np.inf), max_cells)
        check_number("size", size, above=0)
        finer = self
        # A name or a function is asked again in each turn, so that only what lies near it ends at the size.
        while parallel.anywhere(self.comm, chosen & ((lengths := longest_edges(finer.mesh)) > (1 + 1e-9) * size)):
            goal = size if is_flags(where) or where is None else np.maximum(size, 0.55 * lengths)
            finer = divided(finer, np.zeros_like(chosen), np.where(chosen, goal, np.inf), max_cells)
            if is_flags(where):
                break
            chosen = chosen_cells(finer, where, required=False)
        return finer

    def __repr__(self) -> str:
        return f"Domain({self.dimension}D, boundaries={list(self.boundaries)}, regions={list(self.regions)})"

    def describe(self) -> str:
        """A line for each boundary and region: its number, its names and where it is."""
        curved = " (curved)" * (self.mesh.coordinates.ufl_element().degree() > 1)
        low, high = (place(x, 6) for x in cells.bounding_box(self.mesh))
        lines = [f"{self.cell_count:,} {self.mesh.ufl_cell().cellname} cells{curved}, from {low} to {high}"]
        linear = fd.FunctionSpace(self.mesh, "CG", 1)
        nodes, corners = cells.node_coordinates(linear), cells.cell_coordinates(self.mesh)
        for part, names in ((Boundary, self.boundaries), (Region, self.regions)):
            for number in part.numbers(self.mesh):
                if part is Boundary:
                    x = nodes[Boundary(self, number).nodes(linear)].T
                else:
                    x = corners[Region(self, number).cells()].reshape(-1, self.dimension).T
                low, high = map(place, zip(*(parallel.extremes(self.comm, axis) for axis in x), strict=True))
                called = "".join(f" {name!r}" for name, markers in names.items() if number in np.atleast_1d(markers))
                lines.append(f"{part.kind} {number}{called}: from {low} to {high}")
        lines += [
            f"points {name!r}: {len(x)} from {place(x.min(axis=0))} to {place(x.max(axis=0))}"
            for name, x in self.points.items()
        ]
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


def divided(domain: Domain, halved: np.ndarray, sizes: np.ndarray, max_cells: int) -> Domain:
    """With the ``halved`` cells halved, and all within their ``sizes``. Both arrays are for this rank's own cells."""
    comm, coarse = domain.comm, gather(domain.mesh, domain.node_sets)
    wanted = [parallel.gathered(comm, each) for each in (halved, sizes)]
    with parallel.within(comm):
        finer = Domain(parallel.on_root(comm, lambda: refined(coarse, wanted[0], wanted[1], max_cells)))
    finer.boundaries, finer.regions, finer.hypothesis = dict(domain.boundaries), dict(domain.regions), domain.hypothesis
    finer.node_sets = {name: x._replace(exact=domain.node_sets[name].exact) for name, x in finer.node_sets.items()}
    finer.points, finer.picked = domain.points | finer.points, domain.picked
    return finer


def pick_again(domain: Domain) -> None:
    """Let a Domain that has just been ``divided`` ask the functions of its names, whose cells it has inherited."""
    for kind, markers in (("boundary", domain.boundaries), ("region", domain.regions)):
        for name, function in domain.picked[kind].items():
            getattr(Pick(domain.mesh, kind, name, function), kind)(markers[name])


def check_names(**given: Any) -> None:
    for argument, names in given.items():
        if not isinstance(names, Mapping | None):
            raise InputError(f"{argument} must be a dict by name, such as {{'left': lambda x, y: x < 1e-9}}.")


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
