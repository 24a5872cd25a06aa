"""Comparing the members of buckets by popcount, within a budget of pairs.

A bucket's anchors come first, in keep order, and each is compared with every later member. When a bucket
has yielded its budget of pairs, the members that have not served as anchors are left *pending*: a cluster
of a million near-copies then costs a million pairs, and a later round takes up whatever is still open.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import backend, keys, matching
from spark_bcs.kernels.ragged import Ragged, offsets_of, ranges, runs, within_budget

# A row's place in one bucket. `reach` bounds its overlap with any row that it first meets there.
MEMBERSHIP = np.dtype([("key", "<u8"), ("reach", "<i4"), ("flags", "<i4")])
PASSIVE = 1  # compared with the anchors, but not one of them
PENDING = 2  # pending, whatever happens in this bucket

# Labels from 0 up name components: two rows of one component need no comparison.
UNLABELLED, ALREADY_REMOVED = -1, -2

FIRST_BUDGET = 8192  # lets a clique of 128 finish
_WIDEST_WAVE = 256
_PAIRS_A_CALL = 1 << 23


class Rows(NamedTuple):
    """Numbered in keep order."""

    sketches: Ragged
    sizes: np.ndarray
    labels: np.ndarray


def distance_share(threshold: float) -> float:
    """Two similar sets differ in at most this share of their summed sizes. Rounded up."""
    return (1 - threshold) / (1 + threshold) + 1e-12


def can_lead(reaches: np.ndarray, sizes: np.ndarray, threshold: float) -> np.ndarray:
    """The smaller set of a similar pair has this much reach, so a bucket with no such member has no pair."""
    return reaches >= keys.least_overlap(sizes, 2 * threshold / (1 + threshold))


class Scan:
    """Iterate for arrays of `later row << 32 | earlier row`; afterwards `pending` marks rows."""

    def __init__(
        self, rows: Rows, owners: np.ndarray, memberships: np.ndarray, threshold: float, budget: float
    ) -> None:
        """`owners` is sorted. A bucket may yield `budget` pairs; at FIRST_BUDGET, at least half its size."""
        self._rows, self._share = rows, distance_share(threshold)
        self.pending = np.zeros(len(rows.sizes), bool)
        self.pending[owners[memberships["flags"] & PENDING != 0]] = True

        order, offsets = matching.groups(memberships["key"])
        leads = can_lead(memberships["reach"], rows.sizes[owners], threshold)[order]
        has_anchor = np.logical_or.reduceat((memberships["flags"] & PASSIVE == 0)[order], offsets[:-1])
        live = (np.diff(offsets) > 1) & has_anchor & np.logical_or.reduceat(leads, offsets[:-1])
        buckets = Ragged(offsets, order).take(np.flatnonzero(live))
        order = buckets.values
        passive = _passive(buckets, memberships["flags"][order] & PASSIVE != 0, rows.labels[owners[order]])
        if passive.any():
            order = order[backend().order_by_part(2 * buckets.owners() + passive, 2 * buckets.rows)]

        self._members, self._reaches = owners[order], memberships["reach"][order]
        self._starts, self._ends = buckets.offsets[:-1], buckets.offsets[1:]
        anchors = np.diff(offsets_of(~passive)[buckets.offsets])
        self._anchor_ends = np.minimum(self._starts + anchors, self._ends - 1)
        self._least_yields = buckets.lengths / 2 * budget / FIRST_BUDGET
        self._budgets = np.maximum(budget, self._least_yields)

    def __iter__(self) -> Iterator[np.ndarray]:
        served, found = self._starts.copy(), np.zeros(len(self._starts), np.int64)
        active = np.flatnonzero(served < self._anchor_ends)
        wave = 1
        while len(active):
            start, end = served[active], self._ends[active]
            affordable = (end - start) * (end - start - 1) // 2 <= self._budgets[active] - found[active]
            stop = np.minimum(start + np.where(affordable, _WIDEST_WAVE, wave), self._anchor_ends[active])
            jobs = np.stack([start, stop, end], axis=1)
            for low, high in within_budget(offsets_of((stop - start) * (end - start)), _PAIRS_A_CALL):
                pairs = self._compare(jobs[low:high])
                anchors = pairs >> 32
                if not affordable[low:high].all():
                    job = np.searchsorted(start[low:high], anchors, "right") - 1
                    found[active[low:high]] += np.bincount(job, minlength=high - low)
                left, right = self._members[anchors], self._members[pairs & 0xFFFFFFFF]
                yield (np.maximum(left, right) << 32 | np.minimum(left, right))[left != right]
            served[active] = stop
            unfinished = stop < self._anchor_ends[active]
            # A bucket that is sure to run out at this rate may as well stop now.
            begin = self._starts[active]
            projected = found[active] / (1 - ((end - stop) / (end - begin)) ** 2)
            doomed = (projected > 4 * self._budgets[active]) & (found[active] >= self._least_yields[active])
            spent = unfinished & (doomed | (found[active] >= self._budgets[active]))
            self.pending[self._members[ranges(stop[spent], (end - stop)[spent])]] = True
            active = active[unfinished & ~spent]
            wave = min(2 * wave, _WIDEST_WAVE)

    def _compare(self, jobs: np.ndarray) -> np.ndarray:
        sketches, sizes, labels = self._rows
        return backend().plausible_pairs(*sketches, sizes, labels, self._members, self._reaches, jobs, self._share)


def _passive(buckets: Ragged, flagged: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """In a bucket with no passive member yet, those of the largest component become passive."""
    if not (labels >= 0).any():
        return flagged
    bucket = buckets.owners()
    resting = heaviest_labels(bucket, labels, np.ones(len(labels), np.int64), buckets.rows)
    resting[bucket[flagged]] = UNLABELLED
    return flagged | (labels != UNLABELLED) & (labels == resting[bucket])


def heaviest_labels(group: np.ndarray, labels: np.ndarray, weights: np.ndarray, groups: int) -> np.ndarray:
    """For each group, the label that weighs most (the smallest, if tied), or UNLABELLED if it has none."""
    heaviest = np.full(groups, UNLABELLED)
    order = np.flatnonzero(labels != UNLABELLED)
    order = order[np.lexsort((labels[order], group[order]))]
    starts = runs(group[order], labels[order])[:-1]
    group, labels, totals = (
        group[order[starts]],
        labels[order[starts]],
        np.add.reduceat(weights[order], starts),
    )
    by_weight = np.lexsort((-totals, group))
    best = by_weight[runs(group[by_weight])[:-1]]
    heaviest[group[best]] = labels[best]
    return heaviest
