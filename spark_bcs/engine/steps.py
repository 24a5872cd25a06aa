"""The steps that Spark and Sail take differently. The pipeline is built from these, and is the same on both."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, Optional

import numpy as np
from pyspark import TaskContext
from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F
from pyspark.sql.types import LongType, StringType, StructType

from spark_bcs import runtime
from spark_bcs.engine import columns, partitioning
from spark_bcs.engine.batching import Batches
from spark_bcs.engine.files import has_scheme, literal_path, local_path, spark_path
from spark_bcs.engine.sail import chains, joining, parquet, stages, tapping
from spark_bcs.errors import NeedsSparkError
from spark_bcs.kernels.ragged import runs

OfKinds = tuple[DataFrame, Optional[frozenset[str]]]  # messages, and the kinds to take of them; None for all
VERIFY_CHECKSUMS = {"parquet.page.verify-checksum.enabled": "true"}  # an option of Spark's reader, or a setting
_MOST_TASKS = 1 << 28
_tasks_begun = itertools.count()


def hold(df: DataFrame) -> DataFrame:
    return stages.hold(df) if runtime.is_sail(df.sparkSession) else runtime.checkpoint(df)


def release(held: DataFrame) -> None:
    stages.release(held) if runtime.is_sail(held.sparkSession) else runtime.release(held)


def task_number() -> int:
    """On an executor. No other task of the stage has it."""
    task = TaskContext.get()
    return next(_tasks_begun) % _MOST_TASKS if task is None else task.partitionId()


def tasks(spark: SparkSession, work: Callable[[int], Batches], costs: Sequence[float], schema: Any) -> DataFrame:
    """What `work` gives for each number below `len(costs)`. Its batches are no slices of larger ones that it drops."""
    if runtime.is_sail(spark):
        chain = dataclasses.replace(chains.Chain.of_shares(spark, work, costs), own_buffers=True)
        return chain.open_frame(spark, schema)

    def run(batches: Batches) -> Batches:
        for batch in batches:
            for number in batch.column(0).to_pylist():
                yield from work(number)

    return spark.range(0, len(costs), 1, max(len(costs), 1)).mapInArrow(run, schema)


def by_part(df: DataFrame, parts: int, work: Callable[[Batches], Batches], schema: Any) -> DataFrame:
    """Rows whose column `to` is the same, modulo `parts`, meet in one call of `work`. Only on Sail may it be null."""
    if runtime.is_sail(df.sparkSession):
        return stages.by_part(df, parts, work, schema)
    return partitioning.to_parts(df, parts).mapInArrow(work, schema)


def by_last_column(df: DataFrame, work: Callable[[str, Batches], Batches], schema: Any) -> DataFrame:
    """For Sail: one call of `work` for each value of that column, which is text and never null."""
    return stages.by_key(df, lambda table: table.columns[-1].combine_chunks(), work, schema)


def union(frames: Iterable[DataFrame]) -> DataFrame:
    """Sail fails on a union that has a projection of another union inside, unless a Python step lies between."""
    listed = list(frames)
    if len(listed) > 1 and runtime.is_sail(listed[0].sparkSession):
        listed = [df.mapInArrow(lambda batches: batches, df.schema) for df in listed]
    return functools.reduce(lambda first, second: first.union(second), listed)


def union_by_name(*frames: DataFrame) -> DataFrame:
    """With null where one lacks a column."""
    kinds = {field.name: field.dataType for df in frames for field in df.schema}

    def filled(df: DataFrame, own: Collection[str]) -> DataFrame:
        return df.select(
            [columns.quoted(one) if one in own else F.lit(None).cast(kinds[one]).alias(one) for one in kinds]
        )

    return union(filled(df, df.columns) for df in frames)


def of_kinds(sources: Sequence[OfKinds]) -> DataFrame:
    """Their union."""
    first, kinds = sources[0]
    if len(sources) == 1 and kinds is None:
        return first
    chained = _chained(sources, iter, first.schema, False)
    return _united(sources) if chained is None else chained


def on_messages(sources: Sequence[OfKinds], work: chains.Work, schema: Any, *, in_one_task: bool) -> DataFrame:
    chained = _chained(sources, work, schema, in_one_task)
    if chained is not None:
        return chained
    return (_united(sources).coalesce(1) if in_one_task else _united(sources)).mapInArrow(work, schema)


def _chained(sources: Sequence[OfKinds], work: Any, schema: Any, in_one_task: bool) -> DataFrame | None:
    if not runtime.is_sail(sources[0][0].sparkSession):
        return None
    own = [(df, functools.partial(_sliced_to_kinds, kinds)) for df, kinds in sources]
    return chains.mapped(own, work, schema, in_one_task=in_one_task)


def _united(sources: Sequence[OfKinds]) -> DataFrame:
    def chosen(messages: DataFrame, kinds: frozenset[str] | None) -> DataFrame:
        if kinds is None:
            return messages
        if runtime.is_sail(messages.sparkSession):  # its own filter would gather thousands of messages in one batch
            return messages.mapInArrow(functools.partial(_sliced_to_kinds, kinds), messages.schema)
        return messages.where(f"kind in ({', '.join(map(repr, sorted(kinds)))})")

    return functools.reduce(lambda first, second: first.union(second), itertools.starmap(chosen, sources))


def _sliced_to_kinds(kinds: frozenset[str] | None, batches: Batches) -> Batches:
    for batch in batches:
        chosen = np.array([kinds is None or kind in kinds for kind in batch.column("kind").to_pylist()], bool)
        edges = runs(chosen)
        yield from (batch.slice(low, high - low) for low, high in zip(edges, edges[1:]) if chosen[low])


def with_small(
    large: DataFrame, key: Column | list[Column], small: DataFrame, how: str, *, fits: bool = True
) -> DataFrame:
    """A join on `key` and the first columns of `small`, which do not come out. If it `fits`, `large` is not shuffled.

    For "left", `small` has each key once. The hint matters both ways: Spark's own size estimate of a checkpoint is
    that of the plan behind it.
    """
    keys = key if isinstance(key, list) else [key]
    if runtime.is_sail(large.sparkSession):
        return joining.with_small(large, keys, small, how)
    names = [columns.helper_name("key") for _ in keys]
    small = small.toDF(*names, *small.columns[len(keys) :]).hint("broadcast" if fits else "merge")
    equal = functools.reduce(lambda both, one: both & one, (one == F.col(name) for one, name in zip(keys, names)))
    return large.join(small, equal, how).drop(*names)


def routed(rows: DataFrame, key: Column, routes: DataFrame) -> DataFrame:
    """For Sail's `by_part`: a row once for each `to` that `routes` has for its key, or else with null there."""
    return joining.with_small(rows, [key], routes, "routed")


def tapped(df: DataFrame, chosen: Column, values: Sequence[Column], seen: list[tuple[Any, ...]]) -> DataFrame:
    """The same rows. As they are read, `seen` may get the `values` of those `chosen`. On Spark it gets none."""
    return tapping.tapped(df, chosen, values, seen) if runtime.is_sail(df.sparkSession) else df


def in_order(
    rows: DataFrame, order: list[Column], key: Column, chosen: Callable[[DataFrame, Column], DataFrame], parts: int
) -> DataFrame:
    """Of the rows that `chosen` picks by `key`: `row`, which it adds last, and a `priority` that grows in order."""
    if runtime.is_sail(rows.sparkSession):  # it resolves a column such as df["quality"] only before the join
        place = F.row_number().over(Window.partitionBy(F.lit(0)).orderBy(*order)).cast("long")
        return (
            chosen(rows.select(key.alias("key"), place.alias("priority")), F.col("key"))
            .toDF("key", "priority", "row")
            .drop("key")
        )
    rows = chosen(rows, key)
    rows = rows.repartitionByRange(parts, *order) if parts > 1 else rows.repartition(1)
    priority = F.monotonically_increasing_id().alias("priority")
    return rows.sortWithinPartitions(*order).select(F.col(rows.columns[-1]).alias("row"), priority)


def require_spark(spark: SparkSession, reason: str) -> None:
    if runtime.is_sail(spark):
        raise NeedsSparkError(reason)


def require_local(path: str) -> str:
    """For Sail: the path on this machine."""
    found = local_path(path) if has_scheme(path) else path
    if found is None:
        raise NeedsSparkError(f'"{path}" is not on a local disk')
    return found


def write_parquet(df: DataFrame, folder: str, **options: Any) -> None:
    """Replaces the folder. Of Spark's `options`, Sail heeds only the compression."""
    if runtime.is_sail(df.sparkSession):
        parquet.write(df, require_local(folder), options.get("compression", "snappy"))
    else:
        df.write.options(**options).mode("overwrite").parquet(spark_path(folder))


def read_parquet(
    spark: SparkSession,
    paths: list[str],
    schema: StructType | str,
    *,
    with_files: bool = False,
    places: list[int] | None = None,
    **options: Any,
) -> DataFrame:
    """Files or folders that `write_parquet` wrote. None is passed over, whatever the session's settings.

    `with_files` adds file_path and file_size. With `places`, rows that have another `place` may be left out.
    """
    if not runtime.is_sail(spark):
        reader = spark.read.options(
            **options, **VERIFY_CHECKSUMS, ignoreMissingFiles=False, ignoreCorruptFiles=False
        ).schema(schema)
        rows = reader.parquet(*map(literal_path, paths))
        return rows.select("*", "_metadata.file_path", "_metadata.file_size") if with_files else rows
    fields = StructType([*(spark.createDataFrame([], schema).schema if isinstance(schema, str) else schema)])
    fields = fields.add("file_path", StringType()).add("file_size", LongType()) if with_files else fields
    files = []
    for path in map(require_local, paths):
        inside = sorted(os.listdir(path)) if os.path.isdir(path) else None
        files += [path] if inside is None else [f"{path}/{name}" for name in inside if name[0] not in "._"]
    return parquet.read(
        spark, files, fields, lambda path: {"file_path": path, "file_size": os.path.getsize(path)}, places
    )
