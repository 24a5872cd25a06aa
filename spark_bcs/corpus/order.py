"""Stage 3: number the suspects in keep order, and let one row stand for all copies of a set."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus import columns
from spark_bcs.corpus.context import Context
from spark_bcs.corpus.sketch import id_byte_count
from spark_bcs.corpus.source import Source
from spark_bcs.corpus.store import Table, broadcast_if
from spark_bcs.corpus.suspects import in_slot
from spark_bcs.kernels import matching

_FINGERPRINTS = ["fingerprint", "fingerprint_2"]


@dataclass(frozen=True)
class Ranked:
    """`rank` grows with keep order, though not by steps of one. `originals` has the sets that have copies."""

    table: Table
    originals: Table | None

    def members(self) -> DataFrame:
        """Every suspect, with `original`: the rank of the first row that has the same set."""
        if self.originals is None:
            return self.table.df.withColumn("original", F.col("rank"))
        joined = self.table.df.join(self.originals.lookup(), _FINGERPRINTS, "left")
        return joined.withColumn("original", F.coalesce("original", "rank"))

    def ids(self, rank_name: str, id_name: str) -> DataFrame:
        narrow = self.table.df.select(F.col("rank").alias(rank_name), F.col("id").alias(id_name))
        return broadcast_if(self.id_bytes, narrow, self.table.limits)

    @property
    def id_bytes(self) -> int:
        return self.table.stats["id_bytes"] + 48 * self.table.rows


def node_stats() -> dict[str, Column]:
    """What sizes the comparison of a table's rows."""
    keys, sketch_bytes = F.octet_length("keys") / 8, F.octet_length("sketch")
    shared_slots = F.bit_count(F.col("mask").bitwiseAND(matching.KEY_MASK))
    memberships = F.ceil(keys / matching.KEY_SLOTS) * shared_slots
    return {
        "memberships": F.sum(memberships),
        "membership_bytes": F.sum(memberships * sketch_bytes),
        "sketch_bytes": F.sum(sketch_bytes),
        "longest_sketch": F.max(sketch_bytes),
    }


def rank_suspects(context: Context, source: Source, sketches: Table, suspects: Table) -> Ranked:
    parts = context.parts(sketches.bytes * suspects.rows / sketches.rows)

    def numbered(df: DataFrame, order: list[Column], name: str) -> DataFrame:
        if parts > 1:
            df = df.repartitionByRange(parts, *order)
        else:
            df = df.coalesce(1) if sketches.small else df.repartition(1)
        return df.sortWithinPartitions(*order).withColumn(name, F.monotonically_increasing_id())

    def chosen() -> DataFrame:
        return sketches.df.where("size > 0").join(suspects.lookup(), "row")

    def priorities() -> DataFrame:
        """The caller's sort columns can only be evaluated on the caller's DataFrame."""
        suspect, priority = columns.helper_name("id"), columns.helper_name("priority")
        ids = broadcast_if(id_bytes, chosen().select(F.col("id").alias(suspect)), context.limits)
        rows = source.frame.join(ids, source.id == F.col(suspect), "left_semi")
        return numbered(rows, [*source.order, source.id], priority).select(
            source.id.alias("id"), F.col(priority).alias("priority")
        )

    id_bytes = suspects.rows * (48 + sketches.stats["id_bytes"] / sketches.rows)
    order = [F.desc("length")] if source.longest_first else []
    own_order = context.store.stage("keep order", priorities) if source.order else None

    def build() -> DataFrame:
        rows = chosen() if own_order is None else chosen().join(own_order.lookup(), "id", "left")
        by = [*order, *([] if own_order is None else [F.asc_nulls_last("priority")]), F.col("id")]
        return numbered(rows, by, "rank").drop("row", "crowd", "length", "priority")

    table = context.store.stage("order", build, id_bytes=id_byte_count(), **node_stats())
    if not suspects.stats["slots"] >> matching.FINGERPRINT_SLOT & 1:
        return Ranked(table, None)

    def originals() -> DataFrame:
        groups = table.df.where(in_slot(matching.FINGERPRINT_SLOT)).groupBy(*_FINGERPRINTS)
        return groups.agg(F.min("rank").alias("original"), F.count("rank").alias("copies"))

    copies = F.col("copies").cast("double")
    pairs = F.sum(copies * (copies - 1) / 2)
    return Ranked(table, context.store.stage("collapse", originals, pairs=pairs, largest=F.max("copies")))
