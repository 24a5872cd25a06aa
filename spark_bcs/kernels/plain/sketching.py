"""Sets to parity sketches and fingerprints."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.hashing import mix
from spark_bcs.kernels.ragged import Ragged, offsets_of

_BITS_AT_ONCE = 1 << 22


def row_sums(offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Modulo 2^64 for unsigned values, and 0 for an empty row."""
    sums, filled = np.zeros(len(offsets) - 1, values.dtype), np.flatnonzero(np.diff(offsets))
    sums[filled] = np.add.reduceat(values, offsets[filled])
    return sums


def _parities(buckets: np.ndarray, word_count: int) -> np.ndarray:
    if 64 * word_count <= min(_BITS_AT_ONCE, 16 * len(buckets)):
        odd = np.bincount(buckets, minlength=64 * word_count).astype(np.uint8) & 1
        return np.packbits(odd, bitorder="little").view(np.uint64)
    words = np.zeros(word_count, np.uint64)
    np.bitwise_xor.at(words, buckets >> 6, np.uint64(1) << (buckets & 63).view(np.uint64))
    return words


def sketch_by_hash(
    offsets: np.ndarray, values: np.ndarray, num_bits: np.ndarray, key: np.uint64
) -> tuple[np.ndarray, np.ndarray]:
    word_offsets, sizes, hashes = offsets_of((num_bits + 63) // 64), np.diff(offsets), mix(values ^ key)
    if (num_bits & num_bits - 1).any():
        hashes %= np.repeat(num_bits, sizes).view(np.uint64)
    else:
        hashes &= np.repeat(num_bits - 1, sizes).view(np.uint64)
    return word_offsets, _parities(
        hashes.view(np.int64) + np.repeat(64 * word_offsets[:-1], sizes), int(word_offsets[-1])
    )


def sketch_by_table(offsets: np.ndarray, values: np.ndarray, buckets: np.ndarray, num_bits: int) -> np.ndarray:
    rows, width = len(offsets) - 1, (num_bits + 63) // 64
    places = buckets[values.view(np.int64)] + np.repeat(np.arange(rows) * 64 * width, np.diff(offsets))
    return _parities(places, rows * width).reshape(rows, width)


def fingerprints(offsets: np.ndarray, values: np.ndarray, first_key: np.uint64, second_key: np.uint64) -> np.ndarray:
    return np.stack([row_sums(offsets, mix(values ^ key)) for key in (first_key, second_key)])


def sequence_hashes(offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
    return mix(row_sums(offsets, values * (2 * Ragged(offsets, values).positions() + 1).view(np.uint64)))
