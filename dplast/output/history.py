"""The table of a run: one row for each requested time, or for each step."""

import csv
import io
import json
import re
from array import array
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dplast.errors import InputError
from dplast.tables.text import decode, read_bytes

# What a spreadsheet would take for a formula, a number, a date or a truth value, behind any apostrophes.
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_NOT_TEXT = re.compile(rf"(?is)'*\s*([=+\-@].*|true|false|({_MONTH})?\W*\d([\d\W]|e|[ap]m|{_MONTH})*)")


class History(Mapping[str, np.ndarray]):
    """Columns by name, as arrays. ``snapshots`` holds the fields that the run was asked to keep, by time."""

    def __init__(self, rows: Iterable[Mapping[str, float]] = ()) -> None:
        self.snapshots: dict[float, Any] = {}
        self._kinds: dict[str, type] = {}  # int or float, by column
        self._values = array("d")  # row after row
        for row in rows:
            self.append(row)

    def append(self, row: Mapping[str, float]) -> None:
        """Add a row, which must have the columns of the first."""
        if self._kinds and row.keys() != self._kinds.keys():
            raise InputError(f"A row cannot add or drop columns: {', '.join(row.keys() ^ self._kinds.keys())}.")
        kinds = self._kinds or dict.fromkeys(row, int)
        self._kinds = {name: float if isinstance(row[name], float) else kind for name, kind in kinds.items()}
        self._values.extend(row[name] for name in kinds)

    def __getitem__(self, name: str) -> np.ndarray:
        if not self._kinds:
            return np.empty(0)  # the run failed before its first row
        if name not in self._kinds:
            raise KeyError(f"{name!r} is not a column. The columns are: {', '.join(self)}.")
        return np.array(self._values[list(self._kinds).index(name) :: len(self)]).astype(self._kinds[name])

    def __contains__(self, name: object) -> bool:
        return name in self._kinds

    def __iter__(self) -> Iterator[str]:
        return iter(self._kinds)

    def __len__(self) -> int:
        """The number of columns, as for any mapping. The number of rows is ``len(history["time"])``."""
        return len(self._kinds)

    def to_pandas(self) -> Any:
        """A DataFrame with the same rows and columns."""
        try:
            import pandas
        except ImportError:
            raise ImportError("History.to_pandas needs pandas. Install it with `pip install pandas`.") from None
        return pandas.DataFrame(dict(self))

    def __repr__(self) -> str:
        return f"History({len(self['time'])} rows: {', '.join(self)})"


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Python writes floats with as many digits as it takes to read them back exactly."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def as_text(name: str) -> str:
    """A column's heading in the file. An apostrophe before it keeps it text in a spreadsheet."""
    return f"'{name}" if _NOT_TEXT.fullmatch(name) else name


def _marks_text(file: Path) -> bool:
    """Formats 1 and 2 had no such apostrophes, so there one belongs to the name."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        return bool(json.loads(file.with_name("run.json").read_bytes())["version"] > 2)
    return True


def read_history(path: str | PathLike[str]) -> History:
    """Read a run's history.csv, given the file or its folder."""
    file = Path(path, "history.csv") if Path(path).is_dir() else Path(path)
    try:
        names, *lines = filter(None, csv.reader(io.StringIO(decode(read_bytes(file), unix=False), newline="")))
        if _marks_text(file):
            names = [name.removeprefix("'") if _NOT_TEXT.fullmatch(name) else name for name in names]
        if "time" not in names:
            raise ValueError("it has no column 'time'")
        numbers = [[int(cell) if cell.isdigit() else float(cell) for cell in line] for line in lines]
        return History(dict(zip(names, row, strict=True)) for row in numbers)
    except (ValueError, csv.Error) as error:
        raise InputError(f"'{file}' is not a history as dplast writes it ({error}). Read the original file.") from error
