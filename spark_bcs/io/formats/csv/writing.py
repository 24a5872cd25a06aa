"""Rows to CSV or TSV."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from spark_bcs.batching import Batches
from spark_bcs.io.formats import encoding, quoting, value_texts
from spark_bcs.io.formats.decoding import Text
from spark_bcs.io.formats.encoding import Encoder
from spark_bcs.io.formats.records import Block, Dialect


def encoder(names: list[str], compression: str | None, *, quote_all: bool, dialect: Dialect | None = None) -> Encoder:
    """A null is an empty cell, and an empty string is two quotes. In an input's `dialect`, both are empty."""
    delimiter = dialect.delimiter if dialect and dialect.delimiter else ","
    needs_quotes = "" if quote_all else _needs_quotes(dialect)

    def lines(columns: list[pa.Array]) -> memoryview:
        texts = map(value_texts.as_text, columns)
        cells = (quoting.for_csv(one.fill_null("") if quote_all else one, needs_quotes) for one in texts)
        return encoding.ended(quoting.joined(*cells, between=delimiter))

    def write(file: Any, batches: Batches) -> Iterator[None]:
        if dialect is None or dialect.has_header:
            file.write(lines([pa.array([name]) for name in names]))
        for batch in batches:
            file.write(lines(batch.columns))
            yield

    return Encoder(write, ".csv", b"\n", compression)


def _has_plain_quotes(dialect: Dialect | None) -> bool:
    """Whether a quote inside a cell is left as it is. Most readers of TSV know no quoting."""
    return dialect is not None and (dialect.delimiter == "\t" or dialect.quoting == "none")


def _needs_quotes(dialect: Dialect | None) -> str:
    if dialect is None:
        return r'[",\r\n]|^\z'
    breaks = rf"[\r\n]|{re.escape(str(dialect.delimiter))}"
    if dialect.quoting == "none":
        return breaks
    return f'{breaks}|^"' if _has_plain_quotes(dialect) else f'{breaks}|"'


def count_rows(block: Block, chunks: Iterator[bytes], dialect: Dialect | None) -> int:
    """Of a file that `encoder` wrote."""
    headers = dialect is None or dialect.has_header
    if dialect is not None and _has_plain_quotes(dialect):
        csv.field_size_limit(2**31 - 1)
        lines = Text(chunks, block, None).open(newline="")
        has_quotes: Any = csv.QUOTE_NONE if dialect.quoting == "none" else csv.QUOTE_MINIMAL
        return sum(1 for _ in csv.reader(lines, delimiter=str(dialect.delimiter), quoting=has_quotes)) - headers
    ends = quotes_before = 0  # a row ends at a line feed outside quotes
    for chunk in chunks:
        content = np.frombuffer(chunk, np.uint8)
        feeds, quotes = np.flatnonzero(content == ord("\n")), np.flatnonzero(content == ord('"'))
        ends += int(np.count_nonzero((quotes_before + np.searchsorted(quotes, feeds)) % 2 == 0))
        quotes_before += len(quotes)
    return ends - headers
