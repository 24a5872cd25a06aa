"""Rows that Python has parsed from files, held on the executors."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from spark_bcs import kernels
from spark_bcs.engine import partitioning, traits
from spark_bcs.engine.columns import neutral_names
from spark_bcs.engine.store import Store
from spark_bcs.io.origin import Origin
from spark_bcs.io.parsing.records import Block


@dataclass
class Parsed:
    """`records` has the file's `name` and the row's `line` in it. All Columns here are expressions on it."""

    records: DataFrame
    columns: dict[str, Column]
    notes: list[str] = field(default_factory=list)
    bad: DataFrame | None = None
    bad_count: int = 0
    files_lacking: Callable[[str], list[str]] = lambda column: []
    stand_ins: dict[str, Column] = field(default_factory=dict)  # to compare in place of the column of that name
    headers: dict[str, list[str]] = field(default_factory=dict)  # of CSV files
    json_line: Column | None = None
    origin: Origin = field(default_factory=Origin)


def spark_type(kind: pa.DataType) -> T.DataType:
    return from_arrow_type(kind, prefer_timestamp_ntz=True)


def schema_of(types: Sequence[pa.DataType]) -> T.StructType:
    """`name`, then `line` for the first of these, and `c0`, `c1` and so on: users' names could clash."""
    names = ["line", *neutral_names(len(types) - 1)]
    fields = (T.StructField(name, spark_type(kind)) for name, kind in zip(names, types))
    return T.StructType([T.StructField("name", T.StringType()), *fields])


def batch_of(name: str, columns: list[pa.Array]) -> pa.RecordBatch:
    """For `schema_of`."""
    names = ["name", "line", *neutral_names(len(columns) - 1)]
    return pa.RecordBatch.from_arrays([pa.repeat(name, len(columns[0])), *columns], names)


def is_lopsided(store: Store, blocks: list[Block]) -> bool:
    """As with one large packed file, which only one task can read."""
    is_large = sum(block.bytes for block in blocks) > store.limits.small_table_bytes
    return len(blocks) < store.cores and is_large and traits.of(store.spark).holds_lazily


def spread(store: Store, records: DataFrame, blocks: list[Block]) -> DataFrame:
    """Over the cores, in the order of the files and their lines."""
    lines: Counter[str] = Counter()
    for block in blocks:
        lines[block.name] += block.lines
    starts = zip(lines, itertools.accumulate(lines.values(), initial=0))
    before = F.coalesce(*(F.when(F.col("name") == name, start) for name, start in starts))
    parts = max(store.shares(sum(block.bytes for block in blocks)), store.cores)
    to = F.floor((before + F.col("line") - 1) * (parts / (sum(lines.values()) + 1)))
    return partitioning.to_parts(records.withColumn("to", to), parts).drop("to").sortWithinPartitions("name", "line")


def held(store: Store, records: DataFrame) -> DataFrame:
    if traits.of(store.spark).runs_tasks_here:
        kernels.load_meanwhile()
    records = store.hold(records)
    if traits.of(store.spark).holds_lazily:
        records.count()
    return records
