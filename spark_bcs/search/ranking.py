"""Ranking a corpus against queries: blocks of queries are broadcast, and each partition keeps its best."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.corpus import estimates, scan, union
from spark_bcs.corpus.checks import check_values
from spark_bcs.corpus.reference import HasSketches, Sketched
from spark_bcs.corpus.request import Outcome, Request, attempt
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.source import Source, require_batch_frame
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.flow import batch_of
from spark_bcs.engine.flows.messages import Lists, Numbers, Payload, Values
from spark_bcs.engine.folder_store import FolderStore
from spark_bcs.engine.store import Stage, Store, measure
from spark_bcs.errors import InputError, fraction, whole_number
from spark_bcs.kernels.search.leaders import Leaders
from spark_bcs.kernels.sketches import ANY_SIZE
from spark_bcs.search.scoring import QueryScorer, RankScoring
from spark_bcs.values import groups
from spark_bcs.values.columns import ColumnOrName

_SHORTEST, _LONGEST = 1 << 10, 1 << 16
_BYTES_A_LEADER = 32


class _Queries(Payload):
    id = Values()
    group_hash = Numbers(optional=True)
    elements = Lists(np.uint64, optional=True)
    size = Numbers(optional=True)  # these two stand for the elements of a stored sketch
    sketch = Lists(np.uint64, optional=True)


@dataclass(frozen=True)
class Search:
    """`request.df` holds the queries, and `request.against` the corpus."""

    request: Request
    corpus_id_col: ColumnOrName | None
    k: int | None
    threshold: float | None

    def __post_init__(self) -> None:
        if self.k is None and self.threshold is None:
            raise InputError("k and threshold are both None; give k, a threshold, or both")
        if self.k is not None:
            object.__setattr__(self, "k", whole_number("k", self.k, 1, 2**31 - 1))
        if self.threshold is not None:
            object.__setattr__(self, "threshold", fraction("threshold", self.threshold))


def find_ranking(search: Search) -> Outcome:
    require_batch_frame(search.request.df, "queries")
    return attempt(search.request.new_store, lambda store: _rank(search, store))


def _rank(search: Search, store: Store) -> Outcome:
    request = search.request
    if isinstance(store, FolderStore):
        store.enter_fresh()
    try:
        asking = request.source()
    except InputError as error:
        raise InputError(f"in the queries: {error}") from None
    documents, index = _corpus(search, asking, store)
    settings = request.settings_for(asking)
    kind, exact = settings.sketches, settings.exact and (index is None or index.sets is not None)
    as_given = RankScoring(settings, not kind, None).prepared(asking.limited_documents(store.limits.document_bytes))
    queries = store.stage("queries", lambda: as_given, longest="max(size)" if kind else "max(length(elements))")
    scan.require_unique_ids(queries.df, " of the queries")

    num_bits = (kind or (index.settings if index else settings)).num_bits
    if index is None and num_bits is None:
        fitting = 1 << max(queries.stats["longest"] // 2 - 1, 1).bit_length()  # 4 bits an element, or more
        num_bits = min(max(fitting, _SHORTEST), _LONGEST) if settings.method == "bcs" else None
    largest = kind.largest_set(search.threshold) if kind and search.threshold else ANY_SIZE
    scoring = RankScoring(settings, exact, num_bits, has_fields=asking.has_fields, largest_set=largest)
    per_query = _BYTES_A_LEADER * min(search.k or 0, 10_000) + (0 if exact else (num_bits or 4096) // 8)
    blocks = max(1, math.ceil((queries.bytes + queries.rows * per_query) / store.limits.query_block_bytes))
    if index is not None:
        sketched = documents.select("id", "size", "sketch", *([groups.GROUP] if index.grouping.names else []))
        documents = index.sets.every() if index.sets and exact else sketched
    elif blocks > 1 or kind:
        documents = store.stage("prepare corpus", lambda: scoring.prepared(documents)).stored

    ranked = []
    for number in range(blocks):
        block = queries.df.where(F.pmod(F.xxhash64("id"), F.lit(blocks)) == number)
        ranked.append(_rank_block(search, store, scoring, documents, block))
    result = store.engine.union(table.stored for table in ranked)
    counts = {"queries": queries.rows, "matches": sum(table.rows for table in ranked)}
    about: dict[str, Any] = {"scores": "exact" if exact else "estimated", "sketch_bits": None if exact else num_bits}
    warnings = index.warnings if index else []
    if kind:
        sizes = store.engine.union([queries.df.select("size"), documents.select("size")])
        found = measure(sizes, largest="max(size)", too_short=f"count_if(size > {largest})")
        threshold = search.threshold or Settings.threshold
        about["sketches"] = estimates.described(kind, threshold, found["largest"], found["too_short"])
        warnings = estimates.warnings(kind, about["sketches"])
    needs = [table.persisted for table in ranked]
    return Outcome(result, needs, counts, store, about=about, warnings=warnings, settings=settings)


def _corpus(search: Search, asking: Source, store: Store) -> tuple[DataFrame, Sketched | None]:
    request = search.request
    if isinstance(request.against, HasSketches):
        asking.expect_sketches(request.against._built_with.sketches)
        index = request.against._sketched(request.settings_for(asking), by_bands=False)
        asking.require_kind_of_index(index.value_kind)
        asking.grouping.require_same(index.grouping, "the index")
        check_values([asking], of_index=index.roles)
        return index.rows, index
    corpus = require_batch_frame(request.against)
    column, join = request.reference_column, request.settings.join_columns
    source = Source(corpus, column, search.corpus_id_col, None, asking.roles, request.group_by, join=join)
    check_values([asking], [source])
    union.require_alike(asking, source, "the corpus")
    with store.step("check ids"):
        scan.require_unique_ids(source.documents())
    return source.limited_documents(store.limits.document_bytes), None


def _rank_block(search: Search, store: Store, scoring: RankScoring, documents: DataFrame, block: DataFrame) -> Stage:
    k, floor = search.k, search.threshold or 0.0
    query_type, id_type = dict(block.dtypes)["id"], dict(documents.dtypes)["id"]
    tables = list(flow.tables(flow.collected(flow.of_kind(_Queries, block))))  # Arrow keeps ids of every type
    broadcast = store.engine.broadcast(pa.concat_tables(tables).combine_chunks() if tables else None)

    def best_of_partition(batches: Batches) -> Iterator[pa.RecordBatch]:
        query_ids = broadcast.value["id"].chunk(0)
        scorer, leaders = QueryScorer(scoring, broadcast.value), Leaders(len(query_ids), k, floor)

        def named(table: pa.Table | None) -> list[pa.RecordBatch]:
            found = [] if table is None else table.to_batches(1 << 16)
            return [
                batch_of(query_id=query_ids.take(one["query"]), id=one["id"], jaccard=one["jaccard"]) for one in found
            ]

        for batch in batches:
            for ids, score in scorer.chunks(batch):
                for matches in leaders.offer(ids, score):
                    yield from named(matches)
        yield from named(leaders.finish())

    def build() -> DataFrame:
        schema = f"query_id {query_type}, id {id_type}, jaccard double"
        best = documents.mapInArrow(best_of_partition, schema) if tables else store.spark.createDataFrame([], schema)
        place = F.row_number().over(Window.partitionBy("query_id").orderBy(F.desc("jaccard"), "id"))
        ranked = best.select("query_id", "id", place.alias("rank"), "jaccard")
        return ranked if k is None else ranked.where(F.col("rank") <= k)

    try:
        return store.stage("rank", build)
    finally:
        broadcast.free()
