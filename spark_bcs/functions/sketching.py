"""Texts to sets, and sets to sketches."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, SparkSession
from pyspark.sql.types import ArrayType, BinaryType, LongType

from spark_bcs.errors import InputError
from spark_bcs.functions.batches import (
    ColumnOrName,
    as_column,
    iterator_udf,
    set_arguments,
    set_batch,
    typed_batch,
    validity,
)
from spark_bcs.functions.bucket_map import BucketMap
from spark_bcs.kernels import hashing, layout, sets, sketches
from spark_bcs.kernels.ragged import Ragged, within_budget

DEFAULT_BITS = 1024
_RESULT_BYTES = 1 << 25


def shingles(col: ColumnOrName, *, shingle: str = "word:5") -> Column:
    """The distinct shingle hashes of a text, as `array<bigint>`.

    >>> df = spark.createDataFrame([("To be, or not to be",)], "text string")
    >>> df.select(F.size(bcs.shingles("text", shingle="word:2")).alias("distinct")).show()
    +--------+
    |distinct|
    +--------+
    |       4|
    +--------+
    """
    parsed = sets.Shingle.parse(shingle)

    def apply(batch: pd.Series) -> Iterator[pa.Array]:
        texts = typed_batch(batch, pa.string(), "a string column to shingle")
        if len(texts):
            yield Ragged.joined(list(sets.text_sets(texts, parsed))).to_list(validity(texts))

    return iterator_udf("shingles", ArrayType(LongType()), apply)(as_column(col))


def compress(
    col: ColumnOrName, *, num_bits: int = DEFAULT_BITS, seed: int = 0, bucket_map: BucketMap | None = None
) -> Column:
    """The BCS sketch of an array of integers or strings, or of an ML vector's non-zero indices.

    Buckets come from `bucket_map`, which also sets the length, or else from a hash under `seed`.
    Repeated elements count once, null elements are ignored, and a null set gives null.

    >>> df = spark.createDataFrame([([3, 14, 15],), (None,)], "items array<int>")
    >>> df.select(F.length(bcs.compress("items", num_bits=256)).alias("bytes")).show()
    +-----+
    |bytes|
    +-----+
    |   48|
    | NULL|
    +-----+
    """
    num_bits, seed = sketches.checked_bits(num_bits), hashing.checked_seed(seed)
    identity, table = layout.seed_identity(seed), None
    if bucket_map is not None:
        _check_map(bucket_map, num_bits, seed)
        num_bits, identity = bucket_map.num_bits, bucket_map._identity
        table = bucket_map._share(SparkSession.active())

    def apply(batch: pd.Series, spelled_out: pd.Series) -> Iterator[pa.Array]:
        column = set_batch(batch, spelled_out)
        if table is not None and sets.holds_strings(column):
            raise InputError("a bucket map takes integer indices, and found strings; leave out bucket_map")
        valid, rows = validity(column), sets.distinct(sets.elements(column))
        for start, stop in within_budget(np.arange(rows.rows + 1) * (num_bits // 8), _RESULT_BYTES):
            chunk = rows.cut(start, stop)
            if table is None:
                words = sketches.by_hash(chunk, num_bits, seed)
            else:
                words = sketches.by_table(chunk, table.value, num_bits)
            yield layout.encode(words, chunk.lengths, num_bits, identity).to_binary(valid[start:stop])

    return iterator_udf("compress", BinaryType(), apply)(*set_arguments(col))


def _check_map(bucket_map: BucketMap, num_bits: int, seed: int) -> None:
    if not isinstance(bucket_map, BucketMap):
        raise InputError(f"bucket_map is a {type(bucket_map).__name__}; give BucketMap(buckets, num_bits)")
    if num_bits not in (DEFAULT_BITS, bucket_map.num_bits):
        raise InputError(f"num_bits is {num_bits}, but the map has {bucket_map.num_bits}; leave out num_bits")
    if seed:
        raise InputError(f"seed is {seed}, but the map fixes every bucket; pass the seed to BucketMap.random")
