"""The nodes and elements of all instances, in one numbering."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from dplast.errors import InputError
from dplast.mesh.formats.abaqus.cards import Card, name_key
from dplast.mesh.formats.abaqus.elements import Type, element_type, read_elements, read_nodes, user_type
from dplast.mesh.formats.abaqus.keywords import UNSUPPORTED, in_full
from dplast.mesh.formats.numbers import fortran
from dplast.mesh.raw import LARGEST_COORDINATE, MAX_CELLS, check_cell_count, listed
from dplast.mesh.shapes import SHAPES, Lookup, keys, stacked

STRIDE = 2**40  # an id is a label, plus this times the number of its scope
_MOST_CARDS = 2_000_000  # in all instances together
_NODES_PER_CELL = 10  # more than any mesh has


@dataclass(eq=False)
class Scope:
    """An instance with its part's cards or, as number 0 and with no name, all that is outside parts and instances."""

    name: str
    number: int
    cards: list[Card] = field(default_factory=list)
    placement: Card | None = None
    chosen: bool = True


class Block(NamedTuple):
    type: Type
    start: int  # the index of its first element
    nodes: np.ndarray

    @property
    def corners(self) -> np.ndarray:
        assert self.type.shape is not None
        return self.nodes[:, [0, -1] if self.type.shape == "line" else slice(SHAPES[self.type.shape].corners)]


def scopes_of(cards: list[Card], instances: Sequence[str] | None) -> list[Scope]:
    scopes, parts, inside = [Scope("", 0)], dict[str, Scope](), list[tuple[str, Scope]]()
    _check_copies(cards)
    for card in cards:
        current = inside[-1][1] if inside else scopes[0]
        with card.reading():
            if card.keyword in UNSUPPORTED and (card.keyword != "system" or card.text):
                raise InputError(f"{card.title} is not supported. Export the mesh with every node written out.")
            if card.keyword == "part":
                current = parts[name_key(card.options["name"])] = Scope(card.options["name"], 0)
            elif card.keyword == "instance":
                if (part := parts.get(name_key(card.options["part"]))) is None:
                    raise InputError(f"{card.title} is of the part {card.options['part']!r}, which it does not define.")
                scopes.append(current := Scope(card.options["name"], len(scopes), list(part.cards), card))
            if card.keyword in ("part", "assembly", "instance"):
                inside.append((card.keyword, current))
            elif card.keyword in ("endpart", "endassembly", "endinstance"):
                inside.pop()
            else:
                current.cards.append(card)
    if inside:
        raise InputError(f"it is truncated: it has no *End {inside[-1][0].title()}. Save it again.")
    if len(scopes) == 1:
        scopes += [Scope(part.name, number, part.cards) for number, part in enumerate(parts.values(), 1)]
    if instances is not None:
        _choose(scopes[1:], instances)
    return scopes


def _check_copies(cards: list[Card]) -> None:
    """Each instance has a copy of its part's cards."""
    sizes, count, start, name = dict[str, int](), 0, 0, ""
    for index, card in enumerate(cards):
        if card.keyword == "part":
            start, name = index, name_key(card.options.get("name", ""))
        elif card.keyword == "endpart":
            sizes[name] = index - start
        elif card.keyword == "instance":
            count += sizes.get(name_key(card.options.get("part", "")), 0)
    if count > _MOST_CARDS:
        raise InputError(f"its instances have over {_MOST_CARDS:,} keywords in all. Export it with fewer.")


def _choose(scopes: list[Scope], instances: Sequence[str]) -> None:
    known = {name_key(scope.name): scope for scope in scopes}
    if unknown := [name for name in instances if name_key(name) not in known]:
        names = listed((repr(scope.name) for scope in scopes), 40)
        raise InputError(f"it has no instance {unknown[0]!r}. Its instances are: {names or 'none'}.")
    for key, scope in known.items():
        scope.chosen = key in map(name_key, instances)


class Model:
    """``nodes`` and ``elements`` give the index of an id. A label that is defined twice has its later meaning."""

    def __init__(self, scopes: list[Scope], max_cells: int) -> None:
        self.scopes, self.by_name = scopes, {name_key(scope.name): scope for scope in scopes[1:]}
        self._declared: dict[str, int] = {}
        for card in (card for scope in scopes for card in scope.cards if card.keyword == "userelement"):
            with card.reading():
                self._declared[card.options["type"].upper()] = int(card.options["nodes"])
        self.node_table, self.element_table = cache(self._node_table), cache(self._element_table)
        chosen = [scope for scope in scopes if scope.chosen]
        if len(chosen) > 2:
            count = cache(self._count)
            total = sum(count(tuple(card for card in scope.cards if card.keyword == "element")) for scope in chosen)
            check_cell_count(total, max_cells, "Pick fewer with instances=")

        tables = [(scope, *self.node_table(card)) for scope in chosen for card in scope.cards if card.keyword == "node"]
        if sum(len(labels) for _, labels, _ in tables) > (most := _NODES_PER_CELL * max(max_cells, MAX_CELLS)):
            raise InputError(f"it has over {most:,} nodes. Pick fewer with instances=, or raise max_cells.")
        self.ids = stacked(scope.number * STRIDE + labels for scope, labels, _ in tables)
        self.points = np.concatenate([np.empty((0, 3)), *(_placed(x, scope.placement) for scope, _, x in tables)])
        if not np.abs(self.points).max(initial=0) < LARGEST_COORDINATE:
            raise InputError("it has a node whose coordinates are NaN or infinite. Save it again.")
        self.nodes = _latest(self.ids)

        by_type: dict[tuple[Type, int], list[np.ndarray]] = {}
        for scope in chosen:
            for kind, table in (self.element_table(card) for card in scope.cards if card.keyword == "element"):
                by_type.setdefault((kind, table.shape[1]), []).append(table + scope.number * STRIDE)
        self.blocks: list[Block] = []
        self.element_ids = stacked(table[:, 0] for each in by_type.values() for table in each)
        self.elements, start = _latest(self.element_ids), 0
        self.undefined: list[int] = []  # nodes that cells use
        for (kind, _), each in by_type.items():
            ids = np.concatenate(each)[:, 1:]
            self.blocks.append(Block(kind, start, nodes := self.nodes.get(ids)))
            self.undefined += (ids[nodes < 0][:1] % STRIDE).tolist() * (kind.role not in ("other", "layer"))
            start += len(nodes)

    def _node_table(self, card: Card) -> tuple[np.ndarray, np.ndarray]:
        if in_full(card.options.get("system", "r"), ["rectangular"]) != "rectangular":
            raise InputError("its nodes are not in Cartesian coordinates. Export them as x, y, z.")
        with card.reading():
            return read_nodes(card)

    def _element_table(self, card: Card) -> tuple[Type, np.ndarray]:
        with card.reading():
            kind = element_type(card.options["type"].upper().replace(" ", ""), self._declared)
            return kind, read_elements(card, kind.nodes, self.id_of)

    def _count(self, cards: tuple[Card, ...]) -> int:
        """An instance's cells, without any copy that is laid over them."""
        tables = [(kind, table[:, 1:]) for kind, table in map(self.element_table, cards) if len(table)]
        top = max(
            (SHAPES[kind.shape].dimension for kind, _ in tables if kind.shape and kind.role != "rigid"), default=0
        )
        plain = sum(len(x) for kind, x in tables if kind.shape and SHAPES[kind.shape].dimension == top > 1)
        users = stacked((keys(x) for kind, x in tables if kind.role == "user"), np.uint64)
        return max(plain, len(np.unique(users)))

    def qualified(self, word: str) -> tuple[Scope | None, str]:
        """The instance that a name such as ``Bar-1.left`` is in, and the rest of it."""
        pieces = word.split(".")
        for start in (0, 1):  # the assembly's name may come first
            for end in range(start + 1, len(pieces)):
                if scope := self.by_name.get(name_key(".".join(pieces[start:end]))):
                    return scope, ".".join(pieces[end:])
        return None, word

    def id_of(self, word: str) -> int:
        scope, label = self.qualified(word) if "." in word else (None, word)
        return int(label) + (scope.number * STRIDE if scope else 0)

    def shape_user_elements(self) -> None:
        users = [index for index, block in enumerate(self.blocks) if block.type.role == "user" and len(block.nodes)]
        if users:
            spans = np.ptp(self.points[np.unique(stacked(self.blocks[index].nodes for index in users))], axis=0)
            solids = any(block.type.shape in ("tetra", "wedge", "hexahedron") for block in self.blocks)
            dimension = 3 if solids or spans[2] > 1e-9 * spans.max() else 2
        for index in users:
            block = self.blocks[index]
            self.blocks[index] = block._replace(type=user_type(block.type, self.points[block.nodes[:200]], dimension))

    @cached_property
    def dimension(self) -> int:
        """Of the body. Rigid elements are that only if there is nothing else."""
        found = [
            (x.type.role != "rigid", SHAPES[x.type.shape].dimension)
            for x in self.blocks
            if x.type.shape and len(x.nodes)
        ]
        return max((each for each in found if each[1] > 1), default=(False, 0))[1]

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.array([block.start for block in self.blocks])

    def by_block(self, elements: np.ndarray) -> list[Block]:
        """Some elements, as blocks."""
        which = np.searchsorted(self._starts, elements, side="right") - 1
        blocks = ((self.blocks[index], elements[which == index]) for index in np.unique(which).tolist())
        return [block._replace(nodes=block.nodes[own - block.start]) for block, own in blocks]


def _latest(ids: np.ndarray) -> Lookup:
    return Lookup(ids[::-1], np.arange(len(ids))[::-1])


def _placed(points: np.ndarray, instance: Card | None) -> np.ndarray:
    """Moved, and then turned about a line through two points."""
    if instance is None:
        return points
    with instance.reading():
        for row in ([*map(fortran, row)] for row in instance.rows()):
            if len(row) <= 3:
                points = points + [*row, 0, 0][:3]
            elif degrees := [*row, 0, 0, 0][6]:
                from scipy.spatial.transform import Rotation

                if not (axis := np.subtract(row[3:6], row[:3])).any():
                    raise ValueError("its axis of rotation has no length")
                turn = Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True).as_matrix()
                points = row[:3] + (points - row[:3]) @ np.where(np.abs(turn) < 1e-15, 0, turn).T
    return points
