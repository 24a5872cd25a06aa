"""Going through rows in keep order, and comparing each with earlier ones in its buckets: see kernels.resolving."""

from __future__ import annotations

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from spark_bcs.kernels import minhash, sketches
from spark_bcs.kernels.plain.popcount import differing_bits
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.resolving import PASSIVE, REFERENCE, Elements, Scoring, Sets, stretches

_WORTH_A_POPCOUNT = 3  # fewer true scores than this take less time than the calls for their bounds


def _estimates(sets: Sets, scoring: Scoring, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    words = Ragged(sets.sketch_offsets, sets.sketch_words)
    if scoring.num_hashes:
        unequal = minhash.differing_values(words.take(left), words.take(right), 32)
        return minhash.estimate(unequal, scoring.num_hashes, 32)
    widths = np.minimum(*(words.offsets[side + 1] - words.offsets[side] for side in (left, right)))
    lengths = np.full(len(left), scoring.num_bits) if scoring.num_bits else 64 * widths
    return sketches.estimate(sets.sizes[left], sets.sizes[right], differing_bits(*words, left, right), lengths)


def _bounds(sets: Sets, scoring: Scoring, own: int, others: np.ndarray) -> np.ndarray:
    """No less than the pairs' scores. Where those are estimates, the scores themselves."""
    left, exact = np.full(len(others), own), (sets.starts[others] >= 0) & (sets.starts[own] >= 0)
    total, apart = sets.sizes[own] + sets.sizes[others], abs(sets.sizes[own] - sets.sizes[others])
    if not scoring.num_hashes and len(others) >= _WORTH_A_POPCOUNT:
        apart = np.maximum(apart, differing_bits(sets.sketch_offsets, sets.sketch_words, left, others))
    bounds = (total - apart) / (total + apart)
    if not exact.all():
        bounds[~exact] = _estimates(sets, scoring, left[~exact], others[~exact])
    return bounds


def _score(sets: Sets, elements: np.ndarray, own: int, other: int, bound: float) -> float:
    if min(sets.starts[own], sets.starts[other]) < 0:
        return bound
    both = np.concatenate([elements[sets.starts[one] :][: sets.sizes[one]] for one in (own, other)])
    both.sort()
    shared = np.count_nonzero(both[1:] == both[:-1])
    return shared / (len(both) - shared)


def _buckets_of(sets: Sets, one: int) -> list[int]:
    return sets.buckets[sets.bucket_offsets[one] : sets.bucket_offsets[one + 1]].tolist()


def _in_turn(sizes: np.ndarray, elements: Elements) -> Iterator[tuple[int, np.ndarray]]:
    for start, stop in stretches(sizes):
        yield from zip(range(start, stop), itertools.repeat(elements()))


def best_kept(
    sets: Sets, elements: Elements, scoring: Scoring, set_of: np.ndarray, roles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    keepers, scores = np.full(len(set_of), -1), np.zeros(len(set_of))
    kept: dict[int, list[int]] = defaultdict(list)
    known: dict[int, tuple[int, int, float]] = {}  # for a set: its last row, and what a copy would match then
    for row, values in _in_turn(sets.sizes[set_of], elements):
        own = int(set_of[row])
        before, keeper, best = known.get(own, (-1, -1, scoring.threshold))
        mine = _buckets_of(sets, own)
        if roles[row] != REFERENCE and (keeper < 0 or best < 1):
            others = np.array(
                sorted(set().union(*(kept[one][bisect.bisect(kept[one], before) :] for one in mine))), np.int64
            )
            bounds = _bounds(sets, scoring, own, set_of[others]) if len(others) else np.empty(0)
            for at in np.argsort(-bounds, kind="stable"):
                if bounds[at] < best or (bounds[at] == best and 0 <= keeper < others[at]):
                    break
                score = _score(sets, values, own, set_of[others[at]], bounds[at])
                if score > best or (score == best and (keeper < 0 or others[at] < keeper)):
                    keeper, best = others[at], score
        if keeper >= 0 and roles[row] != REFERENCE:
            keepers[row], scores[row] = keeper, best
        elif keeper < 0 and roles[row] != PASSIVE:
            keeper, best = row, 1.0
            for bucket in mine:
                kept[bucket].append(row)
        known[own] = row, keeper, best
    return keepers, scores


def matches(
    sets: Sets, elements: Elements, scoring: Scoring, roles: np.ndarray, spanning: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    parents = list(range(len(roles)))
    earlier: dict[int, dict[int, list[int]]] = defaultdict(dict)  # for a bucket, its sets by component

    def root_of(one: int) -> int:
        while parents[one] != one:
            parents[one] = one = parents[parents[one]]
        return one

    found: list[tuple[int, int, float]] = []
    for own, values in _in_turn(sets.sizes, elements):
        mine = _buckets_of(sets, own)
        seen: set[int] = set()
        groups = [group for bucket in mine for group in earlier[bucket].values()] if roles[own] != REFERENCE else []
        for last_only in (True, False) if spanning else (False,):  # one set of a component is mostly enough
            groups = [group for group in groups if root_of(group[0]) != root_of(own)]
            fresh = set().union(*(group[-1:] if last_only else group for group in groups)) - seen
            seen |= fresh
            others = np.array(sorted(fresh), np.int64)
            bounds = _bounds(sets, scoring, own, others) if fresh else np.empty(0)
            for other, bound in zip(others[bounds >= scoring.threshold].tolist(), bounds[bounds >= scoring.threshold]):
                score = _score(sets, values, own, other, bound) if root_of(other) != root_of(own) else 0
                if score >= scoring.threshold:
                    found.append((other, own, score))
                    if spanning:
                        low, high = sorted([root_of(other), root_of(own)])
                        parents[high] = low
        for bucket in mine if roles[own] != PASSIVE else []:
            earlier[bucket].setdefault(root_of(own) if spanning else -1, []).append(own)
        if found and (len(found) >= 1 << 16 or own == len(roles) - 1):
            first, second, scores = map(np.array, zip(*found))
            yield first, second, scores
            found = []


def pair_scores(sets: Sets, elements: np.ndarray, scoring: Scoring, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    scores, estimated = np.zeros(len(left)), (sets.starts[left] < 0) | (sets.starts[right] < 0)
    if estimated.any():
        scores[estimated] = _estimates(sets, scoring, left[estimated], right[estimated])
    return np.array([_score(sets, elements, *pair) for pair in zip(left, right, scores)], np.float64)
