"""Nastran bulk data, in small, large and free fields."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dplast.errors import InputError
from dplast.mesh.formats.numbers import damaged, fortran, node_indices
from dplast.mesh.formats.tags import add_groups
from dplast.mesh.raw import RawMesh, listed
from dplast.mesh.shapes import SHAPES
from dplast.tables.text import decode

# Each card's shape, and the most nodes that it has. Angles and thicknesses may follow those.
_ELEMENTS = {
    **dict.fromkeys(("CBAR", "CBEAM", "CROD"), ("line", 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR"), ("triangle", 3)),
    **dict.fromkeys(("CQUAD4", "CQUADR"), ("quad", 4)),
    **dict.fromkeys(("CPYRAM", "CPYRA"), ("pyramid", 13)),
    **{"CTRIA6": ("triangle", 6), "CQUAD8": ("quad", 8), "CQUAD9": ("quad", 9), "CTETRA": ("tetra", 10)},
    **{"CPENTA": ("wedge", 15), "CHEXA": ("hexahedron", 20)},
}
_ORDER = {15: [*range(9), 12, 13, 14, 9, 10, 11], 20: [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]}  # into VTK's
_NO_CELLS = r"C(ELAS|DAMP|MASS|ONM|ONROD|BUSH|GAP|VISC|WELD|FAST|TUBE)|RB[AE]|RROD|RSPLINE|RTRPLT|MPC|B[CGS]"
# Properties, materials, loads, supports, tables, sets and settings.
_HARMLESS = (
    r"CORD|CREEP|CONV|P|MAT|SPC|SPOINT|SUPORT|FORCE|MOMENT|[DLRST]?LOAD|LSEQ|GRAV|ACC|RFORCE|DAREA|DELAY|DPHASE|TEMP"
    r"|Q[BHV]|RAD|EIG|NL|TSTEP|FREQ|TAB|TIC|SET|[ABCQU]SET|OMIT|D(ESVAR|VPREL|VMREL|RESP|CON|OPT|MI|TI|TPL|SIZE)|NSM|MDLPRM"
)
_GEOMETRY = r"C|G|EGRID|INCLUDE|BEGIN|SE[A-Z]|EXTRN"
_REMEDY = "Export it as one file, with every GRID and every CTRIA, CQUAD or solid element written out."


class _Card(NamedTuple):
    name: str
    line: int
    fields: list[str]


def read_nastran(data: bytes) -> RawMesh:
    labels, points, counts = [], [], Counter[str]()
    elements = defaultdict[tuple[str, int], list[list[int]]](list)  # the property, and then the nodes
    for card in _cards(decode(data).upper()):
        try:
            if card.name == "GRID":
                label, system, *position = [*card.fields, "", "", "", ""][:5]
                if _integer(system or "0"):
                    raise InputError("it has nodes in a coordinate system of their own. Export them in the basic one.")
                labels.append(_integer(label))
                points.append([fortran(x) for x in position])
            elif card.name in _ELEMENTS:
                shape, row = _element(card)
                elements[shape, len(row) - 1].append(row)
        except ValueError as error:
            raise damaged(f"the {card.name} at line {card.line}", str(error)[:100]) from None
        counts[card.name] += 1
    if not labels:
        raise InputError("it has no GRID cards. Export the mesh with its nodes.")

    nodes, tables = node_indices("it", np.array(labels)), {key: np.array(rows) for key, rows in elements.items()}
    blocks = [(shape, nodes.get(x[:, 1:][:, _ORDER.get(count, slice(None))])) for (shape, count), x in tables.items()]
    raw = RawMesh(np.array(points), blocks, strict=False)
    properties = [table[:, 0] for table in tables.values()]
    if any(each.max() >= 0 for each in properties):
        if any(each.min() < 0 for each in properties):
            raise InputError("some of its elements have no property number. Give each one.")
        add_groups(raw, raw.blocks, {"nastran:ref": properties})
    _say_what_is_left_out(raw, counts)
    return raw


def _integer(field: str) -> int:
    if not 0 <= (number := int(field)) < 10**16:
        raise ValueError(f"{field} is no label")
    return number


def _element(card: _Card) -> tuple[str, list[int]]:
    """Its property is -1 if it has none."""
    shape, most = _ELEMENTS[card.name]
    _, number, *fields = [*card.fields, "", ""]
    nodes = fields[:most]
    while nodes and nodes[-1] in ("", "0"):
        nodes.pop()
    if len(nodes) not in (SHAPES[shape].corners, *SHAPES[shape].second_order) or not all(nodes):
        raise ValueError("it needs its corners, and all of its mid-side nodes or none")
    return shape, [_integer(number) if number else -1, *map(_integer, nodes)]


def _say_what_is_left_out(raw: RawMesh, counts: Counter[str]) -> None:
    others = [name for name in counts if name != "GRID" and name not in _ELEMENTS]
    raw.left_out += [f"{name} cards ({counts[name]:,})" for name in others if re.match(_NO_CELLS, name)]
    unknown = [name for name in others if not re.match(f"{_NO_CELLS}|{_HARMLESS}", name)]
    for name in (name for name in unknown if re.match(_GEOMETRY, name)):
        raise InputError(f"it has {name} cards, which could change the mesh and cannot be read. {_REMEDY}")
    if unknown:
        raw.notes.append(f"Its {listed(unknown)} cards are unknown, and are not read.")
    thin = "P(BAR|BEAM|ROD" + ("|SHELL|COMP)" if raw.dimension == 3 else ")")
    lower = any(SHAPES[shape].dimension < raw.dimension for shape, _ in raw.blocks)
    if lower and any(re.match(thin, name) for name in others):
        raw.left_out.append("its beams and shells, which only give their numbers to boundaries")


def _fields(line: str) -> tuple[str, list[str], str]:
    """The first field, the eight of data (four if they are large), and the mark of a continuation."""
    if "," in line[:72]:
        first, *rest = (field.strip() for field in line.split(","))
        count = 4 if "*" in first else 8
        mark = rest.pop() if len(rest) > count and rest[-1][:1] in ("+", "*", "") else ""
        return first, rest + [""] * (-len(rest) % count if rest else count), mark
    first = line[:8].strip()
    width = 16 if "*" in first else 8
    return first, [line[start : start + width].strip() for start in range(8, 72, width)], line[72:80].strip()


def _cards(text: str) -> Iterator[_Card]:
    begin = re.search(r"(?m)^[ \t]*BEGIN +BULK.*\n", text)
    start = begin.end() if begin else 0
    if not (end := re.compile(r"(?m)^[ \t]*ENDDATA").search(text, start)):
        raise InputError("it is truncated or is not a Nastran deck: it has no ENDDATA. Save it again.")
    card, expected = _Card("PARAM", 0, []), ""
    for number, line in enumerate(text[start : end.start()].split("\n"), 1 + text.count("\n", 0, start)):
        line = line.partition("$")[0].expandtabs(8)
        if not line.strip() or line.startswith(("#", "//")):
            continue
        first, fields, mark = _fields(line)
        is_read = card.name == "GRID" or card.name in _ELEMENTS
        if first[:1] in ("", "+", "*") and not (is_read and first[1:] and expected[1:] not in ("", first[1:])):
            card.fields.extend(fields)
        elif name := re.match(r"[A-Z][A-Z0-9]*(?=\*?$| )", first):
            yield card
            card = _Card(name[0], number, fields)
        else:
            cause = "repeats the card before it" if first[0] == "=" else "is no card, or continues an earlier one"
            raise InputError(f"line {number} starts with {first[:20]!r}: it {cause}, which cannot be read. {_REMEDY}")
        expected = mark
    yield card
