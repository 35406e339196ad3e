"""The state of a run in a form that any number of ranks can read.

Values are stored beside the positions of their nodes or quadrature points, and found again by position.
Firedrake's CheckpointFile is not used: it does not round-trip Quadrature functions with several
points in a cell, and it wants the mesh to be loaded from the same file.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from dplast.errors import InputError
from dplast.fem import Body, cells, parallel
from dplast.output import archive


def _is_field(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], np.ndarray)


def _positions(space: Any) -> np.ndarray:
    """Where each own node is, and the mean centre of its cells, which tells apart the two sides of a crack."""
    x = cells.node_coordinates(space)
    if cells.is_quadrature(space):
        return x
    nodes, centres = cells.cell_nodes(space), cells.cell_coordinates(space.mesh()).mean(axis=1)
    numbers = cells.global_nodes(space)[nodes].ravel()
    vector = PETSc.Vec().createMPI((len(x), None), comm=space.mesh().comm)
    sums = []
    for column in (*centres.T, np.ones(len(centres))):
        vector.set(0)
        vector.setValues(numbers, np.repeat(column, nodes.shape[1]), addv=PETSc.InsertMode.ADD_VALUES)
        vector.assemble()
        sums.append(vector.array_r.copy())
    vector.destroy()
    return np.column_stack([x, *(column / sums[-1] for column in sums[:-1])])


class Checkpoint:
    """A state maps names to JSON values, or to pairs (space, values at this rank's own nodes)."""

    def __init__(self, path: Path, body: Body) -> None:
        self.path, self.body, self.comm = path, body, body.comm
        self._stored_positions: dict[str, np.ndarray | None] = {}

    def save(self, state: Mapping[str, Any], meta: Mapping[str, Any], table: np.ndarray) -> None:
        arrays: dict[str, Any] = {"history": table}
        plain, layouts = {}, {}
        for name, value in state.items():
            if not _is_field(value):
                plain[name] = value
                continue
            degree = value[0].ufl_element().degree()
            layouts[name] = layout = "points" if cells.is_quadrature(value[0]) else f"nodes{degree}"
            if layout not in self._stored_positions:
                self._stored_positions[layout] = parallel.gathered(self.comm, _positions(value[0]))
            arrays |= {layout: self._stored_positions[layout], name: parallel.gathered(self.comm, value[1])}
        contents = {**meta, "state": plain, "layouts": layouts}
        parallel.on_root(self.comm, lambda: archive.save(self.path, "checkpoint", contents, arrays))

    def state(self, meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """The stored state, with this rank's share of each field."""
        rows, mesh = {}, self.body.mesh
        for layout in sorted(set(meta["layouts"].values())):
            if layout == "points":
                space = cells.quadrature_space(mesh, self.body.quadrature_degree)
            else:
                space = fd.FunctionSpace(mesh, "CG", int(layout.removeprefix("nodes")))
            distance, rows[layout] = cells.nearest(arrays[layout], _positions(space))
            if parallel.anywhere(self.comm, distance > 1e-9 * self.body.extent) or len(arrays[layout]) != space.dim():
                raise InputError(f"'{self.path}' belongs to another problem: its mesh differs. Use the same mesh.")
        return meta["state"] | {name: arrays[name][rows[layout]] for name, layout in meta["layouts"].items()}
