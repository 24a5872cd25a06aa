"""Stages 4 to 6 in rounds, until no pair that could change the result is left to compare.

Most corpora need one round. A dense bucket leaves rows pending (see kernels.buckets); the next round has
only those, knows which of them are already removed or connected, and has a larger budget.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.dedup import graph, popcount, sketch, suspects, verify
from spark_bcs.dedup.blocks import Tallies
from spark_bcs.dedup.context import Context
from spark_bcs.dedup.graph import Edges
from spark_bcs.dedup.nodes import COLUMNS, NO_CROWDS, Census, Nodes, take_census
from spark_bcs.dedup.order import NODE_STATS, Ranked
from spark_bcs.dedup.source import INPUT_CHANGED
from spark_bcs.engine.exchange import numbers
from spark_bcs.engine.store import Table, broadcast_if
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


@dataclass(frozen=True)
class Sides:
    """How a reference is treated. Without one, it makes no difference."""

    within: bool = True
    estimated: bool = False  # the reference has sketches but no sets


class Rounds:
    def __init__(self, context: Context, goal: Goal, ranked: Ranked, documents: DataFrame, sides: Sides) -> None:
        self._context, self._goal, self._documents = context, goal, documents
        self._ranked, self._sides = ranked, sides
        originals = ranked.members().where("rank = original")
        self._nodes = Nodes(
            self._by_side(originals, sides.within), ranked.table.stats, context.settings.banding is None
        )
        self._edges: list[Table] = []
        self._spent: list[Table] = []

    def _by_side(self, rows: DataFrame, within: bool) -> DataFrame:
        """Rows with the same label are not compared."""
        label = F.when(self._ranked.in_reference("rank"), 0).otherwise(UNLABELLED if within else 1)
        return rows.withColumn("label", label.cast("long")).select(COLUMNS)

    def run(self, after_first_round: Callable[[Edges], None]) -> Found:
        census = self._census_if_crowded()
        if not self._sides.within:
            self._spent.append(self._compare(self._nodes, census, math.inf))
            return self._finish(self._solve(None))
        for number in itertools.count():
            growth = math.inf if number and self._goal is Goal.PAIRS else _BUDGET_GROWTH**number
            candidates = self._compare(self._nodes, census, growth, heads_only=number == 0)
            self._spent.append(candidates)
            if not candidates.stats["pending"]:
                break
            if number == 0:
                after_first_round(self._all_edges())
                self._finish_with_reference(candidates)
            solution = self._solve(candidates)
            if not self._narrow(candidates, solution):
                return self._finish(solution)
            self._context.store.release(candidates, *filter(None, [solution]))
            census = self._lazy_census(self._nodes)
            if number == 0 and self._context.settings.exact:
                self._hold_pending_documents()
                census = self._rekey_if_cheaper(census)
        return self._finish(self._solve(None))

    def _finish(self, solution: Table | None) -> Found:
        self._context.store.release(*self._spent)
        return Found(self._all_edges(), solution)

    def _lazy_census(self, nodes: Nodes) -> Callable[[], Census]:
        """Lazy, so that a resumed round does not count its buckets again."""
        return functools.cache(lambda: take_census(self._context, nodes))

    def _census_if_crowded(self) -> Callable[[], Census]:
        stats = self._ranked.table.stats
        heaviest = min(stats["crowd"], stats["rows"]) * max(math.ceil(stats["longest_sketch"] / crowds.UNIT_BYTES), 1)
        return self._lazy_census(self._nodes) if heaviest > self._context.limits.tile_rows else lambda: NO_CROWDS

    def _compare(self, nodes: Nodes, census: Callable[[], Census], growth: float, heads_only: bool = False) -> Table:
        """Add one round's edges, and return its candidates."""
        context, store = self._context, self._context.store
        estimated_end = self._ranked.table.stats["reference_end"] * self._sides.estimated

        def plausible() -> DataFrame:
            tiling = crowds.Tiling(census().crowds, context.limits.tile_rows, heads_only)
            end = estimated_end if context.settings.exact else 2**63 - 1
            return popcount.plausible_pairs(context, nodes, tiling, float(context.limits.bucket_pairs * growth), end)

        def verified() -> DataFrame:
            return verify.true_edges(context, candidates, self._documents, context.settings.threshold)

        candidates = store.stage("popcount", plausible, **verify.CANDIDATE_STATS)
        if candidates.stats["estimated"]:
            self._edges.append(store.stage("estimate", lambda: verify.estimated_edges(candidates)))
        if candidates.stats["pairs"]:
            self._edges.append(store.stage("verify", verified))
        return candidates

    def _all_edges(self) -> Edges:
        if not self._edges:
            return Edges(self._context.store.spark.range(0).selectExpr("id earlier", "id later", "1d jaccard"), 0)
        every = functools.reduce(lambda first, second: first.union(second), (table.df for table in self._edges))
        return Edges(every, sum(table.rows for table in self._edges))

    def _pending_nodes(self, candidates: Table) -> DataFrame:
        pending = broadcast_if(32 * candidates.stats["pending"], _pending(candidates), self._context.limits)
        return self._nodes.df.join(pending, "rank", "left_semi")

    def _finish_with_reference(self, candidates: Table) -> None:
        """Let the pending rows meet all of the reference now, so that later rounds can do without it."""
        if self._ranked.table.stats["reference_end"]:
            nodes = dataclasses.replace(self._nodes, df=self._by_side(self._pending_nodes(candidates), within=False))
            self._spent.append(self._compare(nodes, self._lazy_census(nodes), math.inf))
            self._nodes = dataclasses.replace(self._nodes, df=self._nodes.df.where(~self._ranked.in_reference("rank")))

    def _solve(self, candidates: Table | None) -> Table | None:
        """`candidates` are given if they left rows pending."""
        if self._goal is Goal.COMPONENTS:
            return graph.components(self._context, self._all_edges())
        if self._goal is Goal.PAIRS or candidates is None:
            return None
        loops = (
            _pending(candidates)
            .where(~self._ranked.in_reference("rank"))
            .selectExpr("rank as earlier", "rank as later")
        )
        return graph.removed_rows(self._context, self._all_edges(), Edges(loops, candidates.stats["pending"]))

    def _narrow(self, candidates: Table, solution: Table | None) -> bool:
        """Go on with the pending rows alone. False if what is known of them already settles the result."""
        store = self._context.store
        if self._goal is Goal.REMOVALS and solution is not None and not solution.stats["open"]:
            return False

        def build() -> DataFrame:
            rows = self._pending_nodes(candidates)
            if solution is None:
                return rows
            if self._goal is Goal.REMOVALS:
                labels = solution.df.where("removed").select("rank", F.lit(ALREADY_REMOVED).cast("long").alias("label"))
            else:
                labels = solution.df.selectExpr("later as rank", "earlier as label")
            rows = rows.drop("label").join(solution.lookup(labels), "rank", "left")
            return rows.fillna(UNLABELLED, ["label"]).select(COLUMNS)

        table = store.stage("pending", build, lowest="min(label)", highest="max(label)", **NODE_STATS)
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
        narrow = broadcast_if(72 * rows, nodes.df.select("rank", "id_hash", "label", "fingerprint"), context.limits)
        documents = (
            self._documents.select("id_hash", "value")
            .join(narrow, "id_hash")
            .withColumnRenamed("fingerprint", "expected")
        )

        def levels() -> np.ndarray:
            sampled = F.pmod("expected", F.lit(math.ceil(rows / sketch.SAMPLE_ROWS))) == 0
            return sketch.frequency_levels(context, documents.where(sampled).select("value"))

        tallies: Tallies = {"unchanged": lambda batch: numbers(batch, "fingerprint") == numbers(batch, "expected")}
        keyed = sketch.sketched(context, "rare keys", documents, levels, tallies)
        if keyed.stats["unchanged"] != rows:
            raise InputError(INPUT_CHANGED)
        shared = suspects.find_suspects(context, keyed, "match rare keys", banding=None)
        table = context.store.stage(
            "rekey", lambda: shared.df.where("fingerprint = expected").select(COLUMNS), **NODE_STATS
        )
        context.store.release(keyed.table, shared)
        rekeyed = take_census(context, Nodes(table.df, table.stats, by_prefix=True))
        if rekeyed.comparisons >= census().comparisons:
            context.store.release(table)
            return census
        self._continue_with(table, by_prefix=True)
        return lambda: rekeyed


def _pending(candidates: Table) -> DataFrame:
    return candidates.df.where(F.col("home").isNull()).select(F.explode("partners").alias("rank"))
