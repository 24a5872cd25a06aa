"""The methods under comparison, timed on the same scan and judged against exact truth."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from spark_bcs.kernels import hashing, minhash, sketches
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.search import searching
from spark_bcs.kernels.search.searching import Scored
from spark_bcs.kernels.sketches import Sketches

BCS_PAPER, BCS_ESTIMATE = "BCS, the paper's Jaccard", "BCS, corrected estimate"
MINHASH_LENGTH, MINHASH_BYTES, ONE_BIT = "MinHash, equal length", "MinHash, equal bytes", "1-bit MinHash"
NAMES = (BCS_PAPER, BCS_ESTIMATE, MINHASH_LENGTH, MINHASH_BYTES, ONE_BIT)

T = TypeVar("T")
Score = Callable[[Sketches, Sketches, np.ndarray], Scored]


class Compressed(NamedTuple):
    """`length` counts buckets or hash functions."""

    name: str
    sketches: Sketches
    score: Score
    length: int
    bits: int
    seconds: float

    def search(self, documents: slice, queries: slice, threshold: float) -> Scored:
        corpus, asked = (self.sketches.cut(side.start, side.stop) for side in (documents, queries))
        return self.score(corpus, asked, np.full(len(asked.sizes), threshold))


def timed(work: Callable[[], T]) -> tuple[T, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def compress_all(
    sets: Ragged, length: int, seed: int, dimension: int | None = None, equal_length: bool = True
) -> Iterator[Compressed]:
    """With `dimension`, BCS draws the paper's explicit table, and that counts in its time."""

    def parity() -> Ragged:
        if dimension is None:
            return sketches.by_hash(sets, length, seed)
        table = hashing.spread(hashing.stream(hashing.seed_key(seed, hashing.BUCKETS), dimension), length)
        return sketches.by_table(sets, table.astype(np.uint32), length)

    def with_minhash(name: str, minima: np.ndarray, seconds: float, value_bits: int) -> Compressed:
        count = minima.shape[1]
        words, packing = timed(lambda: minhash.packed(minima, value_bits))
        score = partial(searching.score_minhash, num_hashes=count, value_bits=value_bits)
        return Compressed(name, Sketches.of(words, sets.lengths), score, count, count * value_bits, seconds + packing)

    bits, seconds = timed(lambda: Sketches.of(parity(), sets.lengths))
    yield Compressed(
        BCS_PAPER, bits.by_own_bits(), partial(searching.score_parity, num_bits=None), length, length, seconds
    )
    yield Compressed(BCS_ESTIMATE, bits, partial(searching.score_parity, num_bits=length), length, length, seconds)
    full = timed(lambda: minhash.signatures(sets, length, seed))
    if equal_length:
        yield with_minhash(MINHASH_LENGTH, *full, 32)
    yield with_minhash(MINHASH_BYTES, *timed(lambda: minhash.signatures(sets, max(length // 32, 1), seed)), 32)
    yield with_minhash(ONE_BIT, *full, 1)


def true_matches(sets: Ragged, documents: slice, queries: slice, threshold: float) -> Scored:
    asked = sets.cut(queries.start, queries.stop)
    return searching.InvertedIndex(asked).score(
        sets.cut(documents.start, documents.stop), np.full(asked.rows, threshold)
    )


def pair_codes(found: Scored, threshold: float = 0.0) -> np.ndarray:
    return (found.query << 32 | found.document)[found.score >= threshold]


def warm_up() -> None:
    """So that no method's time includes loading the kernels."""
    sets = Ragged.of_matrix(np.arange(8, dtype=np.uint64).reshape(2, 4))
    for dimension in (None, 8):
        for method in compress_all(sets, 64, 0, dimension):
            method.search(slice(0, 2), slice(0, 2), 0.5)
