"""Short lists to search in place of large buckets, where many rows have much in common and yet are kept.

In a component with a large bucket, a sample tells the *common* elements from the *rare* ones. Each rare element gets a
list of the sets that have it. Many sets then find in those lists all that they could find in their buckets:

- a set that is too unlike any other by its common elements alone, in one of its fields, has every match there;
- a set with a passage of rare shingles is spared against any set that shares none of them, unless that set is *bare*:
  it has too few rare shingles for the passage to have taken their place. The bare sets have one more list.

Sets with the same common elements, and as many rare ones in each field, are of one *variant*. To a set that shares no
rare element with them they are all alike, and the earliest wins. So a bucket holds only the first few kept rows of each
variant, and the others are found in the lists. That bounds the search among a reference's near-copies.

A sample cannot tell a list of ten sets from one of a thousand, such as that of the passage's end followed by "the". So
once the lists are known, the elements of the long ones become common too, if that leaves fewer pairs to meet.

Which elements count as common changes the cost, and never the result.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import backend, graph, hashing
from spark_bcs.kernels.matching.resolving import (
    IN_BUCKETS,
    IN_RARE_LISTS,
    KEEPERS_IN_RARE_LISTS,
    Elements,
    Scoring,
    Sets,
    Shortcuts,
    chunks,
)
from spark_bcs.kernels.ragged import Ragged, offsets_of, ranges, runs
from spark_bcs.kernels.sets import fingerprints
from spark_bcs.kernels.text import sparing
from spark_bcs.kernels.threads import in_order

_LARGE_BUCKET = 64  # sets
_SETS_FOR_EACH_SAMPLED = 16
_FEWEST_SAMPLED, _MOST_SAMPLED, _MOST_SAMPLED_ELEMENTS = 16, 2048, 1 << 21
_COMMON_SHARE, _COMMON_COUNT = 1 / 128, 3  # of the sample
_LONGEST_LISTS = 8, 64, 512  # sets; tried in this order
_FEW_MEETINGS = 8  # for each set, in its lists; reading the sets again would cost more


class _Rare(NamedTuple):
    """For some sets: their distinct rare elements, and where each has to search."""

    elements: Ragged
    search: np.ndarray


class Candidates(NamedTuple):
    """For each set: its first fingerprint, and whether it is a reference's. `components` has their offsets."""

    fingerprints: np.ndarray
    is_reference: np.ndarray
    components: np.ndarray


class _Listed(NamedTuple):
    """A component's shortcuts. List 0 is that of the bare sets, and each further one belongs to one of `elements`."""

    lists: Ragged
    elements: np.ndarray
    search: np.ndarray
    is_bare: np.ndarray
    variants: np.ndarray

    @property
    def list_sizes(self) -> np.ndarray:
        """For each of `elements`."""
        return np.bincount(self.lists.values, minlength=len(self.elements) + 1)[1:]

    def lists_without(self, is_dropped: np.ndarray) -> Ragged:
        """`is_dropped` is for each of `elements`."""
        stays = np.append(True, ~is_dropped)[self.lists.values]
        return Ragged(offsets_of(stays)[self.lists.offsets], self.lists.values[stays])

    @property
    def meetings_in_lists(self) -> int:
        return int(np.square(self.list_sizes).sum())

    @property
    def meetings(self) -> int:
        """About how many pairs of sets the searches go through, if all rows are kept."""
        in_a_bucket = np.minimum(np.bincount(self.variants), sparing.SIMILAR_ROWS_TRIED).sum()
        in_buckets = np.count_nonzero(self.search == IN_BUCKETS) * in_a_bucket
        among_bare = np.count_nonzero(self.search == KEEPERS_IN_RARE_LISTS) * np.count_nonzero(self.is_bare)
        return self.meetings_in_lists + int(in_buckets + among_bare)


def find(sets: Sets, elements: Elements, scoring: Scoring, candidates: Candidates, threads: int = 1) -> Shortcuts:
    found = Shortcuts.none(len(sets.sizes))
    if not (scoring.field_mask or scoring.spared_width or scoring.by_containment or candidates.is_reference.any()):
        return found  # rows that share much are removed, and leave few to meet
    counts, lists = np.zeros(len(sets.sizes), np.int64), [found.lists]
    first_list = int(sets.buckets.max(initial=-1)) + 1
    for members in _with_large_buckets(sets, candidates.components):
        listed = _Component(sets, elements, scoring, candidates, members, threads).with_short_lists()
        if listed is None:
            continue
        found.search[members], found.is_bare[members] = listed.search, listed.is_bare
        found.variants[members], counts[members] = listed.variants, listed.lists.lengths
        lists.append(listed.lists.values + first_list)
        first_list += len(listed.elements) + 1
    return found._replace(offsets=offsets_of(counts), lists=np.concatenate(lists))


def _with_large_buckets(sets: Sets, components: np.ndarray) -> list[np.ndarray]:
    """The members of each such component, unless some of them are scored by estimate."""
    is_large = np.bincount(sets.buckets) >= _LARGE_BUCKET
    has_large = np.diff(offsets_of(is_large[sets.buckets])[sets.bucket_offsets[components]]) > 0
    has_estimates = np.diff(offsets_of(sets.starts < 0)[components]) > 0
    return [np.arange(components[one], components[one + 1]) for one in np.flatnonzero(has_large & ~has_estimates)]


@dataclass(frozen=True)
class _Component:
    sets: Sets
    elements: Elements
    scoring: Scoring
    candidates: Candidates
    members: np.ndarray
    threads: int

    def with_short_lists(self) -> _Listed | None:
        """None if lists would not pay."""
        common = self._common_elements()
        if common is None:
            return None
        first = self._listed(common)
        if first.meetings_in_lists <= _FEW_MEETINGS * len(self.members):
            return first
        for longest in _LONGEST_LISTS:
            is_crowded = first.list_sizes > longest
            if not is_crowded.any():
                break
            rare = self._rare(np.concatenate([common, first.elements[is_crowded]]))
            shorter = self._with_lists(rare, first.lists_without(is_crowded), first.elements)
            if shorter.meetings < first.meetings:
                return shorter
        return first

    def _common_elements(self) -> np.ndarray | None:
        """None if the sample shows that few rows are kept, or that most elements would be in lists."""
        sets, members = self.sets, self.members
        count = np.clip(len(members) // _SETS_FOR_EACH_SAMPLED, _FEWEST_SAMPLED, _MOST_SAMPLED)
        sample = members[np.arange(count) * len(members) // count]
        sample = sample[: max(np.searchsorted(np.cumsum(sets.sizes[sample]), _MOST_SAMPLED_ELEMENTS), _COMMON_COUNT)]
        distinct, numbers = graph.numbered(self.elements()[ranges(sets.starts[sample], sets.sizes[sample])])
        common = distinct[np.bincount(numbers) >= max(_COMMON_COUNT, _COMMON_SHARE * len(sample))]
        tried = _described(sets, self.elements(), self.scoring, sample, common)
        references = np.count_nonzero(self.candidates.is_reference[members])
        both_sides_are_large = min(references, len(members) - references) >= _LARGE_BUCKET
        many_are_kept = both_sides_are_large or (tried.search != IN_BUCKETS).any()
        if not many_are_kept or 2 * len(tried.elements.values) > len(numbers):
            return None
        return common

    def _rare(self, common: np.ndarray) -> _Rare:
        def described(chosen: np.ndarray) -> _Rare:
            return _described(self.sets, self.elements(), self.scoring, chosen, common)

        spans = chunks(self.sets.sequence_lengths[self.members])
        parts = list(in_order(described, (self.members[start:stop] for start, stop in spans), self.threads))
        return _Rare(Ragged.joined([one.elements for one in parts]), np.concatenate([one.search for one in parts]))

    def _listed(self, common: np.ndarray) -> _Listed:
        """A rare element that only one set has needs no list."""
        rare = self._rare(common)
        shared = backend().repeated_entries(hashing.mix(rare.elements.values).view(np.int64), 0)
        offsets = np.searchsorted(shared, rare.elements.offsets)
        listed, numbers = graph.numbered(rare.elements.values[shared])
        return self._with_lists(rare, Ragged.of(np.diff(offsets) + 1, np.insert(numbers + 1, offsets[:-1], 0)), listed)

    def _with_lists(self, rare: _Rare, lists: Ragged, listed: np.ndarray) -> _Listed:
        is_bare = rare.elements.lengths < sparing.REPLACED_SHINGLES
        return _Listed(lists, listed, rare.search, is_bare, self._variants(rare.elements))

    def _variants(self, rare: Ragged) -> np.ndarray:
        """By the fingerprint, a sum over the elements, that a set would have with each rare one cut down to its tag."""
        tags = Ragged(rare.offsets, rare.values & np.uint64(self.scoring.field_mask))
        of_tags, of_rare = (fingerprints(one)[0] for one in (tags, rare))
        return graph.numbered(self.candidates.fingerprints[self.members] - of_rare + of_tags)[1]


def _described(sets: Sets, elements: np.ndarray, scoring: Scoring, chosen: np.ndarray, common: np.ndarray) -> _Rare:
    """Places here count along the chosen sets' sequences, laid end to end."""
    starts, lengths = sets.sequence_starts[chosen], sets.sequence_lengths[chosen]
    offsets = field_offsets = offsets_of(lengths)
    places, values = backend().others_than(common, elements, starts, lengths)
    if scoring.field_mask:
        tags = elements[ranges(starts, lengths)] & np.uint64(scoring.field_mask)
        field_offsets = np.union1d(offsets, runs(tags))
    search = np.full(len(chosen), IN_BUCKETS, np.int8)
    if scoring.spared_width:
        own = sparing.passage_starts(places, field_offsets, scoring.spared_width)
        search[np.searchsorted(offsets, own, "right") - 1] = KEEPERS_IN_RARE_LISTS

    # A field's length counts its repeats, which can only make its common share seem larger.
    by_field = Ragged(*backend().distinct(np.searchsorted(places, field_offsets), values))
    field_lengths = np.diff(field_offsets)
    is_unlike = (field_lengths - by_field.lengths) / field_lengths < scoring.threshold
    search[np.searchsorted(offsets, field_offsets[:-1][is_unlike], "right") - 1] = IN_RARE_LISTS
    return _Rare(Ragged(by_field.offsets[np.searchsorted(field_offsets, offsets)], by_field.values), search)
