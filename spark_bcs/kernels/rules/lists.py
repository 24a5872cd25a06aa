"""The lists in which a row meets earlier ones: its buckets, and the short lists of `matching.shortcuts`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import graph
from spark_bcs.kernels.matching.resolving import IN_BUCKETS, IN_RARE_LISTS, KEEPERS_IN_RARE_LISTS, Sets, Shortcuts
from spark_bcs.kernels.ragged import offsets_of
from spark_bcs.kernels.text.sparing import SIMILAR_ROWS_TRIED

from .jit import frozen, helper, viewing_helper
from .scoring import Scorer, bound, is_exact, score


class SearchLists(NamedTuple):
    """For each bucket and each list of the shortcuts, what has been entered so far: `items[starts[i] : ends[i]]`."""

    shortcuts: Shortcuts
    items: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    marks: np.ndarray  # for each bucket, the set that last marked it as its own
    shares: np.ndarray  # for each of `Sets.buckets`, a number for that bucket's rows of the set's variant; or -1
    filled: np.ndarray  # for each such number, the rows entered


def empty_lists(sets: Sets, shortcuts: Shortcuts) -> SearchLists:
    in_buckets = np.bincount(sets.buckets)
    starts = offsets_of(np.concatenate([in_buckets, np.bincount(shortcuts.lists)[len(in_buckets) :]]))
    items, marks = np.empty(starts[-1], np.int32), np.full(len(in_buckets), -1)
    shares = np.repeat(shortcuts.variants, np.diff(sets.bucket_offsets))
    has_variant = shares >= 0
    distinct, shares[has_variant] = graph.numbered(shares[has_variant] * len(in_buckets) + sets.buckets[has_variant])
    filled = np.zeros(len(distinct), np.int8)
    return SearchLists(Shortcuts(*map(frozen, shortcuts)), items, starts, starts.copy(), marks, shares, filled)


@viewing_helper
def _buckets(sets: Sets, one: int) -> np.ndarray:
    return sets.buckets[sets.bucket_offsets[one] : sets.bucket_offsets[one + 1]]


@viewing_helper
def _searched_buckets(sets: Sets, one: int) -> np.ndarray:
    return sets.buckets[sets.bucket_offsets[one] : sets.searched_stops[one]]


@viewing_helper
def _short_lists(shortcuts: Shortcuts, one: int, with_bare: bool) -> np.ndarray:
    own = shortcuts.lists[shortcuts.offsets[one] : shortcuts.offsets[one + 1]]
    return own if with_bare else own[1:]


@viewing_helper
def _buckets_if(sets: Sets, one: int, are_searched: bool) -> np.ndarray:
    own = _searched_buckets(sets, one)
    return own if are_searched else own[:0]


@viewing_helper
def where_matches_are(sets: Sets, shortcuts: Shortcuts, one: int) -> tuple[np.ndarray, np.ndarray]:
    return _buckets_if(sets, one, shortcuts.search[one] != IN_RARE_LISTS), _short_lists(shortcuts, one, False)


@viewing_helper
def where_keepers_are(sets: Sets, shortcuts: Shortcuts, one: int) -> tuple[np.ndarray, np.ndarray]:
    search = shortcuts.search[one]
    return _buckets_if(sets, one, search == IN_BUCKETS), _short_lists(shortcuts, one, search == KEEPERS_IN_RARE_LISTS)


@helper
def number_at(both: tuple[np.ndarray, np.ndarray], at: int) -> int:
    """As if the two arrays were one."""
    return both[0][at] if at < len(both[0]) else both[1][at - len(both[0])]


@helper
def _append(lists: SearchLists, number: int, item: int) -> None:
    lists.items[lists.ends[number]] = item
    lists.ends[number] += 1


@helper
def enter(sets: Sets, lists: SearchLists, one: int, item: int) -> None:
    """Puts `item` at the end of each list that the set `one` belongs in, but for buckets with enough of its variant."""
    for at in range(sets.bucket_offsets[one], sets.bucket_offsets[one + 1]):
        share = lists.shares[at]
        if share >= 0:
            if lists.filled[share] == SIMILAR_ROWS_TRIED:
                continue
            lists.filled[share] += 1
        _append(lists, sets.buckets[at], item)
    for number in _short_lists(lists.shortcuts, one, lists.shortcuts.is_bare[one]):
        _append(lists, number, item)


@helper
def score_of_match(
    scorer: Scorer, lists: SearchLists, elements: np.ndarray, pair: tuple[int, int], least: float
) -> float:
    """As `score`, for two sets that one list has. It is 0 if they met by a shortcut, and share no bucket."""
    own, other = pair
    if len(_short_lists(lists.shortcuts, own, True)):
        for bucket in _searched_buckets(scorer.sets, own):
            lists.marks[bucket] = own
        share_one = False
        for bucket in _buckets(scorer.sets, other):
            share_one |= lists.marks[bucket] == own
        if not share_one:
            return 0.0
    if is_exact(scorer.sets, own, other):
        return score(scorer, elements, own, other, least)
    return bound(scorer.sets, scorer.scoring, own, other)
