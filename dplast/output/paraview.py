"""The ParaView time series: nodal fields as point data, and cell means of the quadrature fields as cell data.

Firedrake's VTKFile has no cell data, so it would repeat every field at every corner of every cell.
meshlane has, but its text encoding takes a tenth of a large run's time.
Under MPI each rank writes its own cells, and a .pvtu file lists the pieces.
"""

import re
import sys
from pathlib import Path

import firedrake as fd
import numpy as np

from dplast.fem import Body, cells, parallel
from dplast.mesh.shapes import SHAPES
from dplast.output.archive import write_atomically
from dplast.output.values import apart, at_cell_points, cell_means

# VTK's numbers for the first- and second-order cell, and its corners in Firedrake's reference cell.
_CELLS = {
    "interval": ("line", 3, 21, "0 1"),
    "triangle": ("triangle", 5, 22, "00 10 01"),
    "quadrilateral": ("quad", 9, 23, "00 10 11 01"),
    "tetrahedron": ("tetra", 10, 24, "000 100 010 001"),
    "hexahedron": ("hexahedron", 12, 25, "000 100 110 010 001 101 111 011"),
}
_SYMMETRIC = ([0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2])  # ParaView's XX, YY, ZZ, XY, YZ, XZ


class Series:
    def __init__(self, path: Path, body: Body, fields: dict[str, fd.Function], first_time: float) -> None:
        self.path, self.comm, self._body, self._fields, mesh = path, body.comm, body, fields, body.mesh
        quadratic = max(mesh.coordinates.ufl_element().degree(), body.degree) > 1
        self._space = fd.FunctionSpace(mesh, "CG", 2 if quadratic else 1)

        shape, first_order, second_order, corners = _CELLS[mesh.ufl_cell().cellname]
        wanted = np.array([list(corner) for corner in corners.split()], dtype=float)
        if quadratic:
            wanted = np.concatenate([wanted, wanted[np.array(SHAPES[shape].edges)].mean(axis=1)])
        _, order = cells.nearest(cells.reference_nodes(self._space), wanted)
        self._used, self._nodes = apart(cells.cell_nodes(self._space), body.sites.zones)
        self._points = self._nodal(mesh.coordinates, vector=True)
        self._cells = {
            "connectivity": self._right_handed(order, wanted).ravel(),
            "offsets": len(order) * np.arange(1, len(self._nodes) + 1),
            "types": np.full(len(self._nodes), second_order if quadratic else first_order, dtype=np.uint8),
        }

        # A killed run may have written past its checkpoint.
        listed = parallel.on_root(self.comm, lambda: path.read_text() if path.exists() else "")
        found = re.findall(r'(<DataSet timestep="([^"]*)"[^<>]*/>\n)', listed)
        self._entries = [entry for entry, stamp in found if float(stamp) < first_time]

    def _right_handed(self, order: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The cells in VTK's order. Firedrake lets solids be mirrored, and VTK would give those a negative volume."""
        nodes = self._nodes[:, order]
        if wanted.shape[1] == 3:
            _, (origin, *axes) = cells.nearest(wanted, np.vstack([np.zeros(3), np.eye(3)]))
            mirrored = np.linalg.det(self._points[nodes[:, axes]] - self._points[nodes[:, [origin]]]) < 0
            nodes[mirrored] = nodes[mirrored][:, cells.nearest(wanted, wanted[:, [1, 0, 2]])[1]]
        return nodes

    def _nodal(self, function: fd.Function, vector: bool) -> np.ndarray:
        values = np.zeros((len(self._used), 3 if vector else 1))
        width, element = int(np.prod(function.ufl_shape)), function.ufl_element()
        if element.degree() == self._space.ufl_element().degree() and element.sobolev_space == fd.H1:
            values[:, :width] = function.dat.data_ro_with_halos.reshape(-1, width)[self._used]
        else:
            values[self._nodes, :width] = at_cell_points(function, self._space).reshape(*self._nodes.shape, width)
        return values if vector else values[:, 0]

    def write(self, step: int, time: float) -> None:
        point_data, cell_data = {}, {}
        for name, function in self._fields.items():
            if cells.is_quadrature(function.function_space()):
                means = cell_means(self._body, function)
                cell_data[name] = means[:, *_SYMMETRIC] if means.ndim > 1 else means
            else:
                point_data[name] = self._nodal(function, bool(function.ufl_shape))
        sections = {"Points": {"points": self._points}, "PointData": point_data, "CellData": cell_data}
        folder, size = self.path.with_suffix(""), self.comm.size
        pieces = [f"step{step}_{rank}.vtu" for rank in range(size)] if size > 1 else [f"step{step}.vtu"]
        file = f"step{step}.pvtu" if size > 1 else pieces[0]
        self._entries.append(f'<DataSet timestep="{time}" file="{Path(folder.name, file)}" />\n')

        def write() -> None:
            folder.mkdir(exist_ok=True)
            _write_vtu(folder / pieces[self.comm.rank], sections | {"Cells": self._cells})

        def finish() -> None:
            if size > 1:
                (folder / file).write_text(_list_of_pieces(sections, pieces))
            body = f'<VTKFile type="Collection" version="0.1">\n<Collection>\n{"".join(self._entries)}</Collection>\n'
            write_atomically(self.path, f'<?xml version="1.0"?>\n{body}</VTKFile>\n'.encode())

        parallel.on_each(self.comm, write)
        parallel.on_root(self.comm, finish)


def _attributes(name: str, array: np.ndarray) -> str:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[array.dtype.kind] + str(8 * array.itemsize)
    return f'type="{kind}" Name="{name}"' + (f' NumberOfComponents="{array.shape[1]}"' if array.ndim > 1 else "")


def _list_of_pieces(sections: dict[str, dict[str, np.ndarray]], pieces: list[str]) -> str:
    lines = ['<?xml version="1.0"?>', '<VTKFile type="PUnstructuredGrid" version="1.0">', "<PUnstructuredGrid>"]
    for section, arrays in sections.items():
        lines += [
            f"<P{section}>",
            *(f"<PDataArray {_attributes(*each)}/>" for each in arrays.items()),
            f"</P{section}>",
        ]
    return "\n".join([*lines, *(f'<Piece Source="{piece}"/>' for piece in pieces), "</PUnstructuredGrid></VTKFile>\n"])


def _write_vtu(path: Path, sections: dict[str, dict[str, np.ndarray]]) -> None:
    """An XML heading, then each array as its length and its raw bytes."""
    points, count = len(sections["Points"]["points"]), len(sections["Cells"]["types"])
    order = sys.byteorder.title()
    lines = [
        '<?xml version="1.0"?>',
        f'<VTKFile type="UnstructuredGrid" version="1.0" byte_order="{order}Endian" header_type="UInt64">',
        f'<UnstructuredGrid><Piece NumberOfPoints="{points}" NumberOfCells="{count}">',
    ]
    offset = 0
    for section, arrays in sections.items():
        lines.append(f"<{section}>")
        for name, array in arrays.items():
            lines.append(f'<DataArray {_attributes(name, array)} format="appended" offset="{offset}"/>')
            offset += 8 + array.nbytes
        lines.append(f"</{section}>")
    with path.open("wb") as file:
        file.write("\n".join([*lines, "</Piece></UnstructuredGrid>", '<AppendedData encoding="raw">_']).encode())
        for array in (array for arrays in sections.values() for array in arrays.values()):
            file.write(np.uint64(array.nbytes).tobytes())
            file.write(np.ascontiguousarray(array).data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
