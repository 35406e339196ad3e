"""Netgen meshes, and the geometry that Netgen can mesh."""

import gzip
import io
import re
from typing import Any

import numpy as np

from dplast.errors import InputError, check_choice, check_number
from dplast.mesh.geometry import geometry_of
from dplast.mesh.raw import Part, RawMesh, as_file, check_cell_count
from dplast.mesh.shapes import SHAPES, shape_of
from dplast.tables.text import check_size, decode

# Netgen's second-order nodes, in VTK's order.
_ORDER = {
    ("triangle", 6): [0, 1, 2, 5, 3, 4],
    ("quad", 8): [0, 1, 2, 3, 4, 7, 5, 6],
    ("tetra", 10): [0, 1, 2, 3, 4, 7, 5, 6, 8, 9],
    ("pyramid", 13): [0, 1, 2, 3, 4, 5, 8, 6, 7, 9, 10, 11, 12],
    ("wedge", 12): [0, 1, 2, 3, 4, 5, 7, 8, 6, 10, 11, 9, 0, 1, 2],  # the edges between its triangles have no node
    ("hexahedron", 20): [0, 1, 2, 3, 4, 5, 6, 7, 8, 11, 9, 10, 12, 15, 13, 14, 16, 17, 18, 19],
}
_QUAD6 = 13  # the type of a side of such a wedge
_MOST_PACKED = 100  # times smaller than its text; meshes reach about 10
# The measure of the equilateral cell with unit sides.
_UNIT_CELL = {2: np.sqrt(3) / 4, 3: np.sqrt(2) / 12}


def is_netgen(mesh: Any) -> bool:
    return type(mesh).__module__.startswith("netgen") and hasattr(mesh, "Elements2D")


def occ() -> Any:
    """Netgen's geometry module."""
    try:
        import netgen.occ
    except ImportError as error:
        raise InputError(
            "This needs Netgen: pip install netgen-mesher. Where it has no wheel, give a Gmsh or Abaqus mesh instead."
        ) from error
    return netgen.occ


def netgen_names(mesh: Any, codimension: int) -> dict[str, Any]:
    """Names with their markers. A marker is a position in Netgen's list, in which a name may recur."""
    markers: dict[str, list[int]] = {}
    for number, name in enumerate(mesh.GetRegionNames(codim=codimension), 1):
        if name and name != "default":
            markers.setdefault(name, []).append(number)
    return {name: numbers[0] if len(numbers) == 1 else tuple(numbers) for name, numbers in markers.items()}


def from_netgen(mesh: Any) -> RawMesh:
    geometry = geometry_of(mesh)
    if mesh.GetCurveOrder() > 1:
        mesh = _second_order(mesh)
    raw = RawMesh(np.array(mesh.Coordinates()), [], geometry=geometry)
    elements = {1: mesh.Elements1D, 2: mesh.Elements2D, 3: mesh.Elements3D}
    for dimension in (mesh.dim, mesh.dim - 1):
        table = elements[dimension]().NumPy()
        nodes, markers = table["nodes"] - 1, table["index"]
        if dimension == 2 and mesh.dim == 3:
            markers = np.array([0, *(face.bc for face in mesh.FaceDescriptors())])[markers]
        counts = (nodes >= 0).sum(axis=1)
        if dimension == 2 and mesh.dim == 3:
            counts[table["type"] == _QUAD6] = 4
        names = mesh.GetRegionNames(dim=dimension)
        for count in np.unique(counts).tolist():
            shape = "wedge" if (dimension, count) == (3, 12) else shape_of(dimension, count)
            if shape is None or (count > SHAPES[shape].corners and dimension > 1 and (shape, count) not in _ORDER):
                raise InputError(f"Netgen cells with {count} nodes are not supported. Use triangles or tetrahedra.")
            rows = nodes[counts == count][:, _ORDER.get((shape, count), range(count))]
            raw.blocks.append((shape, rows))
            for marker in np.unique(markers[counts == count]).tolist():
                name = names[marker - 1] if marker <= len(names) and names[marker - 1] != "default" else None
                members = rows[markers[counts == count] == marker, : SHAPES[shape].corners]
                raw.parts.append(Part(name, marker, shape, members))
    return raw


def _second_order(mesh: Any) -> Any:
    copy = mesh.Copy()
    copy.SetGeometry(mesh.GetGeometry())
    copy.SecondOrder()
    return copy


def _unpacked(data: bytes, limit: int) -> bytes:
    most = min(limit, _MOST_PACKED * len(data) + 10**7)
    with gzip.open(io.BytesIO(data)) as file:
        unpacked = file.read(most + 1)
    check_size("unpacked, it", len(unpacked), most, "No mesh packs so well; if this is one, unpack it first.")
    return unpacked


def _check_counts(text: str) -> None:
    """Netgen trusts the count that follows each keyword."""
    if "endmesh" not in text:
        raise ValueError("it does not reach 'endmesh'")
    for found in re.finditer(
        r"(?m)^[ \t]*([a-z]\w*(?:elements|segments|points|names|materials)\w*|points)\s+(-?\d+)", text
    ):
        if not 0 <= int(found[2][:19]) <= len(text) - found.end():
            raise ValueError(f"it does not have the {found[2][:19]} {found[1]} that it states")


def read_netgen(data: bytes, limit: int) -> RawMesh:
    occ()
    from netgen.meshing import Mesh

    mesh = Mesh()
    try:
        _check_counts(text := decode(_unpacked(data, limit) if data.startswith(b"\x1f\x8b") else data))
        with as_file(text.encode(), ".vol") as file:
            mesh.Load(file)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it is truncated or damaged ({error}). Save it again.") from error
    return from_netgen(mesh)


def read_step(data: bytes, size: float | None, order: int, max_cells: int) -> RawMesh:
    if b"END-ISO-10303-21" not in data:
        raise InputError("it is truncated or is not a STEP file: it has no END-ISO-10303-21. Export it again.")
    try:
        with as_file(decode(data).encode(), ".step") as file:
            shape = occ().OCCGeometry(file).shape
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"OpenCASCADE could not read it ({error}). Export it again.") from error
    if len(shape.solids) > 1:
        shape = occ().Glue(list(shape.solids))
    return mesh_shape(shape, size, order, max_cells)


def mesh_shape(shape: Any, size: float | None, order: int, max_cells: int) -> RawMesh:
    """Mesh an OpenCASCADE solid, or a face in the xy plane."""
    check_choice("order", order, (1, 2))
    dimension, pieces = (3, shape.solids) if len(shape.solids) else (2, shape.faces)
    low, high = shape.bounding_box
    spans = [high[axis] - low[axis] for axis in range(3)]
    if not len(pieces) or (dimension == 2 and spans[2] > 1e-5 * max(spans)):
        raise InputError("The geometry has no solid, and is not a face in the xy plane. Export it as a solid.")
    size = max(spans) / 10 if size is None else size
    check_number("The mesh size", size, above=0)
    with np.errstate(all="ignore"):
        estimate = sum(piece.mass for piece in pieces) / (_UNIT_CELL[dimension] * np.float64(size) ** dimension)
    check_cell_count(estimate, max_cells)
    mesh = occ().OCCGeometry(shape, dim=dimension).GenerateMesh(maxh=size)
    if order == 2:
        mesh.SecondOrder()
    return from_netgen(mesh)
