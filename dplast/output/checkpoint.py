"""The state of a run in a form that any number of ranks can read.

Values are stored beside the positions of their nodes or quadrature points, and found again by position. Each rank
writes its own piece. Rank 0's is in the checkpoint's own file, which names the others and is replaced last.
Firedrake's CheckpointFile is not used: it does not round-trip Quadrature functions with several
points in a cell, and it wants the mesh to be loaded from the same file.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from dplast.errors import InputError
from dplast.fem import Body, cells, parallel
from dplast.output import archive

PIECE = "checkpoint/step{}.npz"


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
        self._stored_positions: dict[str, np.ndarray] = {}

    def save(self, state: Mapping[str, Any], meta: Mapping[str, Any], table: np.ndarray) -> None:
        arrays: dict[str, Any] = {}
        plain, layouts = {}, {}
        for name, value in state.items():
            if not _is_field(value):
                plain[name] = value
                continue
            degree = value[0].ufl_element().degree()
            layout = f"nodes{degree}" if value[0].ufl_element().sobolev_space == fd.H1 else "corners"
            layouts[name] = layout = "points" if cells.is_quadrature(value[0]) else layout
            if layout not in self._stored_positions:
                self._stored_positions[layout] = _positions(value[0])
            arrays |= {layout: self._stored_positions[layout], name: value[1]}
        folder, rank = self.path.parent, self.comm.rank
        pieces = [PIECE.format(f"{len(table)}_{other}") for other in range(1, self.comm.size)]
        contents = {**meta, "state": plain, "layouts": layouts, "pieces": pieces}

        def write() -> None:
            # Rank 0 writes at the same time, but its file takes the old one's place only when all are done.
            target, kind = (folder / pieces[rank - 1], "piece of a checkpoint") if rank else (waiting, "checkpoint")
            archive.save(target, kind, {} if rank else contents, arrays | ({} if rank else {"history": table}))

        def finish() -> None:
            waiting.replace(self.path)
            for file in set(folder.glob(PIECE.format("*"))) - {folder / name for name in pieces}:
                file.unlink()

        waiting = self.path.with_suffix(".next")
        parallel.on_each(self.comm, write)
        parallel.on_root(self.comm, finish)

    def load(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The description and the history, with the first piece."""
        return parallel.on_root(self.comm, lambda: archive.load(self.path, "checkpoint"))

    def state(self, meta: Mapping[str, Any], first: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """The stored state, with this rank's share of each field. It is taken from one piece at a time."""
        spaces, mesh, layouts = {}, self.body.mesh, meta["layouts"]
        for layout in sorted(set(layouts.values())):
            if layout == "points":
                spaces[layout] = cells.quadrature_space(mesh, self.body.quadrature_degree)
            elif layout == "corners":
                spaces[layout] = self.body.sites.space
            else:
                spaces[layout] = fd.FunctionSpace(mesh, "CG", int(layout.removeprefix("nodes")))
        wanted = {layout: _positions(space) for layout, space in spaces.items()}
        nearest = {layout: np.full(len(x), np.inf) for layout, x in wanted.items()}
        fields = {
            name: np.zeros((len(wanted[x]), *first[name].shape[1:]), first[name].dtype) for name, x in layouts.items()
        }
        counts, reach = dict.fromkeys(spaces, 0), 1e-9 * self.body.extent
        for piece in [None, *meta.get("pieces", ())]:
            read = partial(archive.load, self.path.parent / (piece or ""), "piece of a checkpoint")
            arrays = parallel.on_root(self.comm, read)[1] if piece else first
            for layout in (layout for layout in spaces if len(arrays[layout])):
                counts[layout] += len(arrays[layout])
                distance, rows = cells.nearest(arrays[layout], wanted[layout], reach)
                found = distance < nearest[layout]
                nearest[layout][found] = distance[found]
                for name in (name for name, own in layouts.items() if own == layout):
                    fields[name][found] = arrays[name][rows[found]]
        for layout, space in spaces.items():
            if parallel.anywhere(self.comm, nearest[layout] > reach) or counts[layout] != space.dim():
                raise InputError(f"'{self.path}' belongs to another problem: its mesh differs. Use the same mesh.")
        return meta["state"] | fields
