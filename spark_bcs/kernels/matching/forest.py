"""Joining the rows of buckets into components, by popcount. Rows that are joined already are not compared.

A component may hold more than it must, which only costs time later. It never parts two rows that could match.
"""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels import announce, backend, graph
from spark_bcs.kernels.matching import buckets
from spark_bcs.kernels.ragged import Ragged, offsets_of, within_budget

_WIDEST_WAVE = 256
_PAIRS_A_CALL = 1 << 23
_MOST_STRANGERS = 16_384  # in a bucket that is joined whole, since each is later compared with all others


def distance_share(threshold: float) -> float:
    """Two similar sets differ in at most this share of their summed sizes. Rounded up."""
    return (1 - threshold) / (1 + threshold) + 1e-12


def _merged(members: Ragged, leads: np.ndarray) -> tuple[Ragged, np.ndarray]:
    """Large buckets with the same first and last row mostly have the same rows, and are cheaper to compare as one.

    The shingles round one word of a template give such buckets.
    """
    is_large = members.lengths >= _WIDEST_WAVE
    if not is_large.any():
        return members, leads
    first, last = (pick.reduceat(members.values, members.offsets[:-1]) for pick in (np.minimum, np.maximum))
    names = np.where(is_large, first << 32 | last, ~np.arange(members.rows))
    places, numbers = graph.numbered(np.repeat(graph.numbered(names)[1], members.lengths) << 32 | members.values)
    order, offsets = graph.groups(places >> 32)
    return Ragged(offsets, places[order] & 0xFFFFFFFF), (np.bincount(numbers, leads) > 0)[order]


class Forest:
    """`roots` has the first row of each row's component."""

    def __init__(self, sketches: Ragged, sizes: np.ndarray, threshold: float, *, by_containment: bool = False) -> None:
        self._sketches, self._sizes, self._threshold, self._by_containment = sketches, sizes, threshold, by_containment
        self.roots = np.arange(len(sizes))

    def add(self, owners: np.ndarray, words: np.ndarray, most_rows: int, may_rekey: bool, bounded: bool) -> np.ndarray:
        """Join the buckets that `words` name. Returns the rows of the *crowded* ones, which were left out.

        A large bucket of near-copies is joined whole. A large bucket of rows that are unlike, such as pages with one
        template, is crowded: with `may_rekey`, its rows need other keys. Without `bounded`, the sketches tell nothing.
        """
        order, offsets = graph.groups(words >> buckets.FLAG_BITS)
        members, flags = Ragged(offsets, owners[order]), Ragged(offsets, words[order])
        complete = np.bitwise_and.reduceat(flags.values, offsets[:-1]) & buckets.COMPARED != 0
        large = np.flatnonzero(~complete | (members.lengths > most_rows))
        strangers = self._share_of_strangers(members.take(large), flags.take(large)) if bounded else np.ones(len(large))
        alike = (strangers <= 0.5) & (strangers * members.lengths[large] <= _MOST_STRANGERS)
        crowded = ~alike & may_rekey
        whole = large[~crowded & (alike | ~complete[large] | (not bounded))]
        joined = members.take(whole)
        self._join(np.repeat(joined.values[joined.offsets[:-1]], joined.lengths), joined.values)

        compared = members.lengths > 1
        compared[whole] = compared[large[crowded]] = False
        chosen = np.repeat(compared, members.lengths)
        leads = flags.values[chosen] & buckets.LEADS != 0
        self._compare(*_merged(Ragged.of(members.lengths[compared], members.values[chosen]), leads))
        return members.take(large[crowded]).values

    def _share_of_strangers(self, members: Ragged, flags: Ragged) -> np.ndarray:
        """For each bucket: the share of a sample's rows that are like no other in the sample."""
        sampled = flags.values & buckets.COMPARED != 0
        sample = Ragged(offsets_of(sampled)[members.offsets], members.values[sampled])
        most = 2 * buckets.SAMPLE_ROWS
        sample = Ragged.of(np.minimum(sample.lengths, most), sample.values[sample.positions() < most])
        jobs = np.stack([sample.offsets[:-1], sample.offsets[1:], sample.offsets[1:]], axis=1)[sample.lengths > 1]
        alone = np.repeat(sample.lengths > 1, sample.lengths)
        for start in range(0, len(jobs), 1024):
            pairs = self._plausible(sample.values, np.full(len(self.roots), -1), jobs[start : start + 1024])
            alone[pairs >> 32] = alone[pairs & 0xFFFFFFFF] = False
        return np.diff(offsets_of(alone)[sample.offsets]) / np.maximum(sample.lengths, 1)

    def _compare(self, members: Ragged, leads: np.ndarray) -> None:
        """In waves: a few rows of each bucket meet all its others, and leave it."""
        wave = 1
        while members.rows:
            resting = self._resting(members, leads, wave > 1)
            if resting.any():
                order = backend().order_by_partition(2 * members.owners() + resting, 2 * members.rows)
                members, leads = Ragged(members.offsets, members.values[order]), leads[order]
            starts, ends = members.offsets[:-1], members.offsets[1:]
            active = np.minimum(np.diff(offsets_of(~resting)[members.offsets]), members.lengths - 1)
            served = np.minimum(active, wave)
            jobs = np.stack([starts, starts + served, ends], axis=1)[served > 0]
            costs = offsets_of((jobs[:, 1] - jobs[:, 0]) * (jobs[:, 2] - jobs[:, 0]))
            for low, high in within_budget(costs, _PAIRS_A_CALL):
                announce(int(costs[high] - costs[low]))
                pairs = self._plausible(members.values, self.roots, jobs[low:high])
                self._join(members.values[pairs >> 32], members.values[pairs & 0xFFFFFFFF])
            unfinished = served < active
            stays = members.positions() >= np.repeat(np.where(unfinished, served, members.lengths), members.lengths)
            members, leads = Ragged.of((members.lengths - served)[unfinished], members.values[stays]), leads[stays]
            wave = min(8 * wave, _WIDEST_WAVE)

    def _resting(self, members: Ragged, leads: np.ndarray, by_component: bool) -> np.ndarray:
        """In each bucket, rows that need not meet each other: those that do not lead, or those of one component."""
        if not by_component:
            return ~leads
        roots = self.roots[members.values]
        largest = np.maximum.reduceat(np.bincount(self.roots)[roots] << 32 | roots, members.offsets[:-1]) & 0xFFFFFFFF
        joined = roots == np.repeat(largest, members.lengths)
        more = np.diff(offsets_of(joined)[members.offsets]) >= np.diff(offsets_of(~leads)[members.offsets])
        return np.where(np.repeat(more, members.lengths), joined, ~leads)

    def _plausible(self, members: np.ndarray, labels: np.ndarray, jobs: np.ndarray) -> np.ndarray:
        given = *self._sketches, self._sizes, labels, members, jobs
        if self._by_containment:
            return backend().nested_pairs(*given, self._threshold)
        return backend().plausible_pairs(*given, distance_share(self._threshold))

    def _join(self, left: np.ndarray, right: np.ndarray) -> None:
        if len(left):
            self.roots = backend().component_roots(len(self.roots), self.roots[left], self.roots[right])[self.roots]
