"""Abaqus input files: nodes, elements, sets and surfaces.

meshio's reader drops surfaces and element numbers, and knows few of the plane and axisymmetric
element names, so the keywords are read here.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dplast.errors import InputError
from dplast.loads.tables import decode, folded, read_bytes
from dplast.mesh.raw import SHAPES, Part, RawMesh, body_cells, outer_faces

_PLANE = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SOLID = {4: "tetra", 10: "tetra", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron", 6: "wedge", 15: "wedge"}
_FAMILIES = (
    (r"D?C3D(\d+)", _SOLID | {5: "pyramid"}),
    (r"(?:CPS|CPEG?|CG?AX|DC2D|DCAX|M3D|R3D|DS|S)(\d)", _PLANE),
    (r"(?:T[23]D|R2D|DC1D)(\d)", {2: "line", 3: "line"}),
)
# These make or move nodes and elements; ignoring one would give another mesh than Abaqus has.
_UNSUPPORTED = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy")


@dataclass
class _Card:
    keyword: str
    options: dict[str, str]
    line: int
    rows: list[list[str]] = field(default_factory=list)


def _fields(line: str) -> list[str]:
    cells = re.findall(r'(?:"[^"]*"|[^,])+', line) if '"' in line else line.split(",")
    return [cell.replace('"', "").strip() for cell in cells]


def _cards(path: Path, depth: int = 0) -> Iterator[_Card]:
    """Keywords with their data. Data that opens an included file comes as a card with no keyword."""
    card = _Card("", {}, 0)
    for number, line in enumerate(decode(read_bytes(path)).split("\n"), 1):
        line = line.strip()
        if line.startswith("**") or not line:
            continue
        if not line.startswith("*"):
            card.rows.append(_fields(line.rstrip(", ")))
            continue
        yield card
        keyword, *options = _fields(line[1:])
        pairs = (option.partition("=") for option in options)
        card = _Card(folded(keyword), {folded(key): value.strip() for key, _, value in pairs}, number)
        if "input" in card.options:
            if depth > 8:
                raise InputError("its included files include each other.")
            if card.keyword != "include":
                yield card
            yield from _cards(path.parent / card.options["input"].replace("\\", "/"), depth + 1)
            card = _Card("", {}, number)
    yield card


class _Deck:
    def __init__(self) -> None:
        self.nodes: dict[int, list[float]] = {}
        self.elements: dict[int, tuple[str, list[int]]] = {}
        # Each is keyed by (inside a part or an instance, folded name).
        self.sets: dict[str, dict[tuple[bool, str], list]] = {"nset": {}, "elset": {}, "surface": {}}
        self.spelling: dict[str, str] = {}
        self.hidden: set[tuple[str, str]] = set()
        self.open: list[str] = []
        self.instance = ""
        self.placement: list[list[float]] = []
        self.parts = 0

    @property
    def inner(self) -> bool:
        return bool({"part", "instance"} & set(self.open))

    def read(self, card: _Card) -> None:
        if card.keyword in _UNSUPPORTED or (card.keyword == "system" and card.rows):
            raise InputError(f"*{card.keyword.upper()} is not supported. Export the mesh with every node written out.")
        if card.keyword in ("part", "assembly", "instance"):
            self._begin(card)
        elif card.keyword in ("end part", "end assembly", "end instance"):
            self.open.pop()
        elif card.keyword in ("node", "element") and self.open == ["assembly"]:
            return  # reference points and connectors, numbered apart from the instance
        elif card.keyword == "node":
            if folded(card.options.get("system", "r")) != "r":
                raise InputError("its nodes are not in Cartesian coordinates. Export them as x, y, z.")
            for label, *xyz in card.rows:
                self.nodes[int(label)] = [*(float(x.lower().replace("d", "e") or 0) for x in xyz), 0.0, 0.0][:3]
            if "nset" in card.options:
                self._set("nset", card).extend(int(row[0]) for row in card.rows)
        elif card.keyword == "element":
            self._elements(card)
        elif card.keyword in ("nset", "elset"):
            self._members(card)
        elif card.keyword == "surface":
            self._surface(card)

    def _begin(self, card: _Card) -> None:
        self.open.append(card.keyword)
        self.parts += card.keyword == "part"
        if self.parts > 1 or (card.keyword == "instance" and self.instance):
            raise InputError("it has several parts or instances. Merge them into one, sharing their nodes.")
        if card.keyword == "instance":
            self.instance = card.options["name"]
            self.placement = [[float(x or 0) for x in row] for row in card.rows]

    def _set(self, kind: str, card: _Card, option: str | None = None) -> list:
        name = card.options[option or kind]
        self.spelling.setdefault(folded(name), name)
        if "internal" in card.options and name.startswith("_") and kind != "surface":
            self.hidden.add((kind, folded(name)))
        return self.sets[kind].setdefault((self.inner, folded(name)), [])

    def _lookup(self, kind: str, word: str) -> list[int]:
        name, prefix = folded(word), folded(self.instance) + "."
        inner = self.inner or name.startswith(prefix)
        name = name.removeprefix(prefix)
        if name.isdigit():
            return [int(name)]
        for key in ((inner, name), (True, name)):
            if key in self.sets[kind]:
                return list(self.sets[kind][key])
        raise InputError(f"it uses the set {word!r} before defining it. The file may be truncated.")

    def _elements(self, card: _Card) -> None:
        kind = card.options["type"].upper()
        for pattern, shapes in _FAMILIES:
            if (match := re.match(pattern, kind)) and int(match[1]) in shapes:
                count = int(match[1])
                break
        else:
            raise InputError(f"elements of type {kind} are not supported. Use continuum elements.")
        numbers = [int(word) for row in card.rows for word in row]
        if len(numbers) % (count + 1):
            raise InputError(f"it is truncated: an element of the block at line {card.line} lacks nodes.")
        for start in range(0, len(numbers), count + 1):
            nodes = numbers[start + 1 : start + count + 1]
            self.elements[numbers[start]] = shapes[count], [nodes[0], nodes[-1]] if shapes[count] == "line" else nodes
        if "elset" in card.options:
            self._set("elset", card).extend(numbers[:: count + 1])

    def _members(self, card: _Card) -> None:
        kind = card.keyword
        if self.open == ["assembly"] and "instance" not in card.options and all(map(str.isdigit, card.rows[0])):
            return  # a set of reference points
        members = self._set(kind, card)
        if kind == "nset" and "elset" in card.options:
            members += [n for label in self._lookup("elset", card.options["elset"]) for n in self.elements[label][1]]
        for row in card.rows:
            if "generate" in card.options:
                first, last, stride = [*map(int, row), 1][:3]
                known = self.nodes if kind == "nset" else self.elements
                members += [label for label in range(first, last + 1, stride) if label in known]
            else:
                members += [label for word in row if word for label in self._lookup(kind, word)]

    def _surface(self, card: _Card) -> None:
        kind = folded(card.options.get("type", "element"))
        if kind == "node":
            self._set("nset", card, "name").extend(n for row in card.rows for n in self._lookup("nset", row[0]))
        elif kind == "element":
            faces = self._set("surface", card, "name")
            for word, *side in card.rows:
                faces += [(label, side[0].upper() if side else "") for label in self._lookup("elset", word)]

    def named(self, kind: str) -> Iterator[tuple[str, list]]:
        """A part's set is called ``instance.name`` only if the assembly has a set of the same name."""
        for (inner, key), members in self.sets[kind].items():
            if members and (kind, key) not in self.hidden:
                clash = inner and any((False, key) in sets for sets in self.sets.values())
                yield (f"{self.instance}." if clash else "") + self.spelling[key], members

    def coordinates(self) -> np.ndarray:
        from scipy.spatial.transform import Rotation

        points = np.array(list(self.nodes.values())).reshape(-1, 3)
        if self.placement:
            points = points + np.array([*self.placement[0], 0, 0][:3])
        for *ends, degrees in self.placement[1:]:
            start, axis = np.array(ends[:3]), np.subtract(ends[3:], ends[:3])
            points = start + Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), True).apply(points - start)
        return points


def read_abaqus(path: Path) -> RawMesh:
    cards: list[_Card] = []
    for card in _cards(path):
        if card.keyword:
            cards.append(card)
        elif cards:
            cards[-1].rows += card.rows
    deck = _Deck()
    for card in cards:
        try:
            deck.read(card)
        except (ValueError, KeyError, IndexError) as error:
            raise InputError(
                f"the *{card.keyword.upper()} block at line {card.line} is truncated or damaged ({error}). "
                "Save it again."
            ) from error
    if deck.open or not deck.elements:
        missing = f"*End {deck.open[-1].title()}" if deck.open else "*Element block"
        raise InputError(f"it is truncated or is not an Abaqus mesh: it has no {missing}. Save it again.")
    try:
        return _raw_mesh(deck)
    except KeyError as error:
        raise InputError(f"it uses {error}, which it does not define. It may be truncated; save it again.") from error


def _raw_mesh(deck: _Deck) -> RawMesh:
    index = {label: position for position, label in enumerate(deck.nodes)}
    elements = {label: (shape, [index[n] for n in nodes]) for label, (shape, nodes) in deck.elements.items()}
    blocks = defaultdict(list)
    for shape, nodes in elements.values():
        blocks[shape, len(nodes)].append(nodes)
    raw = RawMesh(deck.coordinates(), [(shape, np.array(rows)) for (shape, _), rows in blocks.items()])
    body, cells = body_cells(raw)
    outer, dimension = outer_faces(body, cells)[0], raw.dimension
    sides = {f"S{number}": face for number, face in enumerate(SHAPES[body].faces, 1)}

    def facets(label: int, side: str) -> list[list[int]]:
        shape, nodes = elements[label]
        if shape != body:
            return [nodes[: SHAPES[shape].corners]]
        faces = [sides[side]] if side else sides.values()
        rows = [[nodes[corner] for corner in face] for face in faces]
        return rows if side else [row for row in rows if frozenset(row) in free]

    free = set(map(frozenset, outer.tolist()))
    for name, members in deck.named("surface"):
        rows = [row for label, side in members for row in facets(label, side)]
        raw.parts.append(Part(name, None, dimension - 1, np.array(rows)))
    for name, members in deck.named("elset"):
        by_shape = defaultdict(list)
        for shape, nodes in (elements[label] for label in members):
            by_shape[shape].append(nodes[: SHAPES[shape].corners])
        raw.parts += [Part(name, None, SHAPES[shape].dimension, np.array(rows)) for shape, rows in by_shape.items()]
    taken = {part.name for part in raw.parts if part.dimension == dimension - 1}
    for name, members in deck.named("nset"):
        held = np.array([index[label] for label in members])
        spanned = outer[np.isin(outer, held).all(axis=1)]
        if name not in taken and len(spanned):
            raw.parts.append(Part(name, None, dimension - 1, spanned))
        if name not in taken and len(loose := np.setdiff1d(held, spanned)):
            raw.parts.append(Part(name, None, 0, loose[:, None]))
    return raw
