"""A Bloom filter of keys that look random. A key sets four bits of one word."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels import backend
from spark_bcs.kernels.ragged import Ragged

_KEYS_A_WORD = 3  # at most, which lets about one stranger in 500 through


def words_for(keys: int) -> int:
    """For a filter that is asked far more often than it has keys, and so should fit the CPU's cache."""
    return 1 << (keys // _KEYS_A_WORD).bit_length()


def of(keys: np.ndarray) -> np.ndarray:
    """With a word or two for each key. It loads no kernel, so a driver can call it."""
    words = np.zeros(1 << len(keys).bit_length(), np.uint64)
    np.bitwise_or.at(words, *cells(keys, len(words)))
    return words


def add(words: np.ndarray, keys: np.ndarray) -> None:
    """`words` are a power of two."""
    backend().add_keys((words,), keys)


def sifted(rows: Ragged, words: np.ndarray) -> Ragged:
    """Each row's keys that the filter may have."""
    passed = backend().passing(words, rows.values)
    return Ragged(np.searchsorted(passed, rows.offsets), rows.values[passed])


def cells(keys: np.ndarray, word_count: int) -> tuple[np.ndarray, np.ndarray]:
    bits = np.zeros(len(keys), np.uint64)
    for shift in range(0, 24, 6):
        bits |= np.uint64(1) << (keys >> np.uint64(shift) & np.uint64(63))
    return (keys >> np.uint64(24)).view(np.int64) & word_count - 1, bits
