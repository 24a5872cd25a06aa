"""Connected components of more edges than one task holds, by large-star/small-star (Kiveris et al.)."""

from __future__ import annotations

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.engine import flow
from spark_bcs.engine.flow import Batches, numbers, table_of
from spark_bcs.engine.store import Store, Table
from spark_bcs.kernels import graph

EDGES = "low long, high long"
# In theory O(log^2 n) rounds, and in practice fewer than log n.
_MOST_ROUNDS = 200


def _local_stars(batches: Batches) -> Batches:
    filled = list(filter(len, batches))
    if filled:
        table = pa.Table.from_batches(filled)
        roots, others = graph.stars(numbers(table, "low"), numbers(table, "high"))
        yield from flow.in_batches([table_of(low=roots, high=others)])


def stars(store: Store, edges: DataFrame, count: int) -> Table:
    """EDGES: one to each node from the smallest node of its component, which itself has none."""
    most = store.limits.one_task_edges
    if count <= most:
        return store.stage("components", lambda: edges.repartition(1).mapInArrow(_local_stars, EDGES))
    parts = max(store.parts(32 * count), 2)
    current = store.stage("components", lambda: edges.repartition(parts, "high").mapInArrow(_local_stars, EDGES))
    for _ in range(_MOST_ROUNDS):
        if _all_stars(current.stored):
            return current
        previous = current
        current = store.stage("components", lambda: _round(previous.stored, parts))  # noqa: B023
        store.release(previous)
    raise RuntimeError(f"connected components did not converge in {_MOST_ROUNDS} rounds")


def _all_stars(edges: DataFrame) -> bool:
    """No node has two parents, and no parent has one."""
    roles = edges.selectExpr("inline(array(struct(high as node, 1 as up), struct(low as node, 0 as up)))")
    tangled = roles.groupBy("node").agg(F.sum("up").alias("parents"), F.count("up").alias("edges"))
    return tangled.where("parents > 0 and edges > 1").isEmpty()


def _lowest_neighbours(edges: DataFrame) -> DataFrame:
    return edges.groupBy(F.col("high").alias("node")).agg(F.min("low").alias("lowest")).hint("merge")


def _round(edges: DataFrame, parts: int) -> DataFrame:
    # Hang each node's larger neighbours on the smallest of the node and its neighbours.
    joined = edges.withColumnRenamed("low", "node").join(_lowest_neighbours(edges), "node", "left")
    edges = joined.select(F.coalesce("lowest", "node").alias("low"), "high").repartition(parts, "high")
    # Hang each node, and its smaller neighbours, on the smallest of those.
    joined = edges.withColumnRenamed("high", "node").join(_lowest_neighbours(edges), "node")
    child = F.when(F.col("low") == F.col("lowest"), F.col("node")).otherwise(F.col("low"))
    hung = joined.select(F.col("lowest").alias("low"), child.alias("high"))
    return hung.repartition(parts, "low").mapInArrow(_local_stars, EDGES)
