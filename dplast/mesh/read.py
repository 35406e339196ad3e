"""From a file or a shape to a Domain."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from dplast.errors import InputError, check_count
from dplast.fem import parallel
from dplast.mesh.bodies import with_shared_nodes
from dplast.mesh.conforming import Conforming, conforming
from dplast.mesh.domain import Domain, check_names
from dplast.mesh.formats import vtk
from dplast.mesh.formats.abaqus import read_abaqus
from dplast.mesh.formats.containers import SMALLER
from dplast.mesh.formats.gmsh import read_gmsh
from dplast.mesh.formats.med import read_med
from dplast.mesh.formats.medit import read_medit
from dplast.mesh.formats.nastran import read_nastran
from dplast.mesh.formats.netgen import mesh_shape, read_netgen, read_step
from dplast.mesh.formats.xdmf import read_xdmf
from dplast.mesh.raw import MAX_CELLS, RawMesh
from dplast.tables.text import read_bytes

_FORMATS = {
    "Gmsh": (".msh",),
    "Abaqus": (".inp",),
    "Netgen": (".vol", ".vol.gz"),
    "STEP": (".step", ".stp"),
    "MED": (".med", ".mmed", ".rmed"),
    "XDMF": (".xdmf", ".xmf"),
    "Exodus": (".e", ".exo", ".ex2", ".exii", ".g", ".gen"),
    "VTU": (".vtu",),
    "Medit": (".mesh", ".meshb"),
    "Nastran": (".bdf", ".nas", ".fem", ".dat"),
}
_OWN_OPTIONS = {"size": "STEP", "order": "STEP", "instances": "Abaqus", "facets": "XDMF"}
_BYTES_PER_CELL = 400  # of a file, for each of max_cells
_NO_MEMORY = "there is not enough memory for it. Use a coarser mesh, or a larger machine."


def read_mesh(
    path: str | PathLike[str],
    *,
    size: float | None = None,
    order: int | None = None,
    max_cells: int = MAX_CELLS,
    boundaries: Mapping[str, Any] | None = None,
    regions: Mapping[str, Any] | None = None,
    points: Mapping[str, Any] | None = None,
    instances: str | Sequence[str] | None = None,
    facets: str | PathLike[str] | Sequence[str | PathLike[str]] | None = None,
) -> Domain:
    """Read a mesh, or mesh STEP geometry, keeping its names. One warning says what was changed or left out.

    ``boundaries``, ``regions`` and ``points`` add names, as in a Domain. ``size`` and ``order`` are for STEP: the
    largest cell edge, and 2 for curved cells. ``instances`` picks some of an Abaqus assembly. ``facets`` is the file,
    or the files, in which FEniCS keeps the groups of an XDMF mesh.
    """
    check_count("max_cells", max_cells)
    check_names(boundaries=boundaries, regions=regions, points=points)
    options: dict[str, Any] = {"size": size, "order": order, "instances": instances, "facets": facets}
    for name in ("instances", "facets"):
        given = options[name]
        options[name] = [given] if isinstance(given, str | PathLike) else given
        valid = isinstance(options[name], list | tuple) and all(isinstance(x, str | PathLike) for x in options[name])
        if given is not None and not (valid and options[name]):
            raise InputError(f"{name} must be a name or a list of names, not {given!r}.")

    def read() -> Conforming:
        limit = _BYTES_PER_CELL * max(max_cells, MAX_CELLS)
        try:
            data = read_bytes(Path(path), limit, SMALLER)
        except MemoryError:
            raise InputError(f"Cannot read '{path}': {_NO_MEMORY}") from None
        try:
            raw = _parse(Path(path), data, max_cells, limit, options)
            if raw.lost_names and not (boundaries or points):
                raise InputError(raw.lost_names)
            mesh = conforming(raw, max_cells)
        except (InputError, MemoryError) as error:
            raise InputError(
                f"Cannot use '{path}': {_NO_MEMORY if isinstance(error, MemoryError) else error}"
            ) from None
        mesh.note = mesh.note and f"Reading '{path}': {mesh.note}"
        return mesh

    return Domain(parallel.on_root(parallel.world(), read), boundaries, regions, points=points)


def generate_mesh(shape: Any, *, size: float | None = None, order: int = 1, max_cells: int = MAX_CELLS) -> Domain:
    """Mesh a ``netgen.occ`` solid, or a face in the xy plane, keeping the names of its parts."""
    check_count("max_cells", max_cells)
    if not hasattr(shape, "solids"):
        raise InputError(f"generate_mesh needs a netgen.occ shape, not {shape!r}. For a file, use read_mesh(path).")
    # max_cells has been held against an estimate, and the work is done.
    return Domain(parallel.on_root(parallel.world(), lambda: conforming(mesh_shape(shape, size, order, max_cells))))


def _parse(path: Path, data: bytes, max_cells: int, limit: int, options: dict[str, Any]) -> RawMesh:
    kind = next((kind for kind, suffixes in _FORMATS.items() if path.name.lower().endswith(suffixes)), None)
    if kind is None:
        known = ", ".join(f"{kind} {suffixes[0]}" for kind, suffixes in _FORMATS.items())
        raise InputError(f"its format is unknown. Give one of: {known}.")
    for name, owner in _OWN_OPTIONS.items():
        if options[name] is not None and kind != owner:
            raise InputError(f"{name} applies to {owner} files, and this is a {kind} mesh. Leave it out.")
    return {
        "Gmsh": lambda: read_gmsh(data),
        "Abaqus": lambda: read_abaqus(path, options["instances"], max_cells, limit),
        "Netgen": lambda: read_netgen(data, limit),
        "STEP": lambda: read_step(
            data, options["size"], 1 if options["order"] is None else options["order"], max_cells
        ),
        "MED": lambda: read_med(data, limit),
        "XDMF": lambda: with_shared_nodes(read_xdmf(path, [*map(Path, options["facets"] or ())], limit)),
        "Exodus": lambda: vtk.read_exodus(path, data, limit),
        "VTU": lambda: with_shared_nodes(vtk.read_vtu(path, data, max_cells, limit)),
        "Medit": lambda: read_medit(data, path.suffix.lower() == ".meshb"),
        "Nastran": lambda: read_nastran(data),
    }[kind]()
