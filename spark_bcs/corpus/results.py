"""From edges between ranks of distinct sets, back to the caller's ids and every copy."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus import exchange, verify
from spark_bcs.corpus.context import Context
from spark_bcs.corpus.exchange import Batches, batch_of, numbers
from spark_bcs.corpus.graph import Edges, removed_rows
from spark_bcs.corpus.order import Ranked
from spark_bcs.corpus.store import Table, broadcast_if
from spark_bcs.kernels import graph, sketches
from spark_bcs.kernels.ragged import Ragged

_EDGE = ("earlier", "later", "jaccard")


def _with_copies(ranked: Ranked, edges: Edges) -> Edges:
    """Add an edge from each copied set to itself."""
    if ranked.originals is None:
        return edges
    loops = ranked.originals.df.selectExpr("original as earlier", "original as later", "1d as jaccard")
    return Edges(edges.df.union(loops), edges.rows + ranked.originals.rows)


def direct_removals(
    context: Context, ranked: Ranked, edges: Edges, removed: Table | None
) -> Callable[[], DataFrame]:
    """A copy can come after kept rows that its original precedes, so edges count in both directions."""
    if edges.rows <= context.limits.one_task_edges and ranked.id_bytes <= context.limits.task_bytes:
        return lambda: _direct_removals_in_one_task(ranked, edges)
    removed = removed or removed_rows(context, edges)
    both_ways = edges.df.union(edges.df.selectExpr("later as earlier", "earlier as later", "jaccard"))
    gone = removed.lookup(removed.df.selectExpr("rank as earlier"))
    return lambda: _removals(context, ranked, Edges(both_ways, 2 * edges.rows), gone)


def _direct_removals_in_one_task(ranked: Ranked, edges: Edges) -> DataFrame:
    def run(batches: Batches) -> Iterator[pa.RecordBatch]:
        table = exchange.whole_table(batches)
        if table is None:
            return
        members, links = (table.filter(table[name].is_valid()) for name in ("id", "jaccard"))
        row, keeper, jaccard = graph.direct_removals(
            *(numbers(members, name) for name in ("later", "earlier")),
            *(numbers(links, name) for name in _EDGE),
        )
        ids = members["id"].combine_chunks()
        yield from exchange.in_pieces(
            batch_of(id=ids.take(row), duplicate_of=ids.take(keeper), jaccard=jaccard)
        )

    members = ranked.members().selectExpr("original as earlier", "rank as later", "id")
    id_type = dict(members.dtypes)["id"]
    together = members.unionByName(edges.df, allowMissingColumns=True).coalesce(1)
    return together.mapInArrow(run, f"id {id_type}, duplicate_of {id_type}, jaccard double")


def transitive_removals(
    context: Context, ranked: Ranked, stars: Table, documents: DataFrame
) -> Callable[[], DataFrame]:
    scored = stars.df.withColumn("jaccard", F.lit(0.0))
    if stars.rows:
        scored = (
            _true_scores(context, ranked, stars, documents)
            if context.settings.exact
            else _estimates(context, ranked, stars)
        )
    removed = stars.lookup(stars.df.selectExpr("later as earlier"))
    return lambda: _removals(context, ranked, Edges(scored, stars.rows), removed)


def _removals(context: Context, ranked: Ranked, edges: Edges, removed: DataFrame) -> DataFrame:
    """For each row, the best edge into its set from an earlier row that is kept."""
    edges = _with_copies(ranked, edges)
    from_kept = edges.df.join(removed, "earlier", "left_anti").withColumnRenamed("later", "original")
    members = ranked.members().select("rank", "original", "id")
    options = members.join(broadcast_if(56 * edges.rows, from_kept, context.limits), "original")
    best = (
        options.where("earlier < rank")
        .groupBy("id")
        .agg(F.min(F.struct((-F.col("jaccard")).alias("negated"), "earlier")).alias("best"))
        .select("id", "best.earlier", (F.lit(0.0) - F.col("best.negated")).alias("jaccard"))
    )
    return best.join(ranked.ids("earlier", "duplicate_of"), "earlier").select("id", "duplicate_of", "jaccard")


def _true_scores(context: Context, ranked: Ranked, stars: Table, documents: DataFrame) -> DataFrame:
    def requests() -> DataFrame:
        ends = stars.df.selectExpr(
            "later as home",
            "inline(array(struct(later as rank, array(earlier) as partners), "
            "struct(earlier as rank, cast(array() as array<long>) as partners)))",
        )
        about = ranked.table.df.select("rank", "id_hash", "fingerprint", "size")
        return about.join(broadcast_if(2 * stars.bytes, ends, context.limits), "rank")

    asked = context.store.stage("pair with kept", requests, **verify.candidate_stats())
    return context.store.stage("score", lambda: verify.true_edges(context, asked, documents, 0.0)).df


def _estimates(context: Context, ranked: Ranked, stars: Table) -> DataFrame:
    num_bits, pairs = context.settings.num_bits, stars.df
    for end in ("earlier", "later"):
        about = ranked.table.df.selectExpr(f"rank as {end}", f"size as {end}_size", f"sketch as {end}_sketch")
        pairs = pairs.join(ranked.table.lookup(about), end)

    def run(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            ends, rows = ("earlier", "later"), np.arange(batch.num_rows)
            words = Ragged.joined(
                [Ragged.from_binary(batch.column(f"{end}_sketch"), np.uint64) for end in ends]
            )
            sizes = np.concatenate([numbers(batch, f"{end}_size") for end in ends])
            jaccard = sketches.estimate_pairs(words, sizes, num_bits, rows, rows + len(rows))
            yield batch_of(earlier=batch.column("earlier"), later=batch.column("later"), jaccard=jaccard)

    return pairs.mapInArrow(run, verify.EDGES)


def pair_tables(context: Context, ranked: Ranked, edges: Edges) -> tuple[Table, Table]:
    """What `all_pairs` needs: it is far smaller than the pairs when sets have many copies."""
    store = context.store
    links = store.stage("pairs", lambda: _with_copies(ranked, edges).df.distinct())
    return links, store.stage("members", lambda: ranked.members().select("original", "id"))


def all_pairs(links: Table, members: Table) -> DataFrame:
    pairs = members.df.toDF("earlier", "one").join(links.lookup(), "earlier")
    pairs = pairs.join(members.lookup(members.df.toDF("later", "other")), "later")
    once = pairs.where("earlier != later or one < other")
    return once.selectExpr("least(one, other) as id_a", "greatest(one, other) as id_b", "jaccard")


def clusters(context: Context, every_row: Table, ranked: Ranked, stars: Table) -> DataFrame:
    roots = stars.lookup(stars.df.selectExpr("later as original", "earlier as root"))
    rooted = (
        ranked.members()
        .join(roots, "original", "left")
        .select("id", F.coalesce("root", "original").alias("root"))
    )
    named = rooted.join(ranked.ids("root", "cluster_id"), "root").select("id", "cluster_id")
    joined = every_row.df.select("id").join(
        broadcast_if(2 * ranked.id_bytes, named, context.limits), "id", "left"
    )
    return joined.select("id", F.coalesce("cluster_id", "id").alias("cluster_id"))
