"""What a mesh file holds, as its reader gives it."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dplast.errors import InputError
from dplast.mesh.shapes import SHAPES

MAX_CELLS = 5_000_000
LARGEST_COORDINATE = 1e100  # a volume must not overflow
NODES = "nodes"  # in place of a shape: nodes, which stand for the edges, faces and cells that they span


class Part(NamedTuple):
    """Rows of corner nodes with a name or a number. Parts of one name are one group, unless their ``kind`` differs."""

    name: str | None
    number: int | None
    shape: str
    rows: np.ndarray
    kind: str = ""


@dataclass
class RawMesh:
    points: np.ndarray
    blocks: list[tuple[str, np.ndarray]]  # a key of SHAPES, and all nodes of each element
    parts: list[Part] = field(default_factory=list)
    strict: bool = True  # whether a boundary element that is no side of a cell is a fault, or is a beam or a shell
    left_out: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # whole sentences, for the one warning
    highest: int = 0  # of the numbers that a user may think to be a part's; parts without one are numbered above it
    instances: int = 1  # the bodies that the file declares
    lost_names: str = ""  # why the file's names cannot be used, and what to do
    geometry: Any = None  # the curves and surfaces that it stands for, if they are known

    @property
    def dimension(self) -> int:
        return max((SHAPES[shape].dimension for shape, rows in self.blocks if len(rows)), default=0)


@contextmanager
def as_file(data: bytes, suffix: str) -> Iterator[str]:
    """For readers that want a file, and go by its suffix."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"part{suffix}")
        path.write_bytes(data)
        yield str(path)


def check_cell_count(count: float, limit: int, remedy: str = "Use a larger mesh size") -> None:
    if count > limit:
        raise InputError(
            f"The mesh would have about {count:.3g} cells, over the limit of {limit:,}. {remedy}, or raise max_cells."
        )


def listed(items: Iterable[str], most: int = 8) -> str:
    items = list(dict.fromkeys(items))
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")
