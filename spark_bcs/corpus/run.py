"""One run of the pipeline, from the caller's DataFrame to a stored result."""

from __future__ import annotations

import functools
import hashlib
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs import runtime
from spark_bcs.corpus import results, sketch, suspects
from spark_bcs.corpus.columns import Keep
from spark_bcs.corpus.context import Context
from spark_bcs.corpus.graph import Edges
from spark_bcs.corpus.order import Ranked, rank_suspects
from spark_bcs.corpus.rounds import Found, Goal, Rounds
from spark_bcs.corpus.settings import Limits, Settings
from spark_bcs.corpus.source import Source
from spark_bcs.corpus.store import FolderStore, Store, Table, new_store
from spark_bcs.errors import InputError, ManyPairsWarning, input_error_behind
from spark_bcs.functions.batches import ColumnOrName
from spark_bcs.version import __version__

_ATTEMPTS = 3


@dataclass(frozen=True)
class Request:
    df: DataFrame
    column: ColumnOrName
    id_col: ColumnOrName | None
    settings: Settings
    keep: Keep = None
    work_dir: str | os.PathLike[str] | None = None
    snapshot: bool | None = None
    limits: Limits = field(default_factory=Limits)
    on_stage: Callable[[str], None] = lambda name: None


@dataclass(frozen=True)
class Rows:
    """The caller's rows, as the run saw them."""

    source: Source
    removals: Table

    def kept(self) -> DataFrame:
        return self.source.joined(self.removals.lookup(self.removals.df.select("id")), "left_anti")

    def marked(self) -> DataFrame:
        return self.source.joined(self.removals.lookup(), "left")


@dataclass(frozen=True)
class Outcome:
    """`result` reads only `needs`. `rows` is there if it was asked for."""

    result: DataFrame
    needs: list[DataFrame]
    counts: dict[str, Any]
    store: Store
    rows: Rows | None = None


def find_removals(request: Request, *, with_rows: bool = False) -> Outcome:
    return _attempt(request, lambda run: run.removals(with_rows))


def find_pairs(request: Request) -> Outcome:
    return _attempt(request, _Run.pairs)


def find_clusters(request: Request) -> Outcome:
    return _attempt(request, _Run.clusters)


def _attempt(request: Request, work: Callable[[_Run], Outcome]) -> Outcome:
    """Start again if executors took every copy of a stage with them, and leave nothing unneeded behind."""
    attempts_left = _ATTEMPTS
    while True:
        run, needs = _Run(request), []
        try:
            outcome = work(run)
            needs = outcome.needs
            return outcome
        except Exception as error:
            attempts_left -= 1
            cause = input_error_behind(error)
            if cause is not None and cause is not error:
                raise cause from None
            if not attempts_left or not runtime.lost_checkpoint(error):
                raise
        finally:
            run.store.release_all_but(*needs)


class _Run:
    def __init__(self, request: Request) -> None:
        if request.snapshot not in (None, True, False):
            raise InputError(
                f"snapshot is {request.snapshot!r}; give True, False, or None to let the plan decide"
            )
        self._request = request
        self._source = Source(request.df, request.column, request.id_col, request.keep)
        spark = request.df.sparkSession
        folder = None if request.work_dir is None else os.fspath(request.work_dir)
        self.store = new_store(spark, request.limits, request.on_stage, folder)
        self._context = Context(request.settings, self.store, runtime.cores(spark))
        self._counts: dict[str, Any] = {}

    def removals(self, with_rows: bool) -> Outcome:
        context, source = self._context, self._source
        direct = context.settings.linkage == "direct"
        goal = Goal.REMOVALS if direct else Goal.COMPONENTS
        sketches, ranked, found = self._search(goal, all_columns=with_rows)

        build: Callable[[], DataFrame]
        if ranked is None or found is None:
            build = functools.partial(self._nothing, "id", "id as duplicate_of", "1d as jaccard")
        elif direct:
            build = results.direct_removals(context, ranked, found.edges, found.solution)
        else:
            assert found.solution is not None
            build = results.transitive_removals(context, ranked, found.solution, self._documents())
        table = self.store.stage("removals", build)
        self._counts.update(removed=table.rows, kept=sketches.rows - table.rows)
        if not with_rows:
            return Outcome(table.stored, [table.stored], self._counts, self.store)
        return Outcome(
            table.stored, [table.stored, source.frame], self._counts, self.store, Rows(source, table)
        )

    def pairs(self) -> Outcome:
        _, ranked, found = self._search(Goal.PAIRS)
        if ranked is None or found is None:
            nothing = self._nothing("id as id_a", "id as id_b", "1d as jaccard")
            return Outcome(nothing, [], self._counts, self.store)
        links, members = results.pair_tables(self._context, ranked, found.edges)
        needs = [links.stored, members.stored]
        return Outcome(results.all_pairs(links, members), needs, self._counts, self.store)

    def clusters(self) -> Outcome:
        sketches, ranked, found = self._search(Goal.COMPONENTS)

        def build() -> DataFrame:
            if ranked is None or found is None or found.solution is None:
                return sketches.df.selectExpr("id", "id as cluster_id")
            return results.clusters(self._context, sketches, ranked, found.solution)

        table = self.store.stage("clusters", build, clusters=F.count_if(F.col("id") == F.col("cluster_id")))
        self._counts["clusters"] = table.stats["clusters"]
        return Outcome(table.stored, [table.stored], self._counts, self.store)

    def _search(self, goal: Goal, all_columns: bool = False) -> tuple[Table, Ranked | None, Found | None]:
        context, source, store = self._context, self._source, self.store
        self._prepare(goal, all_columns)
        sketches = sketch.sketch_rows(context, source)
        self._counts.update(rows=sketches.rows, empty=sketches.stats["empty"])
        shared = suspects.find_suspects(context, sketches)
        if not shared.rows:
            return sketches, None, None
        suspects.refuse_repeated_ids(sketches, shared)
        ranked = rank_suspects(context, source, sketches, shared)
        store.release(shared, *([] if goal is Goal.COMPONENTS else [sketches]))
        if goal is Goal.PAIRS and ranked.originals is not None:
            self._warn_of_many_pairs(ranked.originals.stats["largest"], ranked.originals.stats["pairs"])

        def after_first_round(edges: Edges) -> None:
            if goal is Goal.PAIRS and edges.rows:
                sizes = edges.df.distinct().groupBy("earlier").count()
                largest = sizes.agg(F.max("count")).collect()[0][0] + 1
                self._warn_of_many_pairs(largest, largest * (largest - 1) / 2)

        found = Rounds(context, goal, ranked, self._documents()).run(shared.stats["crowd"], after_first_round)
        return sketches, ranked, found

    def _prepare(self, goal: Goal, all_columns: bool) -> None:
        request, source = self._request, self._source
        read_once = not (request.settings.exact or all_columns or source.order or request.work_dir)
        wanted = False if read_once and request.snapshot is None else request.snapshot
        source.freeze(self.store, wanted=wanted, all_columns=all_columns)
        if isinstance(self.store, FolderStore):
            with self.store.step("identify input"):
                described = [__version__, goal, request.settings, request.limits, source.content_identity()]
            self.store.enter(hashlib.sha256(repr(described).encode()).hexdigest()[:32])

    def _documents(self) -> DataFrame:
        return self._source.documents().select(F.xxhash64("id").alias("id_hash"), "value")

    def _nothing(self, *columns: str) -> DataFrame:
        ids = self.store.spark.range(0).select(F.col("id").cast(self._source.id_type))
        return ids.selectExpr(*columns)

    def _warn_of_many_pairs(self, largest: int, pairs: float) -> None:
        if pairs > self._context.limits.many_pairs:
            warnings.warn(
                f"a cluster of {largest:,} near-identical rows makes this about {pairs:,.0f} pairs, and all "
                "will be listed; cluster and find_duplicates (spark-bcs cluster, dedup) take linear time",
                ManyPairsWarning,
                stacklevel=7,
            )
