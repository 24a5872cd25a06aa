"""One pair of sets: a bound on its score, the score, and any passage that the later one has of its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_bcs.kernels.compiled.containing import Filters, filters_for, mark_present
from spark_bcs.kernels.compiled.grouping import EMPTY, probe, table_bits
from spark_bcs.kernels.compiled.jit import frozen, helper, kernel, viewing_helper
from spark_bcs.kernels.compiled.machine import i64, mix, u64
from spark_bcs.kernels.compiled.popcount import distance
from spark_bcs.kernels.matching.containing import FEWEST_ELEMENTS
from spark_bcs.kernels.matching.resolving import Scoring, Sets
from spark_bcs.kernels.text import sparing


class Scratch(NamedTuple):
    """What `score` leaves for its next call, and for `passage`."""

    table: np.ndarray  # a hash table of one set: the places of its elements
    hashed: np.ndarray  # which set that is
    is_shared: np.ndarray  # for each of its elements, whether the set that it was last compared with has it
    tags: np.ndarray  # of the pair's fields
    summed_sizes: np.ndarray  # by tag
    shared_counts: np.ndarray  # by tag


class Scorer(NamedTuple):
    sets: Sets
    scoring: Scoring
    scratch: Scratch
    filters: Filters  # for containment


def scorer_of(sets: Sets, scoring: Scoring) -> Scorer:
    """With the same numba types, whatever came in."""
    largest = int(sets.sizes[sets.starts >= 0].max(initial=0))
    scratch = Scratch(
        table=np.empty(2 * max(2 * largest, 1 << 15), np.int32),
        hashed=np.full(1, -1),
        is_shared=np.empty(largest, bool),
        tags=np.zeros(scoring.field_mask + 1, np.int64),
        summed_sizes=np.zeros(scoring.field_mask + 1, np.int64),
        shared_counts=np.zeros(scoring.field_mask + 1, np.int64),
    )
    filters = filters_for(sets.sizes if scoring.by_containment else sets.sizes[:0])
    return Scorer(
        Sets(*map(frozen, sets)), Scoring._make([float(scoring.threshold), *map(int, scoring[1:])]), scratch, filters
    )


@helper
def _estimate(sets: Sets, scoring: Scoring, left: int, right: int) -> float:
    """As sketches.estimate, or minhash.estimate."""
    sizes, offsets, words = sets.sizes, sets.sketch_offsets, sets.sketch_words
    if scoring.num_hashes:
        unequal = 0
        for index in range(offsets[left + 1] - offsets[left]):
            changed = words[offsets[left] + index] ^ words[offsets[right] + index]
            unequal += (changed >> u64(32) != 0) + (changed << u64(32) != 0)
        return (scoring.num_hashes - unequal) / scoring.num_hashes
    differing, total = distance(offsets, words, left, right), sizes[left] + sizes[right]
    bits = scoring.num_bits or 64 * min(offsets[left + 1] - offsets[left], offsets[right + 1] - offsets[right])
    apart = 0.0
    if differing >= bits / 2:
        apart = total
    elif differing:
        apart = np.rint(np.log1p(-2.0 * differing / bits) / np.log1p(-2 / bits) * 1e4) / 1e4
    apart = min(max(apart, differing, abs(sizes[left] - sizes[right])), total)
    return (total - apart) / (total + apart)


@helper
def is_exact(sets: Sets, left: int, right: int) -> bool:
    return sets.starts[left] >= 0 and sets.starts[right] >= 0


@helper
def bound(sets: Sets, scoring: Scoring, left: int, right: int) -> float:
    """No less than the score of `left` against the earlier `right`. Where that is an estimate, the score itself."""
    if not is_exact(sets, left, right):
        return _estimate(sets, scoring, left, right)
    if scoring.by_containment:
        own, other = sets.sizes[left], sets.sizes[right]
        return min(own, other) / (own if own >= FEWEST_ELEMENTS else max(own, other))
    total, apart = sets.sizes[left] + sets.sizes[right], abs(sets.sizes[left] - sets.sizes[right])
    if not scoring.num_hashes and total - apart >= scoring.threshold * (total + apart) - 1:
        apart = max(apart, distance(sets.sketch_offsets, sets.sketch_words, left, right))
    return (total - apart) / (total + apart)


@viewing_helper
def members_of(sets: Sets, elements: np.ndarray, one: int) -> np.ndarray:
    return elements[sets.starts[one] : sets.starts[one] + sets.sizes[one]]


@helper
def _fill_table(scratch: Scratch, own: int, members: np.ndarray) -> None:
    if scratch.hashed[0] != own:
        scratch.hashed[0], bits = own, table_bits(len(members))
        scratch.table[: 1 << bits] = EMPTY
        for index in range(len(members)):
            scratch.table[probe(scratch.table, bits, members, 0, members[index])] = index


@helper
def _shared(sets: Sets, scratch: Scratch, elements: np.ndarray, own: int, other: int, fewest: float) -> int:
    """How many elements both have. Or 0, once that is sure to fall short of `fewest`."""
    table, is_shared = scratch.table, scratch.is_shared
    members, bits = members_of(sets, elements, own), table_bits(sets.sizes[own])
    _fill_table(scratch, own, members)
    is_shared[: len(members)] = False
    size = sets.sizes[other]
    most_missed = size - np.int64(fewest) + 1
    # Near-duplicates list their elements in much the same order, so first try the one after the last match.
    missed = following = 0
    for index in range(sets.starts[other], sets.starts[other] + size):
        value = elements[u64(index)]
        place = following
        if place == len(members) or members[u64(place)] != value:
            place = table[probe(table, bits, members, 0, value)]
        if place != EMPTY:
            is_shared[u64(place)], following = True, place + 1
        else:
            missed += 1
            if missed > most_missed:
                return 0
    return size - missed


@helper
def _least_field(scorer: Scorer, elements: np.ndarray, own: int, other: int, as_share: bool) -> float:
    """After `_shared` of the same pair. With `as_share` by containment, and otherwise by Jaccard."""
    scratch, mask = scorer.scratch, u64(scorer.scoring.field_mask)
    members, fields = members_of(scorer.sets, elements, own), 0
    for side in (members, members[:0] if as_share else members_of(scorer.sets, elements, other)):
        for value in side:
            if scratch.summed_sizes[value & mask] == 0:
                scratch.tags[fields] = value & mask
                fields += 1
            scratch.summed_sizes[value & mask] += 1
    for place in range(len(members)):
        if scratch.is_shared[place]:
            scratch.shared_counts[members[place] & mask] += 1
    least = 1.0
    for tag in scratch.tags[:fields]:
        shared = scratch.shared_counts[tag]
        least = min(least, shared / (scratch.summed_sizes[tag] - (0 if as_share else shared)))
        scratch.shared_counts[tag] = scratch.summed_sizes[tag] = 0
    return least


@helper
def _lacks_sample(scorer: Scorer, elements: np.ndarray, own: int) -> bool:
    """After `_shared`: whether too much of the set's sample is missing. A sketch only bounds that."""
    sets = scorer.sets
    members, header = members_of(sets, elements, own), sets.sketch_words[sets.sketch_offsets[own] :]
    missing = 0
    for place in range(len(members)):
        if not scorer.scratch.is_shared[place]:
            missing += mix(members[place] ^ u64(scorer.scoring.sample_key)) <= header[1]
    return missing > i64(header[0]) >> 32


@helper
def score(scorer: Scorer, elements: np.ndarray, own: int, other: int, least: float) -> float:
    """The true score; or any number below `least`, if the score is. Fastest if `own` is that of the last call."""
    sets, scoring = scorer.sets, scorer.scoring
    size, total = sets.sizes[own], sets.sizes[own] + sets.sizes[other]
    as_share = scoring.by_containment != 0 and size >= FEWEST_ELEMENTS
    shared = _shared(sets, scorer.scratch, elements, own, other, least * (size if as_share else total / (1 + least)))
    whole = shared / (size if as_share else total - shared)
    if whole < least or whole == 1:
        return whole
    if as_share and _lacks_sample(scorer, elements, own):
        return 0.0
    if scoring.field_mask and whole > 0:
        return _least_field(scorer, elements, own, other, as_share)
    return whole


@helper
def _shares(scorer: Scorer, members: np.ndarray, sequence: np.ndarray, at: int) -> bool:
    """Whether the other set has the shingle at that place. Without repeats, a sequence is its set."""
    table, place = scorer.scratch.table, at
    if len(sequence) > len(members):
        place = table[probe(table, table_bits(len(members)), members, 0, sequence[at])]
    return scorer.scratch.is_shared[u64(place)]


@helper
def passage(scorer: Scorer, elements: np.ndarray, own: int, other: int) -> tuple[int, int]:
    """After `score` of the same pair: the start and length of the longest of `sparing.passages`, or zeros."""
    sets, mask, overlap = scorer.sets, u64(scorer.scoring.field_mask), scorer.scoring.spared_width - 1
    members = members_of(sets, elements, own)
    sequence = elements[sets.sequence_starts[own] : sets.sequence_starts[own] + sets.sequence_lengths[own]]
    theirs_alone = sets.sizes[other]
    for place in range(len(members)):
        theirs_alone -= np.int64(scorer.scratch.is_shared[place])
    best_start = best_length = field_stop = 0
    while field_stop < len(sequence):
        field_start = field_stop
        field_stop = field_start if mask else len(sequence)
        while field_stop < len(sequence) and sequence[field_stop] & mask == sequence[field_start] & mask:
            field_stop += 1
        fewest = sparing.PASSAGE_TOKENS
        if theirs_alone >= sparing.REPLACED_SHINGLES:
            share = (field_stop - field_start + overlap - 1) // sparing.TOKENS_FOR_EACH_OWN + 1
            fewest = min(max(share, sparing.FEWEST_TOKENS), fewest)
        start = field_start
        for stop in range(field_start, field_stop + 1):
            if stop < field_stop and not _shares(scorer, members, sequence, stop):
                continue
            if stop - start > best_length:
                own_tokens = stop - start + overlap
                own_tokens -= overlap if start > field_start else 0
                own_tokens -= overlap if stop < field_stop else 0
                if own_tokens >= fewest:
                    best_start, best_length = start, stop - start
            start = stop + 1
    return best_start, best_length


@helper
def sure_passage(scorer: Scorer, elements: np.ndarray, own: int, other: int) -> tuple[int, int]:
    """For containment: as `passage`, but by the other set's filter alone. It may miss one, or a part of one."""
    members, theirs = members_of(scorer.sets, elements, own), members_of(scorer.sets, elements, other)
    _fill_table(scorer.scratch, own, members)
    mark_present(scorer.filters, other, theirs, members, scorer.scratch.is_shared)
    return passage(scorer, elements, own, other)


@kernel
def _score_pairs(scorer: Scorer, elements: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    scores = np.empty(len(left))
    for pair in range(len(left)):
        if is_exact(scorer.sets, left[pair], right[pair]):
            scores[pair] = score(scorer, elements, left[pair], right[pair], 0.0)
        else:
            scores[pair] = _estimate(scorer.sets, scorer.scoring, left[pair], right[pair])
    return scores


def pair_scores(sets: Sets, elements: np.ndarray, scoring: Scoring, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Fastest with equal `left` sets side by side."""
    return _score_pairs(scorer_of(sets, scoring), elements, left, right)
