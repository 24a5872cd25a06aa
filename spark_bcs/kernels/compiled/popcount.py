"""Comparing sketches. They are rows of 64-bit words; of two lengths, the longer is folded to the shorter."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel, u64
from spark_bcs.kernels.compiled.machine import LANES, columns_within, grown, popcount, trailing_zeros
from spark_bcs.kernels.stored.screens import LARGEST_BUCKET, SAMPLE_MASK, SAMPLED_BITS

Arrays = tuple[np.ndarray, ...]

_TILE = 256
_TILE_WORDS = 32
# With fewer anchors than this, laying out a tile costs more than it saves.
_WORTH_A_TILE = 8
# A close look costs about as much as half a screen does for this many pairs.
_PAIRS_A_CLOSE_LOOK = 8


@helper
def _folded_word(words: np.ndarray, start: int, stop: int, width: int) -> np.uint64:
    word = u64(0)
    while start < stop:
        word ^= words[u64(start)]
        start += width
    return word


@helper
def distance(offsets: np.ndarray, words: np.ndarray, left: int, right: int) -> int:
    if offsets[left + 1] - offsets[left] > offsets[right + 1] - offsets[right]:
        left, right = right, left
    short, long, width = offsets[left], offsets[right], offsets[left + 1] - offsets[left]
    differing = 0
    if offsets[right + 1] - long == width:
        for index in range(width):
            differing += popcount(words[u64(short + index)] ^ words[u64(long + index)])
    else:
        for index in range(width):
            folded = _folded_word(words, long + index, offsets[right + 1], width)
            differing += popcount(words[u64(short + index)] ^ folded)
    return differing


@kernel
def set_bits(offsets: np.ndarray, words: np.ndarray) -> np.ndarray:
    counts = np.empty(len(offsets) - 1, np.int64)
    for row in range(len(counts)):
        count = 0
        for index in range(offsets[row], offsets[row + 1]):
            count += popcount(words[u64(index)])
        counts[row] = count
    return counts


@kernel
def differing_bits(offsets: np.ndarray, words: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    counts = np.empty(len(left), np.int64)
    for pair in range(len(left)):
        counts[pair] = distance(offsets, words, left[pair], right[pair])
    return counts


@helper
def _screen_width(offsets: np.ndarray, members: np.ndarray, start: int, end: int) -> int:
    """A length that all these sketches fold to, or 0 where a tile would not help."""
    width = 1 << 40
    for member in range(start, end):
        width = min(width, offsets[members[member] + 1] - offsets[members[member]])
    return width if width <= _TILE_WORDS else 0


@helper
def _narrowest(width: int, allowance: float) -> int:
    """Fold while the allowance stays within a quarter of the bits: unrelated sketches differ in half."""
    while width and width % 2 == 0 and allowance <= width // 2 * 16:
        width //= 2
    return width


@helper
def _fold_into(
    offsets: np.ndarray, words: np.ndarray, row: int, width: int, out: np.ndarray, at: int, stride: int
) -> None:
    for word in range(width):
        out[u64(at + word * stride)] = _folded_word(words, offsets[row] + word, offsets[row + 1], width)


@helper
def _compare_tile(
    rows: Arrays, screen: Arrays, job: tuple[int, ...], share: float, found: np.ndarray, count: int
) -> tuple[int, int]:
    """Screen LANES members at once on folded sketches, if `width` is not 0, and look closely at the few left.

    Returns the new `count`, and how many close looks were in vain.
    """
    offsets, words, sizes, labels, members = rows
    tile, probes, allowances, own = screen
    start, stop, base, columns, width = job
    in_vain = 0
    for anchor in range(start, stop):
        probe, left = probes[(anchor - start) * width :], members[anchor]
        for first in range(max(anchor + 1 - base, 0) // LANES * LANES, columns, LANES):
            lanes = (u64(1) << u64(min(LANES, columns - first))) - u64(1)
            if width:
                lanes &= columns_within(
                    tile, first * width, probe, width, ~u64(0), allowances, first, own[anchor - start]
                )
            while lanes:
                member = base + first + trailing_zeros(lanes)
                lanes &= lanes - u64(1)
                right = members[member]
                total = sizes[left] + sizes[right]
                if (
                    member > anchor
                    and (labels[left] < 0 or labels[left] != labels[right])
                    and abs(sizes[left] - sizes[right]) <= total * share
                    and distance(offsets, words, left, right) <= total * share
                ):
                    found[count] = anchor << 32 | member
                    count += 1
                else:
                    in_vain += member > anchor
    return count, in_vain


@kernel
def plausible_pairs(
    offsets: np.ndarray,
    words: np.ndarray,
    sizes: np.ndarray,
    labels: np.ndarray,
    members: np.ndarray,
    jobs: np.ndarray,
    distance_share: float,
) -> np.ndarray:
    """The pairs of members that no bound rules out, as `anchor << 32 | later member`, in any order.

    A job (start, stop, end) compares each anchor from start to stop with every later member before end.
    A pair is ruled out if its rows have the same label (0 or more), or must differ in more than
    `distance_share` of their summed sizes, going by their sketches or by the sizes alone.
    """
    found = np.empty(4096, np.int64)
    count = 0
    tile, probes = np.zeros(_TILE_WORDS * _TILE, np.uint64), np.empty(_TILE_WORDS * _TILE, np.uint64)
    allowances, own = np.empty(_TILE, np.int64), np.empty(_TILE, np.int64)
    for job in range(len(jobs)):
        start, stop, end = jobs[job, 0], jobs[job, 1], jobs[job, 2]
        widest = _screen_width(offsets, members, start, end) if _WORTH_A_TILE <= stop - start <= _TILE else 0
        width, probed = _narrowest(widest, 2 * sizes[members[start]] * distance_share), 0
        for base in range(start + 1, end, _TILE):
            for anchor in range(stop - start if width != probed else 0):
                _fold_into(offsets, words, members[start + anchor], width, probes, anchor * width, 1)
                own[anchor] = np.int64(sizes[members[start + anchor]] * distance_share) + 2  # both round down
            columns, probed = min(_TILE, end - base), width
            if count + columns * (stop - start) > len(found):
                found = grown(found, count, count + columns * (stop - start))
            for column in range(columns if width else 0):
                at = column // LANES * LANES * width + column % LANES
                _fold_into(offsets, words, members[base + column], width, tile, at, LANES)
                allowances[column] = np.int64(sizes[members[base + column]] * distance_share)
            count, in_vain = _compare_tile(
                (offsets, words, sizes, labels, members),
                (tile, probes, allowances, own),
                (start, stop, base, columns, width),
                distance_share,
                found,
                count,
            )
            if in_vain * _PAIRS_A_CLOSE_LOOK > columns * (stop - start):
                width = min(2 * width, widest)
    return found[:count]


@kernel
def passing_screens(offsets: np.ndarray, screens: np.ndarray) -> np.ndarray:
    """For each screen: whether another in its bucket is within the limits of both. See `stored.screens`."""
    passes = np.zeros(len(screens), np.bool_)
    for bucket in range(len(offsets) - 1):
        start, stop = offsets[bucket], offsets[bucket + 1]
        if stop - start > LARGEST_BUCKET:
            passes[start:stop] = True
            continue
        for own in range(start, stop):
            for other in range(own + 1, stop):
                left, right = screens[u64(own)], screens[u64(other)]
                if u64(popcount((left ^ right) & SAMPLE_MASK)) <= min(left, right) >> u64(SAMPLED_BITS):
                    passes[u64(own)] = passes[u64(other)] = True
    return passes


@kernel
def set_bit_places(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of a matrix of words, the places of its set bits."""
    total = 0
    for word in words.ravel():
        total += popcount(word)
    offsets, places, count = np.zeros(len(words) + 1, np.int64), np.empty(total, np.uint64), 0
    for row in range(len(words)):
        for at in range(words.shape[1]):
            word = words[row, at]
            while word:
                places[u64(count)] = 64 * at + trailing_zeros(word)
                word &= word - u64(1)
                count += 1
        offsets[row + 1] = count
    return offsets, places
