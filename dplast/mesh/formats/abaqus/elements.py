"""Element types, and the data lines of nodes and elements."""

import io
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dplast.errors import InputError
from dplast.mesh.formats.abaqus.cards import Card, fields
from dplast.mesh.formats.numbers import fortran, whole
from dplast.mesh.shapes import SHAPES, shape_of


class Type(NamedTuple):
    """``role`` is "solid", "shell", "rigid", "user", "layer" (which joins cells) or "other" (which is no cell)."""

    name: str
    role: str
    nodes: int = 0  # 0 if it is not known
    shape: str | None = None


_FAMILIES = (
    ("solid", 3, r"(?:D?C3D|DCC3D|Q3D|F3D|SC|CSS)(\d+)"),
    ("solid", 2, r"(?:CPS|CPEG?|CG?AX|DCC?2D|DCC?AX)(\d)"),
    ("shell", 2, r"(?:M3D|SFM3D|DS|STRI|US|S)(\d)"),
    ("rigid", 2, r"R3D(\d)"),
    ("rigid", 1, r"(?:R2D|RAX|RB[23]D)(\d)"),
    ("shell", 1, r"(?:T[23]D|DCC?1D|DCC?AX)(\d)"),
)
_LAYERS = r"COH|COD|GK|CIN"
_OTHERS = (
    r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|JOINT|D?GAP|ITS|ITT|ISL|B[23]\d|PIPE|ELBOW|FRAME|D?SAX|MG?AX|SFM"
    r"|AC[123A]|ASI|D$|F[23A]|FLINK|DRAG|PC3D|PD3D|LS[36]|WARP"
)


def element_type(name: str, declared: dict[str, int]) -> Type:
    """``declared`` has the number of nodes of each user element."""
    if name in declared:
        return Type(name, "user", declared[name])
    for role, dimension, pattern in _FAMILIES:
        if (match := re.match(pattern, name)) and (shape := shape_of(dimension, count := int(match[1]))):
            return Type(name, role, min(count, 20), shape)  # the last 7 nodes of 27 may be left out
    if re.match(f"{_LAYERS}|{_OTHERS}", name):
        return Type(name, "layer" if re.match(_LAYERS, name) else "other")
    if re.fullmatch(r"V?U\d+", name):
        raise InputError(f"it has elements of type {name}, but no *User Element says how many nodes they have. Add it.")
    raise InputError(f"elements of type {name} are not supported. Use continuum elements.")


def user_type(kind: Type, x: np.ndarray, dimension: int) -> Type:
    """A user element's type, from the (element, node, axis) of some. Decks misstate ``coordinates=`` too often."""
    gaps = np.linalg.norm(x[:, :, None] - x[:, None], axis=3)
    paired = ((gaps <= 1e-6 * gaps.max(axis=(1, 2), keepdims=True)).sum(axis=2) == 2).all(axis=1)
    shape = shape_of(dimension, kind.nodes)
    if kind.nodes > 3 and paired.all():
        return kind._replace(role="layer")
    if shape is not None:
        spread = np.linalg.svd(x - x.mean(axis=1, keepdims=True), compute_uv=False)
        if (spread[:, dimension - 1] > 1e-6 * spread[:, 0]).any():
            return kind._replace(shape=shape)
    return kind._replace(role="other")


def side(kind: Type, label: str) -> tuple[int, ...]:
    """The corners of the face that a surface calls ``label``."""
    assert kind.shape is not None
    shape = SHAPES[kind.shape]
    if label in ("SPOS", "SNEG", "SP", "SN") and shape.dimension < 3:
        return tuple(range(shape.corners))
    # CalculiX numbers a shell's two faces first, and then its edges.
    thin = kind.role in ("shell", "rigid") and shape.dimension == 2
    names = {f"S{number}": face for number, face in enumerate([range(shape.corners)] * 2 * thin + [*shape.faces], 1)}
    if shape.dimension < 3:
        names |= {f"{'E' if shape.dimension == 2 else 'END'}{n}": face for n, face in enumerate(shape.faces, 1)}
    if label not in names:
        raise InputError(
            f"a surface has the face {label} of a {kind.name} element, whose faces are {', '.join(names)}."
        )
    return tuple(names[label])


def _table(text: str, kind: type) -> np.ndarray | None:
    """The usual case, quickly: as many plain numbers on every line."""
    with suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
        return np.loadtxt(io.StringIO(text), kind, delimiter=",", comments=None, ndmin=2)
    return None


def read_nodes(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """Labels, and three coordinates for each."""
    if (table := _table(card.text, float)) is None:
        table = np.array([[int(row[0]), *map(fortran, [*row, "", "", ""][1:4])] for row in card.rows()]).reshape(-1, 4)
    return whole(card.title, table[:, 0]), np.pad(table, ((0, 0), (0, 3)))[:, 1:4]


def read_elements(card: Card, count: int, label: Callable[[str], int]) -> np.ndarray:
    """For each element, its label and its nodes. Nodes beyond ``count`` are ignored, as Abaqus ignores them."""
    if count and (table := _table(card.text, int)) is not None and table.shape[1] > count:
        return table[:, : count + 1]
    table = _table(re.sub(r",[ \t]*\n\s*", ",", card.text), int)
    if count and table is not None and table.shape[1] == count + 1:  # each goes on over lines that end in a comma
        return table
    rows: list[list[int]] = []
    row: list[int] = []
    for line in filter(None, map(str.strip, card.text.split("\n"))):
        before, goes_on = len(row), line.endswith(",")
        row += [label(word) for word in fields(line) if word]
        if count and before and len(row) > (28 if count == 20 else count + 1):
            break
        if len(row) > count if count else not (goes_on and len(row) >= 16):
            rows.append(row[: count + 1] if count else row)
            row = []
    if row:
        raise InputError(f"it is truncated: the element {row[0]} of {card.title} lacks nodes.")
    width = max(map(len, rows), default=count + 1)
    return np.array([row + row[-1:] * (width - len(row)) for row in rows], dtype=int).reshape(-1, width)
