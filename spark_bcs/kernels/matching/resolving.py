"""What one task makes of its components: which rows go, and for which; or the clusters; or the similar pairs.

Two sets *match* if the earlier is in a bucket that the later searches, and their score reaches the threshold.
Sets and rows are numbered in keep order.
A set's *sequence* has its elements in the order of the text, with their repeats.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import backend
from spark_bcs.kernels.ragged import Ragged, offsets_of, within_budget
from spark_bcs.kernels.sketches import ANY_SIZE

REFERENCE = 0  # kept, and compared with no earlier row
ACTIVE = 1  # compared with earlier rows, and later ones with it
PASSIVE = 2  # compared with earlier rows only

# Where a set has to search. See kernels.matching.shortcuts.
IN_BUCKETS = 0  # and in its rare lists, if it has any
IN_RARE_LISTS = 1
KEEPERS_IN_RARE_LISTS = 2  # or among the bare sets; its other matches are as for IN_BUCKETS

_ELEMENTS_A_CALL = 1 << 22
_ELEMENTS_A_ROW = 2048  # the system maps the pages around those that are read
_PAIRS_AT_ONCE = 1 << 20


class Sets(NamedTuple):
    """A set's elements stand in one array from its place in `starts`; at -1, it is scored by estimate."""

    sizes: np.ndarray
    sketch_offsets: np.ndarray
    sketch_words: np.ndarray
    bucket_offsets: np.ndarray
    buckets: np.ndarray  # numbered from 0
    searched_stops: np.ndarray  # a set is in all its buckets, and looks for its matches in those before this place
    starts: np.ndarray
    sequence_starts: np.ndarray  # in the same array. Where no sequence is needed, the set stands for it
    sequence_lengths: np.ndarray

    @classmethod
    def whole(cls, sets: Ragged) -> Sets:
        """For true scores of given pairs, with `sets.values` as the elements."""
        none, starts = np.zeros(sets.rows + 1, np.int64), sets.offsets[:-1]
        return cls(sets.lengths, none, sets.values[:0], none, none[:0], none[1:], starts, starts, sets.lengths)


class Scoring(NamedTuple):
    threshold: float
    num_bits: int  # 0 where each sketch has a length of its own
    num_hashes: int  # 0 unless the sketches are MinHash values, which bound nothing
    field_mask: int = 0  # the bits of an element that tell its field; 0 without fields
    spared_width: int = 0  # the tokens in a shingle, if rows are spared
    by_containment: bool = False  # the score is then the share of the later set that the earlier has
    sample_key: int = 0  # for containment: `Probing.hash_key`, as a signed number
    value_bits: int = 32  # of each MinHash value
    largest_set: int = ANY_SIZE  # see `sketches.trusted`


class Shortcuts(NamedTuple):
    """For each set: the numbers of its lists, which follow those of the buckets. The first is that of the bare sets."""

    offsets: np.ndarray
    lists: np.ndarray
    search: np.ndarray
    is_bare: np.ndarray
    variants: np.ndarray  # numbered from 0; or -1, and then no bucket leaves the set out

    @classmethod
    def none(cls, sets: int) -> Shortcuts:
        return cls(
            offsets=np.zeros(sets + 1, np.int64),
            lists=np.empty(0, np.int64),
            search=np.full(sets, IN_BUCKETS, np.int8),
            is_bare=np.zeros(sets, bool),
            variants=np.full(sets, -1),
        )

    def with_whole_buckets(self) -> Shortcuts:
        """For a search that wants every match, and not just the best."""
        return self._replace(variants=np.full(len(self.variants), -1))


class Verdicts(NamedTuple):
    """For each row: the kept row that it matches, or -1, and their score. With a passage it is spared; else it goes."""

    matched: np.ndarray
    scores: np.ndarray
    passage_starts: np.ndarray  # in its sequence
    passage_lengths: np.ndarray

    @classmethod
    def all_kept(cls, rows: int) -> Verdicts:
        return cls(np.full(rows, -1), np.zeros(rows), np.zeros(rows, np.int64), np.zeros(rows, np.int64))


Elements = Callable[[], np.ndarray]


def chunks(sizes: np.ndarray) -> Iterator[tuple[int, int]]:
    """The elements may be a mapped file. Mapping it anew for each chunk keeps its pages out of resident memory."""
    return within_budget(offsets_of(sizes + _ELEMENTS_A_ROW), _ELEMENTS_A_CALL)


def cluster_roots(
    sets: Sets, elements: Elements, scoring: Scoring, shortcuts: Shortcuts, roles: np.ndarray
) -> np.ndarray:
    """For each set, the first of those that matches link it to."""
    found = [np.stack(match[:2]) for match in backend().matches(sets, elements, scoring, shortcuts, roles, True)]
    return backend().component_roots(len(roles), *np.concatenate([np.empty((2, 0), np.int64), *found], axis=1))


def scores(sets: Sets, elements: Elements, scoring: Scoring, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    found = [np.empty(0)]
    for start, stop in chunks(sets.sizes[left] + sets.sizes[right]):
        found.append(backend().pair_scores(sets, elements(), scoring, left[start:stop], right[start:stop]))
    return np.concatenate(found)


def row_pairs(rows_of: Ragged, first: np.ndarray, second: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """For pairs of sets, every pair of their rows: the earlier row, the later one, and the sets' pair that gave it."""
    widths = rows_of.lengths[second]
    offsets = offsets_of(rows_of.lengths[first] * widths)
    for start in range(0, offsets[-1], _PAIRS_AT_ONCE):
        numbers = np.arange(start, min(start + _PAIRS_AT_ONCE, offsets[-1]))
        pair = np.searchsorted(offsets, numbers, "right") - 1
        down, across = np.divmod(numbers - offsets[pair], widths[pair])
        one = rows_of.values[rows_of.offsets[first[pair]] + down]
        other = rows_of.values[rows_of.offsets[second[pair]] + across]
        once = (first[pair] != second[pair]) | (one < other)
        yield np.minimum(one, other)[once], np.maximum(one, other)[once], pair[once]
