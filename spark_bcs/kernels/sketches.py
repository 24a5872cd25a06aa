"""Parity sketches as rows of 64-bit words, and the similarities that their popcounts give."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_bcs.errors import InputError, whole_number
from spark_bcs.kernels import backend, hashing
from spark_bcs.kernels.ragged import Ragged

MAX_BITS = 2**30
ANY_SIZE = 2**32 - 1  # the largest set that a header can tell of
_SHORTEST_FITTED = 128


class Sketches(NamedTuple):
    """Of one length, as a matrix of words."""

    words: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, words: Ragged, sizes: np.ndarray) -> Sketches:
        return cls(words.values.reshape(words.rows, -1) if words.rows else np.empty((0, 1), np.uint64), sizes)

    def cut(self, start: int, stop: int) -> Sketches:
        return Sketches(self.words[start:stop], self.sizes[start:stop])

    def take(self, rows: np.ndarray) -> Sketches:
        return Sketches(self.words[rows], self.sizes[rows])

    def by_own_bits(self) -> Sketches:
        """The paper's Jaccard is the upper bound, taken on the bits' counts in place of the sets' sizes."""
        return Sketches(self.words, backend().set_bits(*Ragged.of_matrix(self.words)))


def checked_bits(num_bits: object) -> int:
    return whole_number("num_bits", num_bits, 1, MAX_BITS)


def fitted_bits(sizes: np.ndarray, longest: int = MAX_BITS) -> np.ndarray:
    """For each set, the power of two that gives 2 to 4 bits an element: a fixed length would saturate."""
    _, exponent = np.frexp(np.maximum(2 * sizes, _SHORTEST_FITTED) - 1)
    return np.minimum(np.int64(1) << exponent, longest)


def by_hash(sets: Ragged, num_bits: np.ndarray | int, seed: int) -> Ragged:
    lengths = np.zeros(sets.rows, np.int64) + num_bits
    return Ragged(*backend().sketch_by_hash(*sets, lengths, hashing.seed_key(seed, hashing.BUCKETS)))


def by_table(sets: Ragged, buckets: np.ndarray, num_bits: int) -> Ragged:
    outside = sets.values >= np.uint64(len(buckets))  # negative indices are huge here
    if outside.any():
        index = sets.values.view(np.int64)[outside][0]
        raise InputError(
            f"index {index} is outside the bucket map, which covers 0 to {len(buckets) - 1}; "
            "use a map of larger dimension, or no map"
        )
    return Ragged.of_matrix(backend().sketch_by_table(*sets, buckets, num_bits))


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """0 where the denominator is 0: an empty set is similar to nothing."""
    return np.divide(numerator, denominator, out=np.zeros(np.shape(numerator)), where=denominator > 0)


def jaccard_at_distance(total_size: np.ndarray, distance: np.ndarray) -> np.ndarray:
    return ratio(total_size - distance, total_size + distance)


def estimate(
    size_a: np.ndarray, size_b: np.ndarray, differing: np.ndarray, num_bits: np.ndarray | np.float64
) -> np.ndarray:
    """Jaccard, corrected for the bits that cancelled (Mitzenmacher, Pagh and Pham's Odd Sketch estimator).

    It takes arrays, or the numbers of one pair.
    """
    total, is_saturated = size_a + size_b, differing >= num_bits / 2
    bits = np.maximum(num_bits, 3)  # fewer are equal or saturated, and their logarithm has no value
    distance = np.log1p(-2.0 * np.minimum(differing, (bits - 1) / 2) / bits) / np.log1p(-2 / bits)
    # The last digits of a logarithm differ between CPUs and NumPy versions; results must not.
    distance = np.rint(distance * 1e4) / 1e4
    least = np.maximum(np.maximum(differing, abs(size_a - size_b)), total * is_saturated)
    distance = np.minimum(np.maximum(distance, least), total)
    return (total - distance) / np.maximum(total + distance, 1)


def trusted(estimates: np.ndarray, larger_size: np.ndarray, largest_set: int) -> np.ndarray:
    """A sketch that is too short for its set matches only its equals. It takes arrays, or the numbers of one pair."""
    return estimates * ((larger_size <= largest_set) | (estimates == 1))
