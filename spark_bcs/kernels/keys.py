"""The keys under which similar sets meet: LSH bands, or prefixes when no pair may be missed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spark_bcs.kernels import backend, hashing
from spark_bcs.kernels.ragged import Ragged

THRESHOLD, RECALL = 0.8, 0.99  # by default
_SLICE_BUDGET = 110
_MAX_BANDS = 256
# Slices draw without replacement, so the banding formula is a floor for high recalls only.
_LEAST_DESIGN_RECALL = 0.9
# Keeps a product that should be whole, such as 0.28 * 25, from being rounded up past it.
_ROUND_DOWN = 1 - 1e-12
FREQUENCY_CELLS = 1 << 22
_LEVELS_A_DOUBLING = 19  # so that the counts of a sample fit a byte


class Banding(NamedTuple):
    bands: int
    rows: int

    def recall_at(self, jaccard: float) -> float:
        if self == BY_FINGERPRINT:
            return float(jaccard == 1)
        return 1 - (1 - jaccard**self.rows) ** self.bands


# At threshold 1 only equal sets match, so the one key is the fingerprint: a band of endless rows.
BY_FINGERPRINT = Banding(1, 0)


def choose_banding(threshold: float, recall: float) -> Banding | None:
    """The most selective banding within the budget that keeps `recall`; None if only prefixes can."""
    if threshold == 1:
        return BY_FINGERPRINT
    if recall == 1:
        return None
    if bands_needed(threshold, recall) > _MAX_BANDS:
        return None
    chosen = None
    for rows in range(1, 33):
        bands = int(bands_needed(threshold**rows, recall))
        if chosen and bands * rows > _SLICE_BUDGET:
            break
        chosen = Banding(bands, rows)
    return chosen


def bands_needed(agreeing: np.ndarray | float, recall: float) -> np.ndarray:
    """For a pair that agrees in each band with that chance."""
    return np.ceil(math.log1p(-max(recall, _LEAST_DESIGN_RECALL)) / np.log1p(-agreeing))


def band_keys(sets: Ragged, banding: Banding, seed: int) -> Ragged:
    """`bands` keys for each set, and none for an empty one."""
    factors = hashing.multipliers(banding.bands * banding.rows).reshape(banding)
    return Ragged(*backend().band_keys(*sets, factors, hashing.seed_key(seed, hashing.BANDS)))


def least_overlap(sizes: np.ndarray, share: float) -> np.ndarray:
    return np.maximum(np.ceil(sizes * share * _ROUND_DOWN), 1).astype(np.int64)


def frequency_cells(elements: np.ndarray, seed: int) -> np.ndarray:
    return hashing.mix(elements ^ hashing.seed_key(seed, hashing.PREFIX)) & np.uint64(FREQUENCY_CELLS - 1)


def frequency_levels(counts: np.ndarray) -> np.ndarray:
    """Counts on a logarithmic scale. Cells are shared by chance, so what chance explains is level 0.

    The scale is fine, so that elements which always occur together, such as the shingles round one word of a template,
    stand together in a prefix. Their buckets then have much the same rows, and are compared as one.
    """
    typical = int(np.median(counts[:4096]))
    above_chance = np.maximum(counts - (typical + 4 * math.isqrt(typical) + 2), 0)
    raised = np.flatnonzero(above_chance)
    levels = np.zeros(len(counts), np.uint8)
    levels[raised] = np.minimum(1 + _LEVELS_A_DOUBLING * np.log2(above_chance[raised]), 255)
    return levels


def prefix_keys(sets: Ragged, threshold: float, levels: np.ndarray, seed: int) -> Ragged:
    """Each set's rarest elements, in order: two similar sets share one of them."""
    lengths = sets.lengths - least_overlap(sets.lengths, threshold) + 1
    return Ragged(*backend().prefix_keys(*sets, lengths, levels, hashing.seed_key(seed, hashing.PREFIX)))
