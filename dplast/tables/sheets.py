"""From a text file or a workbook to rows of cells."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

from dplast.errors import InputError
from dplast.tables.text import check_size, decode, folded

Cell: TypeAlias = str | float  # a workbook's numbers are not text

MOST_BYTES, MOST_ROWS, MOST_CELLS = 200_000_000, 2_000_000, 15_000_000
_MOST_UNPACKED = 500_000_000  # bytes of a workbook's XML
SMALLER = "Save only the columns that are needed, or every tenth row."
_DELIMITERS = "\t;|, "
_SAMPLE = 200  # lines at each end of a file, from which its delimiter is chosen
_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,]*+([eE][+-]?\d++)?")
_UNSPLIT = re.compile(r"[\d.,eE+-]++([ \t;|]++[\d.,eE+-]++)++")  # numbers that the wrong delimiter has left in one cell


class Row(NamedTuple):
    line: int
    cells: list[Cell]
    text: str = ""  # as it is written, if it is not data
    comment: bool = False

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    """A text file is one sheet, without a name. Empty rows are left out."""

    name: str | None
    rows: list[Row]
    delimiter: str | None = None


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_NUMERIC.fullmatch(cell))


def holds_data(cells: Iterable[Cell]) -> bool:
    """Whether there are two numbers."""
    numbers = filter(is_number, cells)
    return next(numbers, None) is not None and next(numbers, None) is not None


def read_sheets(data: bytes, sheet: str | int | None, encoding: str | None) -> list[Sheet]:
    """The contents tell a workbook from text: machines give their text files any suffix, .xls included."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(data, sheet)
    if sheet is not None:
        raise InputError("it is a text file, which has no sheets. Leave sheet= out.")
    return [_text(decode(data, encoding))]


def _check_count(rows: int, cells: int) -> None:
    if rows > MOST_ROWS or cells > MOST_CELLS:
        raise InputError(f"it is over the limit of {MOST_ROWS:,} rows or {MOST_CELLS:,} cells. {SMALLER}")


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")


def _text(text: str) -> Sheet:
    count = text.count("\n")
    _check_count(count, 0)
    lines = _plain(text).rstrip("\x1a\0").split("\n")
    sample = lines if len(lines) <= 2 * _SAMPLE else lines[:_SAMPLE] + lines[count // 2 :][:_SAMPLE] + lines[-_SAMPLE:]
    delimiter = max(_DELIMITERS, key=lambda each: _fit(sample, each))
    padding = text.count("  ") * 2 if delimiter == " " else 0
    _check_count(count, count + text.count(delimiter) - padding)
    try:
        return Sheet(None, list(_rows(lines, delimiter)), delimiter)
    except csv.Error as error:
        raise InputError(f"it is not a table of text ({error}). Save it as CSV, or as a workbook.") from None


def _fit(lines: list[str], delimiter: str) -> tuple[int, bool]:
    """How many lines it splits into numbers cleanly, and whether any at all has two numbers."""
    try:
        data = [row.cells for line in lines for row in _rows([line[:10_000]], delimiter) if holds_data(row.cells)]
    except csv.Error:
        return 0, False
    return sum(not any(_UNSPLIT.fullmatch(str(cell)) for cell in cells) for cells in data), bool(data)


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    for written in reader:
        cells: list[Cell] = [cell.strip() for cell in written]
        if not any(cells):
            continue
        line, first = reader.line_num, str(cells[0])
        # A spreadsheet's error, such as #VALUE!, starts like a comment but stands beside numbers.
        if first.split(" ")[0] == "#" or (first.startswith("#") and not any(map(is_number, cells))):
            text = lines[line - 1].strip().lstrip("# ")
            cells = [first.lstrip("# "), *cells[1:]][first == "#" and delimiter == " " :]
            yield Row(line, cells, text, comment=True)
        else:
            yield Row(line, cells, "" if holds_data(cells) else lines[line - 1].strip())


def _workbook(data: bytes, sheet: str | int | None) -> list[Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    try:
        if data.startswith(b"PK"):
            _check_archive(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        sheets, cells = [], 0
        for name in _chosen(names, sheet):
            found = book.get_sheet_by_name(name)
            height, width = (last + 1 for last in found.end or (0, 0))
            _check_count(height, cells := cells + height * width)
            sheets.append(Sheet(name, list(_sheet_rows(found.to_python(skip_empty_area=False)))))
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in the library is no Exception
        raise InputError(
            f"it is a damaged or encrypted workbook, or another kind of archive ({error}). Save it again as .xlsx, "
            ".xls, .ods or CSV."
        ) from None
    return sheets


def _chosen(names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return names
    exact = [name for index, name in enumerate(names) if sheet in (name, index)]
    found = exact or [name for name in names if folded(name) == folded(str(sheet))]
    if len(found) != 1:
        raise InputError(f"it has no sheet {sheet!r}. Pass sheet= one of: {', '.join(map(repr, names))}.")
    return found


def _sheet_rows(table: list[list]) -> Iterator[Row]:
    for line, values in enumerate(table, 1):
        cells = [float(value) if type(value) in (int, float) else _plain(str(value)).strip() for value in values]
        if any(cell != "" for cell in cells):
            yield Row(line, cells)


def _check_archive(data: bytes) -> None:
    """The library makes room for every cell up to the last, however few are filled."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size("unpacked, it", sum(each.file_size for each in archive.infolist()), _MOST_UNPACKED, SMALLER)
        names = archive.namelist()
        if not {"xl/workbook.xml", "content.xml"} & set(names):
            raise ValueError("it holds no workbook")
        for name in names:
            if name.endswith(".xml"):
                height, width = (_ods_extent if name == "content.xml" else _xlsx_extent)(archive.read(name))
                _check_count(height, height * width)


def _xlsx_extent(xml: bytes) -> tuple[int, int]:
    height, last = 0, b""
    for found in re.finditer(rb"""[<:]c\s[^<>]*?\br=["']([A-Za-z]++)(\d++)["'][^<>]*+(?<!/)>""", xml):
        height, last = max(height, int(found[2])), max(last, found[1].upper().rjust(8))
    return height, sum((letter - 64) * 26**place for place, letter in enumerate(last.strip()[::-1]))


def _ods_extent(xml: bytes) -> tuple[int, int]:
    """Of all sheets together. A row or a cell may stand for many."""
    height = width = row = column = 0
    for found in re.finditer(rb"<table:(?:covered-)?table(-row|-cell|)(\s[^<>]*+)?>", xml):
        kind, attributes = found[1], found[2] or b""
        repeated = re.search(rb"""-repeated=["'](\d+)""", attributes)
        count = int(repeated[1]) if repeated else 1
        if kind == b"-cell":
            column += count
            if b"value-type" in attributes:
                height, width = max(height, row), max(width, column)
        else:
            row, column = row + count if kind else 0, 0
    return height, width
