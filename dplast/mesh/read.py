"""From a file or a shape to a Domain."""

from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd

from dplast.errors import InputError, check_count
from dplast.fem import parallel
from dplast.loads.tables import read_bytes
from dplast.mesh.domain import Domain
from dplast.mesh.formats.abaqus import read_abaqus
from dplast.mesh.formats.gmsh import read_gmsh
from dplast.mesh.formats.netgen import mesh_shape, read_netgen, read_step
from dplast.mesh.raw import MAX_CELLS, SHAPES, RawMesh, check_cell_count


def read_mesh(
    path: str | PathLike[str], *, size: float | None = None, order: int | None = None, max_cells: int = MAX_CELLS
) -> Domain:
    """Read a Gmsh (.msh), Abaqus (.inp) or Netgen (.vol) mesh, or mesh STEP geometry, keeping its names.

    ``size`` and ``order`` are for STEP files: the largest cell edge, and 2 for curved cells.
    """
    check_count("max_cells", max_cells)

    def read() -> RawMesh:
        data = read_bytes(Path(path))
        try:
            raw = _parse(Path(path), data, size, order, max_cells)
            count = sum(len(rows) for shape, rows in raw.blocks if SHAPES[shape].dimension == raw.dimension)
            check_cell_count(count, max_cells, "Coarsen it")
            if raw.dimension > 1 and not any(part.dimension < raw.dimension for part in raw.parts):
                raise InputError(
                    "it has no named boundaries, so no condition could be placed. Add physical groups in Gmsh, "
                    "or node sets or surfaces in Abaqus, and save it again."
                )
        except InputError as error:
            raise InputError(f"Cannot use '{path}': {error}") from error
        return raw

    return Domain(parallel.on_root(fd.COMM_WORLD, read))


def generate_mesh(shape: Any, *, size: float | None = None, order: int = 1, max_cells: int = MAX_CELLS) -> Domain:
    """Mesh a ``netgen.occ`` solid, or a face in the xy plane, keeping the names of its parts."""
    check_count("max_cells", max_cells)
    if not hasattr(shape, "solids"):
        raise InputError(f"generate_mesh needs a netgen.occ shape, not {shape!r}. For a file, use read_mesh(path).")
    return Domain(parallel.on_root(fd.COMM_WORLD, lambda: mesh_shape(shape, size, order, max_cells)))


def _parse(path: Path, data: bytes, size: float | None, order: int | None, max_cells: int) -> RawMesh:
    name = path.name.lower()
    if name.endswith((".step", ".stp")):
        return read_step(data, size, 1 if order is None else order, max_cells)
    if size is not None or order is not None:
        raise InputError("size and order apply to STEP geometry, and this is a finished mesh. Leave them out.")
    if name.endswith(".msh"):
        return read_gmsh(data)
    if name.endswith(".inp"):
        return read_abaqus(path)
    if name.endswith((".vol", ".vol.gz")):
        return read_netgen(data)
    raise InputError("its format is unknown. Give a Gmsh .msh, Abaqus .inp, Netgen .vol or STEP file.")
