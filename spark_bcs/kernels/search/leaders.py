"""A running top-k for each query, over documents that arrive in chunks."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_bcs.kernels.ragged import Ragged, runs
from spark_bcs.kernels.search.searching import Scored

_PAIRS_A_BLOCK = 1 << 22

# Scores the documents from a start to a stop, given each query's floor.
Score = Callable[[int, int, np.ndarray], Scored]


class Leaders:
    """The scorers drop what is below the k-th best so far, so few pairs ever reach this class."""

    def __init__(self, queries: int, k: int | None, threshold: float) -> None:
        self._k, self._floors = k, np.full(queries, float(threshold))
        self._tables: list[pa.Table] = []
        self._waiting = self._seen = 0
        self._yield = 1.0

    def offer(self, ids: pa.Array, score: Score) -> Iterator[pa.Table]:
        """Without k, the matches come back at once, as query, id, jaccard."""
        start, queries = 0, max(len(self._floors), 1)
        while start < len(ids):
            # Blocks grow as the floors rise, but so that their pairs stay within a budget.
            affordable = int(_PAIRS_A_BLOCK / queries / max(self._yield, 1 / 16))
            stop = min(start + max(1, min(affordable, max(self._seen, 4 * (self._k or affordable)))), len(ids))
            found = score(start, stop, self._floors)
            table = pa.table({"query": found.query, "id": ids.take(found.document + start), "jaccard": found.score})
            self._yield = len(table) / (stop - start) / queries
            self._seen, start = self._seen + stop - start, stop
            if self._k is None:
                yield table
                continue
            self._tables.append(table)
            self._waiting += len(table)
            if self._waiting > self._k * queries // 2:
                self._merge()

    def finish(self) -> pa.Table | None:
        """In order of query, then score, then id."""
        if not self._tables:
            return None
        self._merge()
        return self._tables[0]

    def _merge(self) -> None:
        assert self._k is not None
        table = pa.concat_tables(self._tables).combine_chunks()
        order = pc.sort_indices(table, [("query", "ascending"), ("jaccard", "descending"), ("id", "ascending")])
        order = order.to_numpy()
        queries = table["query"].to_numpy()[order]
        places = Ragged(runs(queries), queries).positions()
        last = order[places == self._k - 1]
        self._floors[queries[places == self._k - 1]] = table["jaccard"].take(last).to_numpy()
        self._tables, self._waiting = [table.take(order[places < self._k])], 0
