"""Comparing sketches. They are rows of 64-bit words; of two lengths, the longer is folded to the shorter."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel
from spark_bcs.kernels.compiled.machine import grown, popcount, u64

_TILE = 256
_TILE_WORDS = 32
# With fewer anchors or members than this, laying out a tile costs more than it saves.
_WORTH_A_TILE = 8


@helper
def _folded_word(words: np.ndarray, start: int, stop: int, width: int) -> np.uint64:
    word = u64(0)
    while start < stop:
        word ^= words[u64(start)]
        start += width
    return word


@helper
def _distance(offsets: np.ndarray, words: np.ndarray, left: int, right: int) -> int:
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
        counts[pair] = _distance(offsets, words, left[pair], right[pair])
    return counts


@helper
def _screen(
    tile: np.ndarray, width: int, probe: np.ndarray, own: int, allowances: np.ndarray, slack: np.ndarray
) -> int:
    """Allowance less distance for each column of a word-major tile. Returns the largest."""
    for column in range(_TILE):
        slack[column] = allowances[column] + own
    for word in range(0, width, 4):
        first, second, third, fourth = probe[word], probe[word + 1], probe[word + 2], probe[word + 3]
        base = word * _TILE
        for column in range(_TILE):
            slack[column] -= (
                popcount(tile[u64(base + column)] ^ first)
                + popcount(tile[u64(base + _TILE + column)] ^ second)
                + popcount(tile[u64(base + 2 * _TILE + column)] ^ third)
                + popcount(tile[u64(base + 3 * _TILE + column)] ^ fourth)
            )
    best = -1
    for column in range(_TILE):
        best = max(best, slack[column])
    return best


@helper
def _screen_width(offsets: np.ndarray, members: np.ndarray, start: int, end: int) -> int:
    """A length that all these sketches fold to, or 0 where a tile would not help."""
    width = 1 << 40
    for member in range(start, end):
        width = min(width, offsets[members[member] + 1] - offsets[members[member]])
    return width if width <= _TILE_WORDS else 0


@helper
def _fold_into(
    offsets: np.ndarray, words: np.ndarray, row: int, width: int, out: np.ndarray, at: int, stride: int
) -> None:
    for word in range((width + 3) // 4 * 4):
        folded = _folded_word(words, offsets[row] + word, offsets[row + 1], width) if word < width else u64(0)
        out[u64(at + word * stride)] = folded


@kernel
def plausible_pairs(
    offsets: np.ndarray,
    words: np.ndarray,
    sizes: np.ndarray,
    labels: np.ndarray,
    members: np.ndarray,
    reaches: np.ndarray,
    jobs: np.ndarray,
    distance_share: float,
) -> np.ndarray:
    """The pairs of members that no bound rules out, as `anchor << 32 | later member`, in any order.

    A job (start, stop, end) compares each anchor from start to stop with every later member before end.
    A pair is ruled out if its rows have the same label (0 or more), or must differ in more than
    `distance_share` of their summed sizes, going by their sketches or by their reaches.
    """
    found = np.empty(4096, np.int64)
    count = 0
    tile = np.zeros(_TILE_WORDS * _TILE, np.uint64)
    probes = np.empty(_TILE_WORDS * _TILE, np.uint64)
    allowances, slack = np.empty(_TILE, np.int64), np.empty(_TILE, np.int64)
    for job in range(len(jobs)):
        start, stop, end = jobs[job, 0], jobs[job, 1], jobs[job, 2]
        worthwhile = _WORTH_A_TILE <= stop - start <= _TILE and end - start >= 4 * _WORTH_A_TILE
        width = _screen_width(offsets, members, start, end) if worthwhile else 0
        for anchor in range(start, stop if width else start):
            _fold_into(offsets, words, members[anchor], width, probes, (anchor - start) * _TILE_WORDS, 1)
        for base in range(start + 1, end, _TILE):
            columns = min(_TILE, end - base)
            if count + columns * (stop - start) > len(found):
                found = grown(found, count, count + columns * (stop - start))
            if width:
                allowances[:] = -(1 << 40)
                for column in range(columns):
                    _fold_into(offsets, words, members[base + column], width, tile, column, _TILE)
                    allowances[column] = np.int64(sizes[members[base + column]] * distance_share)
            for anchor in range(start, stop):
                left = members[anchor]
                if width:
                    own = np.int64(sizes[left] * distance_share) + 2  # both allowances were rounded down
                    probe = probes[(anchor - start) * _TILE_WORDS :]
                    if _screen(tile, width, probe, own, allowances, slack) < 0:
                        continue
                for column in range(max(anchor + 1 - base, 0), columns):
                    if width and slack[column] < 0:
                        continue
                    right = members[base + column]
                    total = sizes[left] + sizes[right]
                    allowed = total * distance_share
                    if (
                        (labels[left] < 0 or labels[left] != labels[right])
                        and total - 2 * min(reaches[anchor], reaches[base + column]) <= allowed
                        and _distance(offsets, words, left, right) <= allowed
                    ):
                        found[count] = anchor << 32 | base + column
                        count += 1
    return found[:count]
