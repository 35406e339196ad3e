"""Node sets, element sets and surfaces."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from dplast.errors import InputError
from dplast.mesh.formats.abaqus.cards import Card, name_key
from dplast.mesh.formats.abaqus.elements import Type, side
from dplast.mesh.formats.abaqus.keywords import in_full
from dplast.mesh.formats.abaqus.model import STRIDE, Model, Scope
from dplast.mesh.raw import NODES
from dplast.mesh.shapes import FACES, SHAPES, Blocks, all_keys, faces_of, keys, merged, stacked
from dplast.tables.text import folded

_SURFACES = ["element", "node", "segments", "cylinder", "revolution", "cuttingsurface", "eulerianmaterial"]


@dataclass
class Named:
    """``kind`` is "nset", "elset" or "surface". A set's pieces are indices; a surface's are shapes with their rows."""

    kind: str
    scope: Scope
    name: str
    internal: bool
    pieces: list = field(default_factory=list)

    @property
    def members(self) -> np.ndarray:
        return stacked(self.pieces)


class Sets:
    """Abaqus reads all nodes and elements first, then the sets in their order, then the surfaces."""

    def __init__(self, model: Model, is_outer: Callable[[np.ndarray], np.ndarray]) -> None:
        self._model, self._is_outer = model, is_outer
        self._named: dict[tuple[str, int, str], Named] = {}
        self.undefined: list[str] = []  # the cards that list labels which the deck does not define
        self.analytical: list[str] = []
        scopes = [scope for scope in (*model.scopes[1:], model.scopes[0]) if scope.chosen]
        cards = [(scope, card) for scope in scopes for card in scope.cards]
        for scope, card in cards:  # in the deck's order, on which the parts' numbers depend
            kind = {"node": "nset", "element": "elset"}.get(card.keyword, card.keyword)
            if kind in ("nset", "elset", "surface") and (kind == card.keyword or kind in card.options):
                with card.reading():
                    self._own(kind, scope, card)
        steps = {"node": self._inline, "element": self._inline, "elset": self._set, "nset": self._set}
        for keyword, step in (steps | {"surface": self._surface}).items():
            for scope, card in cards:
                if card.keyword == keyword:
                    with card.reading():
                        step(scope, card)

    def __iter__(self) -> Iterator[Named]:
        return iter(self._named.values())

    def _own(self, kind: str, scope: Scope, card: Card) -> Named:
        name = card.options["name" if kind == "surface" else kind]
        internal = "internal" in card.options and name.startswith("_") and kind != "surface"
        return self._named.setdefault((kind, scope.number, name_key(name)), Named(kind, scope, name, internal))

    def find(self, kind: str, scope: Scope, word: str) -> Named:
        model = self._model
        instance, rest = model.qualified(word)
        places = [(scope, word), *([(instance, rest)] if instance else [])]
        places += [(model.scopes[1], word)] if len(model.scopes) == 2 else []
        for where, name in places:
            if not where.chosen:
                return Named(kind, where, name, True)
            if named := self._named.get((kind, where.number, name_key(name))):
                return named
        alike = [
            x
            for x in self
            for where, name in places
            if (x.kind, x.scope, folded(x.name)) == (kind, where, folded(name))
        ]
        if len(alike) != 1:
            raise InputError(f"it uses the {kind} {word!r}, which it does not define. The file may be truncated.")
        return alike[0]

    def members(self, kind: str, scope: Scope, words: list[str], card: Card) -> np.ndarray:
        """The indices of labels, and of the members of sets."""
        model, ids, found = self._model, [], []
        offset = self._offset(kind, scope)
        for word in filter(None, words):
            instance, rest = model.qualified(word) if "." in word else (None, word)
            if rest.isdecimal():
                ids += [int(rest) + (instance.number * STRIDE if instance else offset)] * (instance or scope).chosen
            elif not (named := self.find(kind, scope, word)).pieces and named.scope.chosen:
                raise InputError(f"it uses the set {word!r} before defining it. Move the definition up.")
            else:
                found.append(named.members)
        indices = (model.nodes if kind == "nset" else model.elements).get(np.array(ids, dtype=int))
        self.undefined += [card.title] * bool((indices < 0).any())
        return np.unique(stacked([*found, indices[indices >= 0]]))

    def _offset(self, kind: str, scope: Scope) -> int:
        """Outside an only instance, a label is still that instance's, unless there are others to mean."""
        known = (self._model.nodes if kind == "nset" else self._model.elements).keys
        only = len(self._model.scopes) == 2 and not (known[:1] < STRIDE).any()
        return STRIDE * (1 if only else scope.number)

    def _inline(self, scope: Scope, card: Card) -> None:
        model, kind = self._model, "nset" if card.keyword == "node" else "elset"
        if kind in card.options:
            labels = model.node_table(card)[0] if kind == "nset" else model.element_table(card)[1][:, 0]
            index = model.nodes if kind == "nset" else model.elements
            self._own(kind, scope, card).pieces.append(index.get(labels + scope.number * STRIDE))

    def _set(self, scope: Scope, card: Card) -> None:
        model, kind, found = self._model, card.keyword, []
        named = self._own(kind, scope, card)
        if instance := card.options.get("instance"):
            if name_key(instance) not in model.by_name:
                raise InputError(f"{card.title} is on the instance {instance!r}, which is not defined.")
            scope = model.by_name[name_key(instance)]
        rows = card.rows()
        if kind == "nset" and "elset" in card.options:
            # With no name after it, the element sets are on the data lines.
            words, rows = ([card.options["elset"]], rows) if card.options["elset"] else ([*chain(*rows)], [])
            nodes = stacked(block.nodes for block in model.by_block(self.members("elset", scope, words, card)))
            found.append(nodes[nodes >= 0])
        if "generate" in card.options:
            known, offset = model.nodes if kind == "nset" else model.elements, self._offset(kind, scope)
            for row in rows:
                first, last, stride = int(row[0]) + offset, int(row[1]) + offset, int([*row, ""][2] or 1)
                if stride < 1 or last < first or any(row[3:]):
                    raise ValueError(f"{', '.join(row)} is not a first label, a last one and a step")
                within = slice(*np.searchsorted(known.keys, [first, last + 1]))
                found.append(known.values[within][(known.keys[within] - first) % stride == 0])
        else:
            found.append(self.members(kind, scope, [word for row in rows for word in row], card))
        named.pieces.append(stacked(found))

    def _surface(self, scope: Scope, card: Card) -> None:
        named, rows = self._own("surface", scope, card), card.rows()
        kind = in_full(card.options.get("type", "element"), _SURFACES, 2)
        if "combine" in card.options:
            named.pieces += self._combined(scope, card).items()
        elif kind == "node":
            named.pieces.append((NODES, self.members("nset", scope, [row[0] for row in rows], card)[:, None]))
        elif kind == "element":
            by_side: dict[str, list[str]] = {}
            for word, *rest in rows:
                by_side.setdefault("".join(rest[:1]).upper().replace(" ", ""), []).append(word)
            for label, words in by_side.items():
                for block in self._model.by_block(self.members("elset", scope, words, card)):
                    if block.type.shape:
                        named.pieces += self._faces(block.type, block.corners, label).items()
        elif kind in _SURFACES:
            self.analytical.append(named.name)
        else:
            raise ValueError(f"no surface has TYPE={kind.upper()}")

    def _faces(self, kind: Type, corners: np.ndarray, label: str) -> Blocks:
        """With no label, they are a solid's outer faces, or a shell itself."""
        assert kind.shape is not None
        if not label and (kind.role in ("shell", "rigid") or SHAPES[kind.shape].dimension < self._model.dimension):
            return {kind.shape: corners}
        if label in ("", "EDGE"):
            return merged((shape, x[self._is_outer(x)]) for shape, x in faces_of({kind.shape: corners}).items())
        return {FACES[len(face := side(kind, label))]: corners[:, face]}

    def _combined(self, scope: Scope, card: Card) -> Blocks:
        how = in_full(card.options["combine"], ["union", "intersection", "difference"])
        first, *others = (merged(self.find("surface", scope, x).pieces) for row in card.rows() for x in row if x)
        if how == "union":
            return merged(pair for each in (first, *others) for pair in each.items())
        if how not in ("intersection", "difference") or len(others) != 1:
            raise ValueError(f"COMBINE={how.upper()} with {1 + len(others)} surfaces has no meaning")
        other = all_keys(others[0])
        return merged((shape, x[np.isin(keys(x), other) == (how == "intersection")]) for shape, x in first.items())
