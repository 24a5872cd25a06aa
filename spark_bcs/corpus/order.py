"""The keep order: which of two rows comes first, and so outlasts the other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import IntegralType

from spark_bcs.corpus.source import Source
from spark_bcs.engine.store import Stage, Store
from spark_bcs.values import columns

_BYTES_A_ROW = 256  # about, while the rows are sorted
# What decides, from first to last. `priority` stands for the caller's sort columns: see `priorities`.
_KEYS = {
    "reference": "descending",
    "protected": "descending",
    "precedence": "ascending",
    "length": "descending",
    "priority": "ascending",
    "id": "ascending",
}


def sorting(rows: pa.Table) -> np.ndarray:
    """The indices that put rows into keep order, by those of the deciding columns that they have."""
    present = [name for name in _KEYS if name in rows.column_names]
    deciding = [name for name in present if name == "id" or rows[name].to_numpy().any()]
    keys = [(name, _KEYS[name]) for name in deciding]
    return pc.sort_indices(rows.select(deciding).combine_chunks(), keys).to_numpy().view(np.int64)


def priorities(
    source: Source,
    store: Store,
    key: Column,
    pick: Callable[[DataFrame, Column], DataFrame],
    count: int,
    *,
    with_length: bool = False,
) -> DataFrame:
    """Ranks about `count` rows by the caller's sort columns, which only the caller's DataFrame can evaluate.

    See `Engine.rank`. `with_length` is for an operation that does not measure the texts by itself.
    """
    rows, order = source.sortable(), [*source.order, source.id]
    if with_length and source.longest_first:  # a column of its own, or the sort would move the texts
        length = columns.helper_name("length")
        rows, order = rows.withColumn(length, F.length(source.value)), [F.desc_nulls_last(length), *order]
    return store.engine.rank(rows, order, key, pick, store.partitions(_BYTES_A_ROW * count))


@dataclass(frozen=True)
class Numbering:
    """A number for each row that grows in keep order. `numbers` has `id` and `row`, or is None if the ids will do."""

    source: Source
    numbers: Stage | None

    @classmethod
    def of(cls, source: Source, store: Store, count: int) -> Numbering:
        if isinstance(source.id_type, IntegralType) and not source.order and not source.longest_first:
            return cls(source, None)

        def with_id(rows: DataFrame, row_id: Column) -> DataFrame:
            return rows.withColumn(columns.helper_name("id"), row_id)

        def build() -> DataFrame:
            ranked = priorities(source, store, source.id, with_id, count, with_length=True)
            return ranked.selectExpr("row as id", "priority as row")

        return cls(source, store.stage("keep order", build))

    def numbered(self, documents: DataFrame) -> DataFrame:
        """Returns the documents with `row` in place of `id`."""
        if self.numbers is None:
            return documents.withColumn("row", F.col("id").cast("long")).drop("id")
        return self._joined(documents, "id", self.numbers.df).drop("id")

    def named(self, df: DataFrame, **names: str) -> DataFrame:
        """Each keyword is a new column of ids, for the column of numbers that it names."""
        for name, number in names.items():
            if self.numbers is None:
                df = df.withColumn(name, F.col(number).cast(self.source.id_type))
            else:
                df = self._joined(df, number, self.numbers.df.select("row", F.col("id").alias(name)))
        return df

    def _joined(self, df: DataFrame, key: str, numbers: DataFrame) -> DataFrame:
        assert self.numbers is not None
        return self.source.engine.join(df, [F.col(key)], numbers, "left", fits=self.numbers.fits)
