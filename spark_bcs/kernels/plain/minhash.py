"""MinHash signatures."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.hashing import mix


def minimum_hashes(
    offsets: np.ndarray, values: np.ndarray, key: np.uint64, factors: np.ndarray, addends: np.ndarray
) -> np.ndarray:
    minima = np.full((len(offsets) - 1, len(factors)), 2**32 - 1, np.uint32)
    hashes, filled = mix(values ^ key).astype(np.uint32), np.flatnonzero(np.diff(offsets))
    for place, (factor, addend) in enumerate(zip(factors, addends)):
        minima[filled, place] = np.minimum.reduceat(hashes * factor + addend, offsets[filled])
    return minima


def pack_values(minima: np.ndarray, value_bits: int) -> np.ndarray:
    (rows, count), per_word = minima.shape, 64 // value_bits
    values = np.zeros((rows, -(-count // per_word) * per_word), np.uint64)
    values[:, :count] = minima
    if value_bits < 32:
        salted = values[:, :count] | np.arange(count, dtype=np.uint64) << np.uint64(32)
        values[:, :count] = mix(salted) >> np.uint64(64 - value_bits)
    shifted = values.reshape(rows, values.shape[1] // per_word, per_word) << np.arange(
        0, 64, value_bits, dtype=np.uint64
    )
    return np.bitwise_or.reduce(shifted, axis=2)
