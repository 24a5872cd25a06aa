"""Measures on pairs of sketches. Null in, null out; sketches that do not belong together are an error."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql.types import BinaryType, DataType, DoubleType, IntegerType

from spark_bcs.errors import InputError
from spark_bcs.functions.batches import as_column, iterator_udf, typed_batch, validity
from spark_bcs.kernels import backend, layout, sketches
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.values.columns import ColumnOrName


class Pairs(NamedTuple):
    left: layout.Decoded
    right: layout.Decoded

    def popcount(self, combine: np.ufunc = np.bitwise_xor) -> np.ndarray:
        words = combine(self.left.words.values, self.right.words.values)
        return backend().set_bits(self.left.words.offsets, words).astype(np.int32)

    def paper_jaccard(self) -> np.ndarray:
        return sketches.ratio(self.popcount(np.bitwise_and), self.popcount(np.bitwise_or))

    def estimate(self) -> np.ndarray:
        return sketches.estimate(self.left.size, self.right.size, self.popcount(), self.left.num_bits)

    def upper_bound(self) -> np.ndarray:
        return sketches.jaccard_at_distance(self.left.size + self.right.size, self.popcount())


def sketch_batch(batch: pd.Series) -> pa.Array:
    return typed_batch(batch, pa.binary(), "a sketch, the binary result of compress()")


class Measure(NamedTuple):
    name: str
    result: DataType
    formula: Callable[[Pairs], np.ndarray]
    of_minhash: bool = False

    def udf(self) -> Any:
        return iterator_udf(self.name, self.result, self._apply)

    def column(self, a: ColumnOrName, b: ColumnOrName) -> Column:
        return self.udf()(as_column(a), as_column(b))

    def _apply(self, *batches: pd.Series) -> Iterator[pa.Array]:
        sides = list(map(sketch_batch, batches))
        valid = validity(sides[0]) & validity(sides[1])
        pairs = Pairs(*(layout.decode(Ragged.from_binary(side.filter(pa.array(valid)))) for side in sides))
        layout.require_comparable(*pairs)
        if ((layout.schemes(pairs.left) > layout.BY_MINHASH) != self.of_minhash).any():
            found, fitting = ("BCS", "estimate_jaccard") if self.of_minhash else ("MinHash", "minhash_jaccard")
            raise InputError(f"{self.name} does not apply to {found} sketches; use {fitting}")
        values = self.formula(pairs)
        filled = np.zeros(len(valid), values.dtype)
        filled[valid] = values
        yield pa.array(filled, mask=~valid)


_HAMMING = Measure("hamming", IntegerType(), Pairs.popcount)
_INNER_PRODUCT = Measure("inner_product", IntegerType(), lambda pairs: pairs.popcount(np.bitwise_and))
_JACCARD = Measure("jaccard", DoubleType(), Pairs.paper_jaccard)
_ESTIMATE = Measure("estimate_jaccard", DoubleType(), Pairs.estimate)
_UPPER_BOUND = Measure("jaccard_upper_bound", DoubleType(), Pairs.upper_bound)
MEASURES = (_HAMMING, _INNER_PRODUCT, _JACCARD, _ESTIMATE, _UPPER_BOUND)


def bits_udf() -> Any:
    def apply(batch: pd.Series) -> Iterator[pa.Array]:
        stored = sketch_batch(batch)
        layout.decode(Ragged.from_binary(stored.drop_null()))  # refuses what is not a sketch
        yield layout.without_header(Ragged.from_binary(stored)).to_binary(validity(stored))

    return iterator_udf("bits", BinaryType(), apply)


def bits(sketch: ColumnOrName) -> Column:
    """The N bits without the header. Bit `j` is bit `j % 8` of byte `j // 8`.

    >>> sketched.select(F.hex(bcs.bits("a")).alias("a"), F.hex(bcs.bits("b")).alias("b")).show()
    +----+----+
    |   a|   b|
    +----+----+
    |0F00|1F00|
    +----+----+
    """
    return bits_udf()(as_column(sketch))


def hamming(a: ColumnOrName, b: ColumnOrName) -> Column:
    """The number of bits that differ: never more than the sets' true Hamming distance.

    >>> sketched.select(bcs.hamming("a", "b").alias("hamming")).show()
    +-------+
    |hamming|
    +-------+
    |      1|
    +-------+
    """
    return _HAMMING.column(a, b)


def inner_product(a: ColumnOrName, b: ColumnOrName) -> Column:
    """The number of bits set in both.

    >>> sketched.select(bcs.inner_product("a", "b").alias("both")).show()
    +----+
    |both|
    +----+
    |   4|
    +----+
    """
    return _INNER_PRODUCT.column(a, b)


def jaccard(a: ColumnOrName, b: ColumnOrName) -> Column:
    """The paper's measure, the Jaccard of the bits. Biased unless N is much larger than the sets.

    >>> sketched.select(bcs.jaccard("a", "b").alias("jaccard")).show()
    +-------+
    |jaccard|
    +-------+
    |    0.8|
    +-------+
    """
    return _JACCARD.column(a, b)


def estimate_jaccard(a: ColumnOrName, b: ColumnOrName) -> Column:
    """The sets' Jaccard, estimated with a correction for the bits that cancelled. 0 when saturated.

    >>> sketched.select(bcs.estimate_jaccard("a", "b").alias("estimate")).show()
    +--------+
    |estimate|
    +--------+
    |     0.8|
    +--------+
    """
    return _ESTIMATE.column(a, b)


def jaccard_upper_bound(a: ColumnOrName, b: ColumnOrName) -> Column:
    """A value that the sets' true Jaccard never exceeds (the Bitmap Filter's bound).

    >>> sketched.select(bcs.jaccard_upper_bound("a", "b").alias("bound")).show()
    +-----+
    |bound|
    +-----+
    |  0.8|
    +-----+
    """
    return _UPPER_BOUND.column(a, b)
