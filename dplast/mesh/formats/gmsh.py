"""Gmsh files, formats 2.2 and 4.1, through meshlane.

It keeps one physical group for each entity and one group for each name, and fails on entities
that are in no group. So the two sections that define groups are read here, and it gets the rest.
"""

import codecs
import io
import re
import struct
from collections import defaultdict
from typing import Any

import numpy as np

from dplast.errors import InputError
from dplast.loads.tables import decode
from dplast.mesh.formats.library import load
from dplast.mesh.raw import Part, RawMesh
from dplast.mesh.shapes import SHAPES

# meshlane leaves these in Gmsh's order.
_ORDER = {
    ("wedge", 18): [0, 1, 2, 3, 4, 5, 6, 9, 7, 12, 14, 13, 8, 10, 11, 15, 16, 17],
    ("pyramid", 14): [0, 1, 2, 3, 4, 5, 8, 10, 6, 7, 9, 11, 12, 13],
}
_PARAMETRIC = "it was saved with Mesh.SaveParametric, which cannot be read. Set that to 0, and save it again."


def _check_sections(data: bytes) -> None:
    if b"$ParametricNodes" in data:
        raise InputError(_PARAMETRIC)
    if data.count(b"\n$Elements") > 1:
        raise InputError("it has several $Elements sections. Open it in Gmsh, and save it again.")
    for section in (b"Nodes", b"Elements"):
        if b"$End" + section not in data:
            raise InputError(f"it is truncated: its ${section.decode()} is missing or has no end. Save it again.")
    if b"$PartitionedEntities" in data:
        raise InputError("it is partitioned. Save it whole: dplast partitions it for the ranks at hand.")


def read_gmsh(data: bytes) -> RawMesh:
    data, version, binary, size = _normalised(data)
    _check_sections(data)
    data, listed = _take(data, b"PhysicalNames")
    data, entities = _take(data, b"Entities")
    names = {
        (int(dimension), int(number)): name.strip()
        for dimension, number, name in re.findall(r'^\s*(\d)\s+(\d+)\s+"(.*)"', decode(listed), re.MULTILINE)
    }
    try:
        groups = _entity_groups(entities, binary, size) if entities else {}
    except (ValueError, StopIteration, struct.error) as error:
        raise InputError("its $Entities section is truncated or damaged. Save it again.") from error
    try:
        mesh, raw = load("gmsh", data[: data.index(b"$EndElements")] + b"$EndElements\n", ".msh")
    except InputError as error:
        raise InputError(_PARAMETRIC) if "parametric" in str(error) else error from None

    raw.blocks = [(shape, rows[:, _ORDER.get((shape, rows.shape[1]), slice(None))]) for shape, rows in raw.blocks]
    members = defaultdict(list)
    tags = mesh.cell_data.get("gmsh:physical" if version < 4 else "gmsh:geometrical")
    for index, (shape, rows) in enumerate(raw.blocks):
        dimension, corners = SHAPES[shape][:2]
        for tag in np.unique(tags[index]).tolist() if tags else []:
            for number in [tag] if version < 4 else groups.get((dimension, tag), []):
                members[dimension, abs(number), shape].append(rows[tags[index] == tag, :corners])
    for (dimension, number, shape), pieces in sorted(members.items()):
        if number:
            raw.parts.append(Part(names.get((dimension, number)), number, shape, np.concatenate(pieces)))
    if names and not raw.parts:
        raw.lost_names = (
            "none of its elements is in the physical groups that it names: Mesh.SaveAll does that in format 2.2. "
            "Save it as 4.1, or without SaveAll; or name its boundaries by position."
        )
    return raw


def _normalised(data: bytes) -> tuple[bytes, float, bool, int]:
    """The file as Gmsh would have written it on Unix, with its version, whether it is binary, and its size_t."""
    header = re.search(r"\$MeshFormat\s+(\d\.?\d*)\s+([01])\s+(\d+)", decode(data[:4096]), re.IGNORECASE)
    if not header:
        raise InputError("it is not a Gmsh mesh: it has no $MeshFormat section. Save it from Gmsh as version 4.1.")
    version, binary = float(header[1]), header[2] == "1"
    if not (2 <= version < 3 or version == 4.1):
        raise InputError(f"it is in Gmsh format {header[1]}. Save it as version 2.2 or 4.1.")
    if binary:
        return data.removeprefix(codecs.BOM_UTF8), version, True, int(header[3])
    sections = ("MeshFormat", "PhysicalNames", "Entities", "Nodes", "Elements")
    spelling = {f"${end}{name}".lower(): f"${end}{name}" for name in sections for end in ("", "End")}
    lines = filter(None, map(str.strip, decode(data).split("\n")))
    text = "".join((spelling.get(line.lower(), line) if line[0] == "$" else line) + "\n" for line in lines)
    return text.encode(), version, False, int(header[3])


def _take(data: bytes, section: bytes) -> tuple[bytes, bytes]:
    """The file without a section, and that section's contents."""
    found = re.search(rb"\$%s\r?\n(.*?)\$End%s\r?\n" % (section, section), data, re.DOTALL)
    return (data[: found.start()] + data[found.end() :], found[1]) if found else (data, b"")


def _entity_groups(section: bytes, binary: bool, size: int) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each (dimension, entity)."""
    stream, words = io.BytesIO(section), iter(section.split())
    size_t = "Q" if size == 8 else "I"

    def read(code: str, count: int) -> list[Any]:
        if binary:
            return list(struct.unpack(f"={count}{code}", stream.read(count * struct.calcsize(code))))
        return [(float if code == "d" else int)(next(words)) for _ in range(count)]

    groups = {}
    for dimension, count in enumerate(read(size_t, 4)):
        for _ in range(count):
            (tag,) = read("i", 1)
            read("d", 6 if dimension else 3)
            groups[dimension, tag] = read("i", *read(size_t, 1))
            if dimension:
                read("i", *read(size_t, 1))
    return groups
