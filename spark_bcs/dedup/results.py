"""From edges between ranks of distinct sets, back to the caller's ids and every copy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.dedup import verify
from spark_bcs.dedup.context import Context
from spark_bcs.dedup.graph import Edges, removed_rows
from spark_bcs.dedup.order import Ranked
from spark_bcs.dedup.rounds import Found, Sides
from spark_bcs.engine import exchange
from spark_bcs.engine.exchange import Batches, batch_of, numbers
from spark_bcs.engine.store import Table, broadcast_if
from spark_bcs.kernels import graph
from spark_bcs.kernels.ragged import Ragged

_ENDS = ("earlier", "later")


@dataclass(frozen=True)
class Results:
    """Removals and pairs come with the column `in_reference`."""

    context: Context
    ranked: Ranked
    found: Found
    sides: Sides
    documents: DataFrame

    def direct_removals(self) -> Callable[[], DataFrame]:
        """A copy can come after kept rows that its original precedes, so edges count in both directions."""
        edges, limits = self.found.edges, self.context.limits
        if edges.rows <= limits.one_task_edges and self.ranked.id_bytes <= limits.task_bytes:
            return self._direct_removals_in_one_task
        removed = self.found.solution or removed_rows(self.context, edges)
        both_ways = edges.df.union(edges.df.selectExpr("later as earlier", "earlier as later", "jaccard"))
        gone = removed.lookup(removed.df.selectExpr("rank as earlier"))
        return lambda: self._removals(Edges(both_ways, 2 * edges.rows), gone)

    def _direct_removals_in_one_task(self) -> DataFrame:
        reference_end, within = self.ranked.table.stats["reference_end"], self.sides.within

        def run(batches: Batches) -> Iterator[pa.RecordBatch]:
            table = exchange.whole_table(batches)
            if table is None:
                return
            members, links = (table.filter(table[name].is_valid()) for name in ("id", "jaccard"))
            ranks, ids = numbers(members, "later"), members["id"].combine_chunks()
            edges = (numbers(links, name) for name in (*_ENDS, "jaccard"))
            row, keeper, jaccard = graph.direct_removals(ranks, numbers(members, "earlier"), *edges)
            in_reference = ranks[keeper] < reference_end
            found = batch_of(
                id=ids.take(row), duplicate_of=ids.take(keeper), jaccard=jaccard, in_reference=in_reference
            )
            yield from exchange.in_pieces(found.filter((ranks[row] >= reference_end) & (in_reference | within)))

        members = self.ranked.members().selectExpr("original as earlier", "rank as later", "id")
        kind = dict(members.dtypes)["id"]
        together = members.unionByName(self.found.edges.df, allowMissingColumns=True)
        # With a shuffle, many tasks pick these few columns out of a large table.
        large = self.ranked.table.bytes > self.context.limits.task_bytes
        together = together.repartition(1) if large else together.coalesce(1)
        return together.mapInArrow(run, f"id {kind}, duplicate_of {kind}, jaccard double, in_reference boolean")

    def transitive_removals(self) -> Callable[[], DataFrame]:
        stars = self._stars
        links = stars.df.where(~self.ranked.in_reference("later"))
        estimated = self.ranked.in_reference("earlier") & F.lit(self.sides.estimated)
        if not self.context.settings.exact:
            scored = self._estimates(links)
        elif self.sides.estimated:
            scored = self._estimates(links.where(estimated)).union(self._true_scores(links.where(~estimated)))
        else:
            scored = self._true_scores(links)
        removed = stars.lookup(stars.df.selectExpr("later as earlier"))
        return lambda: self._removals(Edges(scored, stars.rows), removed)

    @property
    def _stars(self) -> Table:
        assert self.found.solution is not None
        return self.found.solution

    def _with_copies(self, edges: Edges) -> Edges:
        """Add an edge from each copied set to itself."""
        if not self.sides.within or not self.ranked.copy_stat("copied"):
            return edges
        copied = self.ranked.members().where("rank = original and copies > 1 and not reference")
        loops = copied.selectExpr("rank as earlier", "rank as later", "1d as jaccard")
        return Edges(edges.df.union(loops), edges.rows + self.ranked.copy_stat("copied"))

    def _removals(self, edges: Edges, removed: DataFrame) -> DataFrame:
        """For each row, the best edge into its set from an earlier row that is kept."""
        edges, ranked = self._with_copies(edges), self.ranked
        from_kept = edges.df.join(removed, "earlier", "left_anti").withColumnRenamed("later", "original")
        members = ranked.members().where("not reference").select("rank", "original", "id")
        options = members.join(broadcast_if(56 * edges.rows, from_kept, self.context.limits), "original")
        best = (
            options.where("earlier < rank")
            .groupBy("id")
            .agg(F.min(F.struct((-F.col("jaccard")).alias("negated"), "earlier")).alias("best"))
            .select("id", "best.earlier", (F.lit(0.0) - F.col("best.negated")).alias("jaccard"))
        )
        named = best.join(ranked.ids("earlier", "duplicate_of"), "earlier")
        return named.select("id", "duplicate_of", "jaccard", ranked.in_reference("earlier").alias("in_reference"))

    def _true_scores(self, links: DataFrame) -> DataFrame:
        context = self.context

        def requests() -> DataFrame:
            ends = links.selectExpr(
                "later as home",
                "cast(null as array<double>) as estimates",
                "inline(array(struct(later as rank, array(earlier) as partners), "
                "struct(earlier as rank, cast(array() as array<long>) as partners)))",
            )
            about = self.ranked.table.df.select("rank", "id_hash", "fingerprint", "size")
            return about.join(broadcast_if(2 * self._stars.bytes, ends, context.limits), "rank")

        asked = context.store.stage("pair with kept", requests, **verify.CANDIDATE_STATS)
        if not asked.rows:
            return links.withColumn("jaccard", F.lit(0.0))  # no rows
        return context.store.stage("score", lambda: verify.true_edges(context, asked, self.documents, 0.0)).df

    def _estimates(self, links: DataFrame) -> DataFrame:
        recipe, table = self.context.settings.recipe, self.ranked.table
        for end in _ENDS:
            about = table.df.selectExpr(f"rank as {end}", f"size as {end}_size", f"sketch as {end}_sketch")
            links = links.join(table.lookup(about), end)

        def run(batches: Batches) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                rows = np.arange(batch.num_rows)
                words = Ragged.joined([Ragged.from_binary(batch.column(f"{end}_sketch"), np.uint64) for end in _ENDS])
                sizes = np.concatenate([numbers(batch, f"{end}_size") for end in _ENDS])
                jaccard = recipe.estimate(words, sizes, rows, rows + len(rows))
                yield batch_of(earlier=batch.column("earlier"), later=batch.column("later"), jaccard=jaccard)

        return links.mapInArrow(run, verify.EDGES)

    def pairs(self) -> tuple[DataFrame, list[DataFrame]]:
        """The pairs, and the two tables that they are read from: those are far smaller where sets have copies."""
        store = self.context.store
        links = store.stage("pairs", lambda: self._with_copies(self.found.edges).df.distinct())
        members = store.stage("members", lambda: self.ranked.members().select("original", "id"))
        pairs = members.df.toDF("earlier", "one").join(links.lookup(), "earlier")
        pairs = pairs.join(members.lookup(members.df.toDF("later", "other")), "later")
        in_reference = self.ranked.in_reference("earlier")
        listed = pairs.where("earlier != later or one < other").select(
            F.when(in_reference, F.col("other")).otherwise(F.least("one", "other")).alias("id_a"),
            F.when(in_reference, F.col("one")).otherwise(F.greatest("one", "other")).alias("id_b"),
            "jaccard",
            in_reference.alias("in_reference"),
        )
        return listed, [links.stored, members.stored]

    def clusters(self, ids: DataFrame) -> DataFrame:
        ranked, stars = self.ranked, self._stars
        roots = stars.lookup(stars.df.selectExpr("later as original", "earlier as root"))
        rooted = (
            ranked.members().join(roots, "original", "left").select("id", F.coalesce("root", "original").alias("root"))
        )
        named = rooted.join(ranked.ids("root", "cluster_id"), "root").select("id", "cluster_id")
        joined = ids.join(broadcast_if(2 * ranked.id_bytes, named, self.context.limits), "id", "left")
        return joined.select("id", F.coalesce("cluster_id", "id").alias("cluster_id"))
