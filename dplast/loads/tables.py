"""Two columns of numbers, from lists or from CSV as spreadsheets save it."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dplast.errors import InputError, check_choice

Column: TypeAlias = int | str
_Rows: TypeAlias = list[tuple[int, list[str]]]  # line number, cells

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Wanted(NamedTuple):
    """Patterns for the headings of two columns, the most telling first, and the ``word`` that marks the first."""

    word: str
    first: Sequence[str]
    second: Sequence[str] = ()


def numbers(name: str, values: Any) -> tuple[float, ...]:
    """A non-empty list of finite numbers."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size:
        raise InputError(f"{name} must be a list of numbers, not {values!r}.")
    if not np.isfinite(array).all():
        index = np.argmin(np.isfinite(array))
        raise InputError(f"{name} must be finite (no NaN or infinity), but entry {index + 1} is {array[index]}.")
    return tuple(array.tolist())


def increasing(name: str, values: Sequence[float]) -> None:
    for index in np.flatnonzero(np.diff(values) <= 0)[:1]:
        raise InputError(f"{name} must increase, but {values[index + 1]:g} follows {values[index]:g}.")


def table_columns(owner: str, **columns: Any) -> list[tuple[float, ...]]:
    """Lists of finite numbers, all of one length."""
    lists = [numbers(f"{owner}'s {name}", values) for name, values in columns.items()]
    if len({len(values) for values in lists}) > 1:
        lengths = " and ".join(f"{len(values)} {name}" for name, values in zip(columns, lists, strict=True))
        raise InputError(f"{owner} needs lists of one length, but has {lengths}.")
    return lists


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}. Check the path.") from error


def decode(data: bytes, encoding: str | None = None, unix: bool = True) -> str:
    """Text, with ``unix`` line ends. Bytes that are not UTF-8 or marked otherwise are taken as Windows-1252."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}; use a name such as 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", errors="replace")
    text = text.lstrip("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n") if unix else text


def folded(name: str) -> str:
    """A name without what exporters change: case, spacing (or underscores for it) and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


class Table(NamedTuple):
    columns: list[list[float]]
    headings: list[str]  # folded, with their units


def read_table(
    path: str | PathLike[str],
    columns: tuple[Column, Column] | None,
    decimal: str | None,
    encoding: str | None,
    wanted: Wanted,
) -> Table:
    """Two columns of a CSV file. A file with more than one reading is refused."""
    check_choice("decimal", decimal, (None, ".", ","))
    text = decode(read_bytes(Path(path)), encoding)
    try:
        delimiter, rows = _split(text)
        heading, body = _heading_and_body(rows)
        names = _names(heading, body)
        chosen = _choose(heading, body, _recognised(names, wanted) if columns is None else columns)
        headings = [names.get(index, "") for index in chosen]
        if columns is None and [wanted.word in name for name in headings] == [False, True]:
            raise InputError(
                f"its second column is headed '{wanted.word}', which must come first. Pass columns=(1, 0)."
            )
        cells = [(line, row[index] if index < len(row) else "") for line, row in body for index in chosen]
        mark = decimal or _decimal_mark(cells, delimiter)
        values = [_number(line, cell, mark) for line, cell in cells]
    except (InputError, csv.Error) as error:
        raise InputError(f"Cannot read '{path}': {error}") from None
    return Table([values[0::2], values[1::2]], headings)


def _names(heading: _Rows, body: _Rows) -> dict[int, str]:
    """The heading of each column of numbers. A second row of headings holds the units."""
    used = sorted({index for _, row in body for index, cell in enumerate(row) if _NUMERIC.fullmatch(cell)})
    width = max(len(row) for _, row in body)
    # A title has too few cells, and headings that were split at their spaces have too many.
    rows = [row for _, row in heading[-2:] if sum(map(bool, row)) > 1 and not any(row[width:])]
    rows = [row + [""] * width for row in rows]
    return {i: folded(" ".join(f"({row[i]})" if n else row[i] for n, row in enumerate(rows))) for i in used}


def _recognised(names: dict[int, str], wanted: Wanted) -> tuple[int, int] | None:
    """The two columns, if their headings leave no doubt."""
    bare = {index: re.split(r"\s*[(\[/,%]| in ", name)[0] for index, name in names.items()}

    def find(patterns: Sequence[str]) -> list[int]:
        found = ([index for index, name in bare.items() if re.fullmatch(pattern, name)] for pattern in patterns)
        return next(filter(None, found), [])

    first, second = find(wanted.first), find(wanted.second)
    if not wanted.second:
        second = [index for index in names if index not in first]
    return (first[0], second[0]) if len(first) == len(second) == 1 else None


def _split(text: str) -> tuple[str, _Rows]:
    """Split at the first of tab, semicolon, bar, comma and space that gives rows of numbers."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").rstrip("\x1a")
    for delimiter in "\t;|, ":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        rows = [(line, row) for line, row in rows if any(row) and not _is_comment(row)]
        if any(_count_numbers(row) >= 2 for _, row in rows):
            return delimiter, rows
    raise InputError("no row holds two numbers. Save two columns, separated by commas, semicolons or tabs.")


def _is_comment(row: list[str]) -> bool:
    """A spreadsheet's error, such as #VALUE!, starts like a comment but stands beside numbers."""
    return row[0].split(" ")[0] == "#" or (row[0].startswith("#") and not _count_numbers(row))


def _count_numbers(row: list[str]) -> int:
    return sum(bool(_NUMERIC.fullmatch(cell)) for cell in row)


def _heading_and_body(rows: _Rows) -> tuple[_Rows, _Rows]:
    start = next(index for index, (_, row) in enumerate(rows) if _count_numbers(row) >= 2)
    first = next(index for index, cell in enumerate(rows[start][1]) if _NUMERIC.fullmatch(cell))
    # A damaged first row of data must be reported, not skipped as a title.
    while start and _could_be_data(rows[start - 1][1], first):
        start -= 1
    return rows[:start], rows[start:]


def _could_be_data(row: list[str], first: int) -> bool:
    cells = row[first:]
    return bool(cells) and (_count_numbers(cells) > 0 or bool(re.match(r"[+-]?[.,]?\d[\d.,]*\s?\S{0,4}$", cells[0])))


def _choose(heading: _Rows, body: _Rows, columns: tuple[Column, Column] | None) -> list[int]:
    used = sorted({index for _, row in body for index, cell in enumerate(row) if cell})
    widths = {sum(map(bool, row)) for _, row in body}
    named = max((len(row) for _, row in heading), default=0)
    if len(used) > 2 and (columns is None or (named > 1 and used[-1] >= named) or (not named and len(widths) > 1)):
        line, row = max(body, key=lambda entry: sum(map(bool, entry[1])))
        raise InputError(
            f"line {line} has {sum(map(bool, row))} values, so the two columns are ambiguous. Pick them with "
            "columns=(first, second); if commas are both separators and decimal marks, save with semicolons."
        )
    if columns is None:
        return used
    if isinstance(columns, str) or len(columns) != 2:
        raise InputError(f"columns must name two columns, not {columns!r}.")
    return [column if isinstance(column, int) else _find(heading, column) for column in columns]


def _find(heading: _Rows, name: str) -> int:
    found = {index for _, row in heading for index, cell in enumerate(row) if folded(cell) == folded(name)}
    if len(found) != 1:
        known = ", ".join(repr(cell) for _, row in heading for cell in row if cell) or "none"
        raise InputError(f"{len(found)} columns are headed {name!r}. The headings are: {known}.")
    return found.pop()


def _decimal_mark(cells: list[tuple[int, str]], delimiter: str) -> str:
    marked = [(line, cell) for line, cell in cells if _NUMERIC.fullmatch(cell) and re.search("[.,]", cell)]
    marks = {mark for _, cell in marked for mark in ".," if mark in cell}
    if len(marks) == 2:
        raise InputError(
            "it has both points and commas in its numbers, which is ambiguous. Save it without thousands separators."
        )
    mark = marks.pop() if marks else "."
    plain_csv = mark == "." and delimiter in ", "
    if marked and not plain_csv and all(_COULD_BE_THOUSANDS.fullmatch(cell) for _, cell in marked):
        line, cell = marked[0]
        raise InputError(
            f"{cell!r} on line {line} is ambiguous: {mark!r} may be a decimal mark or a thousands separator. "
            f"Pass decimal={mark!r} if it is a decimal mark, or save without thousands separators."
        )
    return mark


def _number(line: int, cell: str, mark: str) -> float:
    if not re.fullmatch(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?", cell):
        found = f"{cell!r}, which is not a plain number with decimal mark {mark!r}" if cell else "an empty cell"
        raise InputError(f"line {line} has {found}. Correct or delete that row.")
    return float(cell.replace(",", "."))
