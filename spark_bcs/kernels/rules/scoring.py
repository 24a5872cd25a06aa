"""One pair of sets: a bound on its score, the score, and any passage that the later one has of its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import minhash, sketches
from spark_bcs.kernels.matching.containing import FEWEST_ELEMENTS
from spark_bcs.kernels.matching.key_filter import Filters
from spark_bcs.kernels.matching.resolving import Scoring, Sets
from spark_bcs.kernels.text import sparing

from . import pairs
from .jit import frozen, helper, kernel, viewing_helper

_by_parity, _by_minhash, _is_passage = helper(sketches.estimate), helper(minhash.estimate), helper(sparing.is_passage)
_chance_of_agreeing, _trusted = helper(minhash.chance_of_agreeing), helper(sketches.trusted)


class Scorer(NamedTuple):
    sets: Sets
    scoring: Scoring
    scratch: pairs.Scratch  # what `score` leaves for its next call, and for `passage`
    tag_counts: np.ndarray  # see `pairs.count_by_tag`
    filters: Filters  # for containment


def scorer_of(sets: Sets, scoring: Scoring) -> Scorer:
    """Returns a scorer that has the same numba types, whatever came in."""
    largest, longest = (int(one[sets.starts >= 0].max(initial=0)) for one in (sets.sizes, sets.sequence_lengths))
    return Scorer(
        sets=Sets(*map(frozen, sets)),
        scoring=Scoring._make([float(scoring.threshold), *map(int, scoring[1:])]),
        scratch=pairs.scratch_for(largest, longest),
        tag_counts=np.zeros((3, scoring.field_mask + 1), np.int64),
        filters=Filters.empty(sets.sizes if scoring.by_containment else sets.sizes[:0]),
    )


@helper
def _estimate(sets: Sets, scoring: Scoring, left: int, right: int) -> float:
    offsets, words = sets.sketch_offsets, sets.sketch_words
    if scoring.num_hashes:
        unequal = pairs.unequal_values(offsets, words, left, right, scoring.value_bits)
        estimate = _by_minhash(unequal, scoring.num_hashes, _chance_of_agreeing(scoring.value_bits))
    else:
        bits = scoring.num_bits or 64 * min(offsets[left + 1] - offsets[left], offsets[right + 1] - offsets[right])
        estimate = _by_parity(sets.sizes[left], sets.sizes[right], pairs.distance(offsets, words, left, right), bits)
    return _trusted(estimate, max(sets.sizes[left], sets.sizes[right]), scoring.largest_set)


@helper
def is_exact(sets: Sets, left: int, right: int) -> bool:
    return sets.starts[left] >= 0 and sets.starts[right] >= 0


@helper
def bound(sets: Sets, scoring: Scoring, left: int, right: int) -> float:
    """No less than the score of `left` against the earlier `right`. Where that is an estimate, the score itself."""
    if not is_exact(sets, left, right):
        return _estimate(sets, scoring, left, right)
    own, other = sets.sizes[left], sets.sizes[right]
    if scoring.by_containment:
        return min(own, other) / (own if own >= FEWEST_ELEMENTS else max(own, other))
    total, apart = own + other, abs(own - other)
    if not scoring.num_hashes and total - apart >= scoring.threshold * (total + apart) - 1:
        apart = max(apart, pairs.distance(sets.sketch_offsets, sets.sketch_words, left, right))
    return (total - apart) / (total + apart)


@viewing_helper
def members_of(sets: Sets, elements: np.ndarray, one: int) -> np.ndarray:
    return elements[sets.starts[one] : sets.starts[one] + sets.sizes[one]]


@helper
def _least_field(scorer: Scorer, members: np.ndarray, theirs: np.ndarray, as_share: bool) -> float:
    """The score of the least similar field: with `as_share` by containment, and otherwise by Jaccard."""
    counts, counted = scorer.tag_counts, theirs[:0] if as_share else theirs
    least = 1.0
    for field in range(pairs.count_by_tag(scorer.scratch, members, counted, scorer.scoring.field_mask, counts)):
        tag = counts[0, field]
        total, shared = counts[1, tag], counts[2, tag]
        least = min(least, shared / (total if as_share else total - shared))
        counts[1, tag] = counts[2, tag] = 0
    return least


@helper
def _lacks_sample(scorer: Scorer, members: np.ndarray, own: int) -> bool:
    """Whether too much of the set's sample is missing. A sketch only bounds that."""
    header = scorer.sets.sketch_words[scorer.sets.sketch_offsets[own] :]
    missing = pairs.unmarked_up_to(scorer.scratch, members, scorer.scoring.sample_key, header[1])
    return missing > np.int64(header[0] >> np.uint64(32))


@helper
def score(scorer: Scorer, elements: np.ndarray, own: int, other: int, least: float) -> float:
    """The true score; or any number below `least`, if the score is. Fastest if `own` is that of the last call."""
    members, theirs = members_of(scorer.sets, elements, own), members_of(scorer.sets, elements, other)
    size, total = len(members), len(members) + len(theirs)
    as_share = scorer.scoring.by_containment != 0 and size >= FEWEST_ELEMENTS
    fewest = least * (size if as_share else total / (1 + least))
    shared = pairs.mark_shared(scorer.scratch, own, members, theirs, fewest)
    whole = shared / (size if as_share else total - shared)
    if whole < least or whole == 1:
        return whole
    if as_share and _lacks_sample(scorer, members, own):
        return 0.0
    if scorer.scoring.field_mask and whole > 0:
        return _least_field(scorer, members, theirs, as_share)
    return whole


@helper
def passage(scorer: Scorer, elements: np.ndarray, own: int, other: int) -> tuple[int, int]:
    """The start and length of the longest passage that the set has of its own, or zeros. `score` must come first."""
    sets, scoring, members = scorer.sets, scorer.scoring, members_of(scorer.sets, elements, own)
    sequence = elements[sets.sequence_starts[own] : sets.sequence_starts[own] + sets.sequence_lengths[own]]
    replaces = sets.sizes[other] - scorer.scratch.is_shared[: len(members)].sum() >= sparing.REPLACED_SHINGLES
    is_shared = pairs.marks_along(scorer.scratch, own, members, sequence)
    best_start = best_length = stop = 0
    while stop < len(sequence):
        field_start, field_stop = stop, pairs.end_of_tag(sequence, scoring.field_mask, stop)
        while stop < field_stop:
            start = pairs.next_place(is_shared, False, stop, field_stop)
            stop = pairs.next_place(is_shared, True, start, field_stop)
            is_longer = stop - start > best_length
            if is_longer and _is_passage(start, stop, field_start, field_stop, scoring.spared_width, replaces):
                best_start, best_length = start, stop - start
    return best_start, best_length


@helper
def sure_passage(scorer: Scorer, elements: np.ndarray, own: int, other: int) -> tuple[int, int]:
    """For containment: as `passage`, but by the other set's filter alone. It may miss one, or a part of one."""
    members, theirs = members_of(scorer.sets, elements, own), members_of(scorer.sets, elements, other)
    pairs.mark_present(scorer.scratch, scorer.filters, other, members, theirs)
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
    """The score of each pair. Fastest with equal `left` sets side by side."""
    return _score_pairs(scorer_of(sets, scoring), elements, left, right)
