"""The table of a run: one row for each requested time."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dplast.errors import InputError
from dplast.tables import decode, read_bytes


class History(Mapping[str, np.ndarray]):
    """Columns by name, as arrays. ``snapshots`` holds the fields that the run was asked to keep, by time."""

    def __init__(self, rows: Iterable[Mapping[str, float]] = ()) -> None:
        self._rows = [dict(row) for row in rows]
        self.snapshots: dict[float, Any] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if self._rows and name not in self._rows[0]:
            raise KeyError(f"{name!r} is not a column. The columns are: {', '.join(self)}.")
        return np.array([row[name] for row in self._rows])

    def __contains__(self, name: object) -> bool:
        return bool(self._rows) and name in self._rows[0]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows[0] if self._rows else ())

    def __len__(self) -> int:
        """The number of columns, as for any mapping. The number of rows is ``len(history["time"])``."""
        return len(self._rows[0]) if self._rows else 0

    def __repr__(self) -> str:
        return f"History({len(self._rows)} rows: {', '.join(self)})"


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Python writes floats with as many digits as it takes to read them back exactly."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def read_history(path: str | PathLike[str]) -> History:
    """Read a run's history.csv, given the file or its folder."""
    file = Path(path, "history.csv") if Path(path).is_dir() else Path(path)
    try:
        names, *lines = filter(None, csv.reader(io.StringIO(decode(read_bytes(file)))))
        if "time" not in names:
            raise ValueError("it has no column 'time'")
        numbers = [[int(cell) if cell.isdigit() else float(cell) for cell in line] for line in lines]
        return History(dict(zip(names, row, strict=True)) for row in numbers)
    except (ValueError, csv.Error) as error:
        raise InputError(f"'{file}' is not a history as dplast writes it ({error}). Read the original file.") from error
