"""The package's Bloom filter, for keys that look random. A key sets four bits of one word."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import backend
from spark_bcs.kernels.ragged import Ragged, offsets_of

BITS_A_KEY, WORD_SHIFT = 4, 24  # each bit's place takes six of a key's low bits, and the word's place those above
_KEYS_A_WORD = 3  # at most, which lets about one stranger in 500 through


class Filters(NamedTuple):
    """A filter of each set's hashed elements, which is filled when it is first asked."""

    offsets: np.ndarray
    words: np.ndarray
    is_made: np.ndarray

    @classmethod
    def empty(cls, sizes: np.ndarray) -> Filters:
        offsets = offsets_of(np.int64(1) << np.frexp(sizes // _KEYS_A_WORD)[1])
        return cls(offsets, np.zeros(offsets[-1], np.uint64), np.zeros(len(sizes), bool))


def words_for(keys: int) -> int:
    """For a filter that is asked far more often than it has keys, and so should fit the CPU's cache."""
    return 1 << (keys // _KEYS_A_WORD).bit_length()


def of(keys: np.ndarray) -> np.ndarray:
    """With a word or two for each key. It loads no kernel, so a driver can call it."""
    words = np.zeros(1 << len(keys).bit_length(), np.uint64)
    places, bits = cell(keys, len(words))
    np.bitwise_or.at(words, places.view(np.int64), bits)
    return words


def add(words: np.ndarray, keys: np.ndarray) -> None:
    """`words` are a power of two."""
    backend().add_keys((words,), keys)


def sifted(rows: Ragged, words: np.ndarray) -> Ragged:
    """Each row's keys that the filter may have."""
    passed = backend().passing(words, rows.values)
    return Ragged(np.searchsorted(passed, rows.offsets), rows.values[passed])


def cell(key: np.ndarray, word_count: int, bit_count: int = BITS_A_KEY) -> tuple[np.ndarray, np.ndarray]:
    """The place of a key's word among a power of two of them, and the key's bits. It takes one key, or an array."""
    bits = key & np.uint64(0)
    for shift in range(0, 6 * bit_count, 6):
        bits |= np.uint64(1) << (key >> np.uint64(shift) & np.uint64(63))
    return key >> np.uint64(WORD_SHIFT) & np.uint64(word_count - 1), bits
