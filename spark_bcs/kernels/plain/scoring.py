"""One set against others: bounds on their scores, the scores, and any passage that it has of its own."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels import minhash, sketches
from spark_bcs.kernels.hashing import mix
from spark_bcs.kernels.matching.containing import FEWEST_ELEMENTS
from spark_bcs.kernels.matching.resolving import Scoring, Sets, chunks
from spark_bcs.kernels.plain.containing import may_lie_in
from spark_bcs.kernels.plain.popcount import differing_bits
from spark_bcs.kernels.ragged import Ragged, offsets_of, ranges, runs
from spark_bcs.kernels.text import sparing

_WORTH_A_POPCOUNT = 3  # fewer true scores than this take less time than the calls for their bounds


def _estimates(sets: Sets, scoring: Scoring, own: int, others: np.ndarray) -> np.ndarray:
    words, left = Ragged(sets.sketch_offsets, sets.sketch_words), np.full(len(others), own)
    if scoring.num_hashes:
        unequal = minhash.differing_values(words.take(left), words.take(others), 32)
        return minhash.estimate(unequal, scoring.num_hashes, 32)
    widths = np.minimum(*(words.offsets[side + 1] - words.offsets[side] for side in (left, others)))
    lengths = np.full(len(left), scoring.num_bits) if scoring.num_bits else 64 * widths
    return sketches.estimate(sets.sizes[left], sets.sizes[others], differing_bits(*words, left, others), lengths)


def are_exact(sets: Sets, own: int, others: np.ndarray | int) -> np.ndarray:
    return (sets.starts[others] >= 0) & (sets.starts[own] >= 0)


def bounds(sets: Sets, scoring: Scoring, own: int, others: np.ndarray) -> np.ndarray:
    """No less than the pairs' scores. Where those are estimates, the scores themselves."""
    if scoring.by_containment:
        size, theirs = sets.sizes[own], sets.sizes[others]
        most = np.minimum(size, theirs) / (size if size >= FEWEST_ELEMENTS else np.maximum(size, theirs))
        if len(others) >= _WORTH_A_POPCOUNT:
            most *= may_lie_in(sets.sketch_offsets, sets.sketch_words, np.full(len(others), own), others)
        return most
    total, apart = sets.sizes[own] + sets.sizes[others], abs(sets.sizes[own] - sets.sizes[others])
    if not scoring.num_hashes and len(others) >= _WORTH_A_POPCOUNT:
        left = np.full(len(others), own)
        apart = np.maximum(apart, differing_bits(sets.sketch_offsets, sets.sketch_words, left, others))
    found, exact = (total - apart) / (total + apart), are_exact(sets, own, others)
    if not exact.all():
        found[~exact] = _estimates(sets, scoring, own, others[~exact])
    return found


def _members(sets: Sets, elements: np.ndarray, one: int) -> np.ndarray:
    return elements[sets.starts[one] : sets.starts[one] + sets.sizes[one]]


def _among(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    ordered = np.sort(known)
    return ordered.take(ordered.searchsorted(values), mode="clip") == values


def _true_scores(own: np.ndarray, others: Ragged, field_mask: int, *, as_share: bool) -> np.ndarray:
    """With `as_share` by containment, and otherwise by Jaccard."""
    is_shared = _among(others.values, own)
    if not field_mask:
        shared = np.diff(offsets_of(is_shared)[others.offsets])
        return shared / (len(own) if as_share else len(own) + others.lengths - shared)
    tags, numbers = np.unique(np.concatenate([own, others.values]) & np.uint64(field_mask), return_inverse=True)
    cells, shape = others.owners() * len(tags) + numbers[len(own) :], (others.rows, len(tags))
    shared = np.bincount(cells[is_shared], minlength=others.rows * len(tags)).reshape(shape)
    theirs_alone = np.bincount(cells[~is_shared], minlength=others.rows * len(tags)).reshape(shape)
    if as_share:
        theirs_alone[:] = 0
    either = theirs_alone + np.bincount(numbers[: len(own)], minlength=len(tags))
    return np.divide(shared, either, out=np.ones(shape), where=either > 0).min(axis=1)


def _lack_sample(sets: Sets, elements: np.ndarray, scoring: Scoring, own: int, others: Ragged) -> np.ndarray:
    """Whether too much of the set's sample is missing in each. `may_lie_in` only bounds that."""
    members, header = _members(sets, elements, own), sets.sketch_words[sets.sketch_offsets[own] :]
    sample = members[mix(members ^ np.int64(scoring.sample_key).view(np.uint64)) <= header[1]]
    found = np.diff(offsets_of(np.isin(others.values, sample))[others.offsets])
    return len(sample) - found > int(header[0]) >> 32


def scores(sets: Sets, elements: np.ndarray, scoring: Scoring, own: int, others: np.ndarray) -> np.ndarray:
    found, exact = np.empty(len(others)), are_exact(sets, own, others)
    if not exact.all():
        found[~exact] = _estimates(sets, scoring, own, others[~exact])
    places, as_share = np.flatnonzero(exact), scoring.by_containment and sets.sizes[own] >= FEWEST_ELEMENTS
    for start, stop in chunks(sets.sizes[others[places]]):
        some = others[places[start:stop]]
        theirs = Ragged.of(sets.sizes[some], elements[ranges(sets.starts[some], sets.sizes[some])])
        true = _true_scores(_members(sets, elements, own), theirs, scoring.field_mask, as_share=as_share)
        if as_share:
            true[_lack_sample(sets, elements, scoring, own, theirs)] = 0
        found[places[start:stop]] = true
    return found


def passage(sets: Sets, elements: np.ndarray, scoring: Scoring, own: int, other: int) -> tuple[int, int]:
    """The start and length of the longest of `sparing.passages`, or zeros."""
    sequence = elements[sets.sequence_starts[own] :][: sets.sequence_lengths[own]]
    theirs = _members(sets, elements, other)
    lacking = np.flatnonzero(~_among(sequence, theirs))
    if len(lacking) < sparing.FEWEST_TOKENS:
        return 0, 0
    replaces = bool(np.count_nonzero(~_among(theirs, sequence)) >= sparing.REPLACED_SHINGLES)
    fields = runs(sequence & np.uint64(scoring.field_mask))
    found = sparing.passages(lacking, fields, scoring.spared_width, replaces=replaces)
    if not len(found.starts):
        return 0, 0
    longest = np.argmax(found.lengths)
    return found.starts[longest], found.lengths[longest]


def pair_scores(sets: Sets, elements: np.ndarray, scoring: Scoring, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    edges = runs(left)
    found = (scores(sets, elements, scoring, left[start], right[start:stop]) for start, stop in zip(edges, edges[1:]))
    return np.concatenate([np.empty(0), *found])
