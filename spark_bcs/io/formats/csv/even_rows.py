"""CSV through pyarrow, for chunks on which it is sure to agree with Python's strict reader."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from spark_bcs.io.formats.decoding import is_utf8

_QUOTE, _NEWLINE, _RETURN = b'"\n\r'
_VISIBLE = r"[^\s\pZ\v\x1c-\x1f\x85]"


class WholeRows(NamedTuple):
    """Whole rows. `breaks` are the places of all line feeds, and `last_lines` has each row's last among those."""

    content: bytes
    breaks: np.ndarray
    last_lines: np.ndarray

    @property
    def first_lines(self) -> np.ndarray:
        return np.append(0, self.last_lines[:-1] + 1)

    def text_of(self, row: int, first_line: int) -> str:
        start = self.breaks[first_line - 1] + 1 if first_line else 0
        return self.content[start : self.breaks[self.last_lines[row]] + 1].decode()


def whole_rows(content: bytes, delimiter: str, has_quotes: bool) -> WholeRows | None:
    """Those that `content` starts with. None unless each quote opens a cell, closes one, or is doubled."""
    if not delimiter.isascii() or (b"\r" in content and content.count(b"\r") != content.count(b"\r\n")):
        return None
    data = np.frombuffer(content, np.uint8)
    breaks = np.flatnonzero(data == _NEWLINE)
    quotes = np.flatnonzero(data == _QUOTE) if has_quotes else breaks[:0]
    last_lines = np.flatnonzero(np.searchsorted(quotes, breaks) % 2 == 0)
    if not len(last_lines):
        return None
    breaks = breaks[: last_lines[-1] + 1]
    quotes = quotes[quotes < breaks[-1]]
    beside = np.concatenate([data[quotes[::2][quotes[::2] > 0] - 1], data[quotes[1::2] + 1]])
    if not np.isin(beside, [ord(delimiter), _QUOTE, _NEWLINE, _RETURN]).all():
        return None
    return WholeRows(content[: breaks[-1] + 1], breaks, last_lines)


def table_of(chunk: WholeRows, delimiter: str, has_quotes: bool, width: int) -> pa.Table | None:
    """None if a row is blank, or has another width, or is not plain UTF-8."""
    content, names = chunk.content, list(map(str, range(width)))
    if content.startswith(b"\xef\xbb\xbf") or b"\0" in content or not is_utf8(content):
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, quote_char=has_quotes and '"', newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
        ).combine_chunks()
    except (pa.ArrowException, ValueError):
        return None
    blank = table
    for name in names:
        blank = blank.filter(pc.invert(pc.match_substring_regex(blank[name], _VISIBLE))) if len(blank) else blank
    return table if len(table) == len(chunk.last_lines) and not len(blank) else None


def rows_that_may_be_several(chunk: WholeRows, delimiter: str, width: int) -> np.ndarray:
    """They span lines, and the first and the last of those each have the delimiters of a whole row."""
    spanning = np.flatnonzero(chunk.first_lines < chunk.last_lines)
    if not len(spanning):
        return spanning
    delimiters = np.flatnonzero(np.frombuffer(chunk.content, np.uint8) == ord(delimiter))
    is_whole = np.diff(np.searchsorted(delimiters, chunk.breaks), prepend=0) == width - 1
    return spanning[is_whole[chunk.first_lines[spanning]] & is_whole[chunk.last_lines[spanning]]]


def as_lists(table: pa.Table) -> pa.Array:
    rows, width = table.shape
    by_row = np.arange(rows * width).reshape(width, rows).T.reshape(-1)
    cells = pa.concat_arrays([column.chunk(0) for column in table.columns]).take(by_row)
    return pa.ListArray.from_arrays(np.arange(rows + 1, dtype=np.int32) * width, cells)
