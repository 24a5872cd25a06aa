"""Keys and sketches for removal by containment: the share of a row's set that another set has.

A set's *probes* are some of its rarest elements, enough that a set which contains it has one of them. They are its
leading keys. Its other keys are those of its elements that are some set's probe.

Parity bounds nothing where one set is far larger. So a sketch here has a *sample* of the set's elements, and a *bitmap*
of them all. A set can only be contained in another whose bitmap lacks few of its sample. The words of a sketch are:

- the sample's size, and above it in the upper half how many of those may be missing;
- the *ceiling*: the sample has the elements whose hash is at most this;
- the sample, as the lowest SAMPLE_BITS of each hash, three to a word;
- the bitmap, a power of two of bits, in which the lowest bits of each element's hash set one.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import backend, hashing, keys, sketches
from spark_bcs.kernels.matching import key_filter
from spark_bcs.kernels.ragged import Ragged, offsets_of, ranges

FEWEST_ELEMENTS = 16  # a smaller set lies in others by chance, so it goes by Jaccard
HEADER_WORDS, SAMPLE_BITS, SAMPLED_A_WORD = 2, 21, 3
_SAMPLED = 64  # elements, on average
_SAMPLED_FOR_FULL_RECALL = 4096
_MOST_SAMPLED = 4 * _SAMPLED  # that the table of allowed misses knows
_SAMPLES_SHARE = 0.1  # of the pairs that may be missed; the probes miss the others
_LEVEL_BITS = np.uint64(64) - hashing.LEVEL_SHIFT


class Probing(NamedTuple):
    threshold: float
    recall: float
    seed: int

    @property
    def hash_key(self) -> np.uint64:
        return hashing.seed_key(self.seed, hashing.PREFIX)

    def hashes(self, sets: Ragged) -> Ragged:
        """As `keys.prefix_keys` orders the elements."""
        return Ragged(sets.offsets, hashing.mix(sets.values ^ self.hash_key))

    def probes(self, sets: Ragged, hashes: Ragged, levels: np.ndarray) -> Ragged:
        """A whole prefix misses no pair. But each rare element is missed only by chance, so a few of them will do."""
        missing = self._most_missing(sets)
        counts = np.minimum(missing + 1, sets.lengths)
        if self.recall < 1:
            is_common = levels[hashes.values.view(np.int64) & len(levels) - 1] > 0
            rare = sets.lengths - np.diff(np.searchsorted(np.flatnonzero(is_common), sets.offsets))
            some = (rare > missing) & (missing > 0)
            enough = math.log((1 - self.recall) * (1 - _SAMPLES_SHARE)) / np.log(missing[some] / rare[some])
            # The last digits of a logarithm differ between CPUs; results must not.
            counts[some] = np.minimum(np.ceil(np.round(enough, 6)), counts[some])
        offsets, ranked = backend().prefix_keys(*sets, counts, levels, self.hash_key)
        return Ragged(offsets, ranked << _LEVEL_BITS >> _LEVEL_BITS)

    def keys(self, probes: Ragged, hashes: Ragged, all_probes: np.ndarray) -> Ragged:
        """Each set's probes, and then its other elements that pass the filter of `all_probes`."""
        others = key_filter.sifted(Ragged(hashes.offsets, hashes.values >> _LEVEL_BITS), all_probes)
        return Ragged(*backend().distinct(*_side_by_side(probes, others)))

    def sketches(self, sets: Ragged, hashes: Ragged) -> Ragged:
        sizes = sets.lengths
        share = np.minimum((_SAMPLED if self.recall < 1 else _SAMPLED_FOR_FULL_RECALL) / np.maximum(sizes, 1), 1)
        ceilings = (share * (2.0**32 - 1)).astype(np.uint64) << np.uint64(32) | np.uint64(2**32 - 1)
        picked = np.flatnonzero(hashes.values <= np.repeat(ceilings, sizes))
        sample = Ragged(np.searchsorted(picked, hashes.offsets), hashes.values[picked])
        allowed = self._most_missing(sets)
        if self.recall < 1:
            by_chance = _most_missing_by_chance(self.threshold, (1 - self.recall) * _SAMPLES_SHARE)
            is_part = (sample.lengths < sizes) & (sample.lengths < len(by_chance))
            allowed[is_part] = np.minimum(allowed[is_part], by_chance[sample.lengths[is_part]])
        header = np.stack([(allowed << 32 | sample.lengths).view(np.uint64), ceilings], axis=1)
        return _side_by_side(Ragged.of_matrix(header), _packed(sample), _bitmaps(hashes))

    def _most_missing(self, sets: Ragged) -> np.ndarray:
        return np.maximum(sets.lengths - keys.least_overlap(sets.lengths, self.threshold), 0)


@functools.cache
def _most_missing_by_chance(threshold: float, risk: float) -> np.ndarray:
    """For each size of sample: a pair at the threshold has more misses than this with a chance of at most `risk`."""

    def quantile(size: int) -> int:
        chances = (math.comb(size, hits) * threshold**hits * (1 - threshold) ** (size - hits) for hits in range(size))
        return size - sum(total <= risk for total in itertools.accumulate(chances))

    return np.array([quantile(size) for size in range(_MOST_SAMPLED)])


def _packed(sample: Ragged) -> Ragged:
    counts = -(-sample.lengths // SAMPLED_A_WORD)
    cells = np.zeros((counts.sum(), SAMPLED_A_WORD), np.uint64)
    low_bits = sample.values & np.uint64((1 << SAMPLE_BITS) - 1)
    cells.reshape(-1)[ranges(SAMPLED_A_WORD * offsets_of(counts)[:-1], sample.lengths)] = low_bits
    return Ragged.of(
        counts, cells[:, 0] | cells[:, 1] << np.uint64(SAMPLE_BITS) | cells[:, 2] << np.uint64(2 * SAMPLE_BITS)
    )


def _bitmaps(hashes: Ragged) -> Ragged:
    lengths = sketches.fitted_bits(hashes.lengths, 1 << SAMPLE_BITS)
    offsets = offsets_of(lengths)
    places = hashes.values.view(np.int64) & np.repeat(lengths - 1, hashes.lengths)
    places += np.repeat(offsets[:-1], hashes.lengths)
    bits = np.zeros(offsets[-1], bool)
    bits[places] = True
    return Ragged(offsets // 64, np.packbits(bits, bitorder="little").view(np.uint64))


def _side_by_side(*parts: Ragged) -> Ragged:
    """Each row has the values of its rows in all parts."""
    offsets = np.sum([part.offsets for part in parts], axis=0)
    values, starts = np.empty(offsets[-1], np.uint64), offsets[:-1]
    for part in parts:
        values[ranges(starts, part.lengths)] = part.values
        starts = starts + part.lengths
    return Ragged(offsets, values)
