"""Rows that Python has parsed from files, held on the executors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from spark_bcs.engine.base import Persisted
from spark_bcs.engine.store import Store
from spark_bcs.io.origin import Origin
from spark_bcs.values.columns import neutral_names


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
    delimiter: str | None = None  # of the first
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


def persisted(store: Store, records: DataFrame) -> Persisted:
    stage = store.persist(records)
    stage.compute()
    return stage


def balanced(store: Store, stage: Persisted, pieces: int, size: int) -> Persisted:
    """The records of `stage`, dealt to all cores if its `size` bytes were read in too few `pieces`."""
    if pieces >= store.cores or size <= store.limits.small_table_bytes:
        return stage
    return store.repartition(stage, size, [name for name in ("name", "start", "line") if name in stage.df.columns])


def held_and_balanced(store: Store, records: DataFrame, pieces: int, size: int) -> DataFrame:
    stage = persisted(store, records)
    spread = balanced(store, stage, pieces, size)
    if spread is not stage:
        store.free(stage)
    return spread.df
