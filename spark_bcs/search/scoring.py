"""How a batch of the corpus is scored against a block of queries, whether it has values, sets or sketches."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from spark_bcs.batching import Batches
from spark_bcs.corpus.scan import refuse_long_documents
from spark_bcs.corpus.settings import Settings
from spark_bcs.engine.flows.flow import batch_of
from spark_bcs.engine.flows.messages import numbers
from spark_bcs.engine.limits import Limits
from spark_bcs.kernels import elias_fano, minhash, sets, sketches
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.search import searching
from spark_bcs.kernels.search.leaders import Score
from spark_bcs.kernels.search.searching import Scored
from spark_bcs.kernels.sketches import Sketches
from spark_bcs.values import groups
from spark_bcs.values.groups import GROUP

_TEXT_BYTES_A_PIECE = 1 << 24


@dataclass(frozen=True)
class RankScoring:
    """`num_bits` is None where stored sketches each have their own length, or for MinHash's default."""

    settings: Settings
    exact: bool
    num_bits: int | None
    has_fields: bool = False
    largest_set: int = sketches.ANY_SIZE  # see `sketches.trusted`

    def sketch(self, chunk: Ragged, num_bits: int | None = None) -> Ragged:
        seed = self.settings.seed
        if self.settings.method == "minhash":
            return minhash.packed(minhash.signatures(chunk, self.settings.num_hashes, seed), 32)
        return sketches.by_hash(chunk, num_bits or self.num_bits or 0, seed)

    def prepare(self, batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
        """From id and a value or a coded set, to id and elements, or to id, size and sketch. Any other batch passes."""
        carried = {name: batch.column(name) for name in ("id", GROUP) if name in batch.schema.names}
        if "coded" in batch.schema.names:
            yield batch_of(**carried, elements=elias_fano.decode(batch.column("coded")).to_binary())
            return
        if "value" not in batch.schema.names:
            yield batch
            return
        refuse_long_documents(batch, Limits.document_bytes)
        if kind := self.settings.sketches:
            stored = kind.decoded(batch.column("value"))
            yield batch_of(**carried, size=stored.sizes, sketch=Ragged.of_matrix(stored.words).to_binary())
            return
        start, pieces, size = 0, [], 0
        for chunk in sets.set_chunks(batch.column("value"), self.settings.shingling):
            pieces.append(chunk)
            size += chunk.values.nbytes
            rows = sum(piece.rows for piece in pieces)
            if size > _TEXT_BYTES_A_PIECE or start + rows == batch.num_rows:
                own, joined = {name: one.slice(start, rows) for name, one in carried.items()}, Ragged.joined(pieces)
                if self.exact:
                    yield batch_of(**own, elements=joined.to_binary())
                else:
                    yield batch_of(**own, size=joined.lengths, sketch=self.sketch(joined).to_binary())
                start, pieces, size = start + rows, [], 0

    def prepared(self, documents: DataFrame) -> DataFrame:
        def run(batches: Batches) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                yield from self.prepare(batch)

        columns = "elements binary" if self.exact else "size long, sketch binary"
        group = f"{GROUP} long, " if GROUP in documents.columns else ""
        return documents.mapInArrow(run, f"id {dict(documents.dtypes)['id']}, {group}{columns}")


class QueryScorer:
    def __init__(self, scoring: RankScoring, queries: pa.Table) -> None:
        """The queries have `elements`; or, if they are stored sketches, `size` and `sketch`."""
        self._scoring, self._table, self._groups = scoring, queries, groups.hashes_in(queries)
        self._query_sketches, self._index = functools.cache(self._sketched_queries), None
        if scoring.exact:
            self._queries = groups.salted(Ragged.from_binary(queries["elements"], np.uint64), self._groups)
            self._index = searching.InvertedIndex(self._queries)

    def _sketched_queries(self, num_bits: int) -> Sketches:
        if self._scoring.settings.sketches:
            return Sketches.of(Ragged.from_binary(self._table["sketch"], np.uint64), numbers(self._table, "size"))
        elements = Ragged.from_binary(self._table["elements"], np.uint64)
        return Sketches.of(self._scoring.sketch(elements, num_bits), elements.lengths)

    def chunks(self, batch: pa.RecordBatch) -> Iterator[tuple[pa.Array, Score]]:
        for ready in self._scoring.prepare(batch):
            hashes = groups.hashes_in(ready)
            if self._index is not None:
                documents = groups.salted(Ragged.from_binary(ready.column("elements"), np.uint64), hashes)
                yield ready.column("id"), functools.partial(self._score_exactly, documents)
                continue
            words = Ragged.from_binary(ready.column("sketch"), np.uint64)
            for width in np.unique(words.lengths):
                rows = np.flatnonzero(words.lengths == width)
                alike = Sketches.of(
                    words if len(rows) == words.rows else words.take(rows), numbers(ready, "size")[rows]
                )
                score: Score = functools.partial(self._estimate, alike)
                if hashes is not None:
                    score = functools.partial(self._within_groups, score, hashes[rows])
                yield ready.column("id").take(rows), score

    def _score_exactly(self, documents: Ragged, start: int, stop: int, floors: np.ndarray) -> Scored:
        assert self._index is not None
        some = documents.cut(start, stop)
        found = self._index.score(some, floors)
        return (
            searching.by_least_field(found, some, self._queries).reaching(floors) if self._scoring.has_fields else found
        )

    def _within_groups(self, score: Score, hashes: np.ndarray, start: int, stop: int, floors: np.ndarray) -> Scored:
        assert self._groups is not None
        found = score(start, stop, floors)
        return found.take(hashes[start + found.document] == self._groups[found.query])

    def _estimate(self, documents: Sketches, start: int, stop: int, floors: np.ndarray) -> Scored:
        settings = self._scoring.settings
        num_bits = self._scoring.num_bits or 64 * documents.words.shape[1]
        chunk, queries = documents.cut(start, stop), self._query_sketches(num_bits)
        if settings.sketches and settings.sketches.value_bits:
            kind = settings.sketches
            found = searching.score_minhash(chunk, queries, floors, kind.num_hashes, kind.value_bits)
        elif settings.method == "minhash":
            found = searching.score_minhash(chunk, queries, floors, settings.num_hashes, 32)
        else:
            found = searching.score_parity(chunk, queries, floors, num_bits)
        larger = np.maximum(chunk.sizes[found.document], queries.sizes[found.query])
        return found.take(sketches.trusted(found.score, larger, self._scoring.largest_set) > 0)
