"""Measures on pairs of sketches. Null in, null out; sketches that do not belong together are an error."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql.types import BinaryType, DataType, DoubleType, IntegerType

from spark_bcs.functions.batches import ColumnOrName, as_column, iterator_udf, typed_batch, validity
from spark_bcs.kernels import backend, layout, sketches
from spark_bcs.kernels.ragged import Ragged

_A_SKETCH = "a sketch, the binary result of compress()"


class _Pairs(NamedTuple):
    left: layout.Decoded
    right: layout.Decoded

    def popcount(self, combine: np.ufunc) -> np.ndarray:
        words = combine(self.left.words.values, self.right.words.values)
        return backend().set_bits(self.left.words.offsets, words).astype(np.int32)


def _measure(
    name: str, result: DataType, formula: Callable[[_Pairs], np.ndarray], a: ColumnOrName, b: ColumnOrName
) -> Column:
    def apply(*batches: pd.Series) -> Iterator[pa.Array]:
        sides = [typed_batch(batch, pa.binary(), _A_SKETCH) for batch in batches]
        valid = validity(sides[0]) & validity(sides[1])
        pairs = _Pairs(*(layout.decode(Ragged.from_binary(side.filter(valid))) for side in sides))
        layout.require_comparable(*pairs)
        values = formula(pairs)
        filled = np.zeros(len(valid), values.dtype)
        filled[valid] = values
        yield pa.array(filled, mask=~valid)

    return iterator_udf(name, result, apply)(as_column(a), as_column(b))


def bits(sketch: ColumnOrName) -> Column:
    """The N bits without the header. Bit `j` is bit `j % 8` of byte `j // 8`.

    >>> sketched.select(F.hex(bcs.bits("a")).alias("a"), F.hex(bcs.bits("b")).alias("b")).show()
    +----+----+
    |   a|   b|
    +----+----+
    |0F00|1F00|
    +----+----+
    """

    def apply(batch: pd.Series) -> Iterator[pa.Array]:
        stored = typed_batch(batch, pa.binary(), _A_SKETCH)
        layout.decode(Ragged.from_binary(stored.drop_null()))  # refuses what is not a sketch
        yield layout.without_header(Ragged.from_binary(stored)).to_binary(validity(stored))

    return iterator_udf("bits", BinaryType(), apply)(as_column(sketch))


def hamming(a: ColumnOrName, b: ColumnOrName) -> Column:
    """The number of bits that differ: never more than the sets' true Hamming distance.

    >>> sketched.select(bcs.hamming("a", "b").alias("hamming")).show()
    +-------+
    |hamming|
    +-------+
    |      1|
    +-------+
    """
    return _measure("hamming", IntegerType(), lambda pairs: pairs.popcount(np.bitwise_xor), a, b)


def inner_product(a: ColumnOrName, b: ColumnOrName) -> Column:
    """The number of bits set in both.

    >>> sketched.select(bcs.inner_product("a", "b").alias("both")).show()
    +----+
    |both|
    +----+
    |   4|
    +----+
    """
    return _measure("inner_product", IntegerType(), lambda pairs: pairs.popcount(np.bitwise_and), a, b)


def jaccard(a: ColumnOrName, b: ColumnOrName) -> Column:
    """The paper's measure, the Jaccard of the bits. Biased unless N is much larger than the sets.

    >>> sketched.select(bcs.jaccard("a", "b").alias("jaccard")).show()
    +-------+
    |jaccard|
    +-------+
    |    0.8|
    +-------+
    """

    def formula(pairs: _Pairs) -> np.ndarray:
        return sketches.ratio(pairs.popcount(np.bitwise_and), pairs.popcount(np.bitwise_or))

    return _measure("jaccard", DoubleType(), formula, a, b)


def estimate_jaccard(a: ColumnOrName, b: ColumnOrName) -> Column:
    """The sets' Jaccard, estimated with a correction for the bits that cancelled. 0 when saturated.

    >>> sketched.select(bcs.estimate_jaccard("a", "b").alias("estimate")).show()
    +--------+
    |estimate|
    +--------+
    |     0.8|
    +--------+
    """

    def formula(pairs: _Pairs) -> np.ndarray:
        left, right = pairs
        return sketches.estimate(left.size, right.size, pairs.popcount(np.bitwise_xor), left.num_bits)

    return _measure("estimate_jaccard", DoubleType(), formula, a, b)


def jaccard_upper_bound(a: ColumnOrName, b: ColumnOrName) -> Column:
    """A value that the sets' true Jaccard never exceeds (the Bitmap Filter's bound).

    >>> sketched.select(bcs.jaccard_upper_bound("a", "b").alias("bound")).show()
    +-----+
    |bound|
    +-----+
    |  0.8|
    +-----+
    """

    def formula(pairs: _Pairs) -> np.ndarray:
        return sketches.jaccard_at_distance(pairs.left.size + pairs.right.size, pairs.popcount(np.bitwise_xor))

    return _measure("jaccard_upper_bound", DoubleType(), formula, a, b)
