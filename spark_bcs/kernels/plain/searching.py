"""Every query against every document."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.hashing import GOLDEN
from spark_bcs.kernels.plain.popcount import distance_tiles
from spark_bcs.kernels.ragged import Ragged, offsets_of, ranges, runs, within_budget

_ENTRIES_AT_ONCE = 1 << 20


def sketches_within(
    documents: np.ndarray, queries: np.ndarray, limits: np.ndarray, tile_rows: int, top_bits: np.uint64
) -> np.ndarray:
    found = [np.empty((0, 3), np.int64)]
    for start, distances in distance_tiles(queries, documents, top_bits if ~top_bits else None):
        query, document = np.nonzero(distances <= limits[(start + np.arange(distances.shape[1])) // tile_rows].T)
        found.append(np.stack([document + start, query, distances[query, document]], axis=1))
    return np.concatenate(found)


def sets_reaching(
    offsets: np.ndarray,
    values: np.ndarray,
    cell_offsets: np.ndarray,
    elements: np.ndarray,
    holders: np.ndarray,
    query_sizes: np.ndarray,
    floors: np.ndarray,
) -> np.ndarray:
    cells = (values * GOLDEN >> np.uint64(65 - (len(cell_offsets) - 1).bit_length())).view(np.int64)
    firsts = cell_offsets[cells].astype(np.int64)
    counts, owners = cell_offsets[cells + 1] - firsts, Ragged(offsets, values).owners()
    sizes, found = np.diff(offsets), [np.empty((0, 3), np.int64)]
    for start, stop in within_budget(offsets_of(counts)[offsets], _ENTRIES_AT_ONCE):
        span = slice(offsets[start], offsets[stop])
        entries = ranges(firsts[span], counts[span])
        hit = elements[entries] == np.repeat(values[span], counts[span])
        pairs = np.sort((np.repeat(owners[span], counts[span]) << 32 | holders[entries])[hit])
        groups = runs(pairs)
        document, query, shared = pairs[groups[:-1]] >> 32, pairs[groups[:-1]] & 0xFFFFFFFF, np.diff(groups)
        reaching = shared / (sizes[document] + query_sizes[query] - shared) >= floors[query]
        found.append(np.stack([document, query, shared], axis=1)[reaching])
    return np.concatenate(found)
