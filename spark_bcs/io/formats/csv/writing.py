"""Rows to CSV. A null is an empty cell, and an empty string is two quotes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from spark_bcs.batching import Batches
from spark_bcs.io.formats import encoding, quoting, value_texts
from spark_bcs.io.formats.encoding import Encoder


def encoder(names: list[str], compression: str | None, *, quote_all: bool) -> Encoder:
    def lines(columns: list[pa.Array]) -> memoryview:
        cells = (quoting.for_csv(value_texts.as_text(column), quote_all) for column in columns)
        return encoding.ended(quoting.joined(*cells, between=","))

    def write(file: Any, batches: Batches) -> Iterator[None]:
        file.write(lines([pa.array([name]) for name in names]))
        for batch in batches:
            file.write(lines(batch.columns))
            yield

    return Encoder(write, ".csv", b"\n", compression)
