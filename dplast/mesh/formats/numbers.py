"""The numbers of a file, in their order. A count is held against what is there before any room is made for it."""

import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dplast.errors import InputError
from dplast.mesh.shapes import Lookup

_LARGEST = 2**53  # a float holds every whole number up to this


def damaged(what: str, cause: str) -> InputError:
    return InputError(f"{what} is truncated or damaged ({cause}). Save it again.")


def whole(what: str, values: np.ndarray) -> np.ndarray:
    if not (np.abs(values) <= _LARGEST).all() or (values.dtype.kind == "f" and (values % 1).any()):
        raise damaged(what, "a count or a label is not a whole number")
    return values.astype(int)


def parsed(what: str, text: str | bytes) -> np.ndarray:
    """Numbers that are separated by blanks."""
    try:
        with warnings.catch_warnings(action="error"):
            return np.fromstring(text, sep=" ") if text.strip() else np.empty(0)  # type: ignore[call-overload]
    except (ValueError, DeprecationWarning):
        raise damaged(what, "it has text among its numbers") from None


def fortran(word: str) -> float:
    """A number as Fortran reads it, such as 1.5D3 or 1.5+3. A blank is zero."""
    try:
        return float(word)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])(d|(?=[+-]))", "e", word.lower().replace(" ", "")) or 0)


def node_indices(what: str, labels: np.ndarray) -> Lookup:
    if len(nodes := Lookup(labels)) < len(labels):
        distinct, counts = np.unique(labels, return_counts=True)
        raise InputError(f"{what} defines the node {distinct[counts.argmax()]} twice. Number its nodes afresh.")
    return nodes


class Numbers:
    """Of a section that is called ``what``. In text, each field of a record is a number, whatever its type."""

    def __init__(self, what: str, data: bytes | str, binary: bool = False) -> None:
        self.what, self._binary, self.position = what, binary, 0
        self._data: Any = data if binary else parsed(what, data)

    def records(self, count: int, *fields: tuple[str, int]) -> list[np.ndarray]:
        """For each field, which is a type and a length, an array with a row for each record."""
        record = np.dtype([("", kind if self._binary else float, (length,)) for kind, length in fields])
        size = record.itemsize if self._binary else record.itemsize // 8
        if not 0 <= count * size <= len(self._data) - self.position:
            raise damaged(self.what, f"it does not have the {count:,} entries that it states")
        table = np.frombuffer(self._data, record, count, self.position * (1 if self._binary else 8))
        self.position += count * size
        columns = zip((table[name] for name in record.names or ()), fields, strict=True)
        return [x.astype(float) if "f" in kind else whole(self.what, x) for x, (kind, _) in columns]

    def integers(self, kind: str, count: int) -> list[int]:
        return self.records(count, (kind, 1))[0].ravel().tolist()

    def rest(self, kind: str) -> np.ndarray:
        size = np.dtype(kind).itemsize if self._binary else 1
        return self.records((len(self._data) - self.position) // size, (kind, 1))[0].ravel()

    def finish(self) -> None:
        left = self._data[self.position :]
        if len(left.strip() if self._binary else left):
            raise damaged(self.what, "it has more entries than it states")


def runs(what: str, values: np.ndarray, key: slice, width: Callable[..., int]) -> Iterator[np.ndarray]:
    """Records whose ``key`` gives their width, as tables of those that follow each other with one key."""
    start = 0
    while start < len(values):
        own = values[start:][key]
        size = width(*own.tolist()) if len(own) == key.stop - key.start else 0
        if not key.stop <= size <= len(values) - start:
            raise damaged(what, "an element is cut short")
        table = values[start : start + (len(values) - start) // size * size].reshape(-1, size)
        count = 1
        while count < len(table):  # in windows that double, so that many short runs cost no more than one long one
            differs = (table[count : 2 * count + 8, key] != own).any(axis=1)
            count += int(differs.argmax()) if differs.any() else len(differs)
            if differs.any():
                break
        yield table[:count]
        start += count * size
