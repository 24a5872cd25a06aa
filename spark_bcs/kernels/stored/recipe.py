"""All that the pipeline keeps of a row whose value is a sketch. `rows.Recipe` does the same for sets."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from spark_bcs.kernels import announce, hashing, minhash, sets
from spark_bcs.kernels.matching.forest import distance_share
from spark_bcs.kernels.ragged import Ragged, offsets_of, ranges, within_budget
from spark_bcs.kernels.sketches import Sketches
from spark_bcs.kernels.stored import screens
from spark_bcs.kernels.stored.kinds import SketchKind
from spark_bcs.kernels.stored.minhash_keys import MinHashKeys
from spark_bcs.kernels.stored.parity_keys import ParityKeys, SomeKeys

_WORDS_AT_ONCE = 1 << 16


def described_sketches(kind: SketchKind, values: pa.Array) -> dict[str, Any]:
    """Size, fingerprints and sketch. `StoredRecipe.keyed` gives the rest."""
    sketches = kind.decoded(values)
    first, second = _fingerprints(kind, sketches)
    words = Ragged.of_matrix(sketches.words).to_binary()
    return {"size": sketches.sizes, "fingerprint": first, "fingerprint_2": second, "sketch": words}


def _fingerprints(kind: SketchKind, sketches: Sketches) -> np.ndarray:
    """Equal for sketches whose estimate is 1. That of MinHash does not look at the sizes."""
    sizes = np.zeros_like(sketches.sizes) if kind.value_bits else sketches.sizes
    cells = np.column_stack([sketches.words, sizes.view(np.uint64)])
    return sets.fingerprints(Ragged.of_matrix(cells ^ hashing.stream(0, cells.shape[1])))


@dataclass(frozen=True)
class StoredRecipe:
    """A sketch of a set that is larger than `largest_set` gets one key, which only its equals have."""

    kind: SketchKind
    threshold: float
    recall: float
    seed: int
    largest_set: int

    def keyed(self, words: pa.Array, sizes: np.ndarray) -> dict[str, pa.Array]:
        """The keys, and their screens unless no pair may be missed."""
        announce(8 * words.nbytes)
        sketches = Sketches.of(Ragged.from_binary(words, np.uint64), sizes)
        row_keys = self.keys(sketches)
        if isinstance(self._keys, MinHashKeys) or 1 in (self.recall, self.threshold):
            return {"keys": row_keys.to_binary()}
        found = screens.of(sketches, row_keys, self.kind, self.threshold, self._keys.screen_misses)
        return {"keys": row_keys.to_binary(), "screens": found.to_binary()}

    def keys(self, sketches: Sketches) -> Ragged:
        """None for the empty set."""
        matches_equals = (sketches.sizes > self.largest_set) | (self.threshold == 1)
        exact, others = (np.flatnonzero(chosen & (sketches.sizes > 0)) for chosen in (matches_equals, ~matches_equals))
        found = [(exact, Ragged.of_matrix(_fingerprints(self.kind, sketches.take(exact))[0, :, None].view(np.uint64)))]
        for start, stop in within_budget(np.arange(len(others) + 1) * sketches.words.shape[1], _WORDS_AT_ONCE):
            some = others[start:stop]
            found += [(some[rows], row_keys) for rows, row_keys in self._keys.of(sketches.take(some))]
        return _by_row(found, len(sketches.sizes))

    @functools.cached_property
    def _keys(self) -> ParityKeys | MinHashKeys:
        return (MinHashKeys if self.kind.value_bits else ParityKeys)(self.kind, self.threshold, self.recall, self.seed)

    def bounding(self, words: Ragged, sizes: np.ndarray) -> tuple[Ragged, np.ndarray]:
        """Bits and sizes for which the popcount bound holds. Of MinHash, one bit a value, and one size for all."""
        if not self.kind.value_bits:
            return words, sizes
        size = math.ceil(self.kind.most_differing_values(self.threshold) / distance_share(self.threshold) / 2)
        return Ragged(words.offsets, words.values & minhash.top_bits(self.kind.value_bits)), np.full(len(sizes), size)


def _by_row(found: list[SomeKeys], count: int) -> Ragged:
    lengths = np.zeros(count, np.int64)
    for rows, row_keys in found:
        lengths[rows] += row_keys.lengths
    joined, ends = Ragged.of(lengths, np.empty(lengths.sum(), np.uint64)), offsets_of(lengths)
    for rows, row_keys in found:
        joined.values[ranges(ends[rows], row_keys.lengths)] = row_keys.values
        ends[rows] += row_keys.lengths
    return joined
