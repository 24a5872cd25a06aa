"""Scoring a block of queries against documents. Each scorer returns the pairs that reach a floor for each query."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import backend, graph, hashing, minhash, sketches
from spark_bcs.kernels.matching import resolving
from spark_bcs.kernels.ragged import Ragged, offsets_of
from spark_bcs.kernels.sketches import Sketches
from spark_bcs.kernels.text import fields

_TILE_BYTES = 1 << 15
_PARITY = minhash.top_bits(1)


class Scored(NamedTuple):
    document: np.ndarray
    query: np.ndarray
    score: np.ndarray

    def take(self, chosen: np.ndarray) -> Scored:
        return Scored(*(column[chosen] for column in self))

    @classmethod
    def joined(cls, pieces: list[Scored]) -> Scored:
        nothing = cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        return cls(*map(np.concatenate, zip(nothing, *pieces)))

    def reaching(self, floors: np.ndarray) -> Scored:
        return self.take(np.flatnonzero((self.score >= floors[self.query]) & (self.score > 0)))


class InvertedIndex:
    """True Jaccard. The work is that of the elements that a document really shares with the queries."""

    def __init__(self, queries: Ragged) -> None:
        bits = max(len(queries.values).bit_length() + 1, 1)
        cells = ((queries.values * hashing.GOLDEN) >> np.uint64(64 - bits)).view(np.int64)
        order = backend().order_by_partition(cells, 1 << bits)
        self._cells = offsets_of(np.bincount(cells, minlength=1 << bits)).astype(np.int32)
        self._elements, self._holders = queries.values[order], queries.owners()[order].astype(np.int32)
        self._sizes = queries.lengths

    def score(self, documents: Ragged, floors: np.ndarray) -> Scored:
        index = (self._cells, self._elements, self._holders, self._sizes)
        document, query, shared = backend().sets_reaching(*documents, *index, floors).T
        return Scored(document, query, shared / (documents.lengths[document] + self._sizes[query] - shared))


def by_least_field(found: Scored, documents: Ragged, queries: Ragged) -> Scored:
    """Scores the pairs again, for sets with fields. No pair scores more than it did as a whole."""
    wanted, numbers = graph.numbered(found.query)
    both = Ragged.joined([documents, queries.take(wanted)])
    scoring = resolving.Scoring(threshold=0, num_bits=0, num_hashes=0, field_mask=fields.TAG_MASK)
    pairs = found.document, documents.rows + numbers
    return found._replace(score=backend().pair_scores(resolving.Sets.whole(both), both.values, scoring, *pairs))


def _tile_rows(words: np.ndarray) -> int:
    return max(_TILE_BYTES // (8 * words.shape[1]) // 32 * 32, 32)


def score_parity(documents: Sketches, queries: Sketches, floors: np.ndarray, num_bits: int | None) -> Scored:
    """The corrected estimate; without `num_bits`, (s - z) / (s + z).

    A floor turns into a limit on the popcount, so that the scan needs no logarithm. The limit grows with
    the sizes, so documents are put into tiles by size.
    """
    rows = _tile_rows(documents.words)
    order = np.argsort(documents.sizes, kind="stable")
    sizes = documents.sizes[order]
    largest = sizes[np.minimum(np.arange(rows, len(sizes) + rows, rows), len(sizes)) - 1]
    distances = (largest[:, None] + queries.sizes) * ((1 - floors) / (1 + floors))
    if num_bits is not None and num_bits > 2:
        distances = -num_bits / 2 * np.expm1(distances * np.log1p(-2 / num_bits))
    limits = (distances + 0.01).astype(np.int64)
    found = backend().sketches_within(documents.words.take(order, axis=0), queries.words, limits, rows, _PARITY)
    document, query, differing = found.T
    if num_bits is None:
        scores = sketches.jaccard_at_distance(sizes[document] + queries.sizes[query], differing)
    else:
        scores = sketches.estimate(sizes[document], queries.sizes[query], differing, np.float64(num_bits))
    return Scored(order[document], query, scores).reaching(floors)


def score_minhash(
    documents: Sketches, queries: Sketches, floors: np.ndarray, num_hashes: int, value_bits: int
) -> Scored:
    rows = _tile_rows(documents.words)
    by_distance = minhash.by_differing(num_hashes, value_bits)
    limit = np.searchsorted(-by_distance, -np.maximum(floors, 1e-12), "right") - 1
    limits = np.tile(np.where(queries.sizes > 0, limit, -1), (-(-len(documents.sizes) // rows), 1))
    found = backend().sketches_within(documents.words, queries.words, limits, rows, minhash.top_bits(value_bits))
    document, query, differing = found.T
    return Scored(document, query, by_distance[differing] * (documents.sizes[document] > 0)).reaching(floors)
