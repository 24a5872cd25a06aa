"""The hash constants. They are part of the stored format: see docs/format.md."""

from __future__ import annotations

import functools

import numpy as np

from spark_bcs.errors import whole_number

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIX_FIRST = np.uint64(0xBF58476D1CE4E5B9)
MIX_SECOND = np.uint64(0x94D049BB133111EB)

# One stream of keys for each use, so that the uses are independent under one seed.
BUCKETS, BANDS, PREFIX, FINGERPRINT, HEADER, MINHASH = range(6)

# A slice's value is the round that filled it, above this many bits of the winning hash.
ROUND_SHIFT = np.uint64(44)
# A prefix key is an element's frequency level, above this many bits of its hash.
LEVEL_SHIFT = np.uint64(56)


def mix(values: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser, a bijection on 64-bit words."""
    mixed = values.astype(np.uint64)
    mixed ^= mixed >> np.uint64(30)
    mixed *= MIX_FIRST
    mixed ^= mixed >> np.uint64(27)
    mixed *= MIX_SECOND
    mixed ^= mixed >> np.uint64(31)
    return mixed


def stream(start: np.uint64 | int, count: int) -> np.ndarray:
    """The first `count` outputs of SplitMix64."""
    return mix(np.arange(1, count + 1, dtype=np.uint64) * GOLDEN + np.uint64(start))


def checked_seed(seed: object) -> int:
    return whole_number("seed", seed, -(2**63), 2**64 - 1)


@functools.lru_cache(maxsize=64)
def seed_key(seed: int, use: int) -> np.uint64:
    return stream(seed % 2**64, use + 1)[use]


@functools.lru_cache(maxsize=8)
def multipliers(count: int) -> np.ndarray:
    """Odd factors, one for each position in a shingle or a band."""
    return stream(0, count) | np.uint64(1)


def spread(values: np.ndarray, parts: int | np.ndarray) -> np.ndarray:
    """A pseudo-random part, from 0 to `parts` - 1, for each value."""
    scaled = (mix(values) >> np.uint64(32)) * np.asarray(parts, np.uint64)
    return (scaled >> np.uint64(32)).view(np.int64)
