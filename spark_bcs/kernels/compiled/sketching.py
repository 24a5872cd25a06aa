"""Sets to parity sketches, fingerprints, band keys and prefixes."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel
from spark_bcs.kernels.compiled.machine import longest_row, mix, u64
from spark_bcs.kernels.hashing import GOLDEN, ROUND_SHIFT

_UNFILLED = np.uint64(2**64 - 1)
# Hashing a stretch before scattering it lets the hashing be vectorised.
_STRETCH = 512
_LEVEL_SHIFT = np.uint64(56)


@helper
def _hash_stretch(values: np.ndarray, start: int, stop: int, key: np.uint64, hashes: np.ndarray) -> int:
    count = min(_STRETCH, stop - start)
    for index in range(count):
        hashes[index] = mix(values[u64(start + index)] ^ key)
    return count


@kernel
def sketch_by_hash(
    offsets: np.ndarray, values: np.ndarray, num_bits: np.ndarray, key: np.uint64
) -> tuple[np.ndarray, np.ndarray]:
    word_offsets = np.zeros(len(offsets), np.int64)
    for row in range(len(num_bits)):
        word_offsets[row + 1] = word_offsets[row] + (num_bits[row] + 63) // 64
    words = np.zeros(word_offsets[-1], np.uint64)
    hashes = np.empty(_STRETCH, np.uint64)
    for row in range(len(num_bits)):
        length, base = u64(num_bits[row]), u64(word_offsets[row])
        for start in range(offsets[row], offsets[row + 1], _STRETCH):
            count = _hash_stretch(values, start, offsets[row + 1], key, hashes)
            if length & (length - u64(1)):
                for index in range(count):
                    hashes[index] %= length
            else:
                for index in range(count):
                    hashes[index] &= length - u64(1)
            for index in range(count):
                words[base + (hashes[index] >> u64(6))] ^= u64(1) << (hashes[index] & u64(63))
    return word_offsets, words


@kernel
def sketch_by_table(
    offsets: np.ndarray, values: np.ndarray, buckets: np.ndarray, num_bits: int
) -> np.ndarray:
    words = np.zeros((len(offsets) - 1, (num_bits + 63) // 64), np.uint64)
    for row in range(len(words)):
        for index in range(offsets[row], offsets[row + 1]):
            bucket = u64(buckets[values[u64(index)]])
            words[row, bucket >> u64(6)] ^= u64(1) << (bucket & u64(63))
    return words


@kernel
def fingerprints(
    offsets: np.ndarray, values: np.ndarray, first_key: np.uint64, second_key: np.uint64
) -> np.ndarray:
    sums = np.empty((2, len(offsets) - 1), np.uint64)
    for row in range(len(offsets) - 1):
        first = second = u64(0)
        for index in range(offsets[row], offsets[row + 1]):
            first += mix(values[u64(index)] ^ first_key)
            second += mix(values[u64(index)] ^ second_key)
        sums[0, row], sums[1, row] = first, second
    return sums


@helper
def _throw(slices: np.ndarray, hashed: np.uint64, round_number: np.uint64) -> None:
    target = ((hashed >> u64(32)) * u64(len(slices))) >> u64(32)
    value = round_number << ROUND_SHIFT | hashed & ((u64(1) << ROUND_SHIFT) - u64(1))
    slices[target] = min(slices[target], value)


@kernel
def band_keys(
    offsets: np.ndarray, values: np.ndarray, factors: np.ndarray, key: np.uint64
) -> tuple[np.ndarray, np.ndarray]:
    """One-permutation hashing: throw the elements at the slices, round after round, until none is empty."""
    bands, rows = factors.shape
    key_offsets = np.zeros(len(offsets), np.int64)
    keys = np.empty((len(offsets) - 1) * bands, np.uint64)
    slices = np.empty(bands * rows, np.uint64)
    hashes = np.empty(_STRETCH, np.uint64)
    for row in range(len(offsets) - 1):
        begin, end = offsets[row], offsets[row + 1]
        key_offsets[row + 1] = key_offsets[row]
        if begin == end or bands == 0:
            continue
        slices[:] = _UNFILLED
        round_number, highest = u64(0), _UNFILLED
        while highest == _UNFILLED:
            # A later round never beats an earlier one, so a small set can take several between checks.
            for _ in range(1 + len(slices) // (end - begin)):
                round_key = mix(key + (round_number + u64(1)) * GOLDEN)
                for start in range(begin, end, _STRETCH):
                    for index in range(_hash_stretch(values, start, end, round_key, hashes)):
                        _throw(slices, hashes[index], round_number)
                round_number += u64(1)
            highest = u64(0)
            for index in range(len(slices)):
                highest = max(highest, slices[index])
        for band in range(bands):
            total = u64(0)
            for position in range(rows):
                total += slices[band * rows + position] * factors[band, position]
            keys[key_offsets[row] + band] = mix(total)
        key_offsets[row + 1] += bands
    return key_offsets, keys[: key_offsets[-1]]


@helper
def _lay_out_by_cell(
    ranked: np.ndarray, size: int, level_starts: np.ndarray, place: np.ndarray, out: np.ndarray
) -> None:
    """Nearly sort: within a level the hashes are uniform, so a hash tells roughly where its value belongs."""
    place[: size + 1] = 0
    for counting in (True, False):
        for index in range(size):
            level = ranked[index] >> _LEVEL_SHIFT
            span = u64(level_starts[level + u64(1)] - level_starts[level])
            cell = u64(level_starts[level]) + (((ranked[index] << u64(8) >> u64(32)) * span) >> u64(32))
            if counting:
                place[cell + u64(1)] += 1
            else:
                out[u64(place[cell])] = ranked[index]
                place[cell] += 1
        if counting:
            for cell_index in range(size):
                place[cell_index + 1] += place[cell_index]


@kernel
def prefix_keys(
    offsets: np.ndarray, values: np.ndarray, lengths: np.ndarray, levels: np.ndarray, key: np.uint64
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's `lengths[row]` smallest values of (frequency level, hash), in order."""
    key_offsets = np.zeros(len(offsets), np.int64)
    keys = np.empty(lengths.sum(), np.uint64)
    longest = longest_row(offsets)
    ranked, ordered = np.empty(longest, np.uint64), np.empty(longest, np.uint64)
    place = np.empty(longest + 1, np.int32)
    level_starts = np.empty(129, np.int64)
    for row in range(len(lengths)):
        size, length = offsets[row + 1] - offsets[row], lengths[row]
        key_offsets[row + 1] = key_offsets[row] + length
        level_starts[:] = 0
        for index in range(size):
            hashed = mix(values[u64(offsets[row] + index)] ^ key)
            ranked[index] = u64(levels[hashed & u64(len(levels) - 1)]) << _LEVEL_SHIFT | hashed >> u64(8)
        for index in range(size):
            level_starts[(ranked[index] >> _LEVEL_SHIFT) + u64(1)] += 1
        for level in range(len(level_starts) - 1):
            level_starts[level + 1] += level_starts[level]
        _lay_out_by_cell(ranked, size, level_starts, place, ordered)
        # The prefix lies in the first `length` cells that hold anything, so finish sorting only those.
        cell = 0
        while cell < size and place[cell] < length:
            cell += 1
        for index in range(1, place[cell] if size else 0):
            value, hole = ordered[index], index
            while hole and ordered[hole - 1] > value:
                ordered[hole] = ordered[hole - 1]
                hole -= 1
            ordered[hole] = value
        for index in range(length):
            keys[key_offsets[row] + index] = ordered[index]
    return key_offsets, keys
