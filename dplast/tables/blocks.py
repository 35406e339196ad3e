"""The tables in a sheet: rows of numbers, with the headings above them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dplast.errors import InputError
from dplast.tables.headings import Heading, is_qualifier, read_heading, unit_of
from dplast.tables.sheets import Cell, Row, Sheet, holds_data, is_number

_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DAMAGED = re.compile(r"[+-]?[.,]?\d[\d.,]*+\s?\S{0,4}$")  # a number with something after it
_NO_VALUE = re.compile(r"(?i)#.*|[+-]?(nan|inf)|n/?a|null|none")
_HEADING_ROWS = 3
# Where a heading may be divided, if it is written otherwise than its data.
_DIVIDERS = (r"\s*[\t;|]\s*", r"\s*,\s*(?![^(\[]*[)\]])", r"\s{2,}", r"(?<=[)\]])\s+(?![(\[])", r"\s+(?![(\[%])")


def shown(cell: Cell) -> str:
    """In a message."""
    return repr(cell if len(text := str(cell)) <= 60 else text[:57] + "...")


@dataclass(eq=False)
class Block:
    sheet: Sheet
    above: list[Row]
    rows: list[Row] = field(default_factory=list)

    @property
    def place(self) -> str:
        return f"line {self.rows[0].line}" + ("" if self.sheet.name is None else f" of sheet {self.sheet.name!r}")

    @cached_property
    def used(self) -> list[int]:
        """The columns that hold anything."""
        return sorted({index for row in self.rows if holds_data(row.cells) for index in _filled(row)})

    @cached_property
    def numeric(self) -> list[int]:
        return [index for index in self.used if any(is_number(row.at(index)) for row in self.rows)]

    @cached_property
    def _heading_rows(self) -> list[list[str] | None]:
        """The last rows above, each with a cell for each column. None is one that does not fit the columns."""
        return [self._aligned(row) for row in self.above[-_HEADING_ROWS:] if not holds_data(row.cells)]

    def _aligned(self, row: Row) -> list[str] | None:
        cells, width = [str(cell) for cell in row.cells], self.used[-1] + 1
        filled = _filled(row)
        if self.sheet.delimiter == " ":
            if filled == self.used:
                return cells
        elif (len(filled) > 1 or len(cells) >= width) and filled and (filled[-1] < width or len(filled) > width > 2):
            return cells + [""] * width
        for divider in _DIVIDERS if row.text else ():
            if len(pieces := re.split(divider, row.text[:10_000])) == width:
                return pieces
        return None

    @cached_property
    def headings(self) -> dict[int, Heading]:
        """For each column that is used. Rows under the names hold units, and rows over them are titles."""
        rows = self._heading_rows
        if not rows or rows[-1] is None:
            # A line that cannot be divided among the columns may still have their units.
            stray = self.above[-1].text[:1000] if rows else ""
            doubtful = any(read_heading(f"({x})").scale != 1 for x in re.findall(r"[^\s,;]+", stray.lstrip("%")))
            doubtful &= not re.search(r"\d\s*%", stray)
            return dict.fromkeys(self.used, Heading(doubtful=doubtful))
        start = self._row_of_names()
        names, *units = (row for row in rows[start:] if row)
        over = rows[start - 1] if start else None
        if over and all(unit_of(cell) or is_qualifier(cell) for cell in over if cell):
            units.append(over)
        return {
            index: read_heading(" ".join([names[index], *(_bracketed(row[index]) for row in units)]).strip())
            for index in self.used
        }

    def _row_of_names(self) -> int:
        rows, last = self._heading_rows, len(self._heading_rows) - 1
        for index in range(last, -1, -1):
            cells = [row[column] for column in self.used] if (row := rows[index]) else []
            if not cells:
                return index + 1
            names = [cell for cell in cells if cell and not (unit_of(cell) or cell[0] in "([")]
            has_units = len(names) < sum(map(bool, cells))
            if any(read_heading(cell).quantity for cell in names) and not has_units:
                return index
            if not has_units and not _names_a_quantity(rows[index - 1] if index else None, self.used):
                return index
        return 0

    def called(self, column: int) -> list[str]:
        """What a user may call it."""
        cells = [row[column] for row in self._heading_rows if row]
        whole = [self.headings[column].text, *cells]
        return [name for name in (*whole, *(re.split(r"\s*[(\[]", name)[0] for name in whole)) if name]

    def check_widths(self) -> None:
        """Decimal commas that are not quoted make rows that are longer than the heading, or than each other."""
        named = max((len(row.cells) for row in self.above if not row.comment), default=0)
        widths = {len(_filled(row)) for row in self.rows if holds_data(row.cells)}
        too_wide = self.used[-1] >= named > 1 or (not named and len(widths) > 1)
        if len(self.used) > 2 and too_wide and self.sheet.delimiter:
            row = max(self.rows, key=lambda row: len(_filled(row)))
            raise InputError(
                f"line {row.line} has {len(_filled(row))} values, more than the heading or the other rows, so the "
                "columns are ambiguous. If commas are both separators and decimal marks, save with semicolons."
            )

    def values(self, columns: Sequence[int], decimal: str | None) -> np.ndarray:
        """(column, row). A column may end before the others do, and a note may follow it; a gap is refused."""
        rows = self.rows.copy()
        while len(rows) > 1 and not any(re.search(r"\d", str(rows[-1].at(index))) for index in columns):
            rows.pop()
        cells = [(row.line, row.at(index)) for row in rows for index in columns]
        mark = decimal or self._decimal_mark(cells)
        pattern = re.compile(rf"[+-]?(\d++([{mark}]\d*+)?|[{mark}]\d++)([eE][+-]?\d++)?")
        return np.reshape([_number(line, cell, mark, pattern) for line, cell in cells], (-1, len(columns))).T

    def _decimal_mark(self, cells: list[tuple[int, Cell]]) -> str:
        marked = [(line, x) for line, x in cells if isinstance(x, str) and ("." in x or "," in x) and is_number(x)]
        marks = {mark for _, cell in marked for mark in ".," if mark in cell}
        if len(marks) == 2:
            raise InputError(
                "it has both points and commas in its numbers, which is ambiguous. Save it without thousands "
                "separators."
            )
        mark = marks.pop() if marks else "."
        if not marked or (mark == "." and self.sheet.delimiter in (",", " ")):
            return mark
        texts = (x for row in self.rows for x in row.cells if isinstance(x, str) and x.count(mark) == 1)
        if all(_COULD_BE_THOUSANDS.fullmatch(x) for x in texts if is_number(x) and not {".", ","} <= set(x)):
            line, cell = marked[0]
            raise InputError(
                f"{shown(cell)} on line {line} is ambiguous: {mark!r} may be a decimal mark or a thousands separator. "
                f"Pass decimal={mark!r} if it is a decimal mark, or save without thousands separators."
            )
        return mark


def _filled(row: Row) -> list[int]:
    return [index for index, cell in enumerate(row.cells) if cell != ""]


def _bracketed(cell: str) -> str:
    return cell if not cell or cell[0] in "([" else f"({cell})"


def _names_a_quantity(row: list[str] | None, columns: list[int]) -> bool:
    return bool(row) and sum(bool(read_heading(row[index]).quantity) for index in columns) > 1  # type: ignore[index]


def _number(line: int, cell: Cell, mark: str, pattern: re.Pattern[str]) -> float:
    if not isinstance(cell, str):
        return cell
    if pattern.fullmatch(cell) and math.isfinite(number := float(cell.replace(",", "."))):
        return number
    found = f"{shown(cell)}, which is not a plain number with decimal mark {mark!r}" if cell else "an empty cell"
    raise InputError(f"line {line} has {found}. Correct or delete that row.")


def _is_heading(row: Row, first: Row) -> bool:
    """Whether it has words over the numbers of the ``first`` row of data. A row of "NaN" or "overflow" has not."""
    words = [str(cell) for cell in row.cells if re.search(r"[^\W\d]", str(cell)) and not is_number(cell)]
    words = [word for word in words if not (_NO_VALUE.fullmatch(word) or _DAMAGED.match(word))]
    return not row.comment and len(set(words)) >= sum(map(is_number, first.cells))


def _could_be_data(row: Row, first: Row) -> bool:
    """A damaged first row of data must be reported, and not skipped as a title."""
    cells = row.cells[next(index for index, cell in enumerate(first.cells) if is_number(cell)) :]
    if row.comment or not cells:
        return False
    is_units = all(unit_of(str(cell).removesuffix(".0")) for cell in cells if cell != "")
    return not is_units and (any(map(is_number, cells)) or bool(_DAMAGED.match(str(cells[0]))))


def blocks_of(sheet: Sheet) -> list[Block]:
    """Only a heading starts another. Any other text among the numbers stays, to be refused if it is needed."""
    blocks: list[Block] = []
    pending: list[Row] = []
    for row in sheet.rows:
        if row.comment or not holds_data(row.cells):
            pending.append(row)
            continue
        if not blocks or any(_is_heading(each, row) for each in pending[-_HEADING_ROWS:]):
            start = len(pending)
            while start and _could_be_data(pending[start - 1], row):
                start -= 1
            blocks.append(Block(sheet, pending[:start]))
            pending = pending[start:]
        blocks[-1].rows += [each for each in pending if not each.comment]
        blocks[-1].rows.append(row)
        pending = []
    if blocks:
        blocks[-1].rows += [each for each in pending if not each.comment]
    return blocks
