"""Sets to band keys and prefixes."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel, u64
from spark_bcs.kernels.compiled.machine import eight, longest_row, mix
from spark_bcs.kernels.hashing import GOLDEN, LEVEL_SHIFT, ROUND_SHIFT

_UNFILLED = np.uint64(2**64 - 1)
_CHUNK = 512
# A set this small is thrown this many rounds at a time. That is safe: no round beats an earlier one.
_SMALL_SET, _ROUNDS_AT_ONCE = 32, 32


@helper
def _aim(hashed: np.uint64, round_number: int, slices: int, throws: np.ndarray, index: int) -> None:
    throws[u64(index)] = ((hashed >> u64(32)) * u64(slices)) >> u64(32)
    throws[u64(_CHUNK + index)] = u64(round_number) << ROUND_SHIFT | hashed & ((u64(1) << ROUND_SHIFT) - u64(1))


@helper
def _land(throws: np.ndarray, count: int, slices: np.ndarray) -> None:
    for start in range(0, count & ~7, 8):
        for step, target in enumerate(eight(throws, start)):
            slices[target] = min(slices[target], throws[u64(_CHUNK + start + step)])
    for index in range(count & ~7, count):
        slices[throws[index]] = min(slices[throws[index]], throws[_CHUNK + index])


@helper
def _fill_slices(elements: np.ndarray, key: np.uint64, slices: np.ndarray, throws: np.ndarray) -> None:
    """One-permutation hashing: throw the elements at the slices, round after round, until none is empty."""
    slices[:] = _UNFILLED
    round_keys = throws[2 * _CHUNK :]
    number, highest = 0, _UNFILLED
    while highest == _UNFILLED:
        rounds = _ROUNDS_AT_ONCE if len(elements) < _SMALL_SET else 1
        for step in range(rounds):
            round_keys[step] = mix(key + u64(number + step + 1) * GOLDEN)
        if rounds > 1:
            for element in elements:
                for step in range(rounds):
                    _aim(mix(element ^ round_keys[step]), number + step, len(slices), throws, step)
                _land(throws, rounds, slices)
        else:
            round_key = round_keys[0]
            for start in range(0, len(elements), _CHUNK):
                count = min(_CHUNK, len(elements) - start)
                for index in range(count):
                    _aim(mix(elements[u64(start + index)] ^ round_key), number, len(slices), throws, index)
                _land(throws, count, slices)
        number += rounds
        highest = u64(0)
        for index in range(len(slices)):
            highest = max(highest, slices[index])


@kernel
def band_keys(
    offsets: np.ndarray, values: np.ndarray, factors: np.ndarray, key: np.uint64
) -> tuple[np.ndarray, np.ndarray]:
    bands, rows = factors.shape
    key_offsets = np.zeros(len(offsets), np.int64)
    keys = np.empty((len(offsets) - 1) * bands, np.uint64)
    slices, throws = np.empty(bands * rows, np.uint64), np.empty(2 * _CHUNK + _ROUNDS_AT_ONCE, np.uint64)
    for row in range(len(offsets) - 1):
        key_offsets[row + 1] = key_offsets[row]
        if offsets[row] == offsets[row + 1]:
            continue
        _fill_slices(values[offsets[row] : offsets[row + 1]], key, slices, throws)
        for band in range(bands):
            total = u64(0)
            for position in range(rows):
                total += slices[u64(band * rows + position)] * factors[band, position]
            keys[key_offsets[row] + band] = mix(total)
        key_offsets[row + 1] += bands
    return key_offsets, keys[: key_offsets[-1]]


@helper
def _shortlist(hashes: np.ndarray, levels: np.ndarray, ceiling: np.uint64, ranked: np.ndarray) -> int:
    """Rank the hashes up to `ceiling`, and keep those of level 0; with no ceiling, keep them all."""
    count = 0
    for hashed in hashes:
        ranked[u64(count)] = hashed
        count += hashed <= ceiling
    kept = 0
    for index in range(count):
        level = u64(levels[ranked[index] & u64(len(levels) - 1)])
        ranked[u64(kept)] = level << LEVEL_SHIFT | ranked[index] >> u64(8)
        kept += (level == 0) | (ceiling == _UNFILLED)
    return kept


@helper
def _sort_ranked(ranked: np.ndarray, share: float, starts: np.ndarray, place: np.ndarray, out: np.ndarray) -> None:
    """Within a level, hashes are uniform over `share` of their range, so each tells roughly where it belongs."""
    size, scale = len(ranked), 1 / (share * 2.0**56)
    highest = u64(0)
    for value in ranked:
        highest = max(highest, value >> LEVEL_SHIFT)
    starts[: highest + u64(2)] = 0
    for value in ranked:
        starts[(value >> LEVEL_SHIFT) + u64(1)] += 1
    for level in range(np.int64(highest) + 1):
        starts[level + 1] += starts[level]
    place[: size + 1] = 0
    for placing in range(2):
        for value in ranked:
            first, span = starts[value >> LEVEL_SHIFT], starts[(value >> LEVEL_SHIFT) + u64(1)]
            span -= first
            cell = u64(first + min(np.int64(np.int64(value << u64(8) >> u64(8)) * scale * span), span - 1))
            if placing:
                out[u64(place[cell])] = value
            place[cell + u64(1 - placing)] += 1
        for index in range(0 if placing else size):
            place[index + 1] += place[index]
    for index in range(1, size):
        value, hole = out[index], index
        while hole and out[u64(hole - 1)] > value:
            out[u64(hole)] = out[u64(hole - 1)]
            hole -= 1
        out[u64(hole)] = value


@kernel
def prefix_keys(
    offsets: np.ndarray, values: np.ndarray, lengths: np.ndarray, levels: np.ndarray, key: np.uint64
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's `lengths[row]` smallest values of (frequency level, hash), in order."""
    key_offsets = np.zeros(len(offsets), np.int64)
    keys = np.empty(lengths.sum(), np.uint64)
    longest = longest_row(offsets) + 1
    hashes, ranked = np.empty(longest, np.uint64), np.empty(longest, np.uint64)
    place, starts = np.empty(longest, np.int32), np.empty(257, np.int32)
    for row in range(len(lengths)):
        size, length = offsets[row + 1] - offsets[row], lengths[row]
        key_offsets[row + 1] = key_offsets[row] + length
        for index in range(size):
            hashes[index] = mix(values[u64(offsets[row] + index)] ^ key)
        # Most elements are of level 0, so the prefix usually lies among the few smallest hashes.
        share, count = 0.7 * (length + 8) / max(size, 1), -1
        while count < length:
            share = min(2 * share, 1.0)
            ceiling = _UNFILLED if share == 1 else u64(share * 2.0**56) << u64(8) | u64(255)
            count = _shortlist(hashes[:size], levels, ceiling, ranked)
        _sort_ranked(ranked[:count], share, starts, place, hashes)
        for index in range(length):
            keys[key_offsets[row] + index] = hashes[index]
    return key_offsets, keys
