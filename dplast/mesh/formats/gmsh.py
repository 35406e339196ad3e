"""Gmsh files, formats 2.2 and 4.1, through meshio.

meshio keeps one physical group for each entity and one group for each name, and fails on entities
that are in no group. So the two sections that define groups are read here, and it gets the rest.
"""

import codecs
import contextlib
import io
import re
import struct
from collections import defaultdict
from typing import Any

import numpy as np

from dplast.errors import InputError
from dplast.loads.tables import decode
from dplast.mesh.raw import SHAPES, Part, RawMesh, as_file


def read_gmsh(data: bytes) -> RawMesh:
    import meshio.gmsh

    data, version, binary, size = _normalised(data)
    for section in (b"Nodes", b"Elements"):
        if b"$End" + section not in data:
            raise InputError(f"it is truncated: its ${section.decode()} is missing or has no end. Save it again.")
    if b"$PartitionedEntities" in data:
        raise InputError("it is partitioned. Save it whole: dplast partitions it for the ranks at hand.")
    data, listed = _take(data, b"PhysicalNames")
    data, entities = _take(data, b"Entities")
    names = {
        (int(dimension), int(number)): name.strip()
        for dimension, number, name in re.findall(r'^\s*(\d)\s+(\d+)\s+"(.*)"', decode(listed), re.MULTILINE)
    }
    try:
        groups = _entity_groups(entities, binary, size) if entities else {}
        rest = data[: data.index(b"$EndElements")] + b"$EndElements\n"
        with as_file(rest, ".msh") as file, contextlib.redirect_stderr(io.StringIO()):
            mesh = meshio.gmsh.read(file)
    except Exception as error:  # meshio raises whatever NumPy does on short or garbled data
        raise InputError(f"it is truncated or damaged ({type(error).__name__}: {error}). Save it again.") from error

    raw = RawMesh(mesh.points, [])
    members = defaultdict(list)
    tags = mesh.cell_data.get("gmsh:physical" if version < 4 else "gmsh:geometrical")
    for index, block in enumerate(mesh.cells):
        shape = block.type.rstrip("0123456789")
        if shape not in SHAPES:
            raise InputError(f"its cells of type {block.type} are not supported.")
        raw.blocks.append((shape, block.data))
        dimension, corners = SHAPES[shape][:2]
        for tag in np.unique(tags[index]).tolist() if tags else []:
            for number in [tag] if version < 4 else groups.get((dimension, tag), []):
                members[dimension, abs(number), corners].append(block.data[tags[index] == tag, :corners])
    for (dimension, number, _), rows in sorted(members.items()):
        if number:
            raw.parts.append(Part(names.get((dimension, number)), number, dimension, np.concatenate(rows)))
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
