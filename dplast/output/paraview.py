"""The ParaView time series: nodal fields as point data, and cell means of the quadrature fields as cell data.

meshio writes the files. Firedrake's VTKFile has no cell data, so it would repeat every field at
every corner of every cell, and it interpolates them anew at each write.
"""

from __future__ import annotations

import re
from pathlib import Path

import firedrake as fd
import numpy as np

from dplast import parallel
from dplast.coupling import Coupled
from dplast.mesh import cells
from dplast.mesh.raw import SHAPES
from dplast.output.archive import write_atomically
from dplast.output.values import at_cell_points, cell_means, fields

# meshio's names of the first- and second-order cell, and its corners in Firedrake's reference cell.
_CELLS = {
    "interval": ("line", "line3", "0 1"),
    "triangle": ("triangle", "triangle6", "00 10 01"),
    "quadrilateral": ("quad", "quad8", "00 10 11 01"),
    "tetrahedron": ("tetra", "tetra10", "000 100 010 001"),
    "hexahedron": ("hexahedron", "hexahedron20", "000 100 110 010 001 101 111 011"),
}
_SYMMETRIC = ([0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2])  # ParaView's XX, YY, ZZ, XY, YZ, XZ


class Series:
    def __init__(self, path: Path, coupled: Coupled, first_time: float) -> None:
        self.path, self.comm = path, coupled.domain.comm
        mesh, self._fields = coupled.domain.mesh, fields(coupled)
        if coupled.mechanics:
            self._fields["plastic_strain"] = coupled.mechanics.plastic_strain
        quadratic = mesh.coordinates.ufl_element().degree() > 1 or bool(
            coupled.mechanics and coupled.mechanics.degree > 1
        )
        self._space = fd.FunctionSpace(mesh, "CG", 2 if quadratic else 1)

        shape, second_order, corners = _CELLS[mesh.ufl_cell().cellname]
        wanted = np.array([list(corner) for corner in corners.split()], dtype=float)
        if quadratic:
            wanted = np.concatenate([wanted, wanted[np.array(SHAPES[shape].edges)].mean(axis=1)])
        _, order = cells.nearest(cells.reference_nodes(self._space), wanted)
        self._nodes = parallel.gathered(self.comm, cells.global_nodes(self._space)[cells.cell_nodes(self._space)])
        self._points = self._nodal(mesh.coordinates, vector=True)
        self._cells = [(second_order if quadratic else shape, self._right_handed(order, wanted))]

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
        by_cell = parallel.gathered(self.comm, at_cell_points(function, self._space))
        values = np.zeros((self._space.dim() if self.comm.rank == 0 else 0, 3 if vector else 1))
        width = int(np.prod(function.ufl_shape))
        values[self._nodes, :width] = by_cell.reshape(*self._nodes.shape, width)
        return values if vector else values[:, 0]

    def write(self, step: int, time: float) -> None:
        point_data, cell_data = {}, {}
        for name, function in self._fields.items():
            if cells.is_quadrature(function.function_space()):
                means = cell_means(function)
                cell_data[name] = [parallel.gathered(self.comm, means[:, *_SYMMETRIC] if means.ndim > 1 else means)]
            else:
                point_data[name] = self._nodal(function, bool(function.ufl_shape))
        file = Path(self.path.stem, f"step{step}.vtu")
        self._entries.append(f'<DataSet timestep="{time}" file="{file}" />\n')

        def write() -> None:
            import meshio.vtu

            (self.path.parent / file).parent.mkdir(exist_ok=True)
            mesh = meshio.Mesh(self._points, self._cells, point_data, cell_data)
            meshio.vtu.write(self.path.parent / file, mesh, compression=None)
            body = f'<VTKFile type="Collection" version="0.1">\n<Collection>\n{"".join(self._entries)}</Collection>\n'
            write_atomically(self.path, f'<?xml version="1.0"?>\n{body}</VTKFile>\n'.encode())

        parallel.on_root(self.comm, write)
