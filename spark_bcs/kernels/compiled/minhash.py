"""MinHash signatures."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import kernel, u64
from spark_bcs.kernels.compiled.machine import mix

u32 = np.uint32


@kernel
def minimum_hashes(
    offsets: np.ndarray, values: np.ndarray, key: np.uint64, factors: np.ndarray, addends: np.ndarray
) -> np.ndarray:
    """Each element is hashed well once; each permutation is then a 32-bit multiply and add, many at a time."""
    minima = np.full((len(offsets) - 1, len(factors)), 2**32 - 1, np.uint32)
    for row in range(len(minima)):
        lowest, last = minima[row], offsets[row + 1] - 1
        for index in range(offsets[row], last + 1, 4):  # past the end, the last element repeats
            first, second = (
                u32(mix(values[u64(index)] ^ key)),
                u32(mix(values[u64(min(index + 1, last))] ^ key)),
            )
            third = u32(mix(values[u64(min(index + 2, last))] ^ key))
            fourth = u32(mix(values[u64(min(index + 3, last))] ^ key))
            for place in range(len(factors)):
                factor, addend = factors[place], addends[place]
                early = min(u32(first * factor + addend), u32(second * factor + addend))
                late = min(u32(third * factor + addend), u32(fourth * factor + addend))
                lowest[place] = min(lowest[place], min(early, late))
    return minima


@kernel
def pack_values(minima: np.ndarray, value_bits: int) -> np.ndarray:
    """Below 32 bits a value is hashed again: the low bits of a multiply and add are far from random."""
    rows, count = minima.shape
    words = np.zeros((rows, (count * value_bits + 63) // 64), np.uint64)
    for row in range(rows):
        for place in range(count):
            value = u64(minima[row, place])
            if value_bits < 32:
                value = mix(value | u64(place) << u64(32)) >> u64(64 - value_bits)
            words[row, u64(place * value_bits) >> u64(6)] |= value << u64(place * value_bits & 63)
    return words
