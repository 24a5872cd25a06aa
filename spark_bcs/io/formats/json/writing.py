"""Rows to JSON Lines."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

import pyarrow as pa

from spark_bcs.batching import Batches
from spark_bcs.io.formats import encoding, quoting, value_texts
from spark_bcs.io.formats.encoding import Encoder


def encoder(names: list[str], compression: str | None, *, line: str | None, spelt: Collection[str]) -> Encoder:
    """The column `line` has the input's own line, to which the others are added. Those in `spelt` are JSON already."""
    added = [name for name in names if name != line]

    def lines(batch: pa.RecordBatch) -> pa.Array:
        columns = dict(zip(names, batch.columns))
        if line is not None and not added:
            return columns[line]
        values = [columns[name] if name in spelt else value_texts.as_json(columns[name]) for name in added]
        members = value_texts.members(added, values)
        return quoting.joined("{", members, "}") if line is None else quoting.spliced(columns[line], members)

    def write(file: Any, batches: Batches) -> Iterator[None]:
        for batch in batches:
            file.write(encoding.ended(lines(batch)))
            yield

    return Encoder(write, ".json", b"\n", compression)
