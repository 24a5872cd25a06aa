"""The caller's DataFrame as (id, value) rows that read the same every time."""

from __future__ import annotations

import hashlib
from typing import Any

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, LongType, StringType, StructType

from spark_bcs import runtime
from spark_bcs.engine import columns
from spark_bcs.engine.columns import Keep
from spark_bcs.engine.store import Store, measure
from spark_bcs.errors import InputError
from spark_bcs.functions.batches import ColumnOrName

INPUT_CHANGED = (
    "the input changed between two reads, so nothing was removed; "
    "write it out first, or pass snapshot=True (--snapshot yes)"
)


def require_batch_frame(df: Any, name: str = "df") -> DataFrame:
    if not hasattr(type(df), "sparkSession"):
        raise InputError(f"{name} is a {type(df).__name__}; give a Spark DataFrame")
    if df.isStreaming:
        raise InputError(f"{name} is a streaming DataFrame; call this on each batch, inside foreachBatch")
    return df


class Source:
    """With `id_col` None, rows are numbered, and their content decides their order."""

    def __init__(self, df: DataFrame, column: ColumnOrName, id_col: ColumnOrName | None, keep: Keep) -> None:
        self.frame, self._helpers = df, []  # type: DataFrame, list[str]
        self.value = columns.as_value(*self._find(column, "column"), column)
        self.has_ids = id_col is not None
        self.order = columns.sort_columns(df, keep)
        self.longest_first = isinstance(keep, str)
        if id_col is None:
            self.order.append(self._add(columns.row_hash(df)))
            self.id = self._add(F.monotonically_increasing_id())
        else:
            self.id = columns.as_id(*self._find(id_col, "id column"), id_col)
        self._unfrozen, self.frozen = self.frame, False
        self.id_type, self._value_type = (field.dataType for field in self.documents().schema)

    def _find(self, column: ColumnOrName, role: str) -> tuple[Column, DataType]:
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
            self._unfrozen, self.frame = self.frame, store.hold(self.frame)
            self.frame.count()
        self.frozen = True

    def sortable(self) -> DataFrame:
        """Under Spark Connect, a sort column such as df["quality"] resolves on the caller's DataFrame only."""
        try:
            _ = self.frame.orderBy(*self.order).schema
        except AnalysisException:
            return self._unfrozen
        return self.frame

    def documents(self) -> DataFrame:
        return self.frame.select(self.id.alias("id"), self.value.alias("value"))

    def limited_documents(self, limit: int) -> DataFrame:
        """id, excess, value. A value past the limit stays in the JVM, and `excess` has its bytes."""
        value, size = F.col("value"), self.value_bytes()
        excess = F.when(size > limit, size)
        passed = columns.without_null_arrays(F.when(size > limit, None).otherwise(value), self._value_type)
        return self.documents().select("id", excess.alias("excess"), passed.alias("value"))

    def value_bytes(self) -> Column:
        """On `documents()`. A set's element counts as eight."""
        value = F.col("value")
        if isinstance(self._value_type, StringType):
            return F.octet_length(value).cast("long")
        return F.size(value["values"] if isinstance(self._value_type, StructType) else value).cast("long") * 8

    @property
    def carried_id_type(self) -> str:
        """Of the ids as the stages hold them."""
        return "string" if isinstance(self.id_type, StringType) else "long"

    @property
    def value_kind(self) -> str:
        """Only values of one kind can be similar."""
        if isinstance(self._value_type, StringType):
            return "texts"
        return "sets of strings" if self._value_type.simpleString() == "array<string>" else "sets of integers"

    def refuse_null_ids(self, whose: str = "") -> None:
        nameless = self.documents().where(F.col("id").isNull())
        for row in nameless.select(F.substring(F.col("value").cast("string"), 1, 60)).head(1):
            raise InputError(
                f"the id is null in {nameless.count():,} row(s){whose}, such as the one with the value {row[0]!r}; "
                "fill in those ids or drop those rows"
            )

    def require_kind(self, value_kind: str, whose: str) -> None:
        if value_kind != self.value_kind:
            raise InputError(f"cannot compare {self.value_kind} with {whose}'s {value_kind}; give both the same kind")

    def align_ids(self, id_type: DataType, whose: str) -> None:
        """A result has both sides' ids in one column."""
        if id_type == self.id_type:
            return
        mixed = isinstance(id_type, StringType) or isinstance(self.id_type, StringType)
        if mixed and self.has_ids:
            raise InputError(
                f"the input's ids are {self.id_type.simpleString()} and those of {whose} are "
                f"{id_type.simpleString()}; cast one side's to the other's type"
            )
        self.id_type = StringType() if mixed else LongType()
        self.id = self.id.cast(self.id_type)

    def reference_like(self, frame: DataFrame, column: ColumnOrName, id_col: ColumnOrName | None) -> Source:
        """A reference has the same columns as the input."""
        try:
            reference = Source(frame, column, id_col, None)
        except InputError as error:
            raise InputError(f"in the reference: {error}") from None
        reference.order = []
        self.require_kind(reference.value_kind, "the reference")
        self.align_ids(reference.id_type, "the reference")
        reference.align_ids(self.id_type, "the input")
        self._match_values(reference)
        reference._match_values(self)
        return reference

    def _match_values(self, other: Source) -> None:
        """A vector and an array of indices cannot share a column, so the vector becomes an array."""
        if isinstance(self._value_type, StructType) and not isinstance(other._value_type, StructType):
            weights, indices = self.value["values"], self.value["indices"]
            places = F.transform(weights, lambda weight, at: F.when(weight != 0, F.coalesce(indices[at], at)))
            self.value, self._value_type = places.cast("array<bigint>"), other._value_type

    def content_identity(self) -> str:
        """Changes when any value that the result depends on does."""
        read = self.frame if self.order else self.documents()
        hashed = read.select(columns.row_hash(read).alias("hash"))
        halves = {"low": f"hash & {2**31 - 1}", "high": "shiftright(hash, 31)"}
        sums = measure(hashed, **{name: f"sum(cast({half} as decimal(38, 0)))" for name, half in halves.items()})
        described = [sums, read.schema.simpleString(), self.longest_first, self.order, self.value, self.id]
        text = repr(described)
        for number, name in enumerate(self._helpers):
            text = text.replace(name, str(number))
        return hashlib.sha256(text.encode()).hexdigest()

    def without_helpers(self, rows: DataFrame) -> DataFrame:
        return rows.drop(*self._helpers)


def repeated_id(value: object, count: int, whose: str = "") -> InputError:
    return InputError(f"the id {value!r} is on {count:,} rows{whose}; ids must be unique, so choose another id column")


def refuse_long_documents(batch: pa.RecordBatch, limit: int) -> None:
    """For a batch of `limited_documents`; any other passes."""
    if "excess" in batch.schema.names and batch.column("excess").null_count < batch.num_rows:
        row = batch.filter(batch.column("excess").is_valid()).slice(0, 1).to_pylist()[0]
        raise InputError(
            f"the document with id {row['id']!r} has {row['excess']:,} bytes, and the limit for one is "
            f"{limit:,}; split it or filter it out"
        )
