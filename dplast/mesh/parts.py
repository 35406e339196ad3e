"""The part of a Domain that a ``where`` selects (a name, a number, or a list of them), and materials by part."""

from collections.abc import Callable, Collection, Mapping
from numbers import Integral
from typing import Any, ClassVar

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import InputError, place
from dplast.fem import cells, parallel
from dplast.fem.symbolic import is_sequence
from dplast.mesh.points import NodeSet, Quadratic, at_coordinates
from dplast.tables.text import folded


class _Part:
    kind: ClassVar[str]
    plural: ClassVar[str]
    label: ClassVar[str]  # DMPlex's
    height: ClassVar[int]

    def __init__(self, domain: Any, where: Any) -> None:
        self.domain, self.where, self.mesh, self.comm = domain, where, domain.mesh, domain.mesh.comm

    @classmethod
    def numbers(cls, mesh: Any) -> list[int]:
        """All the markers of this kind."""
        plex = mesh.topology_dm
        local = plex.getLabelIdIS(cls.label).indices if plex.hasLabel(cls.label) else []
        used = np.array([marker for marker in local if len(cls.marked(mesh, marker))], dtype=int)
        return sorted(set(parallel.joined(mesh.comm, used).tolist()))

    @classmethod
    def marked(cls, mesh: Any, *markers: int) -> np.ndarray:
        """This rank's DMPlex points (facets or cells), once for each of these markers that they carry."""
        plex = mesh.topology_dm
        present = [marker for marker in markers if plex.hasLabel(cls.label) and plex.getStratumSize(cls.label, marker)]
        points = np.concatenate([np.empty(0, int), *(plex.getStratumIS(cls.label, m).indices for m in present)])
        start, end = plex.getHeightStratum(cls.height)
        return points[(start <= points) & (points < end)]

    def entities(self) -> np.ndarray:
        return self.marked(self.mesh, *self.markers())

    def markers(self) -> tuple[int, ...]:
        return self._resolve(self.where)

    def _resolve(self, where: Any) -> tuple[int, ...]:
        if is_sequence(where) and len(where):
            return tuple(sorted({marker for part in where for marker in self._resolve(part)}))
        domain, boundary = self.domain, self.kind == "boundary"
        names, other = (domain.boundaries, domain.regions) if boundary else (domain.regions, domain.boundaries)
        name = spelling(where, [*names, *(domain.points if boundary else ())])
        if name in names:
            return self._resolve(names[name])
        if name is not None:
            raise InputError(
                f"{where!r} is a set of nodes with no area. It can only take prescribed values, or a Force."
            )
        if isinstance(where, Integral) and where in self.numbers(self.mesh):
            return (int(where),)
        hint = f" ({where!r} is a {'region' if boundary else 'boundary'})" if where in list(other) else ""
        known = ", ".join(map(repr, [*names, *(domain.points if boundary else ())]))
        raise InputError(
            f"Unknown {self.kind} {where!r}{hint}. Known names: {known or 'none'}. "
            f"Known numbers: {', '.join(map(str, self.numbers(self.mesh))) or 'none'}."
            + ("" if known else f" Name one by position: read_mesh(path, {self.plural}={{'name': lambda x, y: ...}}).")
        )

    def _distinct_markers(self) -> tuple[int, ...]:
        points = self.marked(self.mesh, *(markers := self.markers()))
        if parallel.anywhere(self.comm, len(np.unique(points)) < len(points)):
            raise InputError(f"The parts {self.where!r} overlap, so their load would count twice. Name each once.")
        return markers


class Region(_Part):
    """``where=None`` is the whole body."""

    kind, plural, label, height = "region", "regions", "Cell Sets", 0

    def cells(self) -> np.ndarray:
        """This rank's own."""
        inside = np.concatenate([self.mesh.cell_subset(marker).indices for marker in self.markers()])
        return inside[inside < self.mesh.cell_set.size]

    def flags(self) -> np.ndarray:
        """Whether each of this rank's own cells is in it."""
        return np.isin(np.arange(self.mesh.cell_set.size), self.cells())

    def measure(self, degree: int) -> Any:
        return fd.dx("everywhere" if self.where is None else self._distinct_markers(), domain=self.mesh, degree=degree)


class Boundary(_Part):
    """Facets, named points, or both."""

    kind, plural, label, height = "boundary", "boundaries", "Face Sets", 1

    def _split(self, where: Any) -> tuple[set[int], dict[str, NodeSet]]:
        """The markers of the facets, and the sets of nodes."""
        if is_sequence(where) and len(where):
            markers, sets = zip(*map(self._split, where), strict=True)
            return set().union(*markers), {name: each[name] for each in sets for name in each}
        domain = self.domain
        name = spelling(where, [*domain.boundaries, *domain.points])
        named, coordinates = domain.node_sets.get(name), domain.points.get(name)
        if name is not None and coordinates is not None and (named is None or named.coordinates is not coordinates):
            named = at_coordinates(name, coordinates)
        only_points = named and name not in domain.boundaries
        return set(() if only_points else self._resolve(where)), {name: named} if name and named else {}

    def nodes(self, space: Any) -> np.ndarray:
        """This rank's own nodes of a scalar space."""
        markers, sets = self._split(self.where)
        nodes = Quadratic(self.mesh).nodes(sets, space) if sets else np.empty(0, dtype=int)
        # One marker at a time: given several, Firedrake finds no nodes on a rank that lacks any one of them.
        for marker in sorted(markers):
            nodes = np.union1d(nodes, space.boundary_nodes(marker))
        return nodes[nodes < space.node_set.size]

    def point_shares(self, space: Any) -> np.ndarray | None:
        """If it is named points, each own node's share of a force on them."""
        markers, sets = self._split(self.where)
        if not any(len(named.coordinates) for named in sets.values()):
            return None
        if markers:
            raise InputError(
                f"{self.where!r} has both faces and separate nodes, so a force has no one way to spread over it. "
                "Give the faces and the nodes a name and a Force each."
            )
        return Quadratic(self.mesh).shares(sets, space)

    def overlaps(self, where: Any) -> bool:
        """Whether another boundary has a facet in common with this one."""
        own, other = (self.marked(self.mesh, *self._split(part)[0]) for part in (self.where, where))
        return parallel.anywhere(self.comm, np.isin(own, other))

    def measure(self, degree: int) -> Any:
        if parallel.anywhere(self.comm, ~np.isin(self.entities(), cells.outer_facets(self.mesh))):
            raise InputError(f"{self.where!r} lies inside the body. Loads and fluxes need an outer boundary.")
        return fd.ds(self._distinct_markers(), domain=self.mesh, degree=degree)


class ByRegion:
    """One material everywhere, or a dict of them by region. ``kind`` is their class, or the name of a parameter."""

    def __init__(self, domain: Any, materials: Any, kind: type | str) -> None:
        self.materials = list(materials.values()) if isinstance(materials, Mapping) else [materials]
        name = kind if isinstance(kind, str) else kind.__name__
        for material in self.materials:
            if not isinstance(kind, str) and not isinstance(material, kind):
                raise InputError(f"Expected a {name}, or a dict of them by region, not {material!r}. Use {name}(...).")
        self.index = np.zeros(domain.mesh.cell_set.size, dtype=int)  # of each own cell's material
        if not isinstance(materials, Mapping):
            return
        space = fd.FunctionSpace(domain.mesh, "DG", 0)
        index, names = np.full(domain.mesh.cell_set.size, -1), list(materials)
        for number, where in enumerate(names):
            inside = Region(domain, where).cells()
            if (other := parallel.largest(domain.mesh.comm, index[inside].astype(float))) >= 0:
                raise InputError(f"The regions {names[int(other)]!r} and {where!r} overlap. Give each cell one.")
            index[inside] = number
        least, centre = parallel.at_minimum(domain.mesh.comm, index, cells.cell_coordinates(domain.mesh).mean(axis=1))
        if least < 0:
            raise InputError(
                f"The cell at {place(centre)} has no {name}. Give one to every region; "
                f"the regions are: {', '.join(map(repr, domain.regions)) or Region.numbers(domain.mesh)}."
            )
        self.index, self._index = index, fd.Function(space)
        self._index.dat.data[cells.cell_nodes(space)[:, 0]] = index

    def select(self, law: Callable[[Any], Expr]) -> Expr:
        """``law(material)`` with each cell's own material."""
        expression = law(self.materials[0])
        for number, material in enumerate(self.materials[1:], 1):
            expression = ufl.conditional(self._index > number - 0.5, law(material), expression)
        return expression


def part_of(domain: Any, condition: Any) -> Region | Boundary:
    return (Region if condition.in_volume else Boundary)(domain, condition.where)


def spelling(name: Any, known: Collection[str]) -> str | None:
    """The known name that matches exactly, or else the only one that does but for case, spacing or instance."""
    if not isinstance(name, str) or name in known:
        return name if isinstance(name, str) else None
    for loosely in (str.casefold, folded):
        if matches := {other for other in known if loosely(other) == loosely(name)}:
            break
    matches = matches or {other for other in known if folded(other).endswith("." + folded(name))}
    return matches.pop() if len(matches) == 1 else None
