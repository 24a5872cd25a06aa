"""CSV and TSV. Every cell stays the string that it is."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from spark_bcs.errors import InputError
from spark_bcs.io.formats import records, unpacking
from spark_bcs.io.formats.csv import even_rows, headers
from spark_bcs.io.formats.decoding import NOT_UTF8, Text
from spark_bcs.io.formats.records import Block, Dialect, NeedsWholeFile, Record, Records

_SNIFFED_LINES = 200
_LONG_CELL = 4 << 20  # characters
_MOST_BLANK_LINES = 100_000
_QUOTE_HINT = 'if the file has \\" or no quoting, pass --quoting backslash or --quoting none'
_JOINED_ROWS = (
    "its quotes join lines that each look like a whole row; "
    "pass --quoting none if quotes are plain text in this file, or --quoting double if this is one row"
)


def parse_csv(text: Text, block: Block, dialect: Dialect) -> Iterator[Record | Records]:
    return _parse(text, block, dialect, ",")


def parse_tsv(text: Text, block: Block, dialect: Dialect) -> Iterator[Record | Records]:
    return _parse(text, block, dialect, "\t")


def _parse(text: Text, block: Block, dialect: Dialect, usual: str) -> Iterator[Record | Records]:
    if not block.whole:
        raise NeedsWholeFile
    csv.field_size_limit(2**31 - 1)
    lines = text.open(newline="")
    head = list(itertools.islice(lines, max(_SNIFFED_LINES, dialect.header_line or 0)))
    if not any(line.strip() for line in head):
        head += _up_to_content(lines, block)
    declared = re.fullmatch(r'"?sep=(.)"?[\r\n]*', head[0]) if head else None
    delimiter = dialect.delimiter or (declared and declared[1])
    if declared:
        head[0] = "\n"

    def rows_at(delimiter: str) -> list[Record]:
        first = dialect.header_line or 1
        return [row for row, _ in _rows(head[first - 1 :], block, delimiter, dialect.quoting, first, is_all=False)]

    layout = headers.layout_of(rows_at, block, dialect, delimiter or None, usual)
    if layout is None:
        return
    if not dialect.header_line and any(line.strip() for line in head[: layout.line - 1]):
        block.notes.append(f"took line {layout.line} as the header, since only a title can stand above it")
    body = iter(head[layout.line - 1 :])
    row, raw = next(_rows(itertools.chain(body, lines), block, layout.delimiter, dialect.quoting, layout.line))
    if row.problem or text.undecodable(raw):
        raise InputError(f"cannot read the header of {block.name}, on line {row.line}: {row.problem or NOT_UTF8}")
    block.header, block.delimiter = headers.column_names(row, block, dialect), layout.delimiter
    table = _Table(text, block, layout.delimiter, dialect.quoting)
    if dialect.has_header:
        yield from table.records("".join(body), lines, layout.line + len(list(_lines_of(raw))))
    else:
        yield from table.records(raw + "".join(body), lines, layout.line)
    if table.blank:
        block.notes.append(f"passed over {table.blank:,} blank row(s)")


def _lines_of(text: str) -> Iterator[str]:
    return io.StringIO(text, newline="")


class _Table:
    """What follows the header."""

    def __init__(self, text: Text, block: Block, delimiter: str, quoting: str | None) -> None:
        self._text, self._block, self._delimiter, self._quoting = text, block, delimiter, quoting
        self._width, self.blank = len(block.header), 0

    def records(self, start: str, stream: io.TextIOWrapper, first: int) -> Iterator[Record | Records]:
        """Once the quotes are irregular, only the careful reader can tell where a row ends."""
        while self._width > 1 and self._quoting != "backslash":
            start += stream.read(unpacking.CHUNK_BYTES) + stream.readline()
            content = start.encode("utf-8", "surrogateescape")
            chunk = even_rows.whole_rows(content, self._delimiter, self._quoting != "none")
            if chunk is None:
                break
            found = self._quickly(chunk, first)
            yield from (
                [found]
                if found
                else self._carefully(_lines_of(chunk.content.decode("utf-8", "surrogateescape")), first)
            )
            start, first = (
                content[len(chunk.content) :].decode("utf-8", "surrogateescape"),
                first + len(chunk.breaks),
            )
        yield from self._carefully(itertools.chain(_lines_of(start), stream), first)

    def _quickly(self, chunk: even_rows.WholeRows, first: int) -> Records | None:
        table = even_rows.table_of(chunk, self._delimiter, self._quoting != "none", self._width)
        if table is None:
            return None
        cells, first_lines = even_rows.as_lists(table), chunk.first_lines
        for row in even_rows.rows_that_may_be_several(chunk, self._delimiter, self._width).tolist():
            if self._is_several(cells[row].as_py(), chunk.text_of(row, first_lines[row])):
                return None
        return Records(first_lines + first, cells)

    def _is_several(self, cells: list[str], raw: str) -> bool:
        return self._quoting is None and _joins_rows(cells, raw, self._delimiter, self._width)

    def _carefully(self, lines: Iterable[str], first: int) -> Iterator[Record]:
        width = self._width
        for (line, cells, problem), raw in _rows(lines, self._block, self._delimiter, self._quoting, first):
            if not problem and not any(cell.strip() for cell in cells) and (width > 1 or not any(cells)):
                self.blank += 1
                continue
            if self._text.undecodable(raw):
                problem = NOT_UTF8
            elif not problem and (len(cells) < width or any(cells[width:])):
                problem = (
                    f"it has {len(cells)} cell(s) and the header has {width}; "
                    "check its quotes, --delimiter or --header-line"
                )
            elif not problem and self._is_several(cells, raw):
                problem = _JOINED_ROWS
            yield Record(line, [raw], problem) if problem else Record(line, cells[:width])


def _up_to_content(lines: Iterator[str], block: Block) -> Iterator[str]:
    for count, line in enumerate(lines):
        if count > _MOST_BLANK_LINES:
            raise InputError(f"{block.name} starts with over {_MOST_BLANK_LINES:,} blank lines; take them out")
        yield line if line.strip() else "\n"
        if line.strip():
            yield from itertools.islice(lines, _SNIFFED_LINES)
            return


def _joins_rows(cells: list[str], raw: str, delimiter: str, width: int) -> bool:
    """Is each line of this record a whole row by itself? Two stray quotes then made one cell of them."""
    if width < 2 or not any("\n" in cell or "\r" in cell for cell in cells):
        return False
    rows = [line.split(delimiter) for line in re.split(r"[\r\n]+", raw) if line]
    if any(len(row) != width for row in rows):
        return False
    quoted = next(at for at, cell in enumerate(cells) if "\n" in cell or "\r" in cell)
    if delimiter == "\t":  # unless the tabs indent a text
        return quoted == 0 or all(row[0] for row in rows) or not rows[0][0]
    # Texts are full of commas, so the other cells must also look alike from line to line.
    return all(len({_look(row[at]) for row in rows}) == 1 for at in range(width) if at != quoted) and not any(
        cell.startswith(" ") and not first.startswith(" ")
        for row in rows[1:]
        for cell, first in zip(row[1:], rows[0][1:])
    )


def _look(cell: str) -> tuple[bool, ...]:
    return tuple(re.search(kind, cell) is not None for kind in (r"^\s", r"\d", r"^[\d.+-]+$"))


def _rows(
    lines: Iterable[str], block: Block, delimiter: str, quoting: str | None, first: int, *, is_all: bool = True
) -> Iterator[tuple[Record, str]]:
    """Each row, and its text in the file. Unless `is_all`, the lines are only the file's first."""
    taken: list[str] = []

    def recorded() -> Iterator[str]:
        size, rest = 0, iter(lines)
        for line in rest:
            if not taken:
                size = 0
            elif size > _LONG_CELL and is_all and quoting != "backslash":
                line = _up_to_closing_quote(itertools.chain([line], rest), size, block, delimiter, first)
            size += len(line)
            if size > records.RECORD_BYTES:
                raise records.too_long(block, f"the row on line {first:,}, if its quotes are right,")
            taken.append(line)
            yield line

    reader = csv.reader(
        recorded(),
        delimiter=delimiter,
        strict=True,
        quoting=csv.QUOTE_NONE if quoting == "none" else csv.QUOTE_MINIMAL,
        escapechar="\\" if quoting == "backslash" else None,
    )
    while True:
        try:
            record = Record(first, next(reader))
        except StopIteration:
            return
        except csv.Error as error:
            record = Record(first, [], f"its quotes do not add up ({error}); {_QUOTE_HINT}")
        raw = "".join(taken)
        yield record, raw
        first += len(taken) if len(raw) <= _LONG_CELL else sum(1 for _ in _lines_of(raw))
        taken.clear()


def _up_to_closing_quote(lines: Iterator[str], size: int, block: Block, delimiter: str, first: int) -> str:
    """The lines that remain of a long quoted cell, which has `size` characters so far.

    `csv` takes eight bytes for each character, so it gets them only once the cell is known to end.
    """
    held = bytearray()
    for line in lines:
        held += line.encode("utf-8", "surrogateescape")
        if size + len(held) > records.RECORD_BYTES:
            raise records.too_long(block, f"the row on line {first:,}, if its quotes are right,")
        _, quote, after = line.replace('""', "").partition('"')
        if quote and after[:1] in ("", "\r", "\n", delimiter):
            return held.decode("utf-8", "surrogateescape")
        if quote:
            break
    raise InputError(f"{block.name}, line {first:,}: a quote opens a cell, and none closes it; {_QUOTE_HINT}")
