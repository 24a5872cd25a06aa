"""Keys for BCS sketches. docs/method.md has the reasoning.

A sketch's set bits are a set, so it can have *bands* as a set does. Fuller sketches need more of them.
Where bands would not do, the keys are *parts*, which miss no pair.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spark_bcs.kernels import backend, hashing, keys
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.sketches import ANY_SIZE, Sketches
from spark_bcs.kernels.stored.kinds import SketchKind

SomeKeys = tuple[np.ndarray, Ragged]  # rows, and keys for each of them

_BANDS_A_BLOCK = 8  # each block has hashes of its own, so a row with more blocks has the others' keys too
_MOST_BANDS = 256
_MOST_MEETING = 0.25  # keys that join a larger share of unrelated pairs cost more than comparing all
# One cancelled bit changes a small set's bits much, so its bands may have only this share of the allowed misses.
_SMALL_SET, _SMALL_SETS_MISSES = 64, 0.25
_MOST_SCREENED_OUT = 0.03
_LEAST_CLASS_RATIO = 1.25
_ROUND_UP = 1 + 1e-12


@dataclass(frozen=True)
class ParityKeys:
    kind: SketchKind
    threshold: float
    recall: float
    seed: int

    def of(self, sketches: Sketches) -> Iterator[SomeKeys]:
        """For sketches of sets that are not empty."""
        sizes = sketches.sizes
        banded = np.flatnonzero(sizes < self._least_size_for_parts)
        if len(banded):
            yield from ((banded[rows], row_keys) for rows, row_keys in self._bands(sketches.take(banded)))
        # A pair meets in the class of its larger set: the row's own class, or the next.
        own, highest = (np.searchsorted(self._class_tops, one) for one in (sizes, self._largest_partner(sizes)))
        first = np.searchsorted(self._class_tops, self._least_size_for_parts)
        for size_class in np.union1d(own[own >= first], highest[highest >= first]).tolist():
            rows = np.flatnonzero((own == size_class) | (highest == size_class))
            yield rows, self._parts(_set_bit_places(sketches.take(rows)), size_class)

    def screen_misses(self, sizes: np.ndarray) -> np.ndarray:
        """How often a similar sketch may fail a screen. More bands make up for that, but a part may be the only one."""
        return np.where(self._largest_partner(sizes) < self._least_size_for_parts, self._band_misses, 1 - self.recall)

    @property
    def _band_misses(self) -> float:
        return min(_MOST_SCREENED_OUT, 3 * (1 - self.recall))

    def _largest_partner(self, sizes: np.ndarray) -> np.ndarray:
        return np.minimum(np.floor(sizes / self.threshold * _ROUND_UP), ANY_SIZE)

    @functools.cached_property
    def _band_width(self) -> int:
        """0 if no banding gives the recall."""
        banding = keys.choose_banding(self.threshold, self.recall)
        return 0 if banding is None else banding.rows

    def _band_counts(self, set_bits: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """For each sketch: the bands that give the recall for the least alike bits that a similar sketch has."""
        kind, least = self.kind, np.ones(len(sizes))
        for partner in (sizes * self.threshold, sizes / self.threshold):
            differing, fill = kind.most_differing_bits(sizes + partner, self.threshold), set_bits / kind.num_bits
            # Its bits cancel by chance. It is taken to have one standard deviation fewer than is usual.
            theirs = set_bits + kind.odd_buckets(partner) - kind.odd_buckets(sizes)
            both = set_bits + np.maximum(theirs - np.sqrt(4 * differing * fill * (1 - fill)), 0)
            least = np.minimum(least, (both - differing) / (both + differing))
        agreeing = np.clip(least, 0.01, 0.999) ** self._band_width * (1 - self._band_misses)
        recalls = 1 - (1 - self.recall) * _SMALL_SETS_MISSES, self.recall
        counts = np.where(sizes < _SMALL_SET, *(keys.bands_needed(agreeing, recall) for recall in recalls))
        may_differ = kind.most_differing_bits(sizes + self._largest_partner(sizes), self.threshold) >= 1
        return np.where(may_differ, np.minimum(counts, 2 * _MOST_BANDS), 1).astype(np.int64)

    def _bands(self, sketches: Sketches) -> Iterator[SomeKeys]:
        set_bits = sketches.by_own_bits().sizes
        # Two elements that cancel leave no bit. At a low threshold, that is similar to any set of one.
        blank = np.flatnonzero((set_bits == 0) | ((sketches.sizes == 1) & (self.threshold <= 0.5)))
        yield blank, Ragged.of_matrix(np.zeros((len(blank), 1), np.uint64))
        counts = self._band_counts(set_bits, sketches.sizes) * (set_bits > 0)
        order = np.argsort(-counts)  # so that each block is for the first rows
        bits, counts = _set_bit_places(sketches.take(order)), counts[order]
        banding = keys.Banding(_BANDS_A_BLOCK, self._band_width)
        for first in range(0, counts[0], _BANDS_A_BLOCK):
            left = counts[counts > first] - first
            block = keys.band_keys(bits.cut(0, len(left)), banding, self.seed + first)
            is_needed = np.arange(_BANDS_A_BLOCK) < left[:, None]
            yield order[: len(left)], Ragged.of(np.minimum(left, _BANDS_A_BLOCK), block.values[is_needed.reshape(-1)])

    @functools.cached_property
    def _least_size_for_parts(self) -> int:
        """From this size on, a usual sketch is too full for bands."""
        if not self._band_width:
            return 1
        sizes = self._class_tops
        set_bits = self.kind.odd_buckets(sizes)
        counts, unrelated = self._band_counts(set_bits, sizes), set_bits / (2 * self.kind.num_bits - set_bits)
        is_too_full = (counts > _MOST_BANDS) | (counts * unrelated**self._band_width > _MOST_MEETING)
        return int(np.append(0, sizes)[np.append(is_too_full, True).argmax()]) + 1

    @functools.cached_property
    def _class_tops(self) -> np.ndarray:
        """The largest size in each class. Similar sets lie in one class, or in two that are neighbours."""
        ratio, tops = max(_ROUND_UP / self.threshold, _LEAST_CLASS_RATIO), [1]
        while tops[-1] < ANY_SIZE:
            tops.append(math.ceil(min(tops[-1] * ratio, ANY_SIZE)))
        return np.array(tops)

    def _parts(self, bits: Ragged, size_class: int) -> Ragged:
        """With more parts than differing bits, two similar sketches agree in a whole part."""
        kind, top = self.kind, self._class_tops[size_class]
        parts = int(kind.most_differing_bits(2 * top, self.threshold)) + 1
        agreeing = 1 - kind.odd_buckets(2 * top * self.threshold) / kind.num_bits  # for two unrelated sketches
        if parts > 1 and parts * agreeing ** (kind.num_bits / parts) > _MOST_MEETING:
            contents = np.zeros((bits.rows, 1), np.uint64)  # the class is the only key
        else:
            cells = bits.owners() * parts + bits.values.view(np.int64) % parts
            hashes = hashing.mix(bits.values + hashing.GOLDEN) >> np.uint64(32)  # so short that floats add them exactly
            contents = np.bincount(cells, hashes, bits.rows * parts).astype(np.uint64).reshape(-1, parts)
        return Ragged.of_matrix(hashing.mix(contents + hashing.stream(size_class + 1, contents.shape[1])))


def _set_bit_places(sketches: Sketches) -> Ragged:
    return Ragged(*backend().set_bit_places(sketches.words))
