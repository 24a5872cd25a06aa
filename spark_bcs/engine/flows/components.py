"""Connected components: in one task, or past what that holds, by large-star/small-star (Kiveris et al.)."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.flow import Flow
from spark_bcs.engine.flows.messages import Numbers, Payload
from spark_bcs.engine.store import Stage, Store
from spark_bcs.kernels import graph

EDGES = "low long, high long"
# In theory O(log^2 n) rounds, and in practice fewer than log n.
_MOST_ROUNDS = 200
_EDGES_A_FOLD = 1 << 20


class Edges(Payload):
    """Links between nodes. `low` is the smaller of the two."""

    low = Numbers()
    high = Numbers()


def _as_stars(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Edges are folded in as they come, so memory follows the nodes."""
    waiting: list[pa.Table] = []
    new = 0
    for table in itertools.chain(tables, [None]):
        if table is not None:
            waiting, new = [*waiting, table], new + len(table)
        if new and (table is None or new >= _EDGES_A_FOLD):
            edges = Edges(pa.concat_tables(waiting))
            roots, others = graph.stars(edges.low, edges.high)
            waiting, new = [Edges.of(low=roots, high=others).table], 0
    return (table for table in waiting if len(table))


def _local_stars(batches: Batches) -> Batches:
    return flow.in_batches(_as_stars(Edges.of(low=batch["low"], high=batch["high"]).table for batch in batches))


def stars(store: Store, edges: Flow, count: int, nodes: int) -> Stage:
    """From `count` edges, one to each node from the smallest node of its component, which itself has none."""
    if min(count, nodes) <= store.limits.one_task_edges:
        found = edges.in_one_task().map(lambda some: (Edges(one).message() for one in _as_stars(flow.tables(some))))
        return flow.stored(store, "components", found.messages, Edges)
    partitions, rows = max(store.partitions(32 * count), 2), edges.rows(flow.tables, EDGES)
    current = store.stage("components", lambda: rows.repartition(partitions, "high").mapInArrow(_local_stars, EDGES))
    for _ in range(_MOST_ROUNDS):
        previous, done = current, _all_stars(current.stored)
        if done:
            current = flow.stored(store, "components", partial(flow.of_kind, Edges, previous.stored), Edges)
        else:
            current = store.stage("components", partial(_round, previous.stored, partitions))
        store.free(previous.persisted)
        if done:
            return current
    raise RuntimeError(f"connected components did not converge in {_MOST_ROUNDS} rounds")


def _all_stars(edges: DataFrame) -> bool:
    """No node has two parents, and no parent has one."""
    roles = edges.selectExpr("inline(array(struct(high as node, 1 as up), struct(low as node, 0 as up)))")
    tangled = roles.groupBy("node").agg(F.sum("up").alias("parents"), F.count("up").alias("edges"))
    return tangled.where("parents > 0 and edges > 1").isEmpty()


def _lowest_neighbours(edges: DataFrame) -> DataFrame:
    return edges.groupBy(F.col("high").alias("node")).agg(F.min("low").alias("lowest")).hint("merge")


def _round(edges: DataFrame, partitions: int) -> DataFrame:
    # Hang each node's larger neighbours on the smallest of the node and its neighbours.
    joined = edges.withColumnRenamed("low", "node").join(_lowest_neighbours(edges), "node", "left")
    edges = joined.select(F.coalesce("lowest", "node").alias("low"), "high").repartition(partitions, "high")
    # Hang each node, and its smaller neighbours, on the smallest of those.
    joined = edges.withColumnRenamed("high", "node").join(_lowest_neighbours(edges), "node")
    child = F.when(F.col("low") == F.col("lowest"), F.col("node")).otherwise(F.col("low"))
    hung = joined.select(F.col("lowest").alias("low"), child.alias("high"))
    return hung.repartition(partitions, "low").mapInArrow(_local_stars, EDGES)
