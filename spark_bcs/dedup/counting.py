"""`count_col`: how many rows each kept row stands for."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus.kept import Rows
from spark_bcs.engine.store import Store
from spark_bcs.values import columns


def counted(store: Store, rows: Rows, count_col: str, *, marked: bool) -> tuple[Rows, DataFrame]:
    """The kept rows with the new column. If `marked`, every row with its marks, and a removed one counts 0."""
    removals, count = rows.removals.stored, columns.helper_name("count")

    def build() -> DataFrame:
        own = removals.where("not in_reference") if "in_reference" in removals.columns else removals
        keepers = own.groupBy(F.col("duplicate_of").cast(removals.schema["id"].dataType).alias("id"))
        gone = (removals if marked else removals.select("id")).withColumn(count, F.lit(0).cast("long"))
        return store.engine.union_by_name(gone, keepers.agg((F.count(F.lit(1)) + 1).alias(count)))

    listed = Rows.of(store, rows.source, store.stage("count copies", build))
    every = listed.marked(**{count: F.lit(1)})
    return listed, (every if marked else every.where(F.col(count) > 0)).withColumnRenamed(count, count_col)
