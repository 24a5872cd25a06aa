"""Shuffles between two Arrow functions, with control over which task gets what."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.kernels import backend
from spark_bcs.kernels.ragged import Ragged

Batches = Iterator[pa.RecordBatch]
BLOCKS = "part int, block binary"


def batch_of(**columns: np.ndarray | pa.Array) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict(columns)


def numbers(batch: pa.RecordBatch | pa.Table, name: str) -> np.ndarray:
    column = batch.column(name)
    return column.to_numpy(zero_copy_only=False) if isinstance(column, pa.Array) else column.to_numpy()


def exchange(
    df: DataFrame,
    send: Callable[[Batches], Batches],
    sent_schema: str,
    parts: int,
    receive: Callable[[Batches], Batches],
    schema: str,
) -> DataFrame:
    """`send` gives each row a `part` from `part_names(parts)`; one call of `receive` gets a whole part."""
    if parts == 1:
        return df.coalesce(1).mapInArrow(lambda batches: receive(send(batches)), schema)
    return df.mapInArrow(send, sent_schema).repartition(parts, "part").mapInArrow(receive, schema)


@functools.lru_cache(maxsize=8)
def part_names(parts: int) -> np.ndarray:
    """One integer for each partition, such that Spark's hash sends it there: 0, 1, 2... would collide.

    Should Spark's hash ever change, only the balance suffers.
    """
    candidates = np.arange(32 * parts, dtype=np.uint32)
    names = np.arange(parts, dtype=np.int32)
    partitions, first = np.unique(_murmur3(candidates).view(np.int32) % parts, return_index=True)
    names[partitions] = candidates[first]
    return names


def _murmur3(values: np.ndarray) -> np.ndarray:
    def rotated(words: np.ndarray, by: int) -> np.ndarray:
        return words << np.uint32(by) | words >> np.uint32(32 - by)

    state = rotated(values * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593) ^ np.uint32(42)
    state = (rotated(state, 13) * np.uint32(5) + np.uint32(0xE6546B64)) ^ np.uint32(4)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        state = (state ^ state >> np.uint32(shift)) * np.uint32(factor)
    return state


def part_of(column: str, parts: int) -> Column:
    """A number that stands for the partition to which `repartition(parts, column)` sends a row."""
    return F.pmod(F.hash(column), F.lit(parts))


def packed_blocks(records: np.ndarray, targets: np.ndarray, parts: int) -> pa.RecordBatch:
    """One row for each part, with all its records: a Spark row for each would cost several times more."""
    counts = np.bincount(targets, minlength=parts)
    ordered = records if parts == 1 else records.take(backend().order_by_part(targets, parts))
    used = np.flatnonzero(counts)
    return batch_of(part=part_names(parts)[used], block=Ragged.of(counts[used], ordered).to_binary())


def unpacked(batches: Batches, dtype: np.dtype) -> np.ndarray:
    blocks = [Ragged.from_binary(batch.column("block")).values for batch in batches]
    return np.concatenate([np.empty(0, np.uint8), *blocks]).view(dtype)


def whole_table(batches: Batches) -> pa.Table | None:
    filled = [batch for batch in batches if batch.num_rows]
    return pa.Table.from_batches(filled) if filled else None


def in_pieces(batch: pa.RecordBatch, rows: int = 1 << 16) -> Iterator[pa.RecordBatch]:
    """Spark holds a batch whole, so a long result goes back in pieces."""
    return (batch.slice(start, rows) for start in range(0, batch.num_rows, rows))
