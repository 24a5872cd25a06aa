"""Files whose bytes Python makes, for what Spark's writers lack: zstd for text, and Arrow's types in Parquet.

Spark still stores them, so that every file system, committer and retry works as usual. Its text writer puts a separator
after each row. So a file is cut into rows where it has that byte, and must end with it.
"""

from __future__ import annotations

import io
import itertools
import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, DataFrameWriter
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_bcs.engine import batching, columns
from spark_bcs.engine.batching import Batches
from spark_bcs.io.origin import Origin
from spark_bcs.io.parsing import arrow_types
from spark_bcs.io.parsing.footers import SPARK_SCHEMA
from spark_bcs.kernels.ragged import Ragged, runs

_ROW_BYTES = 1 << 20
_ROW_GROUP_BYTES = 64 << 20
_EMPTY_FRAME = b"\x50\x2a\x4d\x18" + bytes(4)  # of the kind that zstd's readers skip


class _Sink(io.RawIOBase):
    def __init__(self) -> None:
        self._written: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        self._written.append(bytes(content))
        return len(self._written[-1])

    def taken(self) -> bytes:
        written, self._written = self._written, []
        return b"".join(written)


class Encoder(NamedTuple):
    last_byte: bytes
    encode: Callable[[Batches], Iterator[bytes]]


def _zstd_lines(batches: Batches) -> Iterator[bytes]:
    sink = _Sink()
    with pa.CompressedOutputStream(sink, "zstd") as packing:
        for batch in batches:
            nothing, end = (pa.scalar(text, batch.column(0).type) for text in ("", "\n"))
            packing.write(Ragged.from_binary(pc.binary_join_element_wise(batch.column(0), nothing, end)).values)
            yield sink.taken()
    yield sink.taken() + _EMPTY_FRAME


ZSTD_LINES = Encoder(b"\0", _zstd_lines)


def arrow_schema(given: T.StructType, origin: Origin) -> pa.Schema:
    """The schema of a Parquet file for rows of the type `given`."""
    usual = {field.name: pa.field(field.name, arrow_types.plain(field.type)) for field in columns.arrow_schema(given)}
    metadata = dict(origin.metadata)
    of_spark = metadata.pop(SPARK_SCHEMA, None)
    if of_spark and not origin.fields:  # Spark takes this for the file's schema, so it must list today's columns
        comments = {field["name"]: field["metadata"] for field in json.loads(of_spark)["fields"]}
        fields = [T.StructField(one.name, one.dataType, True, comments.get(one.name)) for one in given]
        metadata[SPARK_SCHEMA] = T.StructType(fields).json().encode()
    return pa.schema([origin.fields.get(name, field) for name, field in usual.items()], metadata or None)


def row_groups(batches: Batches, schema: pa.Schema, origin: Origin, size: int) -> Iterator[pa.Table]:
    def restored(batch: pa.RecordBatch) -> pa.RecordBatch:
        arrays = [
            arrow_types.restored(array, field.type, origin.categories.get(field.name))
            for array, field in zip(batch.columns, schema)
        ]
        return pa.record_batch(arrays, schema=schema)

    return batching.gathered(map(restored, batches), size)


def parquet(given: T.StructType, origin: Origin, compression: str | None) -> Encoder:
    schema = arrow_schema(given, origin)

    def encode(batches: Batches) -> Iterator[bytes]:
        sink = _Sink()
        with pq.ParquetWriter(sink, schema, compression=compression or "snappy") as writer:
            for table in row_groups(batches, schema, origin, _ROW_GROUP_BYTES):
                writer.write_table(table)
                yield sink.taken()
        yield sink.taken()

    return Encoder(b"1", encode)


def writer(df: DataFrame, encoder: Encoder, folders: list[str]) -> DataFrameWriter:
    """A file for each partition, and each stretch in it with one value of `folders`, which are the last columns."""
    own, (key, order, value) = len(df.columns) - len(folders), map(columns.helper_name, ("key", "order", "value"))
    of_folders = [columns.quoted(name) for name in folders]

    def run(batches: Batches) -> Batches:
        count = itertools.count()
        for _, stretches in itertools.groupby(_by_last_column(batches), lambda one: one.columns[-1][0].as_py()):
            first = next(stretches)
            rows = (one.select(range(own)) for one in itertools.chain([first], stretches))
            for piece in _cut_at(encoder.last_byte, encoder.encode(rows)):
                cells = [pa.array([piece]).view(pa.string()), pa.array([next(count)])]
                cells += [column.slice(0, 1) for column in first.columns[own:-1]]
                yield pa.RecordBatch.from_arrays(cells, [value, order, *folders])

    fields = [T.StructField(value, T.StringType()), T.StructField(order, T.LongType()), *df.schema.fields[own:]]
    keyed = df.withColumn(key, F.to_json(F.struct(F.lit(0), *(one.cast("string") for one in of_folders))))
    pieces = keyed.mapInArrow(run, T.StructType(fields))
    pieces = pieces.sortWithinPartitions(*of_folders, order) if folders else pieces
    options = {
        "lineSep": encoder.last_byte.decode(),
        "compression": "none",
    }
    return pieces.drop(order).write.format("text").options(**options)


def _by_last_column(batches: Batches) -> Batches:
    for batch in filter(len, batches):
        edges = runs(np.asarray(batch.columns[-1].dictionary_encode().indices))
        yield from (batch.slice(start, stop - start) for start, stop in zip(edges, edges[1:]))


def _cut_at(separator: bytes, chunks: Iterator[bytes]) -> Iterator[bytes]:
    held = b""
    for chunk in chunks:
        held, at = held + chunk, 0
        while (end := held.find(separator, at + _ROW_BYTES)) >= 0:
            yield held[at:end]
            at = end + 1
        held = held[at:]
    if held:
        assert held.endswith(separator)
        yield held[:-1]
