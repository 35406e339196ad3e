"""Finer conforming cells, with the same boundaries, regions and named nodes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dplast.errors import InputError, place
from dplast.mesh.bisection import Bisection, Edges
from dplast.mesh.conforming import Conforming, NamedNodes
from dplast.mesh.geometry import Patch
from dplast.mesh.raw import check_cell_count
from dplast.mesh.shapes import FACES, PLURALS, SHAPES, Lookup, distinct, edges_of, keys, merged, stacked
from dplast.mesh.split import IntoBoxes

_SHORTEST = 1e-10  # of the coordinates; a shorter edge would be spoilt by rounding
_REMEDY = "Ask for less refinement"


def refined(mesh: Conforming, halved: np.ndarray, sizes: np.ndarray, max_cells: int) -> Conforming:
    """Every edge of the ``halved`` cells is halved, and each cell is divided until no edge is over its size."""
    notes: dict[str, str] = {}
    while True:
        edges = Edges(mesh.shape, mesh.cells, mesh.points)
        chosen = halved[:, None] | (edges.lengths[edges.of_cells] > (1 + 1e-9) * sizes[:, None])
        if not chosen.any():
            return replace(mesh, note=" ".join(notes.values()))
        if mesh.shape in ("quad", "hexahedron") and not chosen.any(axis=1).all():
            notes["uniform"] = (
                f"A mesh of {PLURALS[mesh.shape]} is refined everywhere, and not only where that is needed. Triangles "
                "and tetrahedra are refined locally."
            )
        flags = np.isin(np.arange(len(edges.ends)), edges.of_cells[chosen])
        for ends in mesh.points[edges.ends[flags & (edges.lengths < _SHORTEST * np.abs(mesh.points).max())][:1]]:
            raise InputError(f"The cells at {place(ends[0])} are as small as rounding allows. {_REMEDY}.")
        finer, parents, centres = _divided(mesh, edges, flags, max_cells)
        if mesh.geometry is not None and (spoilt := _put_on_geometry(finer, mesh, centres)) is not None:
            notes["thin"] = (
                f"The cells at {place(spoilt)} are too thin for new nodes to be moved onto the curved boundary. Start "
                "from a finer mesh there, or from one with order=2."
            )
        mesh, halved, sizes = finer, np.zeros(len(parents), dtype=bool), sizes[parents]


def _divided(mesh: Conforming, edges: Edges, chosen: np.ndarray, limit: int) -> tuple[Conforming, np.ndarray, Lookup]:
    """Also the parent of each new cell, and the vertex in each divided edge."""
    split: Any
    check_count = partial(check_cell_count, limit=limit, remedy=_REMEDY)
    if mesh.shape in ("quad", "hexahedron"):
        parents = np.repeat(np.arange(len(mesh.cells)), SHAPES[mesh.shape].corners)
        split = IntoBoxes({mesh.shape: mesh.cells}, mesh.points, mesh.bulges, Lookup(keys(edges.ends)), check_count)
        cells, bulges = split.children({mesh.shape: mesh.cells})[mesh.shape], split.bulges
    else:
        split = Bisection(mesh.points, edges.ends[edges.with_longest(chosen)])
        cells, parents = split.divided(mesh.shape, mesh.cells)
        check_count(len(parents))
        bulges = split.bend(mesh.bulges, edges_of({mesh.shape: cells})) if len(mesh.bulges) else mesh.bulges
    face = FACES[len(SHAPES[mesh.shape].faces[0])]
    finer = replace(
        mesh,
        cells=cells,
        points=split.points,
        bulges=bulges,
        boundaries=[part._replace(members=split.children({face: part.members})[face]) for part in mesh.boundaries],
        regions=[part._replace(members=np.flatnonzero(np.isin(parents, part.members))) for part in mesh.regions],
        nodes={name: _divided_nodes(named, split, len(mesh.points)) for name, named in mesh.nodes.items()},
    )
    return finer, parents, split.centres


def _divided_nodes(named: NamedNodes, split: Any, old_count: int) -> NamedNodes:
    """A named middle of an edge becomes a named vertex."""
    middles = split.centres.get(named.edges)
    entities = merged([*split.children(named.entities).items(), ("vertex", middles[middles >= 0, None])])
    added = np.setdiff1d(stacked(entities.values()), np.arange(old_count))
    coordinates = named.coordinates
    if len(coordinates) > 1:
        coordinates = np.unique(np.concatenate([coordinates, split.points[added]]), axis=0)
    return NamedNodes(entities, named.edges[middles < 0], coordinates)


def _put_on_geometry(mesh: Conforming, coarse: Conforming, centres: Lookup) -> np.ndarray | None:
    """Move its new boundary nodes. If a cell would be crushed, its nodes stay, and its place is returned."""
    before, spoilt = mesh.points.copy(), None
    for patch, edges in _on_patches(coarse, lambda edges: centres.get(keys(edges)) >= 0):
        vertices = centres.get(keys(edges))
        mesh.points[vertices] = patch.project(before[vertices])
    volumes = _volumes(mesh, before)
    while (thin := _volumes(mesh, mesh.points) / volumes < 0.01).any():
        spoilt = before[mesh.cells[thin][0]].mean(axis=0)
        mesh.points[mesh.cells[thin]] = before[mesh.cells[thin]]
    if len(mesh.bulges):
        for patch, edges in _on_patches(mesh, lambda edges: edges.max(axis=1) >= len(coarse.points)):
            chords = mesh.points[edges].mean(axis=1)
            bulges = np.concatenate([patch.project(chords) - chords, mesh.bulges.values])
            mesh.bulges = Lookup(np.append(keys(edges), mesh.bulges.keys), bulges)
    return spoilt


def _on_patches(mesh: Conforming, wanted: Callable[[np.ndarray], np.ndarray]) -> Iterator[tuple[Patch, np.ndarray]]:
    edges = {}
    for part in mesh.boundaries:
        [own] = distinct({"line": edges_of({FACES[part.members.shape[1]]: part.members})}).values()
        edges[part.marker] = own[wanted(own)]
    return mesh.geometry.patches(mesh.points, edges)


def _volumes(mesh: Conforming, points: np.ndarray) -> np.ndarray:
    """Signed, of what the edges at each cell's first corner span."""
    others = [max(edge) for edge in SHAPES[mesh.shape].edges if 0 in edge]
    return np.linalg.det(points[mesh.cells[:, others]] - points[mesh.cells[:, :1]])
