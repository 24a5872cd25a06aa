"""BCS, MinHash and b-bit MinHash at equal bytes, for deduplication and for ranking."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from spark_bcs.evaluation import methods
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.search import searching
from spark_bcs.kernels.search.leaders import Leaders, Score

_QUERIES = 200
_QUERIES_A_BLOCK = 256


def _pairs(search: Callable[[slice, slice], searching.Scored], rows: int) -> np.ndarray:
    """Each pair once, as a code. By blocks, so that each pair is scanned once too."""
    codes = []
    for start in range(0, rows, _QUERIES_A_BLOCK):
        found = search(slice(start, rows), slice(start, min(start + _QUERIES_A_BLOCK, rows)))
        codes.append(((found.query + start) * rows + found.document + start)[found.query < found.document])
    return np.concatenate(codes)


def _top(score: Score, documents: int, queries: int, k: int) -> pa.Table:
    leaders = Leaders(queries, k, 0.0)
    list(leaders.offer(pa.array(np.arange(documents)), score))
    table = leaders.finish()
    assert table is not None
    return table


def compare(
    sets: Ragged, sizes: Sequence[int], threshold: float, k: int, seed: int, announce: Callable[[str], None]
) -> list[dict[str, Any]]:
    """`sets` are in random order, and the first few also query the rest. `sizes` are bytes for each sketch."""
    methods.warm_up()
    announce("exact truth")
    queries = min(_QUERIES, sets.rows // 2)
    true_pairs = _pairs(partial(methods.true_matches, sets, threshold=threshold), sets.rows)
    index, corpus = searching.InvertedIndex(sets.cut(0, queries)), sets.cut(queries, sets.rows)
    best = _top(lambda start, stop, floors: index.score(corpus.cut(start, stop), floors), corpus.rows, queries, k)
    # Any row that ties with the k-th best is as right as it is.
    floors = np.ones(queries)
    np.minimum.at(floors, best["query"].to_numpy(), best["jaccard"].to_numpy())
    right_answers = methods.pair_codes(index.score(corpus, floors))

    def measure(method: methods.Compressed) -> dict[str, Any]:
        asked, stored = method.sketches.cut(0, queries), method.sketches.cut(queries, sets.rows)
        pairs, pair_seconds = methods.timed(lambda: _pairs(partial(method.search, threshold=threshold), sets.rows))
        ranked, rank_seconds = methods.timed(
            lambda: _top(
                lambda start, stop, least: method.score(stored.cut(start, stop), asked, least), corpus.rows, queries, k
            )
        )
        hits = len(np.intersect1d(pairs, true_pairs, assume_unique=True))
        answers = ranked["query"].to_numpy() << 32 | ranked["id"].to_numpy()
        return {
            "method": method.name,
            "bytes": method.bits // 8,
            "true_pairs": len(true_pairs),
            "precision": hits / len(pairs) if len(pairs) else None,
            "recall": hits / len(true_pairs) if len(true_pairs) else None,
            "recall_at_k": float(np.isin(answers, right_answers).sum() / len(best)) if len(best) else None,
            "sketch_seconds": method.seconds,
            "pairs_seconds": pair_seconds,
            "rank_seconds": rank_seconds,
        }

    rows: list[dict[str, Any]] = []
    for size in sizes:
        announce(f"{size} bytes")
        rows += map(measure, methods.compress_all(sets, 8 * size, seed, equal_length=False))
    return rows
