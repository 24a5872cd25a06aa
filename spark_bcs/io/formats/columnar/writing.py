"""Rows to Parquet, in the types that the input had."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from spark_bcs import batching
from spark_bcs.batching import Batches
from spark_bcs.io.formats.columnar import arrow_types
from spark_bcs.io.formats.encoding import Encoder

_ROW_GROUP_BYTES = 32 << 20
_LONG_VALUE = 100  # bytes; such a column gains nothing from a dictionary or statistics


def encoder(schema: pa.Schema, categories: dict[str, pa.Array], compression: str | None) -> Encoder:
    """The rows come in the types that carry those of `schema`. `categories` are those of its dictionary columns."""

    def restored(batch: pa.RecordBatch) -> pa.RecordBatch:
        fields = zip(batch.columns, schema)
        arrays = [arrow_types.restored(array, field.type, categories.get(field.name)) for array, field in fields]
        return pa.record_batch(arrays, schema=schema)

    def write(file: Any, batches: Batches) -> Iterator[None]:
        groups = batching.gathered(map(restored, batches), _ROW_GROUP_BYTES)
        table = next(groups, pa.Table.from_batches([], schema))
        short = [name for name in schema.names if table[name].nbytes <= _LONG_VALUE * len(table)]
        options = {"use_dictionary": [*short, *categories], "write_statistics": short}
        with pq.ParquetWriter(file, schema, compression=compression or "snappy", **options) as writer:
            while table:
                writer.write_table(table)
                yield
                table = next(groups, None)

    return Encoder(write, ".parquet", b"1")
