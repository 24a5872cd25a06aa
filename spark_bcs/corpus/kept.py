"""The caller's own rows, less those that a table lists, or marked from it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus.source import INPUT_CHANGED, Source
from spark_bcs.engine.base import Persisted
from spark_bcs.engine.flows import bloom, lookup
from spark_bcs.engine.flows.bloom import Bloom
from spark_bcs.engine.flows.flow import Flow
from spark_bcs.engine.flows.lookup import Lookup
from spark_bcs.engine.folder_store import FolderStore
from spark_bcs.engine.store import Stage, Store
from spark_bcs.errors import InputError
from spark_bcs.values import columns


@dataclass(frozen=True)
class Rows:
    """Past what Spark can broadcast, the lookup `suspected` finds the removed rows, and a few false positives.

    Past what a lookup may hold, the rows that pass the filter `sifter` are shuffled; with no filter, all rows.
    """

    source: Source
    removals: Stage
    suspected: Lookup | None = None
    false_positives: Stage | None = None
    sifter: Bloom | None = None
    table_stage: Persisted | None = None  # of the lookup or the filter

    @classmethod
    def of(cls, store: Store, source: Source, removals: Stage) -> Rows:
        if removals.fits:
            return cls(source, removals)
        ids = removals.stored.select("id")
        hashes = lookup.hashes_in(store, ids.select(_hashed(F.col("id"))))
        if not lookup.fits(store, removals.rows):
            return cls._with_filter(store, source, removals, hashes)
        built = lookup.build(hashes, removals.rows)
        stored = store.stage("list removed", lambda: built.table)
        suspected = replace(built, table=stored.stored)

        def mistakes() -> DataFrame:
            found = suspected.matching(source.frame.select(source.id.alias("id")), _hashed(F.col("id")))
            return found.join(ids.hint("merge"), "id", "left_anti")

        return cls(source, removals, suspected, store.stage("list removed", mistakes), table_stage=stored.persisted)

    @classmethod
    def _with_filter(cls, store: Store, source: Source, removals: Stage, hashes: Flow) -> Rows:
        built = bloom.build(hashes, removals.rows)
        if built is None:
            return cls(source, removals)
        stored = store.stage("list removed", lambda: built.table)
        return cls(source, removals, sifter=replace(built, table=stored.stored), table_stage=stored.persisted)

    @property
    def needs(self) -> list[Persisted]:
        """The stages that `kept` and `marked` read."""
        mistakes = None if self.false_positives is None else self.false_positives.persisted
        stages = (self.source.snapshot, self.removals.persisted, self.table_stage, mistakes)
        return [stage for stage in stages if stage is not None]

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

    def persisted(
        self, store: Store, rows: DataFrame, count: int, snapshot: bool | None
    ) -> tuple[DataFrame, list[Persisted]]:
        """Returns `rows`, apart from the input's files, and the stages that must outlive them.

        Were they still read from those files, a caller who writes them over the input would lose both.
        """
        if snapshot is False or (self.source.snapshot is not None and not isinstance(store, FolderStore)):
            return rows, self.needs
        with store.step("persist kept rows"):
            persisted = store.persist(rows)
            if persisted.df.count() != count:
                raise InputError(INPUT_CHANGED)
            if self.source.watch is not None:
                self.source.watch.require_unchanged()
        return persisted.df, [persisted]

    def _side(self, *, removed: bool) -> DataFrame:
        assert self.suspected is not None and self.false_positives is not None
        found, cleared = columns.helper_name("found"), columns.helper_name("cleared")
        rows = self.suspected.joined(self.source.frame, _hashed(self.source.id), found)
        rows = self.removals.store.engine.join(
            rows, [self.source.id], self.false_positives.stored.withColumn(cleared, F.lit(True)), "left"
        )
        return rows.where((F.col(found).isNotNull() & F.col(cleared).isNull()) == removed).drop(found, cleared)

    def _joined(self, rows: DataFrame, removals: DataFrame, how: str) -> DataFrame:
        engine, row_id = self.removals.store.engine, self.source.id
        if self.sifter is None:
            return engine.join(rows, [row_id], removals, how, fits=self.removals.fits)
        joined = engine.join(self.sifter.matching(rows, _hashed(row_id)), [row_id], removals, how, fits=False)
        return engine.union_by_name(joined, self.sifter.others(rows, _hashed(row_id)))


def _hashed(row_id: Column) -> Column:
    return F.xxhash64(row_id)
