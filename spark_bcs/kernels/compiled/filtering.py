"""Adding to and asking a Bloom filter. See kernels.matching.key_filter."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel
from spark_bcs.kernels.compiled.machine import prefetch, u64
from spark_bcs.kernels.matching import key_filter

_CHUNK = 256
_AHEAD = 48  # keys; a large filter misses the cache at each
cell = helper(key_filter.cell)


@helper
def _cells(keys: np.ndarray, first: int, word_count: int, places: np.ndarray, bits: np.ndarray) -> int:
    """Of a chunk of keys, and of those just after it. In a loop of its own, this is vectorised."""
    for index in range(min(_CHUNK + _AHEAD, len(keys) - first)):
        places[u64(index)], bits[u64(index)] = cell(keys[u64(first + index)], word_count)
    return min(_CHUNK, len(keys) - first)


@kernel
def passing(filter_words: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The indices of the keys that the filter may have."""
    found, count = np.empty(len(keys), np.int64), 0
    places, bits = np.zeros(_CHUNK + _AHEAD, np.uint64), np.empty(_CHUNK + _AHEAD, np.uint64)
    for first in range(0, len(keys), _CHUNK):
        for index in range(_cells(keys, first, len(filter_words), places, bits)):
            prefetch(filter_words, places[u64(index + _AHEAD)])
            if bits[u64(index)] & ~filter_words[places[u64(index)]] == 0:
                found[u64(count)] = first + index
                count += 1
    return found[:count]


@kernel
def add_keys(filter_words: tuple[np.ndarray], keys: np.ndarray) -> None:
    words = filter_words[0]
    places, bits = np.zeros(_CHUNK + _AHEAD, np.uint64), np.empty(_CHUNK + _AHEAD, np.uint64)
    for first in range(0, len(keys), _CHUNK):
        for index in range(_cells(keys, first, len(words), places, bits)):
            prefetch(words, places[u64(index + _AHEAD)])
            words[places[u64(index)]] |= bits[u64(index)]
