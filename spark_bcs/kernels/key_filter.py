"""A Bloom filter of keys, with a word or two for each key, and four bits of one word set by each."""

from __future__ import annotations

import numpy as np


def of(keys: np.ndarray) -> np.ndarray:
    words = np.zeros(1 << len(keys).bit_length(), np.uint64)
    np.bitwise_or.at(words, *cells(keys, len(words)))
    return words


def cells(keys: np.ndarray, word_count: int) -> tuple[np.ndarray, np.ndarray]:
    bits = np.zeros(len(keys), np.uint64)
    for shift in range(0, 24, 6):
        bits |= np.uint64(1) << (keys >> np.uint64(shift) & np.uint64(63))
    return (keys >> np.uint64(24)).view(np.int64) & word_count - 1, bits
