"""One run of the pipeline, from the caller's DataFrame to a stored result."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs import runtime
from spark_bcs.dedup import sketch, suspects
from spark_bcs.dedup.blocks import Blocks
from spark_bcs.dedup.context import Context
from spark_bcs.dedup.graph import Edges
from spark_bcs.dedup.order import ID_BYTES, Ranked, rank_suspects
from spark_bcs.dedup.order_locally import rank_in_one_task
from spark_bcs.dedup.reference import HasSketches, Sketched, with_reference
from spark_bcs.dedup.request import Outcome, Request, Rows, attempt
from spark_bcs.dedup.results import Results
from spark_bcs.dedup.rounds import Goal, Rounds, Sides
from spark_bcs.dedup.source import INPUT_CHANGED, Source, require_batch_frame
from spark_bcs.dedup.wipe_out import wipe_out
from spark_bcs.engine.store import FolderStore, Store
from spark_bcs.errors import InputError, ManyPairsWarning, WipeOutWarning, warn
from spark_bcs.version import __version__


def find_removals(request: Request, *, with_rows: bool = False) -> Outcome:
    return attempt(request.new_store, lambda store: _Run(request, store).removals(with_rows))


def find_kept(request: Request) -> Outcome:
    return attempt(request.new_store, lambda store: _Run(request, store).kept())


def find_pairs(request: Request) -> Outcome:
    return attempt(request.new_store, lambda store: _Run(request, store).pairs())


def find_clusters(request: Request) -> Outcome:
    return attempt(request.new_store, lambda store: _Run(request, store).clusters())


class _Run:
    def __init__(self, request: Request, store: Store) -> None:
        self._request, self._store, settings = request, store, request.settings
        self._source = source = Source(request.df, request.column, request.id_col, request.keep)
        self._reference: Source | None = None
        self._index: Sketched | None = None
        if isinstance(request.against, HasSketches):
            self._index = request.against._sketched(settings, by_bands=True)
            settings = self._index.settings
            source.align_ids(self._index.rows.schema["id"].dataType, "the index")
            source.require_kind(self._index.value_kind, "the index")
        elif request.against is not None:
            frame = require_batch_frame(request.against, "against")
            self._reference = source.reference_like(frame, request.column, request.id_col)
        self._sides = Sides(request.within, estimated=self._index is not None and not self._index.sets)
        self._context = Context(settings, store, runtime.cores(store.spark))
        self._counts: dict[str, Any] = {}
        self._about: dict[str, Any] = {}
        self._warnings = self._index.warnings if self._index else []

    def removals(self, with_rows: bool) -> Outcome:
        direct = self._context.settings.linkage == "direct"
        _, results = self._search(Goal.REMOVALS if direct else Goal.COMPONENTS, all_columns=with_rows)
        build: Callable[[], DataFrame] = functools.partial(self._nothing, "id", "duplicate_of")
        if results is not None:
            build = results.direct_removals() if direct else results.transitive_removals()
        table = self._store.stage("removals", lambda: self._public(build()))
        self._counts.update(removed=table.rows, kept=self._counts["rows"] - table.rows)
        against = self._request.against is not None
        self._look_for_wipe_out(
            table.df if against else table.df.withColumn("in_reference", F.lit(False)), table.rows, "are removed"
        )
        if not with_rows:
            return self._outcome(table.stored, [table.stored])
        return self._outcome(table.stored, [table.stored, self._source.frame], Rows(self._source, table))

    def pairs(self) -> Outcome:
        _, results = self._search(Goal.PAIRS)
        pairs, needs = (self._nothing("id_a", "id_b"), []) if results is None else results.pairs()
        return self._outcome(self._public(pairs), needs)

    def clusters(self) -> Outcome:
        sketches, results = self._search(Goal.COMPONENTS)

        def build() -> DataFrame:
            ids = sketches.unpacked("id")
            return ids.selectExpr("id", "id as cluster_id") if results is None else results.clusters(ids)

        table = self._store.stage("clusters", build, clusters="count_if(id = cluster_id)")
        self._counts["clusters"] = table.stats["clusters"]
        joined = table.df.where("id != cluster_id").selectExpr(
            "id", "cluster_id as duplicate_of", "false as in_reference"
        )
        self._look_for_wipe_out(joined, table.rows - table.stats["clusters"], "join another's cluster")
        return self._outcome(table.stored, [table.stored])

    def kept(self) -> Outcome:
        """Held apart from the input's files: a caller who writes them over those files would otherwise lose both."""
        outcome = self.removals(with_rows=True)
        assert outcome.rows is not None
        kept, in_memory = outcome.rows.kept(), self._source.frozen and not isinstance(self._store, FolderStore)
        if in_memory or self._request.snapshot is False:
            return dataclasses.replace(outcome, result=kept)
        with self._store.step("hold kept rows"):
            held = self._store.hold(kept)
            if held.count() != self._counts["kept"]:
                raise InputError(INPUT_CHANGED)
        return dataclasses.replace(outcome, result=held, needs=[held])

    def _look_for_wipe_out(self, removals: DataFrame, removed: int, fate: str) -> None:
        message = wipe_out(self._source, removals, self._counts["rows"], removed, fate)
        if message is not None:
            self._warnings.append((message, WipeOutWarning))

    def _outcome(self, result: DataFrame, needs: list[DataFrame], rows: Rows | None = None) -> Outcome:
        return Outcome(result, needs, self._counts, self._store, rows, self._about, self._warnings)

    def _search(self, goal: Goal, all_columns: bool = False) -> tuple[Blocks, Results | None]:
        """The sketches, and the results unless no two rows share a key."""
        context, store = self._context, self._store
        self._prepare(goal, all_columns)
        with_place = self._index is not None and "place" in self._index.rows.columns
        sketches = own = sketch.sketch_rows(context, self._source, self._reference, with_place=with_place)
        self._counts.update(rows=own.stats["own_rows"], empty=own.stats["empty"])
        self._describe(own)
        if self._index is not None:
            sketches = with_reference(context, own, self._index)
            store.release(own.table)
        ranked = self._ranked(sketches)
        if ranked is None or not ranked.table.rows:
            return sketches, None
        store.release(*[sketches.table] * (goal is not Goal.COMPONENTS))
        if goal is Goal.PAIRS and self._sides.within:
            self._warn_of_many_pairs(ranked.copy_stat("most_copies"), ranked.copy_stat("copy_pairs"))

        def after_first_round(edges: Edges) -> None:
            if goal is Goal.PAIRS and edges.rows:
                largest = edges.df.distinct().groupBy("earlier").count().agg(F.max("count")).collect()[0][0] + 1
                self._warn_of_many_pairs(largest, largest * (largest - 1) / 2)

        documents = self._documents(ranked)
        found = Rounds(context, goal, ranked, documents, self._sides).run(after_first_round)
        return sketches, Results(context, ranked, found, self._sides, documents)

    def _ranked(self, sketches: Blocks) -> Ranked | None:
        context, source = self._context, self._source
        # Long lists of keys take more memory to match than to hold.
        if (
            sketches.table.bytes + sketches.stats["key_bytes"] // 2 <= context.limits.one_task_sketch_bytes
            and not source.order
        ):
            return rank_in_one_task(context, sketches, source.longest_first)
        shared = suspects.find_suspects(context, sketches, "match keys", context.settings.banding, id_bytes=ID_BYTES)
        if not shared.rows:
            return None
        suspects.refuse_repeated_ids(shared)
        ranked = rank_suspects(context, source, shared)
        self._store.release(shared)
        return ranked

    def _prepare(self, goal: Goal, all_columns: bool) -> None:
        request, store = self._request, self._store
        sources = [self._source, *filter(None, [self._reference])]
        for source in sources:
            whole = all_columns and source is self._source
            read_once = not (request.settings.exact or whole or source.order or request.work_dir)
            wanted = False if read_once and request.snapshot is None else request.snapshot
            source.freeze(store, wanted=wanted, all_columns=whole)
        if isinstance(store, FolderStore):
            with store.step("identify input"):
                inputs = [
                    *(source.content_identity() for source in sources),
                    self._index and self._index.identity,
                ]
            described = [__version__, goal, self._context.settings, self._sides, request.limits, inputs]
            store.enter(hashlib.sha256(repr(described).encode()).hexdigest()[:32])

    def _describe(self, sketches: Blocks) -> None:
        settings = self._context.settings
        self._about["keys"] = settings.banding._asdict() if settings.banding else "prefixes"
        self._about["scores"] = "exact" if settings.exact else "estimated"
        if self._request.against is not None:
            self._about["reference_scores"] = "exact" if settings.exact and not self._sides.estimated else "estimated"
        self._about["kernels"] = sketch.kernels_used(sketches)

    def _documents(self, ranked: Ranked) -> DataFrame:
        """id_hash, and value or else a stored set."""
        documents = self._source.documents().select(sketch.id_hash(F.lit(False)).alias("id_hash"), "value")
        theirs = sketch.id_hash(F.lit(True)).alias("id_hash")
        if self._reference is not None:
            return documents.union(self._reference.documents().select(theirs, "value"))
        sets, needed = self._index and self._index.sets, ranked.table.stats["reference_rows"]
        if not sets or not needed or not self._context.settings.exact:
            return documents
        if needed > sets.most_places:
            stored = sets.every()
        else:
            places = ranked.table.df.where("reference").select("place").collect()
            stored = sets.at(np.array([row[0] for row in places], np.int64))
        return documents.unionByName(stored.withColumn("id_hash", theirs).drop("id"), allowMissingColumns=True)

    def _nothing(self, *id_names: str) -> DataFrame:
        ids = (F.col("id").cast(self._source.id_type).alias(name) for name in id_names)
        return self._store.spark.range(0).select(*ids, F.lit(1.0).alias("jaccard"), F.lit(True).alias("in_reference"))

    def _public(self, result: DataFrame) -> DataFrame:
        return result.drop("in_reference") if self._request.against is None else result

    def _warn_of_many_pairs(self, largest: int, pairs: float) -> None:
        if pairs > self._context.limits.many_pairs:
            warn(
                f"a cluster of {largest:,} near-identical rows makes this about {pairs:,.0f} pairs, and all "
                "will be listed; cluster and find_duplicates (spark-bcs cluster, dedup) take linear time",
                ManyPairsWarning,
            )
