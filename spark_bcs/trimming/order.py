"""Keep order as one number for each row. The stages know a row by that number alone."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import IntegralType

from spark_bcs.dedup.run import Run
from spark_bcs.engine.store import Stage
from spark_bcs.values import columns

_BYTES_A_ROW = 256  # about, while the rows are sorted


@dataclass(frozen=True)
class Order:
    """`numbers` has `id` and `row`. It is None where the ids themselves will do."""

    run: Run
    numbers: Stage | None

    @classmethod
    def of(cls, run: Run) -> Order:
        source, store = run.source, run.store
        if isinstance(source.id_type, IntegralType) and not source.order and not source.longest_first:
            return cls(run, None)

        def with_id(rows: DataFrame, row_id: Column) -> DataFrame:
            return rows.withColumn(columns.helper_name("id"), row_id)

        def build() -> DataFrame:
            rows, order = source.sortable(), [*source.order, source.id]
            if source.longest_first:  # a column of its own, or the sort would move the texts
                length = columns.helper_name("length")
                rows, order = rows.withColumn(length, F.length(source.value)), [F.desc_nulls_last(length), *order]
            partitions = store.partitions(_BYTES_A_ROW * run.counts["rows"])
            return store.engine.rank(rows, order, source.id, with_id, partitions).selectExpr(
                "row as id", "priority as row"
            )

        return cls(run, store.stage("keep order", build))

    def numbered(self, documents: DataFrame) -> DataFrame:
        """With `row` in place of `id`."""
        if self.numbers is None:
            return documents.withColumn("row", F.col("id").cast("long")).drop("id")
        return self._joined(documents, "id", self.numbers.df).drop("id")

    def named(self, df: DataFrame, **names: str) -> DataFrame:
        """Each keyword is a new column of ids, for the column of numbers that it names."""
        for name, number in names.items():
            if self.numbers is None:
                df = df.withColumn(name, F.col(number).cast(self.run.source.id_type))
            else:
                df = self._joined(df, number, self.numbers.df.select("row", F.col("id").alias(name)))
        return df

    def _joined(self, df: DataFrame, key: str, numbers: DataFrame) -> DataFrame:
        assert self.numbers is not None
        return self.run.store.engine.join(df, [F.col(key)], numbers, "left", fits=self.numbers.fits)
