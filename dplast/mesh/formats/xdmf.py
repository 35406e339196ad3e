"""XDMF files, through meshlane. FEniCS writes groups as further grids, in the same file or in others."""

import re
from collections.abc import Iterator, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dplast.errors import InputError
from dplast.fem.cells import nearest
from dplast.loads.tables import read_bytes
from dplast.mesh.formats.library import load
from dplast.mesh.formats.tags import add_groups
from dplast.mesh.raw import RawMesh
from dplast.mesh.shapes import stacked


def read_xdmf(path: Path, facets: Sequence[Path]) -> RawMesh:
    grids = list(_grids(path))
    if not (whole := [grid for grid, _ in grids if grid.points.ndim == 2]):
        raise InputError("it has no grid with cells and coordinates. Give the file that holds the mesh itself.")
    body = max(whole, key=lambda grid: (grid.dimension, sum(len(rows) for _, rows in grid.blocks)))
    raw = RawMesh(body.points, body.blocks)
    if not facets and all(grid.dimension == raw.dimension for grid, _ in grids):
        names = rf"(?i){re.escape(path.stem)}_(facet|boundar).*|(facets?|boundary)_{re.escape(path.stem)}"
        if len(beside := [other for other in path.parent.glob("*.xdmf") if re.fullmatch(names, other.stem)]) == 1:
            facets = beside
            raw.notes.append(f"Its boundaries are read from {beside[0].name}; name that as facets= to confirm it.")
    for other in facets:
        try:
            grids += _grids(other)
        except InputError as error:
            raise InputError(f"with '{other}', {error}") from error
    for grid, arrays in grids:
        index = _same_nodes(grid, raw.points)
        add_groups(raw, [(shape, index[rows]) for shape, rows in grid.blocks], arrays)
    return raw


def _same_nodes(grid: RawMesh, points: np.ndarray) -> np.ndarray:
    """The mesh's number for each node of a grid, which may have dropped those that it does not use."""
    used, own = np.unique(stacked(rows for _, rows in grid.blocks)), points if grid.points.ndim < 2 else grid.points
    size, valid = min(points.shape[1], own.shape[1]), used[0] >= 0 and used[-1] < len(own)
    if valid and np.array_equal(points[:, :size], own[:, :size]):
        return np.arange(len(points))
    distance, index = nearest(points[:, :size], own[:, :size])
    if not valid or distance[used].max() > 1e-7 * np.ptp(points, axis=0).max():
        raise InputError("its groups or cells are on nodes that it does not have. Write all files again from one mesh.")
    if len(np.unique(points, axis=0)) < len(points):
        raise InputError("it has several nodes in one place, so its facet file must list the same nodes as it does.")
    return index


def _grids(path: Path) -> Iterator[tuple[RawMesh, dict[str, Any]]]:
    """Each grid with its arrays. meshlane reads a file of one grid, so it gets them one at a time."""
    try:
        root = ElementTree.fromstring(read_bytes(path))
    except ElementTree.ParseError as error:
        raise InputError(f"it is truncated or damaged ({error}). Save it again.") from error
    series = [grid for grid in root.iter("Grid") if grid.get("GridType") == "Collection"]
    if any(each.get("CollectionType") != "Temporal" and len(each.findall("Grid")) > 1 for each in series):
        raise InputError("it is in several pieces. Save it as one grid.")
    later = {grid for each in series for grid in each.findall("Grid")[1:]}
    for grid in root.iter("Grid"):
        if grid in later or not len(grid.findall("Topology/DataItem")):
            continue
        single = ElementTree.Element("Grid")
        tags = [x for x in grid.findall("Attribute") if x.get("Center") == "Cell" and len(x) == 1]
        geometry = [x for x in (*grid.findall("Geometry"), *root.iter("Geometry")) if len(x)][:1]
        single.extend(deepcopy([*grid.findall("Topology"), *geometry, *tags]))
        for item in single.iter("DataItem"):
            if item.get("Format") in ("HDF", "Binary"):
                name, colon, inside = (item.text or "").strip().partition(":")
                if not (path.parent / name).is_file():
                    raise InputError(f"its numbers are in {name!r}, which is missing. Put that file beside it.")
                item.text = f"{(path.parent / name).resolve()}{colon}{inside}"
            elif item.get("Format") == "XML":  # or it would be rounded to single precision
                item.set("Precision", "8")
        for key in single[0].attrib.keys() & {"Type", "TopologyType"}:
            single[0].set(key, single[0].attrib[key].title())  # FEniCS writes PolyLine
        text = b'<Xdmf Version="3.0"><Domain>%s</Domain></Xdmf>' % ElementTree.tostring(single)
        mesh, raw = load("xdmf", text, ".xdmf")
        if any(len(rows) for _, rows in raw.blocks):
            yield raw, mesh.cell_data
