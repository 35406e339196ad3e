"""The ParaView time series."""

from __future__ import annotations

import re
from pathlib import Path

import firedrake as fd
import numpy as np

from dplast import parallel
from dplast.coupling import Coupled
from dplast.mesh.cells import cell_nodes
from dplast.output.archive import write_atomically
from dplast.output.values import at_cell_points, fields

_HEAD = '<?xml version="1.0" ?>\n<VTKFile type="Collection" version="0.1" byte_order="LittleEndian">\n<Collection>\n'
_FOOT = "</Collection>\n</VTKFile>\n"


def _keep_before(path: Path, time: float) -> None:
    """Cut a series back; a killed run may have written past its checkpoint, or half of an entry."""
    found = re.findall(r'(<DataSet timestep="([^"]*)"[^<>]*/>\n)', path.read_text()) if path.exists() else []
    entries = [entry for entry, stamp in found if float(stamp) < time]
    path.with_suffix("").mkdir(exist_ok=True)
    write_atomically(path, (_HEAD + "".join(entries) + _FOOT).encode())


class Series:
    """All fields go on one discontinuous space, which keeps the jumps of stress between cells."""

    def __init__(self, path: Path, coupled: Coupled, first_time: float) -> None:
        self.path, self.comm = path, coupled.domain.comm
        mesh, self._sources = coupled.domain.mesh, fields(coupled)
        if coupled.mechanics:
            self._sources["plastic_strain"] = coupled.mechanics.plastic_strain
        degree = max(mesh.coordinates.ufl_element().degree(), coupled.mechanics.degree if coupled.mechanics else 1)
        family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
        element = fd.FiniteElement(family, mesh.ufl_cell(), degree, variant="equispaced")
        self._space = fd.FunctionSpace(mesh, element)
        shaped = {
            0: lambda: element,
            1: lambda: fd.VectorElement(element),
            2: lambda: fd.TensorElement(element, shape=(3, 3)),
        }
        self._targets = [
            fd.Function(fd.FunctionSpace(mesh, shaped[len(source.ufl_shape)]()), name=name)
            for name, source in self._sources.items()
        ]
        parallel.on_root(self.comm, lambda: _keep_before(path, first_time))
        self._file = fd.VTKFile(str(path), comm=self.comm, mode="a")

    def write(self, time: float) -> None:
        for target, (name, source) in zip(self._targets, self._sources.items(), strict=True):
            values = at_cell_points(source, self._space)
            target.dat.data[cell_nodes(self._space)] = (
                np.maximum(values, 0) if name in ("kappa", "von_mises") else values
            )
        try:
            with parallel.writing():
                self._file.write(*self._targets, time=time)
        except Exception as error:
            # VTKFile communicates between its writes, so the other ranks cannot be told: end them all.
            if self.comm.size > 1:
                raise RuntimeError(str(error)) from error
            raise
