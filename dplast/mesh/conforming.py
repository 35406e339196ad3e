"""From what a file holds to cells of one kind, with their boundaries, regions and named nodes."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dplast.errors import InputError
from dplast.mesh.bodies import count_pieces
from dplast.mesh.raw import LARGEST_COORDINATE, NODES, RawMesh, check_cell_count, listed
from dplast.mesh.shapes import PLURALS, SHAPES, Blocks, Lookup, all_keys, distinct, keys, merged, stacked
from dplast.mesh.split import IntoBoxes, Unsplit, splitting
from dplast.mesh.topology import Topology, uncollapsed

_FEW_PIECES = 5  # so many are likely to be the parts of an assembly


class Marked(NamedTuple):
    """A boundary's rows of corners, or the indices of a region's cells."""

    name: str | None
    marker: int
    members: np.ndarray


class NamedNodes(NamedTuple):
    """Every node of the ``entities``, and the middle of each of the ``edges``, which are keys."""

    entities: Blocks
    edges: np.ndarray
    coordinates: np.ndarray  # of the file's nodes that are on no boundary of this name


@dataclass
class Conforming:
    shape: str
    cells: np.ndarray
    points: np.ndarray
    bulges: Lookup
    note: str = ""
    boundaries: list[Marked] = field(default_factory=list)
    regions: list[Marked] = field(default_factory=list)
    nodes: dict[str, NamedNodes] = field(default_factory=dict)
    geometry: Any = None


@dataclass
class _Group:
    name: str | None
    number: int | None
    kind: str
    dimension: int  # -1 for nodes that stand for what they span
    blocks: Blocks


def conforming(raw: RawMesh, max_cells: int = sys.maxsize) -> Conforming:
    mesh = Topology(raw)
    for part in (part for part in raw.parts if part.rows.size and part.rows.max() >= len(raw.points)):
        raise InputError(f"Its group {part.name or part.number!r} has a node that it does not define. Save it again.")
    check_cell_count(sum(map(len, mesh.cells.values())), max_cells, "Coarsen it")
    _check_points(mesh)
    _ = mesh.outer  # refuses overlapping cells
    split = splitting(mesh, lambda count: check_cell_count(count, max_cells, "Mesh it with one kind of cell"))
    [(shape, cells)] = split.children(mesh.cells).items()
    result = Conforming(shape, cells, split.points, split.bulges, geometry=raw.geometry)
    notes = list(raw.notes)
    lost = _name(result, raw, mesh, split, _groups(raw, mesh, notes))
    if lost:
        notes.append(f"What these name outside the body is dropped: {listed(map(repr, lost))}.")
    if len(mesh.pinched):
        notes.append(f"The edge at {mesh.where(mesh.pinched)} has two mid-side nodes, which are taken as one.")
    left_out = [f"Left out, with whatever stiffness or support they give: {listed(raw.left_out, 12)}."]
    result.note = " ".join(
        [*_changes(mesh, split, result, raw.instances), *left_out * bool(raw.left_out), *dict.fromkeys(notes)]
    )
    return result


def _check_points(mesh: Topology) -> None:
    used = mesh.points[mesh.used[:-1]]
    if not np.abs(used).max() < LARGEST_COORDINATE:
        raise InputError("The mesh has a node whose coordinates are NaN or infinite. Save it again.")
    spans = np.ptp(used, axis=0)
    if used.shape[1] < mesh.dimension:
        raise InputError("The mesh has solid cells, but only two coordinates for each node. Save it again.")
    if spans[mesh.dimension :].max(initial=0) > 1e-9 * spans.max():
        raise InputError(
            "The mesh has only surface cells, and they do not lie in a plane z = constant. Draw a 2D part in the "
            "xy plane; for a solid, mesh its volume and put the volume in a physical group."
        )


def _changes(mesh: Topology, split: Unsplit, result: Conforming, instances: int) -> Iterator[str]:
    if mesh.collapsed:
        yield f"Cells that use a node twice ({mesh.collapsed:,}) are taken as the shapes that they collapse to."
    if (pieces := count_pieces(result.cells)) > max(_FEW_PIECES, instances):
        yield (
            f"It falls into {pieces:,} pieces that share no node, so no force or species passes between them. If they "
            "are one body, merge their nodes in the mesher."
        )
    if type(split) is not Unsplit:
        kinds = ", ".join(f"{PLURALS.get(shape, shape + 's')} ({len(rows):,})" for shape, rows in mesh.cells.items())
        advice = "" if isinstance(split, IntoBoxes) else " These lock under plastic flow unless degree=2."
        yield f"Its {kinds} are split into {len(result.cells):,} {PLURALS[result.shape]}, keeping all names.{advice}"


def _groups(raw: RawMesh, mesh: Topology, notes: list[str]) -> list[_Group]:
    """The parts by name and dimension. Where sets of two kinds share a name but not their nodes, one is renamed."""
    parts: dict[tuple[str | None, int | None, str, int], list[tuple[str, np.ndarray]]] = {}
    for name, number, shape, rows, kind in raw.parts:
        dimension = -1 if shape == NODES else SHAPES[shape].dimension
        if name is None and dimension < mesh.dimension - 1:  # numbers are for boundaries and regions
            name, number = f"{('nodes', 'point', 'curve')[dimension + 1]} {number}", None
        parts.setdefault((name, number, kind, dimension), []).append((shape, rows))
    kept, renamed, first = [], [], dict[str | None, _Group]()
    for key, pairs in parts.items():
        group = _Group(*key, merged(pairs))
        if group.dimension >= 0:  # a collapsed side has no area
            group.blocks = {
                k: x for k, x in uncollapsed(group.blocks).items() if SHAPES[k].dimension == group.dimension
            }
        other = first.setdefault(group.name, group) if group.name and group.dimension < mesh.dimension else group
        if other.kind == group.kind:
            kept.append(group)
        elif not np.array_equal(_nodes(mesh, group), _nodes(mesh, other)):
            notes.append(f"The name {group.name!r} is given twice; the second is called '{group.name} ({group.kind})'.")
            group.name = f"{group.name} ({group.kind})"
            renamed.append(group)
    return kept + renamed


def _nodes(mesh: Topology, group: _Group) -> np.ndarray:
    return mesh.nodes_of(group.blocks if group.dimension >= 0 else {"vertex": stacked(group.blocks.values())[:, None]})


def _name(result: Conforming, raw: RawMesh, mesh: Topology, split: Unsplit, groups: list[_Group]) -> list[str | int]:
    """Give the result its names, and return those of which something is not in the body."""
    old_cells = Lookup(all_keys(mesh.cells))
    cells = old_cells if type(split) is Unsplit else Lookup(keys(result.cells))
    spare = max([raw.highest, *(part.number or 0 for part in raw.parts)])
    lost: list[str | int] = []
    for group in groups:
        name, blocks, marked = group.name, group.blocks, result.boundaries
        if group.dimension < mesh.dimension - 1:
            assert name is not None
            blocks, found = _add_nodes(result, mesh, split, name, group)
            lost += [name] * (not found)
            # Release 0.1.0 took such a set for a boundary, and the later parts keep their numbers.
            spare += group.dimension < 0 and not blocks and mesh.has_corners_of_a_face(stacked(group.blocks.values()))
        else:
            if group.dimension == mesh.dimension:
                inside, marked = {k: old_cells.get(keys(rows)) >= 0 for k, rows in blocks.items()}, result.regions
            else:
                inside = {shape: mesh.sharing(rows) > 0 for shape, rows in blocks.items()}
            if not all(flags.all() for flags in inside.values()):
                if raw.strict:
                    raise InputError(
                        f"The boundary {name or group.number!r} has an element that is not a side of any cell. "
                        "Embed it in the body's geometry, and put every surface or volume in a physical group."
                    )
                lost.append(name or group.number or 0)
            blocks = merged((shape, rows[inside[shape]]) for shape, rows in blocks.items())
        for rows in split.children(distinct(blocks)).values():
            marker = group.number if group.number is not None else (spare := spare + 1)
            marked.append(Marked(name, marker, cells.get(keys(rows)) if marked is result.regions else rows))
    return lost


def _add_nodes(result: Conforming, mesh: Topology, split: Unsplit, name: str, group: _Group) -> tuple[Blocks, bool]:
    """Name what a group holds beyond outer faces. Return those faces, and whether it is in the body at all."""
    if group.dimension < 0:
        faces, entities, loose = mesh.span(stacked(group.blocks.values()))
    else:
        faces, loose = {}, mesh.nodes_of(group.blocks)
        entities = merged([("line", group.blocks.get("line", ())), ("vertex", loose[mesh.is_corner[loose], None])])
    if len(loose) or entities:
        edges = mesh.edge_at[loose[~mesh.is_corner[loose]]]
        halved = split.centres.get(edges)
        pieces = [*split.children(entities).items(), ("vertex", halved[halved >= 0, None])]
        coordinates = result.points[loose]
        if name in result.nodes:
            before = result.nodes[name]
            pieces, edges = [*before.entities.items(), *pieces], np.append(before.edges, edges)
            coordinates = np.unique(np.concatenate([before.coordinates, coordinates]), axis=0)
        result.nodes[name] = NamedNodes(merged(pieces), edges, coordinates)
    return faces, bool(faces or entities or len(loose))
