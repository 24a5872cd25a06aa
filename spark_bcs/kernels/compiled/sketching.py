"""Sets to parity sketches and fingerprints."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel, u64
from spark_bcs.kernels.compiled.machine import eight, mix

# Hashing a chunk before scattering it lets the hashing be vectorised.
_CHUNK = 512


@helper
def _hash_chunk(values: np.ndarray, start: int, stop: int, key: np.uint64, hashes: np.ndarray) -> int:
    count = min(_CHUNK, stop - start)
    for index in range(count):
        hashes[index] = mix(values[u64(start + index)] ^ key)
    return count


@helper
def _flip(words: np.ndarray, base: np.uint64, bucket: np.uint64) -> None:
    words[base + (bucket >> u64(6))] ^= u64(1) << (bucket & u64(63))


@kernel
def sketch_by_hash(
    offsets: np.ndarray, values: np.ndarray, num_bits: np.ndarray, key: np.uint64
) -> tuple[np.ndarray, np.ndarray]:
    word_offsets = np.zeros(len(offsets), np.int64)
    for row in range(len(num_bits)):
        word_offsets[row + 1] = word_offsets[row] + (num_bits[row] + 63) // 64
    words = np.zeros(word_offsets[-1], np.uint64)
    hashes = np.empty(_CHUNK, np.uint64)
    for row in range(len(num_bits)):
        length, base = u64(num_bits[row]), u64(word_offsets[row])
        for start in range(offsets[row], offsets[row + 1], _CHUNK):
            count = _hash_chunk(values, start, offsets[row + 1], key, hashes)
            if length & (length - u64(1)):
                for index in range(count):
                    hashes[index] %= length
            else:
                for index in range(count):
                    hashes[index] &= length - u64(1)
            for index in range(0, count & ~7, 8):
                for bucket in eight(hashes, index):
                    _flip(words, base, bucket)
            for index in range(count & ~7, count):
                _flip(words, base, hashes[u64(index)])
    return word_offsets, words


@kernel
def sketch_by_table(offsets: np.ndarray, values: np.ndarray, buckets: np.ndarray, num_bits: int) -> np.ndarray:
    words = np.zeros((len(offsets) - 1, (num_bits + 63) // 64), np.uint64)
    for row in range(len(words)):
        for index in range(offsets[row], offsets[row + 1]):
            bucket = u64(buckets[values[u64(index)]])
            words[row, bucket >> u64(6)] ^= u64(1) << (bucket & u64(63))
    return words


@kernel
def fingerprints(offsets: np.ndarray, values: np.ndarray, first_key: np.uint64, second_key: np.uint64) -> np.ndarray:
    sums = np.empty((2, len(offsets) - 1), np.uint64)
    for row in range(len(offsets) - 1):
        first = second = u64(0)
        for index in range(offsets[row], offsets[row + 1]):
            first += mix(values[u64(index)] ^ first_key)
            second += mix(values[u64(index)] ^ second_key)
        sums[0, row], sums[1, row] = first, second
    return sums


@kernel
def sequence_hashes(offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A hash of each row's values in their order. They must look random."""
    sums = np.empty(len(offsets) - 1, np.uint64)
    for row in range(len(sums)):
        total = u64(0)
        for place in range(offsets[row + 1] - offsets[row]):
            total += values[u64(offsets[row] + place)] * u64(2 * place + 1)
        sums[row] = mix(total)
    return sums
