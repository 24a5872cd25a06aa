"""The caller's own rows, less those that a table lists, or marked from it. The others are never shuffled."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.dedup.source import INPUT_CHANGED, Source
from spark_bcs.engine import columns, lookup, steps, traits
from spark_bcs.engine.folder_store import FolderStore
from spark_bcs.engine.lookup import Lookup
from spark_bcs.engine.store import Store, Table
from spark_bcs.errors import InputError

_LARGEST_LOOKUP = 8  # times the limit, which is about all that Spark will broadcast


@dataclass(frozen=True)
class Rows:
    """Past what Spark can broadcast, `suspected` finds the removed rows, and `innocent` has its few mistakes."""

    source: Source
    removals: Table
    suspected: Lookup | None = None
    innocent: DataFrame | None = None

    @classmethod
    def of(cls, store: Store, source: Source, removals: Table) -> Rows:
        too_many = removals.rows * lookup.BYTES_A_ROW > _LARGEST_LOOKUP * store.limits.lookup_bytes
        if removals.fits or too_many or not traits.of(store.spark).shuffles_large_joins:
            return cls(source, removals)
        ids = removals.stored.select("id")
        built = lookup.of_hashes(store, ids.select(_hashed(F.col("id"))), removals.rows)
        suspected = Lookup(store.stage("list removed", lambda: built.table).stored, built.blocks)

        def mistakes() -> DataFrame:
            found = suspected.matching(source.frame.select(source.id.alias("id")), _hashed(F.col("id")))
            return found.join(ids.hint("merge"), "id", "left_anti")

        return cls(source, removals, suspected, store.stage("list removed", mistakes).stored)

    @property
    def needs(self) -> list[DataFrame]:
        table = None if self.suspected is None else self.suspected.table
        return [df for df in (self.source.frame, self.removals.stored, table, self.innocent) if df is not None]

    def kept(self) -> DataFrame:
        if self.suspected is not None:
            return self.source.without_helpers(self._side(removed=False))
        ids = self.removals.df.select("id")
        return self.source.without_helpers(self._joined(self.source.frame, ids, "left_anti"))

    def marked(self, **otherwise: Column) -> DataFrame:
        """Every row, with the table's other columns. A row that is not in it has null there, or `otherwise`."""
        marks = self.removals.stored.schema.fields[1:]
        if self.suspected is None:
            rows = self._joined(self.source.frame, self.removals.df, "left")
        else:
            nulls = (F.lit(None).cast(field.dataType).alias(field.name) for field in marks)
            listed = self._joined(self._side(removed=True), self.removals.df, "inner")
            rows = self._side(removed=False).select("*", *nulls).union(listed)
        for name, value in otherwise.items():
            rows = rows.withColumn(name, F.coalesce(name, value))
        return self.source.without_helpers(rows)

    def held(
        self, store: Store, rows: DataFrame, count: int, snapshot: bool | None
    ) -> tuple[DataFrame, list[DataFrame]]:
        """`rows`, apart from the input's files: a caller who writes them over those would otherwise lose both.

        Then the stages that they need.
        """
        if snapshot is False or (self.source.frozen and not isinstance(store, FolderStore)):
            return rows, self.needs
        with store.step("hold kept rows"):
            held = store.hold(rows)
            if held.count() != count:
                raise InputError(INPUT_CHANGED)
            if self.source.watch is not None:
                self.source.watch.require_unchanged()
        return held, [held]

    def _side(self, *, removed: bool) -> DataFrame:
        assert self.suspected is not None and self.innocent is not None
        found, cleared = columns.helper_name("found"), columns.helper_name("innocent")
        rows = self.suspected.joined(self.source.frame, _hashed(self.source.id), found)
        rows = steps.with_small(rows, self.source.id, self.innocent.withColumn(cleared, F.lit(True)), "left")
        return rows.where((F.col(found).isNotNull() & F.col(cleared).isNull()) == removed).drop(found, cleared)

    def _joined(self, rows: DataFrame, removals: DataFrame, how: str) -> DataFrame:
        return steps.with_small(rows, self.source.id, removals, how, fits=self.removals.fits)


def _hashed(row_id: Column) -> Column:
    return F.xxhash64(row_id)
