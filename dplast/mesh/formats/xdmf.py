"""XDMF files. FEniCS writes groups as further grids, in the same file or in others."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dplast.errors import InputError
from dplast.fem.cells import nearest
from dplast.mesh.formats.containers import SMALLER, xml_elements
from dplast.mesh.formats.numbers import damaged, whole
from dplast.mesh.formats.tags import add_groups
from dplast.mesh.formats.xdmf_arrays import Arrays, unreadable
from dplast.mesh.raw import LARGEST_COORDINATE, NODES, Part, RawMesh
from dplast.mesh.shapes import SHAPES, keys, stacked
from dplast.tables.text import read_bytes

_INCLUDE = "{http://www.w3.org/2001/XInclude}include"
_IN_A_GRID = ("Topology", "Geometry", "Attribute", "Set", "Time", "Information", "DataItem")


class _Grid(NamedTuple):
    name: str | None
    mesh: RawMesh  # its points are None if the file has none
    arrays: dict[str, list[np.ndarray]]  # on the cells of each block


def read_xdmf(path: Path, facets: Sequence[Path], limit: int) -> RawMesh:
    grids = _grids(path, limit)
    if not (placed := [grid.mesh for grid in grids if grid.mesh.points is not None]):
        raise InputError("it has no grid with cells and coordinates. Give the file that holds the mesh itself.")
    body = max(placed, key=lambda mesh: (mesh.dimension, sum(len(rows) for _, rows in mesh.blocks)))
    raw = RawMesh(body.points, list(body.blocks))
    pieces = [grid for grid in grids if grid.mesh.dimension == raw.dimension]
    if not facets and len(pieces) == len(grids):
        names = rf"(?i){re.escape(path.stem)}_(facet|boundar).*|(facets?|boundary)_{re.escape(path.stem)}"
        if len(beside := [other for other in path.parent.glob("*.xdmf") if re.fullmatch(names, other.stem)]) == 1:
            facets = beside
            raw.notes.append(f"Its boundaries are read from {beside[0].name}; name that as facets= to confirm it.")
    for other in facets:
        try:
            grids += _grids(other, limit)
        except InputError as error:
            raise InputError(f"with '{other}', {error}") from error
    for grid in grids:
        index = _same_nodes(grid.mesh, raw.points)
        grid.mesh.blocks = [(shape, index[rows]) for shape, rows in grid.mesh.blocks]
        add_groups(raw, grid.mesh.blocks, grid.arrays)
        raw.parts += [part._replace(rows=index[part.rows]) for part in grid.mesh.parts]
    _join(raw, pieces)
    return raw


def _join(raw: RawMesh, pieces: list[_Grid]) -> None:
    """Grids that share their nodes, and not their cells, are the regions of one body."""
    known = stacked((keys(rows) for _, rows in raw.blocks), np.uint64)
    blocks = [(grid.name, shape, rows) for grid in pieces for shape, rows in grid.mesh.blocks]
    if len(pieces) > 1 and not all(np.isin(keys(rows), known).all() for _, _, rows in blocks):
        raw.blocks = [(shape, rows) for _, shape, rows in blocks]
        raw.parts += [
            Part(name, None, shape, rows[:, : SHAPES[shape].corners])
            for name, shape, rows in blocks
            if name and SHAPES[shape].dimension == raw.dimension
        ]


def _same_nodes(grid: RawMesh, points: np.ndarray) -> np.ndarray:
    """The mesh's number for each node of a grid, which may have dropped those that it does not use."""
    used = np.unique(stacked([*(rows for _, rows in grid.blocks), *(part.rows for part in grid.parts)]))
    own = points if grid.points is None else grid.points
    size, valid = min(points.shape[1], own.shape[1]), used[0] >= 0 and used[-1] < len(own)
    if valid and np.array_equal(points[:, :size], own[:, :size], equal_nan=True):
        return np.arange(len(points))
    valid = valid and len(points) and all(np.abs(each).max() < LARGEST_COORDINATE for each in (points, own))
    if valid:
        distance, index = nearest(points[:, :size], own[:, :size])
    if not valid or distance[used].max() > 1e-7 * np.ptp(points, axis=0).max():
        raise InputError(
            "its groups or cells are on nodes that it does not have, or it is in several pieces. Write all files "
            "again from one mesh, as one grid."
        )
    if len(np.unique(points, axis=0)) < len(points):
        raise InputError("it has several nodes in one place, so its facet file must list the same nodes as it does.")
    return index


def _grids(path: Path, limit: int) -> list[_Grid]:
    xml_elements(data := read_bytes(path, limit, SMALLER))
    try:
        root = ElementTree.fromstring(data)
    except ElementTree.ParseError as error:
        raise damaged("it", str(error)) from None
    arrays = Arrays(root, path.parent, limit)
    found = (_grid(grid, root, arrays) for grid in _uniform(root))
    return [grid for grid in found if grid and any(len(rows) for _, rows in grid.mesh.blocks)]


def _uniform(parent: Element) -> Iterator[Element]:
    """The grids that hold cells. Of a series in time, only the first."""
    for child in parent:
        kind = child.get("GridType", "Uniform").lower() if child.tag == "Grid" else None
        if child.tag == "Domain" or kind in ("collection", "tree"):
            yield from _uniform(child)
        elif kind == "uniform" and "Reference" not in child.attrib:
            yield child
        elif child.tag not in ("Information", "Time", "DataItem", "Topology", "Geometry"):
            raise unreadable(f"a Grid of type {kind[:40]}" if kind else f"an element {child.tag.split('}')[-1][:40]}")
        if kind and parent.get("CollectionType", "").lower() == "temporal":
            return


def _included(grid: Element, root: Element) -> Iterator[Element]:
    """What a grid takes from another. FEniCS takes the first's Geometry, and for a result its Topology too."""
    for child in grid:
        if child.tag == _INCLUDE and not child.get("href"):
            pointer = child.get("xpointer", "")
            if not (tags := [tag for tag in ("Topology", "Geometry") if tag in pointer]):
                raise unreadable(f"an include of {pointer[:80]!r}")
            name = re.search(r"""@Name=["']([^"']*)""", pointer)
            sources = [each for each in root.iter("Grid") if name and each.get("Name") == name[1]]
            yield from (found for tag in tags if (found := [*sources, root][0].find(f".//{tag}")) is not None)
        elif child.tag not in _IN_A_GRID:
            raise unreadable(f"a Grid with an element {child.tag.split('}')[-1][:40]} {child.get('href', '')}".strip())


def _grid(grid: Element, root: Element, arrays: Arrays) -> _Grid | None:
    """None if it only holds results on another's cells."""
    parts = [*grid, *_included(grid, root)]
    topologies, geometries = ([each for each in parts if each.tag == tag] for tag in ("Topology", "Geometry"))
    on_cells = [
        each for each in grid.findall("Attribute") if each.get("Center", "").lower() == "cell" and len(each) == 1
    ]
    borrowed = not any(len(each) for each in grid.findall("Topology"))
    has_groups = any("int" in each[0].get("NumberType", each[0].get("DataType", "")).lower() for each in on_cells)
    if borrowed and not has_groups and len(root.findall(".//Topology/DataItem")) and grid.find("Set") is None:
        return None
    if len(topologies) != 1 or len(geometries) > 1:
        raise unreadable(f"a Grid with {len(topologies)} of Topology and {len(geometries)} of Geometry")
    # FEniCS refers to a Geometry by a path that is not quite right.
    geometries = [each for each in (*geometries, *root.iter("Geometry")) if len(each)]
    mesh = RawMesh(arrays.points(geometries[0]) if geometries else None, arrays.cells(topologies[0]))  # type: ignore[arg-type]
    ends = np.cumsum([0, *(len(rows) for _, rows in mesh.blocks)])
    values = {each.get("Name", ""): arrays.of(each)[0] for each in on_cells}
    for name in (name for name, each in values.items() if len(each) != ends[-1] and each.dtype.kind != "f"):
        raise damaged(f"its array {name[:40]!r}", "it does not have a value for each cell")
    mesh.parts = [part for each in grid.findall("Set") for part in _set(each, mesh, ends, arrays)]
    return _Grid(grid.get("Name"), mesh, {k: np.split(x, ends[1:-1]) for k, x in values.items() if len(x) == ends[-1]})


def _set(element: Element, mesh: RawMesh, ends: np.ndarray, arrays: Arrays) -> Iterator[Part]:
    name, kind = element.get("Name"), element.get("SetType", element.get("Type", "Node")).lower()
    if not name or kind not in ("node", "cell"):
        raise unreadable(f"a Set of type {kind[:40]}, or without a name")
    members = whole(f"its Set {name!r}", arrays.of(element)[0].ravel())
    if kind == "node":
        yield Part(name, None, NODES, members[:, None], "nodes")
        return
    if ((members < 0) | (members >= ends[-1])).any():
        raise damaged(f"its Set {name!r}", "it has cells that the grid has not")
    for (shape, rows), start in zip(mesh.blocks, ends, strict=False):
        own = members[(start <= members) & (members < start + len(rows))] - start
        yield Part(name, None, shape, rows[own, : SHAPES[shape].corners])
