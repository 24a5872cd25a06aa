"""Storing files whose bytes Python makes, through Spark, so that every file system, committer and retry works as usual.

Spark's text writer puts a separator after each row. So a file is cut where it has that byte, and must end with it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, DataFrameWriter
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_bcs.batching import Batches
from spark_bcs.io.formats.encoding import Encoder
from spark_bcs.kernels.ragged import runs
from spark_bcs.values import columns

_ROW_BYTES = 1 << 20
_SKIPPED_FRAME = b"\x50\x2a\x4d\x18" + bytes(4)  # zstd's readers ignore it, and it ends with a zero byte


def writer(df: DataFrame, encoder: Encoder, by: list[str]) -> DataFrameWriter:
    """A file for each partition, and for each run in it of one value of the columns `by`."""
    names = [name for name in df.columns if name not in by]
    order, value = columns.helper_name("order"), columns.helper_name("value")
    folders = list(map(columns.quoted, by))
    if encoder.compression == "zstd":  # Spark's own needs a native library
        by_spark, separator, filler = "none", b"\0", _SKIPPED_FRAME
    else:
        by_spark, separator, filler = encoder.compression or "none", encoder.last_byte, b""
        encoder = encoder._replace(compression=None)

    def run(batches: Batches) -> Batches:
        count = itertools.count()
        for _, of_file in itertools.groupby(_by_last_column(batches), lambda one: one.columns[-1][0].as_py()):
            first = next(of_file)
            rows = (one.select(range(len(names))) for one in itertools.chain([first], of_file))
            for piece in _cut_at(separator, itertools.chain(encoder.chunks(rows), [filler])):
                cells = [pa.array([piece]).view(pa.string()), pa.array([next(count)])]
                cells += [column.slice(0, 1) for column in first.columns[len(names) : -1]]
                yield pa.RecordBatch.from_arrays(cells, [value, order, *by])

    key = F.to_json(F.struct(F.lit(0), *(one.cast("string") for one in folders)))
    keyed = df.select(*map(columns.quoted, names), *folders, key.alias(columns.helper_name("key")))
    fields = [T.StructField(value, T.StringType()), T.StructField(order, T.LongType()), *(df.schema[one] for one in by)]
    pieces = keyed.mapInArrow(run, T.StructType(fields))
    if by:
        pieces = pieces.sortWithinPartitions(*folders, order)
    writer = pieces.drop(order).write.format("text").partitionBy(*by)
    return writer.options(lineSep=separator.decode(), compression=by_spark, maxRecordsPerFile=0)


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
