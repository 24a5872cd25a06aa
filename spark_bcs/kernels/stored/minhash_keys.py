"""Keys for stored MinHash sketches: each is a hash of a few of the values."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spark_bcs.kernels import hashing, keys, minhash
from spark_bcs.kernels.sketches import Sketches
from spark_bcs.kernels.stored.kinds import SketchKind
from spark_bcs.kernels.stored.parity_keys import SomeKeys

_BITS_A_BAND = 24  # with fewer, unrelated sketches agree by chance
_MOST_BANDS = 128


@dataclass(frozen=True)
class MinHashKeys:
    kind: SketchKind
    threshold: float
    recall: float
    seed: int

    def of(self, sketches: Sketches) -> Iterator[SomeKeys]:
        """For sketches of sets that are not empty."""
        bits, places = self.kind.value_bits, self._bands.reshape(-1) * self.kind.value_bits
        values = sketches.words[:, places // 64] >> (places % 64).astype(np.uint64) & np.uint64(2**bits - 1)
        yield np.arange(len(values)), minhash.band_keys(values, sketches.sizes, keys.Banding(*self._bands.shape))

    @functools.cached_property
    def _bands(self) -> np.ndarray:
        """For each band, the numbers of its values."""
        count, differing = self.kind.num_hashes, self.kind.most_differing_values(self.threshold)
        sure_width = count // (differing + 1)  # with more bands than differing values, one band agrees
        usual = keys.choose_banding(self.threshold, self.recall)
        widest = 0 if usual is None else max(usual.rows, math.ceil(_BITS_A_BAND / self.kind.value_bits))
        for width in range(min(widest, count - differing), sure_width, -1):
            agreeing = math.prod(1 - differing / (count - drawn) for drawn in range(width))
            if (bands := int(keys.bands_needed(agreeing, self.recall))) <= _MOST_BANDS:
                return self._drawn(bands, width)
        return np.arange((differing + 1) * sure_width).reshape(-1, sure_width)

    def _drawn(self, bands: int, width: int) -> np.ndarray:
        """No value is in a second band before all have been used."""
        count = self.kind.num_hashes
        rounds = math.ceil(bands / (count // width))
        draws = hashing.stream(hashing.seed_key(self.seed, hashing.BANDS), rounds * count).reshape(rounds, count)
        return draws.argsort()[:, : count // width * width].reshape(-1, width)[:bands]
