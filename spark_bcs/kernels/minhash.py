"""The baseline: MinHash with one hash function for each value, and b-bit MinHash (Li and König)."""

from __future__ import annotations

import numpy as np

from spark_bcs.kernels import backend, hashing
from spark_bcs.kernels.keys import Banding
from spark_bcs.kernels.ragged import Ragged

VALUE_BITS = (1, 2, 4, 8, 16, 32)
DEFAULT_HASHES = 128


def signatures(sets: Ragged, num_hashes: int, seed: int) -> np.ndarray:
    """A row of 32-bit minima for each set. The first values of a longer signature are the shorter one."""
    key = hashing.seed_key(seed, hashing.MINHASH)
    coefficients = hashing.stream(key, num_hashes)
    factors, addends = (coefficients >> np.uint64(32)).astype(np.uint32), coefficients.astype(np.uint32)
    return backend().minimum_hashes(*sets, key, factors | np.uint32(1), addends)


def packed(minima: np.ndarray, value_bits: int) -> Ragged:
    """As rows of 64-bit words, with `value_bits` of each value."""
    return Ragged.of_matrix(backend().pack_values(minima, value_bits))


def band_keys(minima: np.ndarray, sizes: np.ndarray, banding: Banding) -> Ragged:
    count = banding.bands * banding.rows
    terms = minima[sizes > 0, :count] * hashing.multipliers(count)
    keys = hashing.mix(terms.reshape(-1, *banding).sum(axis=2, dtype=np.uint64))
    return Ragged.of((sizes > 0) * banding.bands, keys.reshape(-1))


def top_bits(value_bits: int) -> np.uint64:
    """The highest bit of each value in a word."""
    return np.uint64((2**64 - 1) // (2**value_bits - 1) << value_bits - 1)


def differing_values(left: Ragged, right: Ragged, value_bits: int) -> np.ndarray:
    top, changed = top_bits(value_bits), left.values ^ right.values
    return backend().set_bits(left.offsets, ((changed & ~top) + ~top | changed) & top)


def chance_of_agreeing(value_bits: int) -> float:
    return 2.0**-value_bits if value_bits < 32 else 0.0


def estimate(differing: np.ndarray, num_hashes: np.ndarray | int, chance: float) -> np.ndarray:
    """Short values also agree by `chance_of_agreeing`, which this takes out."""
    return np.maximum(((num_hashes - differing) / num_hashes - chance) / (1 - chance), 0)


def by_differing(num_hashes: int, value_bits: int) -> np.ndarray:
    """The estimate for each number of differing values."""
    return estimate(np.arange(num_hashes + 1), num_hashes, chance_of_agreeing(value_bits))
