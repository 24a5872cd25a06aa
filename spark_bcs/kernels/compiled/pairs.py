"""The primitives that the rules use: each compares one set, the *own* one, with another.

`is_shared` has a mark for each element of the own set. `mark_shared` and `mark_present` write it; others read it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_bcs.kernels.compiled.filtering import cell
from spark_bcs.kernels.compiled.grouping import EMPTY, probe, table_bits
from spark_bcs.kernels.compiled.jit import helper, u64, viewing_helper
from spark_bcs.kernels.compiled.machine import mix
from spark_bcs.kernels.compiled.popcount import distance as distance
from spark_bcs.kernels.compiled.searching import differing
from spark_bcs.kernels.matching.key_filter import Filters

Pair = tuple[int, int]


class Scratch(NamedTuple):
    is_shared: np.ndarray
    in_sequence: np.ndarray  # the same marks, for each place of the own set's sequence
    table: np.ndarray  # a hash table of one set: the places of its elements
    hashes: np.ndarray  # of one set's elements. Those that other sets have lacked come first
    owners: np.ndarray  # the set in `table`, and that in `hashes`


def scratch_for(largest_set: int, longest_sequence: int) -> Scratch:
    return Scratch(
        is_shared=np.empty(largest_set, bool),
        in_sequence=np.empty(longest_sequence, bool),
        table=np.empty(2 * max(2 * largest_set, 1 << 15), np.int32),
        hashes=np.empty(largest_set, np.uint64),
        owners=np.full(2, -1),
    )


@helper
def unequal_values(offsets: np.ndarray, words: np.ndarray, left: int, right: int, value_bits: int) -> int:
    """How many values of so many bits differ between two sketches of one length."""
    top_bits = ~u64(0) // ((u64(1) << u64(value_bits)) - u64(1)) << u64(value_bits - 1)
    return differing(words[offsets[left] : offsets[left + 1]], words[offsets[right] : offsets[right + 1]], top_bits)


@helper
def _fill_table(scratch: Scratch, own: int, members: np.ndarray) -> None:
    if scratch.owners[0] != own:
        scratch.owners[0], bits = own, table_bits(len(members))
        scratch.table[: 1 << bits] = EMPTY
        for index in range(len(members)):
            scratch.table[probe(scratch.table, bits, members, 0, members[index])] = index


@helper
def mark_shared(scratch: Scratch, own: int, members: np.ndarray, theirs: np.ndarray, fewest: float) -> int:
    """Marks and counts the members that are among `theirs`. It may give up with 0, if they are under `fewest`."""
    table, is_shared, bits = scratch.table, scratch.is_shared, table_bits(len(members))
    _fill_table(scratch, own, members)
    is_shared[: len(members)] = False
    most_missed = len(theirs) - np.int64(fewest) + 1
    # Near-duplicates list their elements in much the same order, so first try the one after the last match.
    missed = following = 0
    for index in range(len(theirs)):
        value = theirs[u64(index)]
        place = following
        if place == len(members) or members[u64(place)] != value:
            place = table[probe(table, bits, members, 0, value)]
        if place != EMPTY:
            is_shared[u64(place)], following = True, place + 1
        else:
            missed += 1
            if missed > most_missed:
                return 0
    return len(theirs) - missed


@helper
def count_by_tag(scratch: Scratch, members: np.ndarray, theirs: np.ndarray, mask: int, counts: np.ndarray) -> int:
    """Lists the tags, `element & mask`, of both sets in `counts[0]`, and returns how many there are.

    At each tag's place, it adds the tag's elements to `counts[1]`, and its marked ones to `counts[2]`.
    """
    tags = 0
    for side in (members, theirs):
        for value in side:
            if counts[1, value & u64(mask)] == 0:
                counts[0, tags] = value & u64(mask)
                tags += 1
            counts[1, value & u64(mask)] += 1
    for place in range(len(members)):
        counts[2, members[place] & u64(mask)] += scratch.is_shared[place]
    return tags


@helper
def unmarked_up_to(scratch: Scratch, members: np.ndarray, key: int, ceiling: np.uint64) -> int:
    """How many unmarked members have a hash of at most `ceiling`."""
    count = 0
    for place in range(len(members)):
        if not scratch.is_shared[place]:
            count += mix(members[place] ^ u64(key)) <= ceiling
    return count


@viewing_helper
def marks_along(scratch: Scratch, own: int, members: np.ndarray, sequence: np.ndarray) -> np.ndarray:
    """The mark of each element of the set's sequence."""
    marks = scratch.is_shared
    if len(sequence) > len(members):  # without repeats, a sequence is its set
        _mark_sequence(scratch, own, members, sequence)
        marks = scratch.in_sequence
    return marks[: len(sequence)]


@helper
def _mark_sequence(scratch: Scratch, own: int, members: np.ndarray, sequence: np.ndarray) -> None:
    _fill_table(scratch, own, members)
    bits, following = table_bits(len(members)), 0
    for at in range(len(sequence)):
        place = following
        if place < len(members) and members[u64(place)] == sequence[at]:
            following += 1
        else:
            place = scratch.table[probe(scratch.table, bits, members, 0, sequence[at])]
        scratch.in_sequence[at] = scratch.is_shared[u64(place)]


@helper
def next_place(marks: np.ndarray, mark: bool, start: int, stop: int) -> int:
    """The first place from `start` that has this mark, or else `stop`."""
    while start < stop and marks[u64(start)] != mark:
        start += 1
    return start


@helper
def end_of_tag(sequence: np.ndarray, mask: int, start: int) -> int:
    """The first place after `start` whose tag differs, or else the sequence's length."""
    stop = start if mask else len(sequence)
    while stop < len(sequence) and (sequence[stop] ^ sequence[start]) & u64(mask) == 0:
        stop += 1
    return stop


@viewing_helper
def _filter_of(filters: Filters, one: int, members: np.ndarray) -> np.ndarray:
    words = filters.words[filters.offsets[one] : filters.offsets[one + 1]]
    if not filters.is_made[one]:
        filters.is_made[one] = True
        for value in members:
            word, bits = cell(mix(value), len(words))
            words[word] |= bits
    return words


@helper
def _may_have(words: np.ndarray, hashed: np.uint64) -> bool:
    word, bits = cell(hashed, len(words))
    return bits & ~words[word] == 0


@helper
def lacks_all(filters: Filters, other: int, theirs: np.ndarray, values: np.ndarray) -> bool:
    """Whether the other set's filter is sure that it has none of these values."""
    words = _filter_of(filters, other, theirs)
    for value in values:  # noqa: SIM110
        if _may_have(words, mix(value)):
            return False
    return True


@helper
def mark_present(scratch: Scratch, filters: Filters, other: int, members: np.ndarray, theirs: np.ndarray) -> None:
    """Marks the members that the other set's filter may have."""
    words = _filter_of(filters, other, theirs)
    for place in range(len(members)):
        scratch.is_shared[place] = _may_have(words, mix(members[place]))


@helper
def may_share(
    scratch: Scratch, filters: Filters, pair: Pair, members: np.ndarray, theirs: np.ndarray, fewest: int
) -> bool:
    """Whether the other set's filter may have `fewest` of the members."""
    (own, other), hashes = pair, scratch.hashes
    words = _filter_of(filters, other, theirs)
    if scratch.owners[1] != own:
        scratch.owners[1] = own
        for place in range(len(members)):
            hashes[place] = mix(members[place])
    missing = 0
    for place in range(len(members)):
        if not _may_have(words, hashes[u64(place)]):
            hashes[u64(place)], hashes[u64(missing)] = hashes[u64(missing)], hashes[u64(place)]
            missing += 1
            if len(members) - missing < fewest:
                return False
    return True
