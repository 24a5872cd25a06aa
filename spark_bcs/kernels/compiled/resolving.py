"""Going through rows in keep order, and comparing each with earlier ones in its buckets: see kernels.resolving."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spark_bcs.kernels.compiled.graph import root_of
from spark_bcs.kernels.compiled.grouping import EMPTY, probe, table_bits
from spark_bcs.kernels.compiled.jit import frozen, helper, kernel
from spark_bcs.kernels.compiled.machine import u64
from spark_bcs.kernels.compiled.popcount import distance
from spark_bcs.kernels.ragged import offsets_of
from spark_bcs.kernels.resolving import PASSIVE, REFERENCE, Elements, Scoring, Sets, stretches

Arrays = tuple[np.ndarray, ...]
Rule = tuple[float, int, int]
Prepared = tuple[Arrays, Rule, Arrays, Arrays]
_MATCHES_A_CALL = 1 << 20


@helper
def _estimate(sets: Arrays, rule: Rule, left: int, right: int) -> float:
    """As sketches.estimate, or minhash.estimate."""
    sizes, offsets, words = sets[0], sets[1], sets[2]
    if rule[2]:
        unequal = 0
        for index in range(offsets[left + 1] - offsets[left]):
            changed = words[offsets[left] + index] ^ words[offsets[right] + index]
            unequal += (changed >> u64(32) != 0) + (changed << u64(32) != 0)
        return (rule[2] - unequal) / rule[2]
    differing, total = distance(offsets, words, left, right), sizes[left] + sizes[right]
    bits = rule[1] or 64 * min(offsets[left + 1] - offsets[left], offsets[right + 1] - offsets[right])
    apart = 0.0
    if differing >= bits / 2:
        apart = total
    elif differing:
        apart = np.rint(np.log1p(-2.0 * differing / bits) / np.log1p(-2 / bits) * 1e4) / 1e4
    apart = min(max(apart, differing, abs(sizes[left] - sizes[right])), total)
    return (total - apart) / (total + apart)


@helper
def _is_exact(sets: Arrays, left: int, right: int) -> bool:
    return sets[5][left] >= 0 and sets[5][right] >= 0


@helper
def _bound(sets: Arrays, rule: Rule, left: int, right: int) -> float:
    """No less than the pair's score. Where that is an estimate, the score itself."""
    if not _is_exact(sets, left, right):
        return _estimate(sets, rule, left, right)
    sizes = sets[0]
    total, apart = sizes[left] + sizes[right], abs(sizes[left] - sizes[right])
    if not rule[2] and total - apart >= rule[0] * (total + apart) - 1:
        apart = max(apart, distance(sets[1], sets[2], left, right))
    return (total - apart) / (total + apart)


@helper
def _jaccard(sets: Arrays, elements: np.ndarray, scratch: Arrays, own: int, other: int, least: float) -> float:
    """Or 0, once it is sure to fall short of `least`. `scratch` keeps the hash table of `own` between calls."""
    sizes, starts, table, hashed = sets[0], sets[5], scratch[0], scratch[1]
    members, bits = elements[starts[own] : starts[own] + sizes[own]], table_bits(sizes[own])
    if hashed[0] != own:
        hashed[0] = own
        table[: 1 << bits] = EMPTY
        for index in range(len(members)):
            table[probe(table, bits, members, 0, members[index])] = index
    total = sizes[own] + sizes[other]
    spare = sizes[other] - np.int64(total * least / (1 + least)) + 1
    # Near-duplicates list their elements in much the same order, so first try the one after the last match.
    missed = following = 0
    for index in range(starts[other], starts[other] + sizes[other]):
        value = elements[u64(index)]
        if following < len(members) and members[u64(following)] == value:
            following += 1
            continue
        place = table[probe(table, bits, members, 0, value)]
        if place != EMPTY:
            following = place + 1
        else:
            missed += 1
            if missed > spare:
                return 0.0
    return (sizes[other] - missed) / (sizes[own] + missed)


@helper
def _enter(sets: Arrays, lists: Arrays, one: int, item: int) -> None:
    """Put `item` at the end of the list of each bucket of the set `one`."""
    items, ends = lists[0], lists[2]
    for index in range(sets[3][one], sets[3][one + 1]):
        bucket = sets[4][index]
        items[ends[bucket]] = item
        ends[bucket] += 1


def _prepared(sets: Sets, scoring: Scoring) -> Prepared:
    """With an empty list for each bucket, and scratch space for `_jaccard`."""
    starts = offsets_of(np.bincount(sets.buckets))
    lists = np.empty(len(sets.buckets), np.int32), starts, starts.copy()
    slots = 2 * max(2 * int(sets.sizes[sets.starts >= 0].max(initial=0)), 1 << 15)
    scratch = np.empty(slots, np.int32), np.full(1, -1)
    return tuple(map(frozen, sets)), (float(scoring[0]), int(scoring[1]), int(scoring[2])), lists, scratch


@kernel
def _keep(prepared: Prepared, elements: np.ndarray, rows: Arrays, state: Arrays, start: int, stop: int) -> None:
    sets, rule, lists, scratch = prepared
    set_of, roles, keepers, scores = rows
    seen, last_row, candidates, bounds = state
    items, starts, ends = lists
    for row in range(start, stop):
        own = set_of[row]
        # A copy starts from what was found for its set before, and meets only the rows kept since.
        before, last_row[own] = last_row[own], row
        keeper, best = -1, rule[0]
        if before >= 0 and keepers[before] >= 0:
            keeper, best = keepers[before], scores[before]
        elif before >= 0 and roles[before] != PASSIVE:
            keeper, best = before, 1.0
        count = top = 0
        may_improve = roles[row] != REFERENCE and (keeper < 0 or best < 1)
        for index in range(sets[3][own], sets[3][own + 1] if may_improve else 0):
            bucket = sets[4][index]
            for place in range(ends[bucket] - 1, starts[bucket] - 1, -1):
                other = items[u64(place)]
                if other <= before:
                    break
                if seen[u64(other)] != row:
                    seen[u64(other)] = row
                    bound = _bound(sets, rule, own, set_of[u64(other)])
                    if bound >= best:
                        candidates[count], bounds[count] = other, bound
                        top = count if bound >= bounds[top] else top
                        count += 1
        for step in range(count):  # the best bound first, since its score rules out most others
            at = top if step == 0 else 0 if step == top else step
            other, score = candidates[at], bounds[at]
            if score > best or (score == best and (keeper < 0 or other < keeper)):
                if _is_exact(sets, own, set_of[other]):
                    score = _jaccard(sets, elements, scratch, own, set_of[other], best)
                if score > best or (score == best and (keeper < 0 or other < keeper)):
                    keeper, best = other, score
        keepers[row], scores[row] = keeper, best
        if keeper < 0 and roles[row] != PASSIVE:
            _enter(sets, lists, own, row)


def best_kept(
    sets: Sets, elements: Elements, scoring: Scoring, set_of: np.ndarray, roles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Direct linkage: for each row, the kept row that matches it best, or -1; and their score."""
    prepared, count = _prepared(sets, scoring), len(set_of)
    keepers, scores = np.empty(count, np.int64), np.empty(count)
    state = np.full(count, -1, np.int32), np.full(len(sets.sizes), -1), np.empty(count, np.int64), np.zeros(count)
    for start, stop in stretches(sets.sizes[set_of]):
        _keep(prepared, elements(), (frozen(set_of), frozen(roles), keepers, scores), state, start, stop)
    removed = (keepers >= 0) & (roles != REFERENCE)
    return np.where(removed, keepers, -1), np.where(removed, scores, 0)


@kernel
def _match(
    prepared: Prepared, elements: np.ndarray, state: Arrays, found: Arrays, span: tuple[int, int, bool]
) -> tuple[int, int]:
    """Returns the set at which it stopped, and how many matches it has put in `found`."""
    sets, rule, lists, scratch = prepared
    roles, seen, parents, skips = state
    items, starts, ends = lists
    start, stop, spanning = span
    count = 0
    for own in range(start, stop):
        if count >= _MATCHES_A_CALL:
            return own, count
        for index in range(sets[3][own], sets[3][own + 1] if roles[own] != REFERENCE else 0):
            bucket = sets[4][index]
            place = ends[bucket] - 1
            while place >= starts[bucket]:
                other = items[place]
                if spanning and root_of(parents, other) == root_of(parents, own):
                    # `skips` leads past a run of one component, so a bucket of near-copies costs a row one step.
                    past = skips[place]
                    while past >= starts[bucket] and root_of(parents, items[past]) == root_of(parents, own):
                        past = skips[past]
                    skips[place], place = past, past
                    continue
                place -= 1
                if seen[other] == own:
                    continue
                seen[other] = own
                score = _bound(sets, rule, own, other)
                if score >= rule[0] and _is_exact(sets, own, other):
                    score = _jaccard(sets, elements, scratch, own, other, rule[0])
                if score >= rule[0]:
                    found[0][count], found[1][count], found[2][count] = other, own, score
                    count += 1
                    if spanning:
                        first, second = root_of(parents, other), root_of(parents, own)
                        parents[max(first, second)] = min(first, second)
                        place += 1
        if roles[own] != PASSIVE:
            _enter(sets, lists, own, own)
    return stop, count


def matches(
    sets: Sets, elements: Elements, scoring: Scoring, roles: np.ndarray, spanning: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The earlier set, the later one and the score, of every match; with `spanning`, of enough to link the sets."""
    prepared, count = _prepared(sets, scoring), len(roles)
    state = frozen(roles), np.full(count, -1), np.arange(count), np.arange(len(sets.buckets)) - 1
    found = tuple(np.empty(_MATCHES_A_CALL + count, kind) for kind in (np.int64, np.int64, np.float64))
    for start, stop in stretches(sets.sizes):
        while start < stop:
            start, filled = _match(prepared, elements(), state, found, (start, stop, spanning))
            yield found[0][:filled].copy(), found[1][:filled].copy(), found[2][:filled].copy()


@kernel
def _score_pairs(prepared: Prepared, elements: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    sets, rule, _, scratch = prepared
    scores = np.empty(len(left))
    for pair in range(len(left)):
        if _is_exact(sets, left[pair], right[pair]):
            scores[pair] = _jaccard(sets, elements, scratch, left[pair], right[pair], 0.0)
        else:
            scores[pair] = _estimate(sets, rule, left[pair], right[pair])
    return scores


def pair_scores(sets: Sets, elements: np.ndarray, scoring: Scoring, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Fastest with equal `left` sets side by side."""
    return _score_pairs(_prepared(sets._replace(buckets=sets.buckets[:0]), scoring), elements, left, right)
