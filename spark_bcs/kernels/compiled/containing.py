"""Whether one set may lie in another, by their sketches. `matching.containing` has the layout."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel
from spark_bcs.kernels.compiled.machine import grown, i64, u64
from spark_bcs.kernels.matching.containing import HEADER_WORDS, SAMPLE_BITS, SAMPLED_A_WORD


@helper
def _may_lie_in(offsets: np.ndarray, words: np.ndarray, inner: int, outer: int) -> bool:
    header, sample = i64(words[offsets[inner]]), offsets[inner] + HEADER_WORDS
    sampled, allowed = header & 0xFFFFFFFF, header >> 32
    their_sampled = i64(words[offsets[outer]]) & 0xFFFFFFFF
    bitmap = offsets[outer] + HEADER_WORDS + (their_sampled + SAMPLED_A_WORD - 1) // SAMPLED_A_WORD
    mask, word = u64(64 * (offsets[outer + 1] - bitmap) - 1), u64(0)
    for index in range(sampled):
        word = word >> u64(SAMPLE_BITS) if index % SAMPLED_A_WORD else words[u64(sample + index // SAMPLED_A_WORD)]
        place = word & mask
        allowed -= i64(~words[u64(bitmap) + (place >> u64(6))] >> (place & u64(63)) & u64(1))
        if allowed < 0:
            return False
    return True


@helper
def _fits(offsets: np.ndarray, words: np.ndarray, sizes: np.ndarray, pair: tuple[int, int], threshold: float) -> bool:
    inner, outer = pair
    return sizes[outer] + 1 >= threshold * sizes[inner] and _may_lie_in(offsets, words, inner, outer)


@kernel
def nested_pairs(
    offsets: np.ndarray,
    words: np.ndarray,
    sizes: np.ndarray,
    labels: np.ndarray,
    members: np.ndarray,
    jobs: np.ndarray,
    threshold: float,
) -> np.ndarray:
    """As `plausible_pairs`, for the pairs in which either set may lie in the other."""
    found, count = np.empty(4096, np.int64), 0
    for job in range(len(jobs)):
        for anchor in range(jobs[job, 0], jobs[job, 1]):
            if count + jobs[job, 2] - anchor > len(found):
                found = grown(found, count, count + jobs[job, 2] - anchor)
            left = members[anchor]
            for member in range(anchor + 1, jobs[job, 2]):
                right = members[member]
                if (labels[left] < 0 or labels[left] != labels[right]) and (
                    _fits(offsets, words, sizes, (left, right), threshold)
                    or _fits(offsets, words, sizes, (right, left), threshold)
                ):
                    found[count] = anchor << 32 | member
                    count += 1
    return found[:count]
