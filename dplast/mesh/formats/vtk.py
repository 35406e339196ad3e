"""Exodus and VTU files, through VTK. meshlane drops the side sets and the names of blocks of the first."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dplast.errors import InputError
from dplast.mesh.formats.containers import SMALLER, check_unpacked, xml_elements
from dplast.mesh.formats.numbers import damaged, parsed
from dplast.mesh.formats.tags import add_groups
from dplast.mesh.raw import NODES, Part, RawMesh, check_cell_count, listed
from dplast.mesh.shapes import SHAPES, stacked
from dplast.tables.text import check_size

# VTK's numbers for each shape: linear, quadratic and Lagrange.
_TYPES = {
    "vertex": (1,),
    "line": (3, 21, 68),
    "triangle": (5, 22, 34, 69),
    "quad": (8, 9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels
_MOST_PACKED = 1000  # values in a byte of a compressed file


@contextmanager
def _vtk() -> Iterator[None]:
    """VTK prints its errors and carries on, so they are caught here."""
    try:
        from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    except ImportError as error:
        raise InputError("this format needs VTK: pip install vtk, which is dplast's extra [vtk].") from error
    usual, window = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    loudness = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(loudness)
    if "ERROR" in (said := window.GetOutput()):
        cause = said[said.index("ERROR") :].split("\n")[1].split("): ")[-1]
        raise InputError(f"it is truncated or damaged ({cause.strip()}). Save it again.")


def _array(array: Any) -> np.ndarray:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return np.array(vtk_to_numpy(array))


def _blocks(grid: Any) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each kind of cell, with its nodes and its places among the grid's cells."""
    if not grid.GetNumberOfCells():
        return
    offsets, nodes = _array(grid.GetCells().GetOffsetsArray()), _array(grid.GetCells().GetConnectivityArray())
    types = _array(grid.GetCellTypesArray() if hasattr(grid, "GetCellTypesArray") else grid.GetCellTypes())
    for code in np.unique(codes := 256 * np.diff(offsets).astype(int) + types).tolist():
        count, number = divmod(code, 256)
        if number not in _SHAPES:
            raise InputError(
                f"its cells of VTK type {number} are not supported. Use triangles, tetrahedra and the like."
            )
        places = np.flatnonzero(codes == code)
        yield _SHAPES[number], nodes[offsets[places, None] + _ORDER.get(number, np.arange(count))].astype(int), places


def _arrays(data: Any) -> dict[str, np.ndarray]:
    found = (data.GetArray(index) for index in range(data.GetNumberOfArrays()))
    return {array.GetName(): _array(array) for array in found if array is not None and array.GetName()}


def _check_counts(data: bytes, max_cells: int, limit: int) -> None:
    """VTK makes room for what the file states, and ends the process if there is none."""
    head, appended, _ = data.partition(b"<AppendedData")
    rows, size, packed = 0, 0, False
    for name, attributes in xml_elements(head, whole=not appended):
        counts = {key: parsed(f"its {key}", x).max(initial=0) for key, x in attributes.items() if "NumberOf" in key}
        check_cell_count(counts.get("NumberOfCells", 0), 4 * max_cells, "Coarsen it")  # faces count too
        packed |= "compressor" in attributes
        if name == "Piece":
            rows = max(counts.values(), default=0)
        size = max(size, counts.get("NumberOfTuples", rows) * max(counts.get("NumberOfComponents", 1), 1))
    if not size <= len(data) * (_MOST_PACKED if packed else 10):
        raise damaged("it", "it states more points, cells or values than it can hold")
    check_size("unpacked, it", 8 * size, limit, SMALLER)


def read_vtu(path: Path, data: bytes, max_cells: int, limit: int) -> RawMesh:
    _check_counts(data, max_cells, limit)
    with _vtk():
        from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(path))
        reader.Update()
    if reader.GetNumberOfPieces() > 1:
        raise InputError("it is in several pieces. Merge them, with ParaView's Clean to Grid, and save it again.")
    if not (blocks := list(_blocks(grid := reader.GetOutput()))):
        raise InputError("it has no cells. Save the mesh as an unstructured grid.")
    raw = RawMesh(_array(grid.GetPoints().GetData()), [block[:2] for block in blocks], strict=False)
    arrays = _arrays(grid.GetCellData())
    add_groups(raw, raw.blocks, {name: [values[at] for _, _, at in blocks] for name, values in arrays.items()})
    for name, values in _arrays(grid.GetPointData()).items():
        if values.ndim == 1 and values.dtype.kind in "iu" and set(np.unique(values).tolist()) == {0, 1}:
            raw.parts.append(Part(name, None, NODES, np.argwhere(values), "nodes"))
    return raw


def _check_whole(data: bytes, limit: int) -> None:
    """netCDF fills what a short file lacks with zeros, on which VTK crashes. SciPy and h5py notice."""
    import h5py
    from scipy.io import netcdf_file

    try:
        if not data.startswith(b"CDF"):
            with h5py.File(io.BytesIO(data), "r") as file:
                check_unpacked(file, limit)
        elif not data.startswith(b"CDF\x05"):  # SciPy does not know this variant
            netcdf_file(io.BytesIO(data), "r").close()
    except InputError:
        raise
    except Exception as error:
        raise InputError("it is truncated or is not an Exodus file. Save it again.") from error


def read_exodus(path: Path, data: bytes, limit: int) -> RawMesh:
    """Blocks are regions, and side sets are boundaries, with their ids as numbers."""
    _check_whole(data, limit)
    with _vtk():
        from vtkmodules.vtkIOExodus import vtkExodusIIReader

        reader = vtkExodusIIReader()
        if not reader.CanReadFile(str(path)):
            raise InputError("it is truncated or is not an Exodus file. Save it again.")
        reader.SetFileName(str(path))
        reader.UpdateInformation()
        reader.SetApplyDisplacements(False)
        reader.SetSqueezePoints(False)  # so that all blocks and sets share one numbering of the nodes
        kinds = {0: reader.ELEM_BLOCK, 4: reader.SIDE_SET, 7: reader.NODE_SET}  # by their places in its output
        for kind in kinds.values():
            for index in range(reader.GetNumberOfObjects(kind)):
                reader.SetObjectStatus(kind, index, 1)
        reader.Update()
    raw = RawMesh(np.empty((0, 3)), [], strict=False)
    for kind, what in {reader.ELEM_SET: "element", reader.FACE_SET: "face", reader.EDGE_SET: "edge"}.items():
        if names := [repr(reader.GetObjectName(kind, index)) for index in range(reader.GetNumberOfObjects(kind))]:
            raw.notes.append(f"Its {what} sets are not read: {listed(names)}.")
    _add_sets(raw, reader, kinds)
    for index, part in enumerate(raw.parts):
        if not part.kind and SHAPES[part.shape].dimension < raw.dimension:  # its number could be a side set's too
            raw.parts[index] = part._replace(name=part.name or f"block {part.number}", number=None, kind="elements")
            raw.left_out.append(f"the beams or shells {raw.parts[index].name!r}")
    return raw


def _add_sets(raw: RawMesh, reader: Any, kinds: dict[int, int]) -> None:
    for place, kind in kinds.items():
        for index in range(reader.GetNumberOfObjects(kind)):
            grid, number = reader.GetOutput().GetBlock(place).GetBlock(index), reader.GetObjectId(kind, index)
            name = reader.GetObjectName(kind, index)
            name = None if name.startswith("Unnamed ") else name
            blocks = [block[:2] for block in _blocks(grid)] if grid else []
            if kind == reader.NODE_SET:
                raw.parts.append(
                    Part(name, None if name else number, NODES, stacked(x for _, x in blocks)[:, None], "nodes")
                )
                continue
            if kind == reader.ELEM_BLOCK and blocks:
                raw.points, raw.blocks = _array(grid.GetPoints().GetData()), raw.blocks + blocks
            for shape, rows in blocks:
                if (
                    kind == reader.SIDE_SET
                    and shape == "triangle"
                    and raw.dimension == 2
                    and raw.blocks[0][1].shape[1] > 4
                ):
                    shape = "line"  # VTK goes by the number of nodes
                raw.parts.append(Part(name, number, shape, rows[:, : SHAPES[shape].corners], "sides" * (place > 0)))
