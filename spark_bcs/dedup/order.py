"""Stage 3: number the suspects in keep order, and let one row stand for all copies of a set."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.dedup.context import Context
from spark_bcs.dedup.source import Source
from spark_bcs.dedup.suspects import in_slot
from spark_bcs.engine import columns
from spark_bcs.engine.store import Table, broadcast_if
from spark_bcs.kernels import matching

_SAME_SET = ["fingerprint", "fingerprint_2", "reference"]
_MEMBERSHIPS = f"ceil(octet_length(keys) / {8 * matching.KEY_SLOTS}) * bit_count(mask & {matching.KEY_MASK}L)"

ID_BYTES = "sum(octet_length(cast(id as string)))"
# What sizes the comparison of a table's rows.
NODE_STATS = {
    "memberships": f"sum({_MEMBERSHIPS})",
    "membership_bytes": f"sum({_MEMBERSHIPS} * octet_length(sketch))",
    "sketch_bytes": "sum(octet_length(sketch))",
    "longest_sketch": "max(octet_length(sketch))",
}
RANKED_STATS = {
    "id_bytes": ID_BYTES,
    "crowd": "max(crowd)",
    "reference_rows": "count_if(reference)",
    "reference_end": "max(if(reference, rank + 1, 0))",
    **NODE_STATS,
}


@dataclass(frozen=True)
class Ranked:
    """`rank` grows with keep order, the reference first, though not always by steps of one.

    `originals` lists the sets that have copies, if `table` does not say so itself.
    """

    table: Table
    originals: Table | None

    def members(self) -> DataFrame:
        """Every suspect, with `original`, the rank of the first row that has the same set, and `copies`."""
        if "original" in self.table.stored.columns:
            return self.table.df
        if self.originals is None:
            return self.table.df.withColumns({"original": F.col("rank"), "copies": F.lit(1)})
        joined = self.table.df.join(self.originals.lookup(), _SAME_SET, "left")
        return joined.withColumn("original", F.coalesce("original", "rank")).fillna(1, ["copies"])

    def copy_stat(self, name: str) -> int:
        """One of `copy_stats`."""
        return (self.originals or self.table).stats.get(name, 0)

    def in_reference(self, rank: str) -> Column:
        return F.col(rank) < self.table.stats["reference_end"]

    def ids(self, rank_name: str, id_name: str) -> DataFrame:
        narrow = self.table.df.select(F.col("rank").alias(rank_name), F.col("id").alias(id_name))
        return broadcast_if(self.id_bytes, narrow, self.table.limits)

    @property
    def id_bytes(self) -> int:
        return self.table.stats["id_bytes"] + 48 * self.table.rows


def copy_stats(is_original: str) -> dict[str, str]:
    copies = f"if({is_original} and copies > 1, copies, null)"
    return {
        "copied": f"count({copies})",
        "copy_pairs": f"sum({copies} * ({copies} - 1d) / 2)",
        "most_copies": f"max({copies})",
    }


def rank_suspects(context: Context, source: Source, suspects: Table) -> Ranked:
    parts = context.parts(suspects.bytes)

    def numbered(df: DataFrame, order: list[Column], name: str) -> DataFrame:
        if parts > 1:
            df = df.repartitionByRange(parts, *order)
        else:
            df = df.coalesce(1) if suspects.small else df.repartition(1)
        return df.sortWithinPartitions(*order).withColumn(name, F.monotonically_increasing_id())

    def chosen() -> DataFrame:
        return suspects.df.where("size > 0")

    def priorities() -> DataFrame:
        """The caller's sort columns can only be evaluated on the caller's DataFrame."""
        suspect, priority = columns.helper_name("id"), columns.helper_name("priority")
        ids = broadcast_if(id_bytes, chosen().select(F.col("id").alias(suspect)), context.limits)
        rows = source.sortable().join(ids, source.id == F.col(suspect), "left_semi")
        return numbered(rows, [*source.order, source.id], priority).select(
            source.id.alias("id"), F.col(priority).alias("priority")
        )

    id_bytes = 48 * suspects.rows + suspects.stats["id_bytes"]
    order = [F.desc("reference"), *[F.desc("length")] * source.longest_first]
    own_order = context.store.stage("keep order", priorities) if source.order else None

    def build() -> DataFrame:
        rows, by = chosen(), [*order, F.col("id")]
        if own_order is not None:
            rows = rows.join(own_order.lookup(), "id", "left")
            by.insert(-1, F.when(~F.col("reference"), F.col("priority")).asc_nulls_last())
        return numbered(rows, by, "rank").drop("row", "length", "priority")

    table = context.store.stage("order", build, **RANKED_STATS)
    if not suspects.stats["slots"] >> matching.FINGERPRINT_SLOT & 1:
        return Ranked(table, None)

    def originals() -> DataFrame:
        groups = table.df.where(in_slot(matching.FINGERPRINT_SLOT)).groupBy(*_SAME_SET)
        return groups.agg(F.min("rank").alias("original"), F.count("rank").alias("copies"))

    return Ranked(table, context.store.stage("collapse", originals, **copy_stats("true")))
