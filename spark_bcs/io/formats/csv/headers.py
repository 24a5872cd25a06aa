"""A CSV file's layout: its delimiter, and the names of its columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from spark_bcs.errors import InputError
from spark_bcs.io.formats.records import MOST_COLUMNS, Block, Dialect, Record, too_wide
from spark_bcs.names import plain_name

_DELIMITERS = ",;\t|"
_TITLE_ROWS = 20
_SENTENCE = re.compile(r"(\S+\s+){7}\S|(\S+\s+){2}\S+[.!?]\W*$|\w{4}.*[。！？]$|[^\0-\x7f]{24}")


class CsvLayout(NamedTuple):
    """`line` is the header's, or with no header the first row's."""

    delimiter: str
    line: int


class _Fit(NamedTuple):
    """How well a delimiter suits a file. The greatest wins."""

    names_the_column: bool
    has_columns: bool
    share_of_even_rows: float


def layout_of(
    rows_at: Callable[[str], list[Record]], block: Block, dialect: Dialect, delimiter: str | None, usual: str
) -> CsvLayout | None:
    """`rows_at` gives the first rows, split at a delimiter. None for a file with nothing in it."""
    fits: dict[CsvLayout, _Fit] = {}
    for one in [delimiter] if delimiter else dict.fromkeys(usual + _DELIMITERS):
        rows = [row for row in rows_at(one) if row.problem or _filled(row.cells)]
        if not rows:
            return None
        is_settled = dialect.header_line or not dialect.has_header
        first = rows[0] if is_settled else _header_row(rows, dialect)
        body = [row for row in rows if row.line >= first.line]
        even = sum(len(row.cells) == len(first.cells) for row in body) / len(body)
        is_named = dialect.has_header and _names_the_column(first.cells, dialect)
        fits[CsvLayout(one, first.line)] = _Fit(is_named, len(first.cells) > 1, even)
    best = max(fits.values())
    rivals = [layout for layout, fit in fits.items() if fit == best]
    if best.has_columns and len(rivals) > 1 and rivals[0].delimiter != "\t":
        choices = " or ".join(repr(layout.delimiter) for layout in rivals)
        raise InputError(f"{block.name} could be split at {choices}; pass --delimiter")
    return rivals[0]


def _header_row(rows: list[Record], dialect: Dialect) -> Record:
    """The first row, unless it can only be a title: a row below it then names the compared column, or `id`."""
    for at, row in enumerate(rows[1:_TITLE_ROWS], 1):
        names, above = set(map(plain_name, row.cells)), rows[:at]
        has_column, has_id = _names_the_column(row.cells, dialect), "id" in names
        # As a header, a title of one cell would be too narrow for the rows.
        if (has_column or has_id) and _filled(row.cells) > 1 and all(_is_one_cell(one.cells) for one in above):
            return row
        is_apart = row.line > above[-1].line + sum(cell.count("\n") for cell in above[-1].cells) + 1
        is_plain_header = has_column and (has_id or len(names) == 1)
        if is_apart and is_plain_header and not any(_names_the_column(one.cells, dialect) for one in above):
            return row
    return rows[0]


def column_names(row: Record, block: Block, dialect: Dialect) -> list[str]:
    """From the row on the layout's line."""
    if len(row.cells) > MOST_COLUMNS:
        raise too_wide(block.name, len(row.cells))
    if not dialect.has_header:
        return [str(number) for number in range(1, len(row.cells) + 1)]
    names = [cell.replace("\ufeff", "").strip() for cell in row.cells]
    sentences = [name for name in names if _SENTENCE.search(name[:1000])]
    # With --column 2, a cell "2" is more likely a row's label than a name.
    has_column = _names_the_column(names, dialect) and not dialect.documents[0].isdigit()
    is_vouched_for = dialect.header_line or has_column or "id" in map(plain_name, names)
    if sentences and not is_vouched_for:
        raise InputError(
            f"{block.name}, line {row.line}, has a sentence where a column's name should be ({sentences[0][:60]!r}); "
            f"pass --no-header if it is a row, or else the header's line, as in --header-line {row.line}"
        )
    while names and not names[-1]:
        names.pop()
    names = [name or f"_c{index}" for index, name in enumerate(names)]
    for name, count in Counter(map(plain_name, names)).items():
        if count > 1:
            raise InputError(
                f'{block.name} has {count} columns named "{name}" on line {row.line}; rename one, or pass --no-header'
            )
    return names


def _names_the_column(cells: Sequence[str], dialect: Dialect) -> bool:
    return plain_name(dialect.documents[0]) in map(plain_name, cells)


def _filled(cells: Sequence[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def _is_one_cell(cells: Sequence[str]) -> bool:
    """A spreadsheet pads a title with empty cells."""
    return not _filled(cells[1:])
