"""Goes through rows in keep order, and compares each with earlier ones in its buckets. See `matching.resolving`."""

from __future__ import annotations

import bisect
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spark_bcs.kernels.matching.resolving import (
    IN_RARE_LISTS,
    KEEPERS_IN_RARE_LISTS,
    PASSIVE,
    REFERENCE,
    Elements,
    Scoring,
    Sets,
    Shortcuts,
    Verdicts,
    chunks,
)
from spark_bcs.kernels.plain.scoring import are_exact, bounds, passage, scores
from spark_bcs.kernels.text.sparing import SIMILAR_ROWS_TRIED


@dataclass(frozen=True)
class _Lists:
    """Which buckets, and which lists of the shortcuts, a set belongs in and has to search."""

    sets: Sets
    shortcuts: Shortcuts

    def buckets(self, one: int) -> list[int]:
        return self.sets.buckets[self.sets.bucket_offsets[one] : self.sets.bucket_offsets[one + 1]].tolist()

    def searched(self, one: int) -> list[int]:
        return self.sets.buckets[self.sets.bucket_offsets[one] : self.sets.searched_stops[one]].tolist()

    def short(self, one: int, *, with_bare: bool) -> list[int]:
        own = self.shortcuts.lists[self.shortcuts.offsets[one] : self.shortcuts.offsets[one + 1]].tolist()
        return own if with_bare else own[1:]

    def entered(self, one: int) -> list[int]:
        """Of the lists alone."""
        return self.short(one, with_bare=self.shortcuts.is_bare[one])

    def of_matches(self, one: int) -> list[int]:
        buckets = [] if self.shortcuts.search[one] == IN_RARE_LISTS else self.searched(one)
        return buckets + self.short(one, with_bare=False)

    def of_keepers(self, one: int) -> list[int]:
        if self.shortcuts.search[one] == KEEPERS_IN_RARE_LISTS:
            return self.short(one, with_bare=True)
        return self.of_matches(one)

    def share_a_bucket(self, own: int, other: int) -> bool:
        """For two sets that one bucket or list has."""
        has_lists = self.shortcuts.offsets[own] < self.shortcuts.offsets[own + 1]
        return not has_lists or not set(self.searched(own)).isdisjoint(self.buckets(other))


def _in_turn(sizes: np.ndarray, elements: Elements) -> Iterator[tuple[int, np.ndarray]]:
    for start, stop in chunks(sizes):
        yield from zip(range(start, stop), itertools.repeat(elements()))


class _Kept:
    """The rows that are kept so far."""

    def __init__(self, sets: Sets, scoring: Scoring, shortcuts: Shortcuts, set_of: np.ndarray) -> None:
        self._sets, self._scoring, self._set_of = sets, scoring, set_of
        self._lists = _Lists(sets, shortcuts)
        self._rows: dict[int, list[int]] = defaultdict(list)
        self._offered: Counter[tuple[int, int]] = Counter()  # rows, by bucket and variant

    def add(self, row: int) -> None:
        own = self._set_of[row]
        buckets, variant = self._lists.buckets(own), int(self._lists.shortcuts.variants[own])
        if variant >= 0:
            self._offered.update((bucket, variant) for bucket in buckets)
            buckets = [bucket for bucket in buckets if self._offered[bucket, variant] <= SIMILAR_ROWS_TRIED]
        for number in buckets + self._lists.entered(own):
            self._rows[number].append(row)

    def best_keeper(self, values: np.ndarray, own: int, known: tuple[int, int, float]) -> tuple[int, float, bool]:
        """The kept row in whose favour a row of that set goes, or -1; their score; and whether it was spared any."""
        sets, scoring = self._sets, self._scoring
        looked_up_to, keeper, best = known
        lists = (self._rows[number] for number in self._lists.of_keepers(own))
        others = np.array(sorted(set().union(*(one[bisect.bisect(one, looked_up_to) :] for one in lists))), np.int64)
        most = bounds(sets, scoring, own, self._set_of[others]) if len(others) else np.empty(0)
        was_spared = False
        for at in np.argsort(-most, kind="stable"):
            other, other_set = others[at], self._set_of[others[at]]
            if most[at] < best or (most[at] == best and 0 <= keeper < other):
                break
            [score] = scores(sets, values, scoring, own, np.array([other_set]))
            if score < best or (score == best and 0 <= keeper < other):
                continue
            if not self._lists.share_a_bucket(own, other_set):
                continue
            may_spare = scoring.spared_width and score < 1 and are_exact(sets, own, other_set)
            if may_spare and passage(sets, values, scoring, own, other_set)[1]:
                was_spared = True
            else:
                keeper, best = other, score
        return keeper, best, was_spared

    def most_similar(self, values: np.ndarray, own: int) -> tuple[int, float]:
        """The best of the first SIMILAR_ROWS_TRIED kept rows that match, or -1; and its score."""
        sets, scoring = self._sets, self._scoring
        lists = [self._rows[number] for number in self._lists.of_matches(own)]
        found: list[tuple[int, float]] = []
        looked_up_to, wanted = -1, SIMILAR_ROWS_TRIED
        while len(found) < SIMILAR_ROWS_TRIED:
            starts = (bisect.bisect(one, looked_up_to) for one in lists)
            following = sorted(set().union(*(one[start : start + wanted] for one, start in zip(lists, starts))))
            if not following:
                break
            others = np.array(following[:wanted])
            looked_up_to, wanted = others[-1], 2 * wanted
            others = others[bounds(sets, scoring, own, self._set_of[others]) >= scoring.threshold]
            for other, score in zip(others.tolist(), scores(sets, values, scoring, own, self._set_of[others])):
                if score >= scoring.threshold and self._lists.share_a_bucket(own, self._set_of[other]):
                    found.append((other, score))
        return max(found[:SIMILAR_ROWS_TRIED], key=lambda one: one[1], default=(-1, 0.0))


def best_kept(
    sets: Sets,
    elements: Elements,
    scoring: Scoring,
    shortcuts: Shortcuts,
    set_of: np.ndarray,
    roles: np.ndarray,
    threads: int = 1,
) -> Verdicts:
    """Python's loop holds the GIL, so `threads` would not help."""
    verdicts, kept = Verdicts.all_kept(len(set_of)), _Kept(sets, scoring, shortcuts, set_of)
    known: dict[int, tuple[int, int, float]] = {}  # for a set: its last row, and what a copy would match then
    for row, values in _in_turn(sets.sizes[set_of], elements):
        own, role = int(set_of[row]), roles[row]
        before, keeper, best = known.get(own, (-1, -1, scoring.threshold))
        was_spared = False
        if role != REFERENCE and (keeper < 0 or best < 1):
            keeper, best, was_spared = kept.best_keeper(values, own, (before, keeper, best))
        known[own] = row, keeper, best
        if keeper >= 0:
            if role != REFERENCE:
                verdicts.matched[row], verdicts.scores[row] = keeper, best
            continue
        may_have_missed = before >= 0 or shortcuts.search[own] == KEEPERS_IN_RARE_LISTS
        if role != REFERENCE and scoring.spared_width and (was_spared or may_have_missed):
            similar, score = kept.most_similar(values, own)
            if similar >= 0:
                start, length = passage(sets, values, scoring, own, set_of[similar])
                verdicts.matched[row], verdicts.scores[row] = similar, score
                verdicts.passage_starts[row], verdicts.passage_lengths[row] = start, length
        if role != PASSIVE:
            known[own] = row, row, 1.0
            kept.add(row)
    return verdicts


def matches(
    sets: Sets, elements: Elements, scoring: Scoring, shortcuts: Shortcuts, roles: np.ndarray, spanning: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    parents, lists = list(range(len(roles))), _Lists(sets, shortcuts)
    earlier: dict[int, dict[int, list[int]]] = defaultdict(dict)  # for a list, its sets by component

    def root_of(one: int) -> int:
        while parents[one] != one:
            parents[one] = one = parents[parents[one]]
        return one

    found: list[tuple[int, int, float]] = []
    for own, values in _in_turn(sets.sizes, elements):
        searched = [] if roles[own] == REFERENCE else lists.of_matches(own)
        seen: set[int] = set()
        groups = [group for number in searched for group in earlier[number].values()]
        for last_only in (True, False) if spanning else (False,):  # one set of a component is mostly enough
            groups = [group for group in groups if root_of(group[0]) != root_of(own)]
            fresh = set().union(*(group[-1:] if last_only else group for group in groups)) - seen
            if not fresh:
                continue
            seen |= fresh
            others = np.array(sorted(fresh), np.int64)
            others = others[bounds(sets, scoring, own, others) >= scoring.threshold]
            for other, score in zip(others.tolist(), scores(sets, values, scoring, own, others)):
                if score >= scoring.threshold and root_of(other) != root_of(own) and lists.share_a_bucket(own, other):
                    found.append((other, own, score))
                    if spanning:
                        low, high = sorted([root_of(other), root_of(own)])
                        parents[high] = low
        if roles[own] != PASSIVE:
            for number in lists.buckets(own) + lists.entered(own):
                earlier[number].setdefault(root_of(own) if spanning else -1, []).append(own)
        if found and (len(found) >= 1 << 16 or own == len(roles) - 1):
            first, second, found_scores = map(np.array, zip(*found))
            yield first, second, found_scores
            found = []
