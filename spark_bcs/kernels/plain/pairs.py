"""The primitives that the rules use. `compiled.pairs` says what each does."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels.hashing import mix
from spark_bcs.kernels.matching.key_filter import Filters, cell
from spark_bcs.kernels.plain.filtering import add_keys, may_have


class Scratch:
    def __init__(self) -> None:
        self.is_shared = np.empty(0, bool)
        self.hashed_set, self.cells = -1, cell(np.empty(0, np.uint64), 1)


def scratch_for(largest_set: int, longest_sequence: int) -> Scratch:
    return Scratch()


def distance(offsets: np.ndarray, words: np.ndarray, left: int, right: int) -> int:
    short, long = sorted((words[offsets[one] : offsets[one + 1]] for one in (left, right)), key=len)
    if len(long) > len(short):
        long = np.bitwise_xor.reduce(long.reshape(-1, len(short)))
    return int(np.count_nonzero(np.unpackbits((short ^ long).view(np.uint8))))


def unequal_values(offsets: np.ndarray, words: np.ndarray, left: int, right: int, value_bits: int) -> int:
    changed = words[offsets[left] : offsets[left + 1]] ^ words[offsets[right] : offsets[right + 1]]
    return int(np.count_nonzero(np.unpackbits(changed.view(np.uint8)).reshape(-1, value_bits).any(axis=1)))


def _among(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    ordered = np.sort(known)
    return ordered.take(ordered.searchsorted(values), mode="clip") == values


def mark_shared(scratch: Scratch, own: int, members: np.ndarray, theirs: np.ndarray, fewest: float) -> int:
    scratch.is_shared = _among(members, theirs)
    return int(np.count_nonzero(scratch.is_shared))


def count_by_tag(scratch: Scratch, members: np.ndarray, theirs: np.ndarray, mask: int, counts: np.ndarray) -> int:
    tags, numbers = np.unique(np.concatenate([members, theirs]).view(np.int64) & mask, return_inverse=True)
    counts[0, : len(tags)], counts[1, tags] = tags, np.bincount(numbers)
    counts[2, tags] = np.bincount(numbers[: len(members)][scratch.is_shared], minlength=len(tags))
    return len(tags)


def unmarked_up_to(scratch: Scratch, members: np.ndarray, key: int, ceiling: np.uint64) -> int:
    return int(np.count_nonzero(mix(members[~scratch.is_shared] ^ np.int64(key).view(np.uint64)) <= ceiling))


def marks_along(scratch: Scratch, own: int, members: np.ndarray, sequence: np.ndarray) -> np.ndarray:
    return scratch.is_shared if len(sequence) == len(members) else np.isin(sequence, members[scratch.is_shared])


def next_place(marks: np.ndarray, mark: bool, start: int, stop: int) -> int:
    if start == stop:
        return stop
    place = start + int(marks[start:stop].argmax() if mark else marks[start:stop].argmin())
    return place if marks[place] == mark else stop


def end_of_tag(sequence: np.ndarray, mask: int, start: int) -> int:
    differs = (sequence ^ sequence[start]) & np.uint64(mask) != 0
    return next_place(differs, True, start, len(sequence))


def _filter_of(filters: Filters, one: int, members: np.ndarray) -> np.ndarray:
    words = filters.words[filters.offsets[one] : filters.offsets[one + 1]]
    if not filters.is_made[one]:
        filters.is_made[one] = True
        add_keys((words,), mix(members))
    return words


def lacks_all(filters: Filters, other: int, theirs: np.ndarray, values: np.ndarray) -> bool:
    return not may_have(_filter_of(filters, other, theirs), mix(values)).any()


def mark_present(scratch: Scratch, filters: Filters, other: int, members: np.ndarray, theirs: np.ndarray) -> None:
    scratch.is_shared = may_have(_filter_of(filters, other, theirs), mix(members))


def may_share(
    scratch: Scratch, filters: Filters, pair: tuple[int, int], members: np.ndarray, theirs: np.ndarray, fewest: int
) -> bool:
    words = _filter_of(filters, pair[1], theirs)
    if scratch.hashed_set != pair[0]:
        scratch.hashed_set, scratch.cells = pair[0], cell(mix(members), 1 << 32)
    places, bits = scratch.cells
    return int(np.count_nonzero(words.take(places.view(np.int64) & len(words) - 1) & bits == bits)) >= fewest
