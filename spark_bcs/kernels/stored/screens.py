"""A *screen* is a word that travels with a band's key: a sample of the sketch's bits, and how many of them may differ.

Full sketches share many keys by chance. Their screens part them where the keys meet, before any sketch has to move.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.sketches import Sketches
from spark_bcs.kernels.stored.kinds import SketchKind

LIMIT_BITS = 6  # the highest of a screen
SAMPLED_BITS = 64 - LIMIT_BITS
SAMPLE_MASK = np.uint64(2**SAMPLED_BITS - 1)
LARGEST_BUCKET = 2048  # in a larger one, nearly every screen passes some other by chance

_COUNTS = np.arange(SAMPLED_BITS + 1)
_CHOICES = np.array([math.comb(SAMPLED_BITS, count) for count in _COUNTS], float)


def of(
    sketches: Sketches, row_keys: Ragged, kind: SketchKind, threshold: float, misses: Callable[[np.ndarray], np.ndarray]
) -> Ragged:
    """One for each key. The key picks the sampled word, so rows that share a key have the same bits sampled.

    `misses` gives, for each size, the chance with which a similar sketch may fail the screen.
    """
    sizes, size_of_row = np.unique(sketches.sizes, return_inverse=True)
    differing = np.floor(kind.most_differing_bits(sizes * (1 + 1 / threshold), threshold))
    limits = np.minimum(_binomial_quantile(differing / kind.num_bits, misses(sizes)), differing)
    width, owners = np.uint64(sketches.words.shape[1]), row_keys.owners()
    screens = sketches.words[owners, ((row_keys.values >> np.uint64(32)) * width >> np.uint64(32)).view(np.int64)]
    screens &= SAMPLE_MASK
    screens |= (limits.astype(np.uint64) << np.uint64(SAMPLED_BITS))[size_of_row][owners]
    return Ragged(row_keys.offsets, screens)


def _binomial_quantile(chances: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """For each chance that a bit differs: a count of differing sampled bits that is passed at most so often."""
    each = _CHOICES * chances[:, None] ** _COUNTS * (1 - chances[:, None]) ** (SAMPLED_BITS - _COUNTS)
    return np.count_nonzero(np.cumsum(each[:, :0:-1], axis=1) > misses[:, None], axis=1)
