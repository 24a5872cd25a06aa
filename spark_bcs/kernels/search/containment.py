"""Which items a row contains: those of whose elements it has at least a given share.

Elements that the very same items have form a *block*, so a stock phrase is one block, however many items quote it.
An item is a list of blocks, rarest first. The first of them that a row touches must leave enough of the item to reach
the share, and what follows it is the item's *tail*. Items with one tail are counted once for a row, not once each.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import backend, graph, hashing
from spark_bcs.kernels.matching import key_filter
from spark_bcs.kernels.ragged import Ragged, offsets_of, ranges, runs, within_budget

_AT_ONCE = 1 << 20  # pairs
_LOW = 0xFFFFFFFF


def least_shared(sizes: np.ndarray, threshold: float) -> np.ndarray:
    """The smallest count for which `count / size >= threshold`, as floats have it."""
    counts = np.ceil(sizes * threshold).astype(np.int64)
    counts -= (counts - 1) / np.maximum(sizes, 1) >= threshold
    return np.maximum(counts + (counts / np.maximum(sizes, 1) < threshold), 1)


class ItemIndex(NamedTuple):
    filter_words: np.ndarray
    elements: np.ndarray  # sorted
    block_of: np.ndarray
    # For each block, the tails that it may begin, and how much of the block a row then needs.
    entry_offsets: np.ndarray
    entry_tails: np.ndarray
    entry_needs: np.ndarray
    # A tail is a slice of `blocks`, which has every item's.
    blocks: np.ndarray
    tail_starts: np.ndarray
    tail_lengths: np.ndarray
    # Sorted: tail << 32 | the elements that the item needs.
    member_keys: np.ndarray
    member_items: np.ndarray

    @classmethod
    def of(cls, items: Ragged, needs: np.ndarray) -> ItemIndex:
        """Each item has at least `needs` elements, which are distinct and look random. There is at least one."""
        order = np.argsort(items.values)
        values, owners = items.values[order], items.owners()[order]
        edges = runs(values)
        signatures = np.add.reduceat(hashing.mix(owners + 1), edges[:-1])
        firsts = np.flatnonzero(graph.is_first(signatures))
        firsts = firsts[np.argsort(np.diff(edges)[firsts], kind="stable")]
        block_of = graph.places(signatures[firsts], signatures)
        holders = Ragged(edges, owners).take(firsts)
        of_items = np.sort(holders.values << 32 | holders.owners())
        item_of, blocks = of_items >> 32, of_items & _LOW

        offsets = runs(item_of)
        ends = np.repeat(offsets[1:], np.diff(offsets))
        block_sizes = np.bincount(block_of)[blocks]
        sizes = offsets_of(block_sizes)
        names = offsets_of(hashing.mix(blocks + 1).view(np.int64))
        at = np.flatnonzero(sizes[ends] - sizes[:-1] >= needs[item_of])
        tail_of = graph.numbered(names[ends[at]] - names[at])[1]
        keys = tail_of << 32 | needs[item_of[at]]
        by_key = np.argsort(keys)
        easiest = at[by_key[runs(tail_of[by_key])[:-1]]]

        # A tail of one item gives way to the whole item, so that a row which touches it often counts it once.
        whole = tail_of[np.searchsorted(at, offsets[item_of[easiest]])]
        entry_tails = np.where(np.bincount(tail_of) == 1, whole, np.arange(len(easiest)))
        entry_needs = needs[item_of[easiest]] - (sizes[ends[easiest]] - sizes[easiest + 1])
        by_block = backend().order_by_partition(blocks[easiest], len(firsts))
        entry_offsets = offsets_of(np.bincount(blocks[easiest], minlength=len(firsts)))
        elements = values[edges[:-1]]
        filter_words = np.zeros(key_filter.words_for(len(elements)), np.uint64)
        key_filter.add(filter_words, elements)
        return cls(
            filter_words,
            elements,
            block_of.astype(np.int32),
            entry_offsets,
            entry_tails[by_block],
            entry_needs[by_block],
            blocks,
            easiest,
            ends[easiest] - easiest,
            keys[by_key],
            item_of[at[by_key]],
        )

    def matches(self, rows: Ragged) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Row, item and the elements that they share, for every pair that is enough. A row has no repeats."""
        by_value = np.argsort(rows.values)  # a search is several times faster in order
        places = np.minimum(np.searchsorted(self.elements, rows.values[by_value]), len(self.elements) - 1)
        known = self.elements[places] == rows.values[by_value]
        touched, counts = np.unique(
            rows.owners()[by_value[known]] << 32 | self.block_of[places[known]], return_counts=True
        )
        starts = self.entry_offsets[touched & _LOW]
        lengths, edges = self.entry_offsets[(touched & _LOW) + 1] - starts, runs(touched >> 32)
        for low, high in within_budget(offsets_of(lengths)[edges], _AT_ONCE):
            some = slice(edges[low], edges[high])
            entries, of = (
                ranges(starts[some], lengths[some]),
                np.repeat(np.arange(some.start, some.stop), lengths[some]),
            )
            enough = counts[of] >= self.entry_needs[entries]
            candidates = np.unique(touched[of[enough]] >> 32 << 32 | self.entry_tails[entries[enough]])
            if len(candidates):
                yield from self._members(candidates, self._shared(candidates, touched[some], counts[some]))

    def _shared(self, candidates: np.ndarray, touched: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """For each row << 32 | tail, how many of the tail's elements the row has."""
        starts, lengths = self.tail_starts[candidates & _LOW], self.tail_lengths[candidates & _LOW]
        shared, offsets = np.empty(len(candidates), np.int64), offsets_of(lengths)
        for low, high in within_budget(offsets, _AT_ONCE):
            wanted = np.repeat(candidates[low:high] >> 32 << 32, lengths[low:high])
            wanted |= self.blocks[ranges(starts[low:high], lengths[low:high])]
            places = np.minimum(np.searchsorted(touched, wanted), len(touched) - 1)
            had = counts[places] * (touched[places] == wanted)
            shared[low:high] = np.add.reduceat(had, offsets[low:high] - offsets[low])
        return shared

    def _members(
        self, candidates: np.ndarray, shared: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """An item may come by several tails, and the longest has the true count."""
        rows, tails = candidates >> 32, candidates << 32
        starts = np.searchsorted(self.member_keys, tails)
        lengths, edges = np.searchsorted(self.member_keys, tails | shared, "right") - starts, runs(rows)
        for low, high in within_budget(offsets_of(lengths)[edges], _AT_ONCE):
            some = slice(edges[low], edges[high])
            pairs = np.repeat(rows[some] << 32, lengths[some]) | self.member_items[ranges(starts[some], lengths[some])]
            if len(pairs):
                order = np.argsort(pairs)
                firsts = runs(pairs[order])[:-1]
                most = np.maximum.reduceat(np.repeat(shared[some], lengths[some])[order], firsts)
                yield pairs[order[firsts]] >> 32, pairs[order[firsts]] & _LOW, most
