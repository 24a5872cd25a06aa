"""Stages 4 to 6 in rounds, until no pair that could change the result is left to compare.

Most corpora need one round. A dense bucket leaves rows pending (see kernels.buckets); the next round has
only those, knows which of them are already removed or connected, and has a larger budget.
"""

from __future__ import annotations

import enum
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus import graph, popcount, sketch, suspects, verify
from spark_bcs.corpus.context import Context
from spark_bcs.corpus.graph import Edges
from spark_bcs.corpus.nodes import COLUMNS, NO_CROWDS, Census, Nodes, take_census
from spark_bcs.corpus.order import Ranked, node_stats
from spark_bcs.corpus.store import Table, broadcast_if
from spark_bcs.errors import InputError
from spark_bcs.kernels import crowds
from spark_bcs.kernels.buckets import ALREADY_REMOVED, UNLABELLED

_BUDGET_GROWTH = 8


class Goal(enum.Enum):
    PAIRS = enum.auto()
    COMPONENTS = enum.auto()
    REMOVALS = enum.auto()


@dataclass(frozen=True)
class Found:
    """Similar pairs of distinct sets, some more than once: all of them for PAIRS, and else enough.

    `solution` is from graph.components for COMPONENTS, and from graph.removed_rows if a round needed that.
    """

    edges: Edges
    solution: Table | None


class Rounds:
    def __init__(self, context: Context, goal: Goal, ranked: Ranked, documents: DataFrame) -> None:
        self._context, self._goal, self._documents = context, goal, documents
        originals = (
            ranked.members().where("rank = original").withColumn("label", F.lit(UNLABELLED).cast("long"))
        )
        self._nodes = Nodes(originals.select(COLUMNS), ranked.table.stats, context.settings.banding is None)
        self._edges: list[Table] = []
        self._spent: list[Table] = []

    def run(self, largest_bucket: int, after_first_round: Callable[[Edges], None]) -> Found:
        context, store = self._context, self._context.store
        heaviest_row = math.ceil(self._nodes.stats["longest_sketch"] / crowds.UNIT_BYTES)
        crowded = min(largest_bucket, self._nodes.stats["rows"]) * heaviest_row > context.limits.tile_rows
        take = functools.partial(take_census, context)
        # Lazy, so that a resumed round does not count its buckets again.
        census: Callable[[], Census] = functools.cache(lambda: take(self._nodes) if crowded else NO_CROWDS)
        for number in itertools.count():
            candidates = self._compare(number, census)
            edges = self._verify(candidates)
            solution = self._solve(edges, candidates)
            if not candidates.stats["pending"] or not self._narrow(candidates, solution):
                store.release(candidates, *self._spent)
                return Found(edges, solution)
            store.release(candidates, *filter(None, [solution]))
            census = functools.cache(lambda: take(self._nodes))
            if number == 0:
                after_first_round(edges)
                if context.settings.exact:
                    self._hold_pending_documents()
                    census = self._rekey_if_cheaper(census)
        raise AssertionError

    def _compare(self, number: int, census: Callable[[], Census]) -> Table:
        limits = self._context.limits
        unlimited = number > 0 and self._goal is Goal.PAIRS
        budget = math.inf if unlimited else float(limits.bucket_pairs * _BUDGET_GROWTH**number)

        def build() -> DataFrame:
            tiling = crowds.Tiling(census().crowds, limits.tile_rows, heads_only=number == 0)
            return popcount.plausible_pairs(self._context, self._nodes, tiling, budget)

        return self._context.store.stage("popcount", build, **verify.candidate_stats())

    def _verify(self, candidates: Table) -> Edges:
        context = self._context

        def build() -> DataFrame:
            if context.settings.exact:
                return verify.true_edges(context, candidates, self._documents, context.settings.threshold)
            return verify.estimated_edges(candidates)

        if candidates.stats["pairs"]:
            self._edges.append(context.store.stage("verify", build))
        if not self._edges:
            return Edges(context.store.spark.range(0).selectExpr("id earlier", "id later", "1d jaccard"), 0)
        every = functools.reduce(
            lambda first, second: first.union(second), (table.df for table in self._edges)
        )
        return Edges(every, sum(table.rows for table in self._edges))

    def _solve(self, edges: Edges, candidates: Table) -> Table | None:
        if self._goal is Goal.COMPONENTS:
            return graph.components(self._context, edges)
        if self._goal is Goal.PAIRS or not candidates.stats["pending"]:
            return None
        loops = _pending(candidates).selectExpr("rank as earlier", "rank as later")
        return graph.removed_rows(self._context, edges, Edges(loops, candidates.stats["pending"]))

    def _narrow(self, candidates: Table, solution: Table | None) -> bool:
        """Go on with the pending rows alone. False if what is known of them already settles the result."""
        store = self._context.store
        if self._goal is Goal.REMOVALS and solution is not None and not solution.stats["open"]:
            return False

        def build() -> DataFrame:
            pending = broadcast_if(32 * candidates.stats["pending"], _pending(candidates), store.limits)
            rows = self._nodes.df.join(pending, "rank", "left_semi")
            if solution is None:
                return rows
            if self._goal is Goal.REMOVALS:
                labels = solution.df.where("removed").select(
                    "rank", F.lit(ALREADY_REMOVED).cast("long").alias("label")
                )
            else:
                labels = solution.df.selectExpr("later as rank", "earlier as label")
            rows = rows.drop("label").join(solution.lookup(labels), "rank", "left")
            return rows.fillna(UNLABELLED, ["label"]).select(COLUMNS)

        table = store.stage("pending", build, lowest=F.min("label"), highest=F.max("label"), **node_stats())
        self._continue_with(table, self._nodes.by_prefix)
        return not table.stats["lowest"] == table.stats["highest"] != UNLABELLED

    def _continue_with(self, table: Table, by_prefix: bool) -> None:
        self._nodes = Nodes(table.df, table.stats, by_prefix)
        self._spent.append(table)

    def _hold_pending_documents(self) -> None:
        """So that later rounds do not each read the whole input."""
        nodes, store = self._nodes, self._context.store
        wanted = broadcast_if(32 * nodes.stats["rows"], nodes.df.select("id_hash"), store.limits)
        table = store.stage("reread", lambda: self._documents.join(wanted, "id_hash", "left_semi"))
        self._documents = table.stored
        self._spent.append(table)

    def _rekey_if_cheaper(self, census: Callable[[], Census]) -> Callable[[], Census]:
        """Rows that share a template crowd the same bands, but their rare elements tell them apart.

        Prefixes miss no pair, so this can only raise the recall. The sample goes by fingerprint, so that
        the choice, and with it the result, does not depend on the partitioning.
        """
        context, nodes, rows = self._context, self._nodes, self._nodes.stats["rows"]
        if nodes.by_prefix or census().comparisons <= context.limits.rekey_comparisons * rows:
            return census
        narrow = broadcast_if(
            72 * rows, nodes.df.select("rank", "id_hash", "label", "fingerprint"), context.limits
        )
        documents = self._documents.join(narrow, "id_hash").withColumnRenamed("fingerprint", "expected")

        def build() -> DataFrame:
            sampled = F.pmod("expected", F.lit(math.ceil(rows / sketch.SAMPLE_ROWS))) == 0
            levels = sketch.frequency_levels(context, documents.where(sampled).select("value"))
            return sketch.sketched(context, documents, levels).where("fingerprint = expected")

        keyed = context.store.stage(
            "rare keys",
            lambda: build().withColumn("row", F.monotonically_increasing_id()),
            key_bytes=F.sum(F.octet_length("keys")),
        )
        if keyed.rows != rows:
            raise InputError(verify.INPUT_CHANGED)
        shared = suspects.find_suspects(context, keyed, "match rare keys")
        table = context.store.stage(
            "rekey", lambda: keyed.df.join(shared.lookup(), "row").select(COLUMNS), **node_stats()
        )
        context.store.release(keyed, shared)
        rekeyed = take_census(context, Nodes(table.df, table.stats, by_prefix=True))
        if rekeyed.comparisons >= census().comparisons:
            context.store.release(table)
            return census
        self._continue_with(table, by_prefix=True)
        return lambda: rekeyed


def _pending(candidates: Table) -> DataFrame:
    return candidates.df.where(F.col("home").isNull()).select(F.explode("partners").alias("rank"))
