"""Sending rows to the partitions that they name, or to those of their output files."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.values.columns import backticked, quoted


def to_partitions(df: DataFrame, partitions: int) -> DataFrame:
    """Shuffle by the column `to`."""
    return df.repartition(partitions, _partition_key(partitions)) if partitions > 1 else df.repartition(1)


def rebalanced(df: DataFrame, names: Sequence[str]) -> DataFrame:
    """Brings rows with the same values together, so that each subfolder gets few files."""
    # DataFrame.hint cannot take these columns before Spark 4. Braces are doubled for the formatter.
    listed = ", ".join(map(backticked, names)).replace("{", "{{").replace("}", "}}")
    if "*/" in listed or "/*" in listed:  # it would end the hint
        return df
    return df.sparkSession.sql(f"SELECT /*+ REBALANCE({listed}) */ * FROM {{rows}}", rows=df)


def for_files(df: DataFrame, by: Sequence[str], order: str | None) -> DataFrame:
    """Sorts each partition by the columns `by`. With `order`, which is dropped, a value has one partition."""
    keys = list(map(quoted, by))
    if order is not None:
        return df.repartition(*keys).sortWithinPartitions(*keys, order).drop(order)
    return rebalanced(df, by).sortWithinPartitions(*keys) if by else df


def _partition_key(partitions: int) -> Column:
    keys = ", ".join(map(str, partition_keys(partitions)))
    return F.expr(f"array({keys})[int(pmod(`to`, {partitions}))]")


@functools.lru_cache(maxsize=8)
def partition_keys(partitions: int) -> np.ndarray:
    """One integer for each partition, such that Spark's hash sends it there: 0, 1, 2... would collide.

    Should Spark's hash ever change, two partitions may share a task. Every step allows for that.
    """
    candidates = np.arange(32 * partitions, dtype=np.uint32)
    keys = np.arange(partitions, dtype=np.int32)
    reached, first = np.unique(_murmur3(candidates).view(np.int32) % partitions, return_index=True)
    keys[reached] = candidates[first]
    return keys


def _murmur3(values: np.ndarray) -> np.ndarray:
    def rotated(words: np.ndarray, by: int) -> np.ndarray:
        return words << np.uint32(by) | words >> np.uint32(32 - by)

    state = rotated(values * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593) ^ np.uint32(42)
    state = (rotated(state, 13) * np.uint32(5) + np.uint32(0xE6546B64)) ^ np.uint32(4)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        state = (state ^ state >> np.uint32(shift)) * np.uint32(factor)
    return state
