"""Every query against every document: by popcount over tiles of sketches, or exactly by an inverted index."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel, u64
from spark_bcs.kernels.compiled.machine import LANES, columns_within, grown, popcount, trailing_zeros
from spark_bcs.kernels.hashing import GOLDEN


@helper
def differing(left: np.ndarray, right: np.ndarray, top_bits: np.uint64) -> int:
    count = 0
    for word in range(len(left)):
        changed = left[word] ^ right[word]
        count += popcount(((changed & ~top_bits) + ~top_bits | changed) & top_bits)
    return count


@helper
def _scan_tile(
    tile: np.ndarray,
    documents: np.ndarray,
    queries: np.ndarray,
    limits: np.ndarray,
    top_bits: np.uint64,
    zeros: np.ndarray,
    found: np.ndarray,
    count: int,
) -> int:
    columns, width = documents.shape
    for column in range(columns):
        at = column // LANES * LANES * width + column % LANES
        for word in range(width):
            tile[u64(at + word * LANES)] = documents[column, word]
    for query in range(len(queries)):
        probe = queries[query]
        for first in range(0, columns, LANES):
            lanes = columns_within(tile, first * width, probe, width, top_bits, zeros, 0, limits[query])
            lanes &= (u64(1) << u64(min(LANES, columns - first))) - u64(1)
            while lanes:
                column = first + trailing_zeros(lanes)
                lanes &= lanes - u64(1)
                found[count], found[count + 1] = column, query
                found[count + 2] = differing(documents[column], probe, top_bits)
                count += 3
    return count


@kernel
def sketches_within(
    documents: np.ndarray, queries: np.ndarray, limits: np.ndarray, tile_rows: int, top_bits: np.uint64
) -> np.ndarray:
    """Rows of (document, query, distance) where the distance is at most `limits[document // tile_rows, query]`.

    Distance counts the values that differ. `top_bits` has each value's highest bit: all ones for parity bits.
    """
    tile, zeros = np.zeros((tile_rows + LANES) * documents.shape[1], np.uint64), np.zeros(LANES, np.int64)
    found, count = np.empty(4096, np.int64), 0
    for number in range(len(limits)):
        base = number * tile_rows
        if count + 3 * tile_rows * len(queries) > len(found):
            found = grown(found, count, count + 3 * tile_rows * len(queries))
        before = count
        count = _scan_tile(
            tile, documents[base : base + tile_rows], queries, limits[number], top_bits, zeros, found, count
        )
        for place in range(before, count, 3):
            found[place] += base
    return found[:count].reshape(-1, 3)


@kernel
def sets_reaching(
    offsets: np.ndarray,
    values: np.ndarray,
    cell_offsets: np.ndarray,
    elements: np.ndarray,
    holders: np.ndarray,
    query_sizes: np.ndarray,
    floors: np.ndarray,
) -> np.ndarray:
    """Rows of (document, query, shared elements) with any shared, and a Jaccard of at least `floors[query]`.

    The queries' elements, each with its holder, are sorted into a power of two of cells by hash.
    """
    shift = u64(64 - trailing_zeros(u64(len(cell_offsets) - 1)))
    shared, touched = np.zeros(len(query_sizes), np.int32), np.empty(len(query_sizes) + 1, np.int32)
    found, count = np.empty(4096, np.int64), 0
    for document in range(len(offsets) - 1):
        met = 0
        for index in range(offsets[document], offsets[document + 1]):
            value = values[u64(index)]
            cell = (value * GOLDEN) >> shift
            for entry in range(cell_offsets[cell], cell_offsets[cell + u64(1)]):
                if elements[u64(entry)] == value:
                    holder = u64(holders[u64(entry)])
                    touched[u64(met)] = holder
                    met += shared[holder] == 0
                    shared[holder] += 1
        if count + 3 * met > len(found):
            found = grown(found, count, count + 3 * met)
        size = offsets[document + 1] - offsets[document]
        for query in touched[:met]:
            if shared[query] / (size + query_sizes[query] - shared[query]) >= floors[query]:
                found[count], found[count + 1], found[count + 2] = document, query, shared[query]
                count += 3
            shared[query] = 0
    return found[:count].reshape(-1, 3)
