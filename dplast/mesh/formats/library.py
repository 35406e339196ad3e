"""MED, Medit and Nastran files, through meshlane. What it would misread is mended or refused first."""

import contextlib
import io
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from dplast.errors import InputError
from dplast.loads.tables import decode
from dplast.mesh.formats.tags import add_groups
from dplast.mesh.raw import NODES, Part, RawMesh, as_file, listed
from dplast.mesh.shapes import SHAPES


def load(module: str, data: bytes, suffix: str, mend: Callable[[str], None] = lambda file: None) -> tuple[Any, RawMesh]:
    """meshlane's mesh, and its cells."""
    import meshlane

    try:
        with as_file(data, suffix) as file, contextlib.redirect_stderr(io.StringIO()):
            mend(file)
            mesh = getattr(meshlane, module).read(file)
    except InputError:
        raise
    except Exception as error:  # it raises whatever NumPy does on short or garbled data
        raise InputError(
            f"it is truncated or damaged, or has what cannot be read ({type(error).__name__}: {error}). Save it again."
        ) from error
    raw = RawMesh(np.asarray(mesh.points, dtype=float), [])
    for block in mesh.cells:
        if (shape := block.type.rstrip("0123456789")) not in SHAPES:
            raise InputError(f"its cells of type {block.type} are not supported.")
        raw.blocks.append((shape, np.asarray(block.data, dtype=int).reshape(len(block.data), -1)))
    return mesh, raw


def read_med(data: bytes) -> RawMesh:
    def mend(file: str) -> None:
        import h5py

        with h5py.File(file, "r+") as root:
            root.pop("CHA", None)  # results
            if len(names := list(root["ENS_MAA"])) > 1:
                raise InputError(f"it holds several meshes ({listed(names)}). Export one of them alone.")
            found: list[str] = []
            root["ENS_MAA"].visit(lambda name: found.append(name) if re.search(r"/MAI/\w+$", name) else None)
            for cells in (root["ENS_MAA"][name] for name in found):
                if cells.name.endswith(("H27", "P18")):
                    raise InputError("its cells have nodes in their faces. Convert it to quadratic, not bi-quadratic.")
                if "FAM" not in cells:  # meshlane wants families for every kind of cell, or none
                    cells["FAM"] = np.zeros(cells["NOD"].attrs["NBR"], dtype=int)

    mesh, raw = load("med", data, ".med", mend)
    for name, members in mesh.cell_sets.items():
        for (shape, rows), own in zip(raw.blocks, members, strict=True):
            raw.parts += [Part(name, None, shape, rows[own, : SHAPES[shape].corners])] * bool(len(own))
    raw.parts += [Part(name, None, NODES, nodes[:, None], "nodes") for name, nodes in mesh.point_sets.items()]
    raw.strict = False
    return raw


def read_medit(data: bytes, binary: bool) -> RawMesh:
    if not binary:
        words = re.sub("#.*", "", decode(data)).split()
        if words[:1] != ["MeshVersionFormatted"]:
            raise InputError("it is not a Medit mesh: it does not start with MeshVersionFormatted.")
        # Version 1 would be rounded to single precision, and meshlane wants each count on a line of its own.
        data = "\n".join(["MeshVersionFormatted 2", *words[2:], ""]).encode()
    mesh, raw = load("medit", data, ".meshb" if binary else ".mesh")
    add_groups(raw, raw.blocks, mesh.cell_data)
    if not any(SHAPES[part.shape].dimension == raw.dimension - 1 for part in raw.parts):
        references = mesh.point_data["medit:ref"]
        raw.parts += [Part(None, n, NODES, np.argwhere(references == n)) for n in np.unique(references).tolist() if n]
    return raw


_CELLS = {"CTRIA3": 3, "CTRIAR": 3, "CTRIA6": 6, "CQUAD4": 4, "CQUADR": 4, "CQUAD8": 8, "CQUAD9": 9}
_READ = {*_CELLS, "GRID", "GRID*", "CTETRA", "CPYRAM", "CPYRA", "CPENTA", "CHEXA", "CBAR", "CBEAM", "CROD"}
_NO_CELLS = r"C(ELAS|DAMP|MASS|ONM|ONROD|BUSH|GAP|VISC|WELD|FAST|TUBE)|RB[AE]|RROD|RSPLINE|RTRPLT|MPC|B[CGS]"


def read_nastran(data: bytes) -> RawMesh:
    text = re.split(r"(?m)^\s*BEGIN +BULK.*\n", re.sub(r"\$.*", "", decode(data).upper().expandtabs(8)))[-1]
    if not (end := re.search(r"(?m)^ENDDATA", text)):
        raise InputError("it is truncated or is not a Nastran deck: it has no ENDDATA. Save it again.")
    kept, others = [], Counter[str]()
    for card in re.findall(r"(?m)^[A-Z].*\n(?:(?:[^A-Z\n].*)?\n)*", text[: end.start()]):
        name = re.split("[ ,\n]", card[:8])[0]
        if name in _READ:
            kept.append(_plain(card, _CELLS.get(name)))
        elif re.match(_NO_CELLS, name):
            others[name] += 1
        elif re.match("C(?!ORD|REEP|ONV)|INCLUDE|GRDSET|BEGIN", name):
            raise InputError(
                f"it has {name} cards, which would change the mesh and cannot be read. Export it as one file, "
                "in small fields, with CTRIA, CQUAD and solid elements."
            )
    if not kept:
        raise InputError("it has no GRID cards. Export the mesh with its nodes.")
    mesh, raw = load("nastran", "".join(["BEGIN BULK\n", *kept, "ENDDATA\n"]).encode(), ".bdf")
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise InputError("it has nodes in a coordinate system of their own. Export them all in the basic system.")
    properties = mesh.cell_data.get("nastran:ref", [])
    if [len(own) for own in properties] != [len(rows) for _, rows in raw.blocks] and properties:
        raise InputError("some of its elements have no property number. Give each one.")
    add_groups(raw, raw.blocks, mesh.cell_data)
    raw.strict = False
    raw.left_out += [f"{name} cards ({count:,})" for name, count in others.items()]
    if any(SHAPES[shape].dimension < raw.dimension for shape, _ in raw.blocks) and re.search(
        r"(?m)^P(BAR|BEAM|ROD" + ("|SHELL|COMP)" if raw.dimension == 3 else ")"), text
    ):
        raw.left_out.append("its beams and shells, which only give their numbers to boundaries")
    return raw


def _plain(card: str, nodes: int | None) -> str:
    """A card with its continuations marked, and without the angle and thicknesses after a plane element's ``nodes``."""
    lines = [line.rstrip() for line in card.split("\n") if line.strip()]
    lines[1:] = [line if line[0] in "+*" else "+" + line.removeprefix(" ") for line in lines[1:]]
    widths = [9] * len(lines) if nodes is None else [min(3 + nodes, 9), nodes - 5][: 1 + (nodes > 6)]
    return "".join(
        (",".join(line.split(",")[: width + (width == 9)]) if "," in line else line[: 8 * width].ljust(80)) + "\n"
        for line, width in zip(lines, widths, strict=False)
    )
