"""Gmsh files, formats 2.2 and 4.1, as text or binary."""

import codecs
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dplast.errors import InputError
from dplast.mesh.formats.numbers import Numbers, damaged, node_indices, runs
from dplast.mesh.raw import Part, RawMesh, listed
from dplast.mesh.shapes import SHAPES, stacked
from dplast.tables.text import decode

# Each type's shape, and its nodes in VTK's order.
_HEXAHEDRON = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_WEDGE = [*range(7), 9, 7, 12, 14, 13, 8, 10, 11, 15, 16, 17]
_PYRAMID = [*range(6), 8, 10, 6, 7, 9, 11, 12, 13]
_TYPES = {
    **{number: (shape, [*range(SHAPES[shape].corners)]) for number, shape in ((15, "vertex"), (1, "line"))},
    **{number: ("triangle", [*range(count)]) for number, count in ((2, 3), (9, 6))},
    **{number: ("quad", [*range(count)]) for number, count in ((3, 4), (16, 8), (10, 9))},
    **{number: ("hexahedron", _HEXAHEDRON[:count]) for number, count in ((5, 8), (17, 20), (12, 27))},
    **{number: ("wedge", _WEDGE[:count]) for number, count in ((6, 6), (18, 15), (13, 18))},
    **{number: ("pyramid", _PYRAMID[:count]) for number, count in ((7, 5), (19, 13), (14, 14))},
    8: ("line", [0, 1, 2]),
    4: ("tetra", [0, 1, 2, 3]),
    11: ("tetra", [*range(8), 9, 8]),
}
_READ = ("meshformat", "physicalnames", "entities", "nodes", "elements")
_HARMLESS = r"comments?|periodic|parametrizations|interpolationscheme|(node|element|elementnode)data"
_PARAMETRIC = "it was saved with Mesh.SaveParametric, which cannot be read. Set that to 0, and save it again."
_PARTITIONED = "it is partitioned. Save it whole: dplast partitions it for the ranks at hand."
_REFUSED = {"parametricnodes": _PARAMETRIC, "partitionedentities": _PARTITIONED, "ghostelements": _PARTITIONED}
_START = re.compile(rb"\s*+\$(\w{1,60})[ \t\r]*\n")


class _Format(NamedTuple):
    binary: bool
    size: str  # the type of a count or a label in format 4.1


class _Elements(NamedTuple):
    type: int
    nodes: np.ndarray  # their labels
    groups: np.ndarray  # (element, group)


def read_gmsh(data: bytes) -> RawMesh:
    header = re.search(r"\$MeshFormat\s+(\d\.?\d*)\s+([01])\s+(\d+)", decode(data[:4096]), re.IGNORECASE)
    if not header:
        raise InputError("it is not a Gmsh mesh: it has no $MeshFormat section. Save it from Gmsh as version 4.1.")
    version, layout = float(header[1]), _Format(header[2] == "1", "<u8" if header[3] == "8" else "<u4")
    if not (2 <= version < 3 or version == 4.1):
        raise InputError(f"it is in Gmsh format {header[1]}. Save it as version 2.2 or 4.1.")
    sections, unknown = _sections(data.removeprefix(codecs.BOM_UTF8) if layout.binary else decode(data).encode())
    if version < 3:
        (labels, points), elements = _nodes_2(sections["nodes"], layout), _elements_2(sections["elements"], layout)
    else:
        groups = _entity_groups(sections["entities"], layout) if "entities" in sections else {}
        labels, points = _nodes_4(sections["nodes"], layout)
        elements = _elements_4(sections["elements"], layout, groups)
    raw = _assembled(labels, points, elements, names := _names(sections.get("physicalnames", b"0")))
    if unknown:
        raw.notes.append(f"Gmsh has no section {listed(unknown)}, so that is not read.")
    if names and not raw.parts:
        raw.lost_names = (
            "none of its elements is in the physical groups that it names: Mesh.SaveAll does that in format 2.2. "
            "Save it as 4.1, or without SaveAll; or name its boundaries by position."
        )
    return raw


def _sections(data: bytes) -> tuple[dict[str, bytes], list[str]]:
    """Those that are read, and the names of any that the format does not have."""
    sections, unknown, position = dict[str, bytes](), [], 0
    while start := _START.match(data, position):
        written = start[1].decode()
        if (name := written.lower()) in _REFUSED:
            raise InputError(_REFUSED[name])
        if name in sections:
            raise InputError(f"it has several ${written} sections. Open it in Gmsh, and save it again.")
        end = re.compile(rb"\$End%s\b" % start[1], re.IGNORECASE).search(data, start.end())
        if not end and (name in _READ or "elements" not in sections):
            raise InputError(f"it is truncated: its ${written} has no end. Save it again.")
        position = end.end() if end else len(data)
        if name in _READ:
            sections[name] = data[start.end() : end.start()]  # type: ignore[union-attr]
        elif not re.fullmatch(_HARMLESS, name):
            unknown.append(f"${written}")
    if missing := [name for name in ("nodes", "elements") if name not in sections]:
        raise InputError(f"it is truncated or damaged: its ${missing[0].title()} is missing. Save it again.")
    if b"$" in data[position:]:
        raise damaged("it", "there is text between its sections")
    return sections, unknown


def _names(section: bytes) -> dict[tuple[int, int], str]:
    count, *lines = (line.strip() for line in decode(section).strip().split("\n"))
    found = [re.fullmatch(r'([0-3])\s+(\d{1,18})\s+"(.*)"', line) for line in lines if line]
    if not all(found) or count != str(len(found)):
        raise damaged("its $PhysicalNames", 'it needs a count, and then lines such as: 1 7 "left"')
    return {(int(x[1]), int(x[2])): x[3].strip() for x in found if x}


def _counted(what: str, section: bytes, layout: _Format) -> tuple[int, Numbers]:
    """In format 2.2, a section starts with a line that has its count."""
    line, _, rest = section.lstrip().partition(b"\n")
    return Numbers(what, line).integers("i", 1)[0], Numbers(what, rest, layout.binary)


def _nodes_2(section: bytes, layout: _Format) -> tuple[np.ndarray, np.ndarray]:
    count, numbers = _counted("its $Nodes", section, layout)
    labels, points = numbers.records(count, ("<i4", 1), ("<f8", 3))
    numbers.finish()
    return labels.ravel(), points


def _node_count(number: int) -> int:
    if number not in _TYPES:
        raise InputError(f"its cells of Gmsh type {number} are not supported. Mesh to first or second order.")
    return len(_TYPES[number][1])


def _elements_2(section: bytes, layout: _Format) -> Iterator[_Elements]:
    """A line is: label, type, number of tags, tags, nodes. In binary, several share a type and a number of tags."""
    count, numbers = _counted(what := "its $Elements", section, layout)
    values = numbers.rest("<i4")
    if layout.binary:
        tables = runs(what, values, slice(0, 3), lambda kind, many, tags: 3 + many * (1 + tags + _node_count(kind)))
    else:
        tables = runs(what, values, slice(1, 3), lambda kind, tags: 3 + tags + _node_count(kind))
    for table in tables:
        kind, tags = table[0, 0 if layout.binary else 1], table[0, 2]
        if tags < 0 or (layout.binary and table[0, 1] < 0):
            raise damaged(what, "a count is negative")
        rows = table[:, 3:].reshape(-1, 1 + tags + _node_count(kind))[:, 1:] if layout.binary else table[:, 3:]
        count -= len(rows)
        yield _Elements(kind, rows[:, tags:], rows[:, : min(tags, 1)])
    if count:
        raise damaged(what, "it has another number of elements than it states")


def _entity_groups(section: bytes, layout: _Format) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each (dimension, entity)."""
    numbers, groups = Numbers("its $Entities", section, layout.binary), {}
    for dimension, count in enumerate(numbers.integers(layout.size, 4)):
        for _ in range(count):
            tag, _, many = numbers.records(1, ("<i4", 1), ("<f8", 6 if dimension else 3), (layout.size, 1))
            groups[dimension, tag.item()] = numbers.integers("<i4", many.item())
            if dimension:
                numbers.integers("<i4", *numbers.integers(layout.size, 1))
    numbers.finish()
    return groups


def _blocks_4(numbers: Numbers, layout: _Format) -> Iterator[tuple[int, int, int, int]]:
    """Each block's dimension, entity, kind and count. The caller reads its entries."""
    blocks, total, _, _ = numbers.integers(layout.size, 4)
    for _ in range(blocks):
        [[dimension, entity, kind]], [[count]] = (x.tolist() for x in numbers.records(1, ("<i4", 3), (layout.size, 1)))
        total -= count
        yield dimension, entity, kind, count
    numbers.finish()
    if total:
        raise damaged(numbers.what, "it has another number of entries than it states")


def _nodes_4(section: bytes, layout: _Format) -> tuple[np.ndarray, np.ndarray]:
    numbers, labels, points = Numbers("its $Nodes", section, layout.binary), [], [np.empty((0, 3))]
    for _, _, parametric, count in _blocks_4(numbers, layout):
        if parametric:
            raise InputError(_PARAMETRIC)
        labels += numbers.records(count, (layout.size, 1))
        points += numbers.records(count, ("<f8", 3))
    return stacked(labels), np.concatenate(points)


def _elements_4(section: bytes, layout: _Format, groups: dict[tuple[int, int], list[int]]) -> Iterator[_Elements]:
    numbers = Numbers("its $Elements", section, layout.binary)
    for dimension, entity, kind, count in _blocks_4(numbers, layout):
        _, nodes = numbers.records(count, (layout.size, 1), (layout.size, _node_count(kind)))
        own = groups.get((dimension, entity), [])
        yield _Elements(kind, nodes, np.broadcast_to(np.array(own, dtype=int), (count, len(own))))


def _assembled(
    labels: np.ndarray, points: np.ndarray, elements: Iterator[_Elements], names: dict[tuple[int, int], str]
) -> RawMesh:
    nodes, blocks, members = node_indices("it", labels), defaultdict(list), defaultdict(list)
    for kind, rows, groups in elements:
        shape, order = _TYPES[kind]
        dimension, corners = SHAPES[shape][:2]
        blocks[kind].append(rows[:, order])
        for column in np.abs(groups.T):
            for number in np.unique(column).tolist():
                members[dimension, number, shape].append(rows[column == number, :corners])
    raw = RawMesh(points, [(_TYPES[kind][0], nodes.get(np.concatenate(each))) for kind, each in blocks.items()])
    for (dimension, number, shape), pieces in sorted(members.items()):
        if number:
            raw.parts.append(Part(names.get((dimension, number)), number, shape, nodes.get(np.concatenate(pieces))))
    return raw
