"""The caller's DataFrame as (id, value) rows that read the same every time."""

from __future__ import annotations

import hashlib

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, StringType, StructType

from spark_bcs import runtime
from spark_bcs.corpus import columns
from spark_bcs.corpus.columns import Keep
from spark_bcs.corpus.store import Store, measure
from spark_bcs.errors import InputError
from spark_bcs.functions.batches import ColumnOrName


class Source:
    """With `id_col` None, rows are numbered, and their content decides their order."""

    def __init__(self, df: DataFrame, column: ColumnOrName, id_col: ColumnOrName | None, keep: Keep) -> None:
        if not hasattr(df, "sparkSession"):
            raise InputError(f"df is a {type(df).__name__}; give a Spark DataFrame")
        if df.isStreaming:
            raise InputError("df is a streaming DataFrame; call this on each batch, inside foreachBatch")
        self.frame, self._helpers = df, []  # type: DataFrame, list[str]
        self.value = columns.as_value(*self._find(column, "column"), column)
        self.has_ids = id_col is not None
        self.order = columns.sort_columns(df, keep)
        self.longest_first = isinstance(keep, str)
        if id_col is None:
            self.order.append(columns.row_hash(df))
            self.id = self._add(F.monotonically_increasing_id())
        else:
            self.id = columns.as_id(*self._find(id_col, "id column"), id_col)
        self.id_type, self._value_type = (field.dataType for field in self.documents().schema)

    def _find(self, column: ColumnOrName, role: str) -> tuple[Column, columns.DataType]:
        found, kind = columns.find(self.frame, column, role)
        # An expression gets a column of its own, so that a snapshot fixes its values too.
        return found if isinstance(column, str) else self._add(found), kind

    def _add(self, expression: Column) -> Column:
        self._helpers.append(columns.helper_name("column"))
        self.frame = self.frame.withColumn(self._helpers[-1], expression)
        return F.col(self._helpers[-1])

    def freeze(self, store: Store, *, wanted: bool | None, all_columns: bool) -> None:
        """Take a snapshot, unless the input is sure to read the same twice or the caller vouches for it."""
        if wanted is None:
            wanted = not runtime.reads_the_same_twice(self.frame)
        if not wanted and self.has_ids:
            return
        if not all_columns and not self.order:
            self.frame, self.id, self.value = self.documents(), F.col("id"), F.col("value")
        with store.step("snapshot"):
            self.frame = store.hold(self.frame)
            self.frame.count()

    def documents(self) -> DataFrame:
        return self.frame.select(self.id.alias("id"), self.value.alias("value"))

    def length(self) -> Column | None:
        """What keep="longest" goes by, on `documents()`; None for the set's size."""
        return F.length("value") if isinstance(self._value_type, StringType) else None

    def value_bytes(self) -> Column:
        """On `documents()`. A set's element counts as eight."""
        value = F.col("value")
        if isinstance(self._value_type, (ArrayType, StructType)):
            return F.size(value["values"] if isinstance(self._value_type, StructType) else value) * F.lit(8.0)
        return F.octet_length(value)

    def content_identity(self) -> str:
        """Changes when any value that the result depends on does."""
        read = self.frame if self.order else self.documents()
        hashed = read.select(columns.row_hash(read).alias("hash"))
        halves = {"low": F.col("hash").bitwiseAND(2**31 - 1), "high": F.shiftright("hash", 31)}
        sums = measure(hashed, **{name: F.sum(half.cast("decimal(38,0)")) for name, half in halves.items()})
        described = [sums, read.schema.simpleString(), self.longest_first, self.order, self.value, self.id]
        text = repr(described)
        for number, name in enumerate(self._helpers):
            text = text.replace(name, str(number))
        return hashlib.sha256(text.encode()).hexdigest()

    def joined(self, removals: DataFrame, how: str) -> DataFrame:
        """The caller's rows, joined on id with `removals`, whose other columns are added."""
        name = columns.helper_name("id")
        other = removals.withColumnRenamed("id", name)
        return self.frame.join(other, self.id == F.col(name), how).drop(name, *self._helpers)
