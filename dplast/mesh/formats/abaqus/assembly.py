"""From a deck to the body that it describes, with all that is not taken over said."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from dplast.errors import InputError
from dplast.mesh.bodies import representatives
from dplast.mesh.formats.abaqus import joints
from dplast.mesh.formats.abaqus.cards import Card, Deck, name_key
from dplast.mesh.formats.abaqus.keywords import NOT_HONOURED
from dplast.mesh.formats.abaqus.model import STRIDE, Block, Model, Scope, scopes_of
from dplast.mesh.formats.abaqus.sets import Named, Sets
from dplast.mesh.raw import NODES, Part, RawMesh, listed
from dplast.mesh.shapes import PLURALS, SHAPES, keys, merged, stacked
from dplast.mesh.topology import Topology

_PERIODIC = {"cyclicsymmetry", "multistage", "fluidperiodic", "fluidcyclic"}  # ties that do not merge nodes
_KINDS = {"surface": "surface", "elset": "elements", "nset": "nodes"}


def read_abaqus(path: Path, instances: Sequence[str] | None, max_cells: int, limit: int) -> RawMesh:
    deck = Deck(path, limit)
    try:
        return _Assembly(deck, Model(scopes_of(deck.cards, instances), max_cells), instances is not None).raw
    except InputError as error:
        if not deck.missing:
            raise
        names = listed(repr(name) for name, _ in deck.missing)
        raise InputError(f"{error} The cause may be that it includes {names}, which must be beside it.") from None


class _Assembly:
    def __init__(self, deck: Deck, model: Model, picked: bool) -> None:
        self._model, self._picked = model, picked
        if not len(model.element_ids):
            raise InputError("it is truncated or is not an Abaqus mesh: it has no *Element block. Save it again.")
        if model.undefined:
            raise InputError(f"it uses the node {model.undefined[0]}, which it does not define. It may be truncated.")
        model.shape_user_elements()
        self._cards = [(scope, card) for scope in model.scopes if scope.chosen for card in scope.cards]
        self.raw = raw = RawMesh(model.points, [], strict=False, instances=len(model.scopes) - 1)
        self._ignored: list[Card] = [card for _, card in self._cards if card.keyword in NOT_HONOURED]

        self._is_cell = np.zeros(len(model.element_ids), dtype=bool)
        for block in model.blocks:
            if block.type.shape and SHAPES[block.type.shape].dimension == model.dimension:
                self._is_cell[block.start : block.start + len(block.nodes)] = True
        self._leave_out(np.flatnonzero(self._roles("rigid")))
        self._is_cell &= model.elements.get(model.element_ids) == np.arange(len(self._is_cell))
        if model.dimension < 2:
            kinds = listed(block.type.name for block in model.blocks)
            raise InputError(f"it has no 2D or 3D cells, only elements of type {kinds}. Use continuum elements.")
        self._sets = Sets(model, lambda faces: self._topology.sharing(faces) == 1)
        self._rigid_bodies()
        cells = self._cells()
        pairs = list(self._ties())
        if any(block.type.role == "user" for block in cells):
            pairs.append(joints.copies(model.points, cells))
        same = representatives(len(model.points), pairs) if pairs else np.arange(len(model.points))
        cells = [block._replace(nodes=same[block.nodes]) for block in cells]
        raw.blocks = [(str(block.type.shape), block.nodes) for block in cells]
        raw.parts = [part._replace(rows=same[part.rows]) for part in self._parts()]
        self._say_what_is_left_out()
        raw.notes += self._notes(deck, cells)

    def _roles(self, *roles: str) -> np.ndarray:
        return stacked((np.full(len(block.nodes), block.type.role in roles) for block in self._model.blocks), bool)

    def _cells(self) -> list[Block]:
        """A user element comes last: the standard copy of it is sure of its order of nodes."""
        return sorted(self._model.by_block(np.flatnonzero(self._is_cell)), key=lambda block: block.type.role == "user")

    @cached_property
    def _topology(self) -> Topology:
        return Topology(RawMesh(self._model.points, [(str(block.type.shape), block.nodes) for block in self._cells()]))

    def _leave_out(self, elements: np.ndarray) -> bool:
        """Take elements from the body, unless they are all of it or hold on to the rest."""
        rest = self._is_cell.copy()
        rest[elements] = False
        own, others = (
            stacked(x.nodes for x in self._model.by_block(each)) for each in (elements, np.flatnonzero(rest))
        )
        if apart := bool(rest.any() and not np.isin(own, others).any()):
            self._is_cell = rest
        return apart

    def _rigid_bodies(self) -> None:
        model = self._model
        for scope, card in self._cards:
            with card.reading():
                if card.keyword == "displaybody" and not self._picked:
                    number = model.by_name[name_key(card.options["instance"])].number
                    self._leave_out(np.flatnonzero(model.element_ids // STRIDE == number))
                if card.keyword != "rigidbody":
                    continue
                words = [card.options.get("elset", "")]
                elements = self._sets.members("elset", scope, words, card)
                elements = elements[self._is_cell[elements]]
                for key in card.options.keys() & {"pinnset", "tienset", "nset"}:
                    nodes = self._sets.members("nset", scope, [card.options[key]], card)
                    self._ignored += [card] * bool(self._topology.used[nodes].any())
                if len(elements) and not self._leave_out(elements):
                    self._ignored.append(card)
        vars(self).pop("_topology", None)

    def _ties(self) -> Iterator[np.ndarray]:
        for scope, card in self._cards:
            if card.keyword == "tie" and card.options.keys() & _PERIODIC:
                self._ignored.append(card)
            elif card.keyword == "tie":
                with card.reading():
                    yield from self._tied(scope, card)

    def _tied(self, scope: Scope, card: Card) -> Iterator[np.ndarray]:
        for row in card.rows():
            first, second = (merged(self._sets.find("surface", scope, word).pieces) for word in row[:2])
            if (pairs := joints.tied(self._topology, card, [first, second])) is None:
                self._ignored.append(card)
            elif "tiednset" in card.options:
                yield pairs[
                    np.isin(pairs, self._sets.find("nset", scope, card.options["tiednset"]).members).any(axis=1)
                ]
            else:
                yield pairs

    def _name(self, named: Named, outside: set[str]) -> str:
        """A part's set is called ``instance.name`` if there are several instances, or the assembly has that name."""
        plain = not named.scope.name or (len(self._model.scopes) == 2 and name_key(named.name) not in outside)
        return named.name if plain else f"{named.scope.name}.{named.name}"

    def _parts(self) -> Iterator[Part]:
        """In the order that gives parts their numbers. Of Abaqus/CAE's own sets, only the picked ones count."""
        model, outside = self._model, {name_key(named.name) for named in self._sets if not named.scope.name}

        def order(named: Named) -> tuple[bool, int]:
            of_nodes = named.kind == "surface" and all(shape == NODES for shape, _ in named.pieces)
            return named.internal, list(_KINDS).index("nset" if of_nodes else named.kind)

        for named in sorted(self._sets, key=order):
            if named.internal and not named.name.lower().startswith("_pickedset"):
                continue
            if named.kind == "elset":
                pieces = self._corners(np.unique(named.members))
            else:
                pieces = named.pieces if named.kind == "surface" else [(NODES, named.members[:, None])]
            for shape, rows in sorted(merged(pieces).items(), key=lambda pair: pair[0] == NODES):
                yield Part(
                    self._name(named, outside),
                    None,
                    shape,
                    rows,
                    "node surface" if (named.kind, shape) == ("surface", NODES) else _KINDS[named.kind],
                )
        for scope in model.scopes[1:] if len(model.scopes) > 2 else ():
            yield from (Part(scope.name, None, shape, rows) for shape, rows in self._corners(self._cells_of(scope)))

    def _cells_of(self, scope: Scope) -> np.ndarray:
        known = self._model.elements
        own = known.values[slice(*np.searchsorted(known.keys, [scope.number * STRIDE, (scope.number + 1) * STRIDE]))]
        return own[self._is_cell[own]]

    def _corners(self, elements: np.ndarray) -> list[tuple[str, np.ndarray]]:
        return [(block.type.shape, block.corners) for block in self._model.by_block(elements) if block.type.shape]

    def _say_what_is_left_out(self) -> None:
        """Gmsh writes a boundary as plane elements or trusses with no section. Those are names, and nothing is lost."""
        model, left_out = self._model, self.raw.left_out
        in_body = np.zeros(len(model.points) + 1, dtype=bool)
        in_body[stacked(block.nodes for block in self._cells())] = True
        real = self._roles("rigid", "other", "layer")
        for block in model.blocks:
            real[block.start : block.start + len(block.nodes)] |= ~in_body[block.nodes].all(axis=1)
        for scope, card in self._cards:
            if card.keyword.endswith("section") and "elset" in card.options and not (real | self._is_cell).all():
                with suppress(InputError):  # a section of no set does not harm the mesh
                    real[self._sets.members("elset", scope, [card.options["elset"]], card)] = True
        counts = Counter[str]()
        for block in model.by_block(np.flatnonzero(real & ~self._is_cell)):
            rigid = block.type.role == "rigid" or (
                block.type.shape and SHAPES[block.type.shape].dimension == model.dimension
            )
            counts[f"{'rigid ' * bool(rigid)}{block.type.name}"] += len(block.nodes)
            if block.type.role == "layer":
                self.raw.notes.append(
                    f"Without its cohesive, gasket or infinite {block.type.name} elements, the body is free, or cut, "
                    "where they were."
                )
        left_out += [f"{name} elements ({count:,})" for name, count in counts.items()]
        left_out += [f"the analytical surface {name!r}" for name in self._sets.analytical]
        if len(model.scopes) > 1 and (points := np.count_nonzero((model.ids < STRIDE) & ~in_body[:-1])):
            left_out.append(f"reference points ({points:,})")

    def _notes(self, deck: Deck, cells: list[Block]) -> Iterator[str]:
        model = self._model
        if self._ignored:
            first = {card.keyword: card.title for card in reversed(self._ignored)}
            yield (
                f"dplast cannot honour {listed(reversed(first.values()))}. Its answer will differ from the deck's, "
                "unless your conditions take their place."
            )
        standard = stacked((keys(block.corners) for block in cells if block.type.role != "user"), np.uint64)
        for block in cells:
            if block.type.role == "user" and not np.isin(keys(block.corners), standard).all():
                shape = str(block.type.shape)
                yield (
                    f"The user elements {block.type.name} are taken as {block.type.nodes}-node "
                    f"{PLURALS.get(shape, shape + 's')}, with Abaqus's order of nodes."
                )
        if any(before is None for _, before in deck.missing):
            spare = np.ones(len(model.points) + 1, dtype=bool)
            spare[stacked(block.nodes for block in model.blocks)] = False
            # A few nodes without elements are reference points.
            if self._sets.undefined or spare[model.nodes.values].sum() > min(10, 0.2 * len(model.points)):
                raise InputError("it has nodes that no element uses, or sets of labels that it does not define.")
        if deck.missing:
            yield (
                f"It includes {listed(repr(name) for name, _ in deck.missing)}, which is missing. The mesh is whole "
                "without it, but any sets that are defined there are not read."
            )
        if self._sets.undefined:
            yield f"Labels that the deck does not define are dropped from {listed(self._sets.undefined)}."
