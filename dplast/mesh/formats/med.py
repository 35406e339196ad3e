"""MED files, through meshlane. What it would misread is mended or refused first."""

import contextlib
import io
import re

import numpy as np

from dplast.errors import InputError
from dplast.mesh.formats.containers import check_unpacked
from dplast.mesh.raw import NODES, Part, RawMesh, as_file, listed
from dplast.mesh.shapes import SHAPES


def read_med(data: bytes, limit: int) -> RawMesh:
    import meshlane

    try:
        with as_file(data, ".med") as file, contextlib.redirect_stderr(io.StringIO()):
            _mend(file, limit)
            mesh = meshlane.med.read(file)
    except InputError:
        raise
    except Exception as error:  # it raises whatever NumPy does on short or garbled data
        raise InputError(
            f"it is truncated or damaged, or has what cannot be read ({type(error).__name__}: {error}). Save it again."
        ) from error
    raw = RawMesh(np.asarray(mesh.points, dtype=float), [], strict=False)
    for block in mesh.cells:
        if (shape := block.type.rstrip("0123456789")) not in SHAPES:
            raise InputError(f"its cells of type {block.type} are not supported.")
        raw.blocks.append((shape, np.asarray(block.data, dtype=int).reshape(len(block.data), -1)))
    for name, members in mesh.cell_sets.items():
        for (shape, rows), own in zip(raw.blocks, members, strict=True):
            raw.parts += [Part(name, None, shape, rows[own, : SHAPES[shape].corners])] * bool(len(own))
    raw.parts += [Part(name, None, NODES, nodes[:, None], "nodes") for name, nodes in mesh.point_sets.items()]
    return raw


def _mend(file: str, limit: int) -> None:
    import h5py

    with h5py.File(file, "r+") as root:
        root.pop("CHA", None)  # results
        check_unpacked(root, limit)
        if len(names := list(root["ENS_MAA"])) > 1:
            raise InputError(f"it holds several meshes ({listed(names)}). Export one of them alone.")
        mesh = root["ENS_MAA"][names[0]]
        if system := {1: "cylindrical", 2: "spherical"}.get(int(mesh.attrs.get("REP", 0))):
            raise InputError(f"its nodes are in {system} coordinates. Export them as Cartesian x, y, z.")
        found: list[str] = []
        mesh.visit(lambda name: found.append(name) if re.search(r"(^|/)(MAI|FAC|ARE)/\w+$", name) else None)
        for cells in (mesh[name] for name in found):
            if "/MAI/" not in cells.name:
                raise InputError("it has faces or edges in descending connectivity. Export it with nodal connectivity.")
            if cells.name.endswith(("H27", "P18")):
                raise InputError("its cells have nodes in their faces. Convert it to quadratic, not bi-quadratic.")
            if "FAM" not in cells:  # meshlane wants families for every kind of cell, or none
                cells["FAM"] = np.zeros(min(cells["NOD"].attrs["NBR"], len(cells["NOD"])), dtype=int)
