"""Goes through rows in keep order, and compares each with earlier ones in its buckets. See `matching.resolving`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import graph
from spark_bcs.kernels.matching.resolving import (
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
from spark_bcs.kernels.text.sparing import REPLACED_SHINGLES, SIMILAR_ROWS_TRIED
from spark_bcs.kernels.threads import in_order

from . import pairs
from .jit import frozen, helper, kernel, u64
from .lists import SearchLists, empty_lists, enter, number_at, score_of_match, where_keepers_are, where_matches_are
from .scoring import Scorer, bound, is_exact, members_of, passage, score, scorer_of, sure_passage

Arrays = tuple[np.ndarray, ...]
_MATCHES_A_CALL = 1 << 20
root_of = helper(graph.root_of)


class _Rows(NamedTuple):
    set_of: np.ndarray
    roles: np.ndarray
    last_row: np.ndarray  # for each set
    may_be_spared: np.ndarray
    seen: np.ndarray  # for each row, the last search that met it
    candidates: np.ndarray
    bounds: np.ndarray  # or scores, of the candidates


@helper
def _is_ruled_out(scorer: Scorer, elements: np.ndarray, pair: tuple[int, int], least: float, must_pass: bool) -> bool:
    """For containment: whether the score is sure not to reach `least`; or, with `must_pass`, not to be above it."""
    if not scorer.scoring.by_containment:
        return False
    members, theirs = members_of(scorer.sets, elements, pair[0]), members_of(scorer.sets, elements, pair[1])
    fewest = np.int64(least * len(members))
    fewest += fewest / len(members) < least or (must_pass and fewest / len(members) == least)
    return not pairs.may_share(scorer.scratch, scorer.filters, pair, members, theirs, fewest)


@helper
def _is_passage_again(scorer: Scorer, elements: np.ndarray, pair: tuple[int, int], known: tuple[int, int]) -> bool:
    """For containment: whether the row is sure to have this passage of its own against the second set too."""
    sets, (own, other) = scorer.sets, pair
    if not scorer.scoring.by_containment:
        return False
    lacking = known[1] if sets.sequence_lengths[own] == sets.sizes[own] else 1  # distinct elements, at least
    shingles = elements[sets.sequence_starts[own] + known[0] :][: known[1]]
    takes_place = sets.sizes[other] - sets.sizes[own] + lacking >= REPLACED_SHINGLES
    return takes_place and pairs.lacks_all(scorer.filters, other, members_of(sets, elements, other), shingles)


@helper
def _is_better(value: float, row: int, best: float, best_row: int) -> bool:
    return value > best or (value == best and (best_row < 0 or row < best_row))


@helper
def _best_keeper(
    scorer: Scorer, lists: SearchLists, elements: np.ndarray, rows: _Rows, row: int, known: tuple[int, int, float]
) -> tuple[int, float, bool]:
    """The kept row in whose favour `row` goes, or -1; their score; and whether a passage ruled out any match.

    `known` has a row up to which there is no need to look, and the keeper and score so far.
    """
    sets, own = scorer.sets, rows.set_of[row]
    looked_up_to, keeper, best = known
    count = top = 0
    searched = where_keepers_are(sets, lists.shortcuts, own)
    for step in range(len(searched[0]) + len(searched[1])):
        number = number_at(searched, step)
        for place in range(lists.ends[number] - 1, lists.starts[number] - 1, -1):
            other = lists.items[u64(place)]
            if other <= looked_up_to:
                break
            if rows.seen[u64(other)] != row:
                rows.seen[u64(other)] = row
                most = bound(sets, scorer.scoring, own, rows.set_of[u64(other)])
                if most >= best:
                    rows.candidates[count], rows.bounds[count] = other, most
                    top = count if most >= rows.bounds[top] else top
                    count += 1
    own_passage = 0, 0  # the last that ruled out a match
    # The best bound first, since its score rules out most others. Then from the earliest, since that wins a tie.
    for step in range(count - 1, -1, -1):
        at = top if step == count - 1 else count - 1 if step == top else step
        other, other_set = rows.candidates[at], rows.set_of[rows.candidates[at]]
        if not _is_better(rows.bounds[at], other, best, keeper):
            continue
        if own_passage[1] and _is_passage_again(scorer, elements, (own, other_set), own_passage):
            continue
        if _is_ruled_out(scorer, elements, (own, other_set), best, 0 <= keeper < other):
            continue
        if own_passage[1] and scorer.scoring.by_containment:  # another is likely, and a score would read all of `other`
            found_passage = sure_passage(scorer, elements, own, other_set)
            if found_passage[1]:
                own_passage = found_passage
                continue
        found = score_of_match(scorer, lists, elements, (own, other_set), best)
        if not _is_better(found, other, best, keeper):
            continue
        may_spare = scorer.scoring.spared_width > 0 and found < 1 and is_exact(sets, own, other_set)
        found_passage = passage(scorer, elements, own, other_set) if may_spare else (0, 0)
        if found_passage[1]:
            own_passage = found_passage
        else:
            keeper, best = other, found
    return keeper, best, own_passage[1] > 0


@helper
def _most_similar(scorer: Scorer, lists: SearchLists, elements: np.ndarray, rows: _Rows, row: int) -> tuple[int, float]:
    """The best of the first SIMILAR_ROWS_TRIED earlier kept rows that match, or -1; and its score."""
    own, threshold = rows.set_of[row], scorer.scoring.threshold
    matched, scores, count = rows.candidates, rows.bounds, 0  # in keep order
    searched = where_matches_are(scorer.sets, lists.shortcuts, own)
    for step in range(len(searched[0]) + len(searched[1])):
        number = number_at(searched, step)
        for other in lists.items[lists.starts[number] : lists.ends[number]]:
            if other >= (matched[count - 1] if count == SIMILAR_ROWS_TRIED else row):
                break
            if rows.seen[u64(other)] == ~row:
                continue
            rows.seen[u64(other)] = ~row
            if bound(scorer.sets, scorer.scoring, own, rows.set_of[other]) < threshold:
                continue
            if _is_ruled_out(scorer, elements, (own, rows.set_of[other]), threshold, False):
                continue
            found = score_of_match(scorer, lists, elements, (own, rows.set_of[other]), threshold)
            if found >= threshold:
                count = min(count + 1, SIMILAR_ROWS_TRIED)
                at = count - 1
                while at > 0 and matched[at - 1] > other:
                    matched[at], scores[at] = matched[at - 1], scores[at - 1]
                    at -= 1
                matched[at], scores[at] = other, found
    similar, best = -1, 0.0
    for at in range(count):
        if scores[at] > best:
            similar, best = matched[at], scores[at]
    return similar, best


@kernel
def _look_ahead(
    scorer: Scorer, lists: SearchLists, elements: np.ndarray, rows: _Rows, verdicts: Verdicts, chosen: np.ndarray
) -> None:
    """Gives each of these rows its best keeper among those kept so far. `_keep` goes on from there."""
    for row in chosen:
        known = -1, -1, scorer.scoring.threshold
        keeper, best, rows.may_be_spared[row] = _best_keeper(scorer, lists, elements, rows, row, known)
        if keeper >= 0:
            verdicts.matched[row], verdicts.scores[row] = keeper, best


@kernel
def _keep(
    scorer: Scorer,
    lists: SearchLists,
    elements: np.ndarray,
    rows: _Rows,
    verdicts: Verdicts,
    span: tuple[int, int, int],
) -> None:
    """`span` has a range of rows, and then the row up to which the first row of each set has looked ahead."""
    start, stop, looked_up_to = span
    for row in range(start, stop):
        own, role = rows.set_of[row], rows.roles[row]
        # A copy starts from what was found for its set before, and meets only the rows kept since.
        before, rows.last_row[own] = rows.last_row[own], row
        latest = row if before < 0 else before
        keeper, best, was_spared = -1, scorer.scoring.threshold, False
        if verdicts.matched[latest] >= 0:
            keeper, best = verdicts.matched[latest], verdicts.scores[latest]
        elif before >= 0 and rows.roles[before] != PASSIVE:
            keeper, best = before, 1.0
        if role != REFERENCE and (keeper < 0 or best < 1):
            known = looked_up_to if before < 0 else before, keeper, best
            keeper, best, was_spared = _best_keeper(scorer, lists, elements, rows, row, known)
        if keeper >= 0:
            verdicts.matched[row], verdicts.scores[row], rows.may_be_spared[row] = keeper, best, False
            continue
        may_have_missed = before >= 0 or lists.shortcuts.search[own] == KEEPERS_IN_RARE_LISTS
        rows.may_be_spared[row] |= role != REFERENCE and (was_spared or may_have_missed)
        if role != PASSIVE:
            enter(scorer.sets, lists, own, row)


@kernel
def _name_similar(
    scorer: Scorer, lists: SearchLists, elements: np.ndarray, rows: _Rows, verdicts: Verdicts, kept: np.ndarray
) -> None:
    """Gives each of these rows that is spared its similar row and its passage."""
    for row in kept:
        similar, best = _most_similar(scorer, lists, elements, rows, row)
        if similar >= 0:
            own, other = rows.set_of[row], rows.set_of[similar]
            score(scorer, elements, own, other, 0.0)
            verdicts.matched[row], verdicts.scores[row] = similar, best
            verdicts.passage_starts[row], verdicts.passage_lengths[row] = passage(scorer, elements, own, other)


def _for_a_thread(sets: Sets, scoring: Scoring, lists: SearchLists, rows: _Rows) -> tuple[Scorer, SearchLists, _Rows]:
    """With its own copy of all that a search writes to."""
    scratch = {"seen": rows.seen.copy(), "candidates": np.empty_like(rows.candidates), "bounds": rows.bounds.copy()}
    return scorer_of(sets, scoring), lists._replace(marks=lists.marks.copy()), rows._replace(**scratch)


def best_kept(
    sets: Sets,
    elements: Elements,
    scoring: Scoring,
    shortcuts: Shortcuts,
    set_of: np.ndarray,
    roles: np.ndarray,
    threads: int = 1,
) -> Verdicts:
    """Direct linkage: what becomes of each row. Only the search among a chunk's own rows has to go in order."""
    scorer, lists, count = scorer_of(sets, scoring), empty_lists(sets, shortcuts), len(set_of)
    verdicts = Verdicts.all_kept(count)
    rows = _Rows(
        set_of=frozen(set_of),
        roles=frozen(roles),
        last_row=np.full(len(sets.sizes), -1),
        may_be_spared=np.zeros(count, bool),
        seen=np.full(count, count, np.int32),
        candidates=np.empty(count, np.int64),
        bounds=np.zeros(count),
    )
    states = [(scorer, lists, rows), *(_for_a_thread(sets, scoring, lists, rows) for _ in range(threads - 1))]

    def in_threads(search: Callable[..., None], chosen: np.ndarray) -> None:
        def run(thread: int) -> None:
            own_scorer, own_lists, own_rows = states[thread]
            search(own_scorer, own_lists, elements(), own_rows, verdicts, chosen[thread::threads])

        list(in_order(run, range(threads), threads))

    looks_ahead = graph.is_first(set_of) & (roles != REFERENCE)
    for start, stop in chunks(sets.sizes[set_of]):
        if threads > 1:
            in_threads(_look_ahead, start + np.flatnonzero(looks_ahead[start:stop]))
        _keep(scorer, lists, elements(), rows, verdicts, (start, stop, start - 1 if threads > 1 else -1))
    verdicts.matched[roles == REFERENCE], verdicts.scores[roles == REFERENCE] = -1, 0

    kept = np.flatnonzero(rows.may_be_spared & (scoring.spared_width > 0))
    for start, stop in chunks(sets.sizes[set_of[kept]]):
        in_threads(_name_similar, kept[start:stop])
    return verdicts


@kernel
def _match(
    scorer: Scorer, lists: SearchLists, elements: np.ndarray, state: Arrays, found: Arrays, span: tuple[int, int, bool]
) -> tuple[int, int]:
    """Returns the set at which it stopped, and how many matches it has put in `found`."""
    sets, threshold, items = scorer.sets, scorer.scoring.threshold, lists.items
    roles, seen, parents, skips = state
    start, stop, spanning = span
    count = 0
    for own in range(start, stop):
        if count >= _MATCHES_A_CALL:
            return own, count
        searched = where_matches_are(sets, lists.shortcuts, own)
        for step in range(0 if roles[own] == REFERENCE else len(searched[0]) + len(searched[1])):
            number = number_at(searched, step)
            place = lists.ends[number] - 1
            while place >= lists.starts[number]:
                other = np.int64(items[place])
                if spanning and root_of(parents, other) == root_of(parents, own):
                    # `skips` leads past a run of one component, so a bucket of near-copies costs a row one step.
                    past = skips[place]
                    while past >= lists.starts[number] and root_of(parents, items[past]) == root_of(parents, own):
                        past = skips[past]
                    skips[place], place = past, past
                    continue
                place -= 1
                if seen[other] == own:
                    continue
                seen[other] = own
                if bound(sets, scorer.scoring, own, other) < threshold:
                    continue
                value = score_of_match(scorer, lists, elements, (own, other), threshold)
                if value >= threshold:
                    found[0][count], found[1][count], found[2][count] = other, own, value
                    count += 1
                    if spanning:
                        first, second = root_of(parents, other), root_of(parents, own)
                        parents[max(first, second)] = min(first, second)
                        place += 1
        if roles[own] != PASSIVE:
            enter(sets, lists, own, own)
    return stop, count


def matches(
    sets: Sets, elements: Elements, scoring: Scoring, shortcuts: Shortcuts, roles: np.ndarray, spanning: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The earlier set, the later one and the score, of every match; with `spanning`, of enough to link the sets."""
    scorer, lists, count = scorer_of(sets, scoring), empty_lists(sets, shortcuts.with_whole_buckets()), len(roles)
    state = frozen(roles), np.full(count, -1), np.arange(count), np.arange(len(lists.items)) - 1
    found = tuple(np.empty(_MATCHES_A_CALL + count, kind) for kind in (np.int64, np.int64, np.float64))
    for start, stop in chunks(sets.sizes):
        while start < stop:
            start, filled = _match(scorer, lists, elements(), state, found, (start, stop, spanning))
            yield found[0][:filled].copy(), found[1][:filled].copy(), found[2][:filled].copy()
