"""Medit files, as text or binary: what Mmg and FreeFEM write."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from dplast.errors import InputError
from dplast.mesh.formats.numbers import Numbers, damaged
from dplast.mesh.formats.tags import add_groups
from dplast.mesh.raw import NODES, Part, RawMesh
from dplast.mesh.shapes import SHAPES
from dplast.tables.text import decode

_CELLS = {"Edges": "line", "Triangles": "triangle", "Quadrilaterals": "quad", "Tetrahedra": "tetra", "Prisms": "wedge"}
_CELLS |= {"Hexahedra": "hexahedron", "Hexaedra": "hexahedron", "Pyramids": "pyramid"}
# What tells a mesher how to go on, and says nothing of this mesh.
_HARMLESS = re.compile(
    r"MeshVersionFormatted|Identifier|Geometry|Corners|Ridges|AngleOfCornerBound|BoundingBox|SubDomainFrom\w+"
    r"|(Required|Parallel|Normal|Tangent|I?SolAt|Fault_)\w+|\w+OnGeometric\w+"
)
_CODES = dict(enumerate(["Dimension", "Vertices", *list(_CELLS)[:6]], 3)) | {49: "Pyramids", 54: "End"}
_HARMLESS_CODES = {*range(13, 24), 26, 28, 29, 31, 32, *range(40, 46), 48, 50, 52, 53, *range(55, 69)}


def read_medit(data: bytes, binary: bool) -> RawMesh:
    raw, references, found = RawMesh(np.empty((0, 3)), []), [], dict[str, np.ndarray]()
    for keyword, numbers, integer, real in _binary_sections(data) if binary else _text_sections(data):
        if keyword == "End":
            break
        if keyword in found or (keyword == "Vertices" and "Dimension" not in found):
            raise damaged("it", f"its {keyword} come twice, or too early")
        if keyword == "Dimension":
            found[keyword] = numbers.records(1, (integer[0] + "i4", 1))[0]
            if found[keyword].item() not in (2, 3):
                raise damaged("it", "its Dimension is not 2 or 3")
        elif keyword == "Vertices":
            [count], size = numbers.integers(integer, 1), found["Dimension"].item()
            raw.points, found[keyword] = numbers.records(count, (real, size), (integer, 1))
        else:
            [count], shape = numbers.integers(integer, 1), _CELLS[keyword]
            nodes, tags = numbers.records(count, (integer, SHAPES[shape].corners), (integer, 1))
            raw.blocks.append((shape, nodes - 1))
            references.append(tags)
        if not binary:
            numbers.finish()
    else:
        raw.notes.append("It has no End, and so may have been cut short.")
    add_groups(raw, raw.blocks, {"medit:ref": references} if references else {})
    if "Vertices" in found and not any(SHAPES[part.shape].dimension == raw.dimension - 1 for part in raw.parts):
        tags = found["Vertices"].ravel()
        raw.parts += [Part(None, n, NODES, np.argwhere(tags == n)) for n in np.unique(tags).tolist() if n]
    return raw


def _unknown(keyword: str) -> InputError:
    return InputError(
        f"it has a section {keyword}, which could change the mesh and cannot be read. Save it with first-order "
        "triangles, quadrilaterals and solids alone."
    )


def _text_sections(data: bytes) -> Iterator[tuple[str, Numbers, str, str]]:
    """Each with the types of its integers and reals."""
    text = re.sub(r'"[^"\n]*"|#.*', "", decode(data))
    keywords = list(re.finditer(r"(?<!\S)[A-Za-z]\S*", text))
    if not keywords or keywords[0][0] != "MeshVersionFormatted":
        raise InputError("it is not a Medit mesh: it does not start with MeshVersionFormatted.")
    before = ""
    for keyword, following in pairwise([*keywords, None]):
        assert keyword is not None
        name, section = keyword[0], text[keyword.end() : following.start() if following else None]
        if name in _CODES.values() or name in _CELLS:
            yield name, Numbers(f"its section {name}", section), "<i8", "<f8"
        elif not (_HARMLESS.fullmatch(name) or before in ("Identifier", "Geometry")):  # which a word follows
            raise _unknown(name[:60])
        before = name


def _binary_sections(data: bytes) -> Iterator[tuple[str, Numbers, str, str]]:
    """Each section starts with its code, and with the place of the next."""
    order = ">" if data.startswith(b"\0") else "<"
    numbers = Numbers("it", data, binary=True)
    mark, version = numbers.integers(f"{order}i4", 2)
    if mark != 1 or not 1 <= version <= 4:
        raise InputError("it is not a binary Medit mesh. If it is text, call it .mesh.")
    integer, real = f"{order}i{8 if version == 4 else 4}", f"{order}f{4 if version == 1 else 8}"
    while numbers.position < len(data):
        [code] = numbers.integers(f"{order}i4", 1)
        if code not in _CODES and code not in _HARMLESS_CODES:
            raise _unknown(f"with the code {code}")
        [following] = [0] if _CODES.get(code) == "End" else numbers.integers(f"{order}i{8 if version > 2 else 4}", 1)
        if code in _CODES:
            yield _CODES[code], numbers, integer, real
        elif following < numbers.position:
            raise damaged("it", "a section ends before it starts")
        else:
            numbers.position = following
