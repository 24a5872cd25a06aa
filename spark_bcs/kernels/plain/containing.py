"""Whether one set may lie in another, by their sketches. `matching.containing` has the layout."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.matching.containing import HEADER_WORDS, SAMPLE_BITS, SAMPLED_A_WORD
from spark_bcs.kernels.ragged import offsets_of, ranges, within_budget

_PAIRS_AT_ONCE, _SAMPLED_AT_ONCE = 1 << 18, 1 << 20


def may_lie_in(offsets: np.ndarray, words: np.ndarray, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    words = words.view(np.int64)
    sampled, allowed = words[offsets[inner]] & 0xFFFFFFFF, words[offsets[inner]] >> 32
    bitmaps = offsets[outer] + HEADER_WORDS - (-(words[offsets[outer]] & 0xFFFFFFFF) // SAMPLED_A_WORD)
    masks, missing = 64 * (offsets[outer + 1] - bitmaps) - 1, np.empty(len(inner), np.int64)
    for low, high in within_budget(offsets_of(sampled), _SAMPLED_AT_ONCE):
        counts = sampled[low:high]
        pairs = np.repeat(np.arange(low, high), counts)
        word, cell = np.divmod(ranges(np.zeros_like(counts), counts), SAMPLED_A_WORD)
        places = words[offsets[inner[pairs]] + HEADER_WORDS + word] >> SAMPLE_BITS * cell & masks[pairs]
        lacking = ~words[bitmaps[pairs] + (places >> 6)] >> (places & 63) & 1
        missing[low:high] = np.diff(offsets_of(lacking)[offsets_of(counts)])
    return missing <= allowed


def nested_pairs(
    offsets: np.ndarray,
    words: np.ndarray,
    sizes: np.ndarray,
    labels: np.ndarray,
    members: np.ndarray,
    jobs: np.ndarray,
    threshold: float,
) -> np.ndarray:
    def fits(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
        return (sizes[outer] + 1 >= threshold * sizes[inner]) & may_lie_in(offsets, words, inner, outer)

    starts, stops, ends = jobs.T
    anchors, found = ranges(starts, stops - starts), [np.empty(0, np.int64)]
    counts = np.repeat(ends, stops - starts) - anchors - 1
    for low, high in within_budget(offsets_of(counts), _PAIRS_AT_ONCE):
        anchor, other = np.repeat(anchors[low:high], counts[low:high]), ranges(anchors[low:high] + 1, counts[low:high])
        apart = (labels[members[anchor]] < 0) | (labels[members[anchor]] != labels[members[other]])
        anchor, other = anchor[apart], other[apart]
        left, right = members[anchor], members[other]
        found.append((anchor << 32 | other)[fits(left, right) | fits(right, left)])
    return np.concatenate(found)
