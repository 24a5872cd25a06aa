"""Stage 6: components and direct linkage, on (earlier, later) edges between ranks.

Up to `Limits.one_task_edges`, one task solves the graph in memory. Above that, Spark does in rounds.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.dedup.context import Context
from spark_bcs.engine import exchange
from spark_bcs.engine.exchange import Batches, batch_of, numbers
from spark_bcs.engine.store import Table
from spark_bcs.kernels import graph

_LINKS = "earlier long, later long"
# Large-star/small-star needs O(log^2 n) rounds in theory and about log n in practice.
_MOST_STAR_ROUNDS = 200


class Edges(NamedTuple):
    df: DataFrame
    rows: int


def _parts(context: Context, edges: int) -> int:
    return max(-(-edges // context.limits.one_task_edges), min(context.cores, edges), 1)


def _local_stars(batches: Batches) -> Iterator[pa.RecordBatch]:
    table = exchange.whole_table(batches)
    if table is not None:
        roots, others = graph.stars(numbers(table, "earlier"), numbers(table, "later"))
        yield from exchange.in_pieces(batch_of(earlier=roots, later=others))


def components(context: Context, edges: Edges) -> Table:
    """One edge to each node from the smallest node of its component, which itself has none."""
    links, store = edges.df.select("earlier", "later"), context.store
    if edges.rows <= context.limits.one_task_edges:
        return store.stage("connect", lambda: links.coalesce(1).mapInArrow(_local_stars, _LINKS))
    parts = _parts(context, edges.rows)
    # Near-duplicates are often close in keep order, so this settles most components within one task.
    by_range = links.repartitionByRange(parts, "later")
    current = store.stage("connect", lambda: by_range.mapInArrow(_local_stars, _LINKS))
    for _ in range(_MOST_STAR_ROUNDS):
        if _all_stars(current.stored):
            return current
        previous = current
        current = store.stage("connect", lambda: _small_star(_large_star(previous.stored, parts), parts))  # noqa: B023
        store.release(previous)
    raise RuntimeError(f"connected components did not converge in {_MOST_STAR_ROUNDS} rounds")


def _all_stars(links: DataFrame) -> bool:
    """No node has two parents, and no parent has one."""
    roles = links.selectExpr("inline(array(struct(later as node, 1 as up), struct(earlier as node, 0 as up)))")
    tangled = roles.groupBy("node").agg(F.sum("up").alias("parents"), F.count("up").alias("links"))
    return tangled.where("parents > 0 and links > 1").isEmpty()


def _lowest_neighbours(links: DataFrame) -> DataFrame:
    return links.groupBy(F.col("later").alias("node")).agg(F.min("earlier").alias("lowest")).hint("merge")


def _large_star(links: DataFrame, parts: int) -> DataFrame:
    """Hang each node's larger neighbours on the smallest of the node and its neighbours (Kiveris et al.)."""
    joined = links.withColumnRenamed("earlier", "node").join(_lowest_neighbours(links), "node", "left")
    return joined.select(F.coalesce("lowest", "node").alias("earlier"), "later").repartition(parts, "later")


def _small_star(links: DataFrame, parts: int) -> DataFrame:
    """Hang each node, and its smaller neighbours, on the smallest of those."""
    joined = links.withColumnRenamed("later", "node").join(_lowest_neighbours(links), "node")
    child = F.when(F.col("earlier") == F.col("lowest"), F.col("node")).otherwise(F.col("earlier"))
    hung = joined.select(F.col("lowest").alias("earlier"), child.alias("later"))
    return hung.repartition(parts, "earlier", "later").distinct()


def removed_rows(context: Context, edges: Edges, pending: Edges | None = None) -> Table:
    """rank, removed: the rows that are similar to an earlier row that is surely kept, and those still open.

    `pending` has a loop for each row that has not met all earlier rows, and so is not surely kept.
    """
    links, count = edges.df.select("earlier", "later"), edges.rows
    if pending is not None:
        links, count = links.union(pending.df), count + pending.rows
    store = context.store
    decided: list[Table] = []
    remaining: Table | None = None
    while count > context.limits.one_task_edges:
        parts = _parts(context, count)
        decided.append(store.stage("resolve", lambda: _settle_ranges(links, parts)))  # noqa: B023
        previous = remaining
        remaining = store.stage("resolve", lambda: _undecided(links, decided[-1]))  # noqa: B023
        store.release(*filter(None, [previous]))
        links, count, stalled = remaining.stored, remaining.rows, remaining.rows == count
        if stalled:  # all that is left waits on pending rows
            break

    def build() -> DataFrame:
        if count > context.limits.one_task_edges:
            last = links.select(F.col("later").alias("rank"), F.lit(graph.OPEN).alias("state")).distinct()
        else:
            last = _settled(links.withColumn("waits", F.lit(False)).coalesce(1), final=True)
        for table in decided:
            last = last.union(table.stored)
        return last.where(F.col("state") != graph.KEPT).select(
            "rank", (F.col("state") == graph.REMOVED).alias("removed")
        )

    return store.stage("resolve", build, open="count_if(not removed)")


def _settle_ranges(links: DataFrame, parts: int) -> DataFrame:
    """Each task takes a stretch of keep order. The first stretch is always settled in full."""
    followers = links.select(F.col("later").alias("earlier"), F.lit(True).alias("waits")).distinct()
    marked = links.join(followers.hint("merge"), "earlier", "left").fillna(False, ["waits"])
    return _settled(marked.repartitionByRange(parts, "later"), final=False)


def _settled(links: DataFrame, final: bool) -> DataFrame:
    """rank, state. A task has all edges into its `later` rows; `waits` says `earlier` has edges into it."""

    def run(batches: Batches) -> Iterator[pa.RecordBatch]:
        table = exchange.whole_table(batches)
        if table is None:
            return
        earlier, later = numbers(table, "earlier"), numbers(table, "later")
        elsewhere = numbers(table, "waits") & (earlier < later.min())
        nodes, states = graph.settle(earlier, later, earlier[elsewhere | (earlier == later)])
        wanted = states != (graph.KEPT if final else graph.OPEN)
        yield from exchange.in_pieces(batch_of(rank=nodes[wanted], state=states[wanted]))

    return links.mapInArrow(run, "rank long, state tinyint")


def _undecided(links: DataFrame, decided: Table) -> DataFrame:
    """A kept row stays as an edge's `earlier` end; with no edges into it, it counts as kept from then on."""
    settled = decided.df.select(F.col("rank").alias("later"))
    removed = decided.df.where(F.col("state") == graph.REMOVED).select(F.col("rank").alias("earlier"))
    left = links.join(decided.lookup(settled), "later", "left_anti")
    return left.join(decided.lookup(removed), "earlier", "left_anti").select("earlier", "later")
