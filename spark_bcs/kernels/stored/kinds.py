"""What a column's sketches have in common, and what that says about their estimates."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spark_bcs import theory
from spark_bcs.errors import InputError
from spark_bcs.kernels import backend, layout, minhash
from spark_bcs.kernels.matching.forest import distance_share
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.sketches import ANY_SIZE, Sketches

MOST_ERROR = 0.05  # a sketch whose standard error at the threshold is larger is *too short* for its set
_ROUNDING = 1e-4  # of the distance, in `sketches.estimate`


class SketchKind(NamedTuple):
    """The first twelve bytes of a header. Only sketches of one kind can be compared."""

    identity: int
    num_bits: int

    @classmethod
    def of(cls, sketch: bytes) -> SketchKind:
        """From a sketch, or from its header alone."""
        [header] = np.frombuffer(sketch, layout.HEADER, 1)
        return cls(int(header["identity"]), int(header["num_bits"]))

    @property
    def value_bits(self) -> int:
        """The bits of each MinHash value, or 0 for BCS."""
        return max((self.identity >> 8 & 255) - layout.BY_MINHASH, 0)

    @property
    def num_hashes(self) -> int:
        """0 for BCS."""
        return self.num_bits // self.value_bits if self.value_bits else 0

    @property
    def method(self) -> str:
        return "minhash" if self.value_bits else "bcs"

    def __str__(self) -> str:
        return f"sketches of {self.num_bits:,} bits, made with {layout.origin(self.identity)}"

    def require_same(self, other: SketchKind) -> None:
        if other != self:
            raise InputError(
                f"the column has {self}, and also {other}; "
                "compress all rows with one num_bits, and with one seed or bucket map"
            )

    def decoded(self, values: pa.Array) -> Sketches:
        """Refuses a value that is no sketch of this kind. A null is the sketch of the empty set."""
        found = layout.decode(Ragged.from_binary(values.drop_null()))
        for row in np.flatnonzero((found.identity != np.uint64(self.identity)) | (found.num_bits != self.num_bits))[:1]:
            self.require_same(SketchKind(int(found.identity[row]), int(found.num_bits[row])))
        if not self.value_bits and (backend().set_bits(*found.words) > found.size).any():
            raise InputError("a sketch is damaged: it has more set bits than its set has elements; compress it again")
        words = found.words.values.reshape(-1, (self.num_bits + 63) // 64)
        if not values.null_count:
            return Sketches(words, found.size)
        filled = Sketches(np.zeros((len(values), words.shape[1]), np.uint64), np.zeros(len(values), np.int64))
        is_valid = values.is_valid().to_numpy(zero_copy_only=False)
        filled.words[is_valid], filled.sizes[is_valid] = words, found.size
        return filled

    def error(self, size: int, threshold: float) -> float:
        """The estimate's standard error, for two sets of this size whose similarity is the threshold."""
        if not self.value_bits:
            return theory.estimate_error(max(size, 1), threshold, self.num_bits)
        chance = minhash.chance_of_agreeing(self.value_bits)
        agreeing = chance + threshold * (1 - chance)
        return math.sqrt(agreeing * (1 - agreeing) / self.num_hashes) / (1 - chance)

    def largest_set(self, threshold: float) -> int:
        """The size of the largest set for which the sketches are not too short. It may be 0."""
        return _largest_set(self, threshold)

    def bits_for(self, size: int, threshold: float) -> int:
        """The shortest length that is not too short for a set of this size."""
        if not self.value_bits:
            return theory.recommended_bits(size, threshold, MOST_ERROR)
        return math.ceil(self.num_hashes * round((self.error(size, threshold) / MOST_ERROR) ** 2, 9)) * self.value_bits

    def odd_buckets(self, elements: np.ndarray) -> np.ndarray:
        """For BCS: how many bits so many elements set, on average."""
        bits = max(self.num_bits, 3)
        return -bits / 2 * np.expm1(elements * np.log1p(-2 / bits))

    def most_differing_bits(self, total_size: np.ndarray, threshold: float) -> np.ndarray:
        """For BCS: no two sketches whose estimate reaches the threshold differ in more. It is not rounded."""
        distance = total_size * distance_share(threshold) + _ROUNDING
        return np.minimum(distance, self.odd_buckets(distance))

    def most_differing_values(self, threshold: float) -> int:
        """The same for MinHash, where the sizes do not count."""
        return int(np.count_nonzero(minhash.by_differing(self.num_hashes, self.value_bits) >= threshold)) - 1


@functools.lru_cache(maxsize=64)
def _largest_set(kind: SketchKind, threshold: float) -> int:
    low, high = 0, ANY_SIZE
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if round(kind.error(middle, threshold), 9) <= MOST_ERROR else (low, middle - 1)
    return low
