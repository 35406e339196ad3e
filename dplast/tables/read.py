"""Two columns of a file. One with more than one reading is refused, with a list of what it has."""

from collections.abc import Callable, Sequence
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dplast.errors import InputError, check_choice
from dplast.tables.blocks import Block, blocks_of, shown
from dplast.tables.headings import Heading, unit_of
from dplast.tables.sheets import MOST_BYTES, SMALLER, read_sheets
from dplast.tables.text import folded, read_bytes

Column: TypeAlias = int | str
Rank: TypeAlias = Callable[[Heading], int | None]  # the lowest is taken; None is not what is wanted
_AGREEMENT = 1e-3  # of their range, for two columns to be the same measurement
_LISTED, _MOST_TABLES = 30, 1000


class Wanted(NamedTuple):
    """How to tell two columns by their headings. ``word`` marks the first. Without ``second``, it is the other."""

    word: str
    first: Rank
    second: Rank | None = None


class Table(NamedTuple):
    """The ``columns`` are as they are written."""

    columns: np.ndarray
    headings: list[Heading]
    block: Block
    path: str

    def refusal(self, cause: str) -> InputError:
        return InputError(f"Cannot read '{self.path}': {cause} {_contents([self.block])}")


def read_table(
    path: str | PathLike[str],
    wanted: Wanted,
    *,
    columns: Sequence[Column] | None,
    sheet: str | int | None,
    units: Sequence[str | None] | None = None,
    decimal: str | None,
    encoding: str | None,
) -> Table:
    check_choice("decimal", decimal, (None, ".", ","))
    _check_pair("columns", columns, "two headings, or positions from 0", str | Integral)
    _check_pair("units", units, "two units or None, such as ('%', None)", str | None)
    data = read_bytes(Path(path), MOST_BYTES, SMALLER)
    try:
        blocks = [block for each in read_sheets(data, sheet, encoding) for block in blocks_of(each)]
        if not blocks:
            raise InputError("no row holds two numbers. Save two columns, separated by commas, semicolons or tabs.")
        if len(blocks) > _MOST_TABLES:
            raise InputError(f"it has over {_MOST_TABLES:,} tables. Save the one that is needed by itself.")
        block, chosen = _choose(blocks, wanted, columns, decimal)
        values = block.values(chosen, decimal)
    except InputError as error:
        raise InputError(f"Cannot read '{path}': {error}") from None
    headings = [_in_unit(block.headings[index], unit) for index, unit in zip(chosen, units or (None,) * 2, strict=True)]
    return Table(values, headings, block, str(path))


def _check_pair(name: str, given: Any, what: str, kinds: Any) -> None:
    pair = isinstance(given, list | tuple | np.ndarray) and len(given) == 2
    if given is not None and not (pair and all(isinstance(each, kinds) for each in given)):
        raise InputError(f"{name} must name two columns by {what}, not {given!r}.")


def _in_unit(heading: Heading, text: str | None) -> Heading:
    if text is None:
        return heading
    if (unit := unit_of(text)) is None:
        raise InputError(f"The unit {text!r} is unknown. Give one such as '1', '%', 'mm/m', 'mm', 'N', 'kN' or 'MPa'.")
    return heading.in_unit(unit)


def _contents(blocks: list[Block]) -> str:
    def names(block: Block) -> str:
        texts = [shown(each.text) if each.text else f"none ({index})" for index, each in block.headings.items()]
        return ", ".join(texts[:_LISTED]) + " and more" * (len(texts) > _LISTED)

    if len(blocks) == 1 and blocks[0].sheet.name is None:
        return f"The headings are: {names(blocks[0])}."
    lines = [f"\n  from {block.place}, {len(block.rows):,} rows: {names(block)}" for block in blocks[:_LISTED]]
    return "The headings are:" + "".join(lines)


def _choose(
    blocks: list[Block], wanted: Wanted, columns: Sequence[Column] | None, decimal: str | None
) -> tuple[Block, list[int]]:
    """The one table that has the columns. A table of one row is a summary, if there is a longer one."""
    if columns is None:
        found = {block: _recognised(block, wanted) for block in blocks}
        if not any(map(all, found.values())):
            found = {block: _in_order(block, wanted) for block in blocks}
    else:
        found = {block: [_named(block, column) for column in columns] for block in blocks}
    suitable = [block for block in blocks if all(found[block])]
    suitable = [block for block in suitable if len(block.rows) > 1] or suitable
    if len(suitable) > 1:
        apart = len({block.sheet.name for block in suitable}) > 1
        remedy = "Pick one with sheet=" if apart else "Pick columns= by their headings, or save one table by itself"
        raise InputError(f"several of its tables could be meant. {remedy}. {_contents(suitable)}")
    if not suitable:
        raise _not_found(blocks, columns)
    [block] = suitable
    block.check_widths()
    for other in blocks[blocks.index(block) + 1 :]:
        if other.sheet is block.sheet and other.numeric == block.numeric and len(other.rows) > 1:
            raise InputError(f"its numbers go on at {other.place}, after some text. Delete one part, or the text.")
    return block, [_only(block, candidates, decimal) for candidates in found[block]]


def _not_found(blocks: list[Block], columns: Sequence[Column] | None) -> InputError:
    longest = max(blocks, key=lambda block: len(block.rows))
    if columns is not None:
        return InputError(f"it has no columns {tuple(columns)!r}. Positions count from 0. {_contents(blocks)}")
    longest.check_widths()
    return InputError(
        f"{longest.place} has {len(longest.used)} values, and their headings leave the two columns ambiguous. Pick "
        f"them with columns=(first, second), by heading or by position from 0. {_contents(blocks)}"
    )


def _best(block: Block, rank: Rank) -> list[int]:
    headings = {index: block.headings[index] for index in block.numeric}
    ranks = {index: (rank(each), not each.plain) for index, each in headings.items() if rank(each) is not None}
    return [index for index in ranks if ranks[index] == min(ranks.values())]


def _recognised(block: Block, wanted: Wanted) -> list[list[int]]:
    """The candidates for each column."""
    first = _best(block, wanted.first)
    if wanted.second:
        return [first, _best(block, wanted.second)]
    return [first[:1] * (len(first) == 1), [index for index in block.numeric if index not in first]]


def _in_order(block: Block, wanted: Wanted) -> list[list[int]]:
    """A table of two columns needs no headings."""
    if len(block.used) != 2:
        return [[], []]
    first, second = (block.headings[index] for index in block.used)
    marked = [wanted.word in folded(each.text) or wanted.first(each) is not None for each in (first, second)]
    swapped = wanted.second is not None and wanted.second(first) is not None and wanted.second(second) is None
    if marked == [False, True] or swapped:
        raise InputError(
            f"its second column is headed {wanted.word!r}, or seems to hold that, and it must come first. Pass "
            f"columns={tuple(block.used[::-1])}. {_contents([block])}"
        )
    return [[index] for index in block.used]


def _named(block: Block, column: Column) -> list[int]:
    if not isinstance(column, str):
        index = int(column) if column >= 0 else block.used[-1] + 1 + int(column)
        return [index] * (index in block.used)
    names = {index: [*map(folded, block.called(index))] for index in block.used}
    whole = [index for index, own in names.items() if folded(column) in own[:1]]
    return whole or [index for index, own in names.items() if folded(column) in own]


def _only(block: Block, candidates: list[int], decimal: str | None) -> int:
    """Several will do if they hold the same values, as a force in N and in kN does."""

    def measured(index: int) -> np.ndarray:
        heading, [values] = block.headings[index], block.values([index], decimal)
        return heading.scale * (values - values[0] * (heading.quantity == "extension"))

    first, *others = candidates
    for other in others:
        kinds = {block.headings[index].quantity for index in (first, other)}
        if len(kinds) > 1 or None in kinds or not agree(measured(first), measured(other)):
            names = " or ".join(f"{shown(block.headings[index].text)} ({index})" for index in candidates[:_LISTED])
            raise InputError(
                f"it is ambiguous whether to take {names}. Pick the two columns with columns=(first, second), by "
                f"heading or by position. {_contents([block])}"
            )
    return first


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    return len(first) == len(second) and bool(np.abs(first - second).max() <= _AGREEMENT * np.abs(first).max())
