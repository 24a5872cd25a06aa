"""Whether one set may lie in another: by their sketches (see `matching.containing`), or by a filter of the other."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_bcs.kernels.compiled.jit import helper, kernel
from spark_bcs.kernels.compiled.machine import grown, i64, mix, u64
from spark_bcs.kernels.matching.containing import HEADER_WORDS, SAMPLE_BITS, SAMPLED_A_WORD
from spark_bcs.kernels.ragged import offsets_of

_ELEMENTS_A_WORD = 3  # of a filter, which then lets about one stranger in 500 through


class Filters(NamedTuple):
    """A Bloom filter of each set, made when it is first asked. A true score would read all of the larger set."""

    offsets: np.ndarray
    words: np.ndarray
    is_made: np.ndarray
    asking: np.ndarray  # which set `hashes` are of
    hashes: np.ndarray  # of its elements. Those that other sets have lacked come first


def filters_for(sizes: np.ndarray) -> Filters:
    offsets = offsets_of(sizes // _ELEMENTS_A_WORD + 1)
    hashes = np.empty(sizes.max(initial=0), np.uint64)
    return Filters(offsets, np.zeros(offsets[-1], np.uint64), np.zeros(len(sizes), bool), np.full(1, -1), hashes)


@helper
def _cell(hashed: np.uint64, first: int, words: int) -> tuple[np.uint64, np.uint64]:
    bits = u64(0)
    for shift in range(0, 24, 6):
        bits |= u64(1) << (hashed >> u64(shift) & u64(63))
    return u64(first) + ((hashed >> u64(32)) * u64(words) >> u64(32)), bits


@helper
def _made(filters: Filters, one: int, members: np.ndarray) -> tuple[int, int]:
    """The first word of the set's filter, and how many it has."""
    first, words = filters.offsets[one], filters.offsets[one + 1] - filters.offsets[one]
    if not filters.is_made[one]:
        filters.is_made[one] = True
        for value in members:
            word, bits = _cell(mix(value), first, words)
            filters.words[word] |= bits
    return first, words


@helper
def lacks_all(filters: Filters, other: int, theirs: np.ndarray, values: np.ndarray) -> bool:
    """Whether the set is sure to have none of these values."""
    first, words = _made(filters, other, theirs)
    for value in values:
        word, bits = _cell(mix(value), first, words)
        if bits & ~filters.words[word] == 0:
            return False
    return True


@helper
def mark_present(filters: Filters, other: int, theirs: np.ndarray, values: np.ndarray, marks: np.ndarray) -> None:
    """Marks the values that the set may have. It is sure to lack the others."""
    first, words = _made(filters, other, theirs)
    for place in range(len(values)):
        word, bits = _cell(mix(values[place]), first, words)
        marks[place] = bits & ~filters.words[word] == 0


@helper
def may_share(filters: Filters, pair: tuple[int, int], members: np.ndarray, theirs: np.ndarray, fewest: int) -> bool:
    """Whether the second set of the pair may have `fewest` of the first one's `members`."""
    (own, other), hashes = pair, filters.hashes
    first, words = _made(filters, other, theirs)
    if filters.asking[0] != own:
        filters.asking[0] = own
        for place in range(len(members)):
            hashes[place] = mix(members[place])
    missing = 0
    for place in range(len(members)):
        word, bits = _cell(hashes[u64(place)], first, words)
        if bits & ~filters.words[word]:
            hashes[u64(place)], hashes[u64(missing)] = hashes[u64(missing)], hashes[u64(place)]
            missing += 1
            if len(members) - missing < fewest:
                return False
    return True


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
