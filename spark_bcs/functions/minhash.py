"""The baseline as column functions: MinHash and b-bit MinHash, and their estimator."""

from __future__ import annotations

import numpy as np
from pyspark.sql import Column
from pyspark.sql.types import DoubleType

from spark_bcs.errors import InputError, whole_number
from spark_bcs.functions.comparing import Measure, Pairs
from spark_bcs.functions.sketching import Sketcher
from spark_bcs.kernels import hashing, layout
from spark_bcs.kernels import minhash as kernel
from spark_bcs.values.columns import ColumnOrName


def minhash(col: ColumnOrName, *, num_hashes: int = kernel.DEFAULT_HASHES, seed: int = 0) -> Column:
    """A set's MinHash signature, of 32-bit values, as a binary column. It takes what `compress` takes.

    >>> baskets.select(F.length(bcs.minhash("items", num_hashes=8)).alias("bytes")).show(1)
    +-----+
    |bytes|
    +-----+
    |   48|
    +-----+
    only showing top 1 row
    """
    return minhash_sketcher(num_hashes, 32, seed).column(col)


def bbit_minhash(col: ColumnOrName, *, num_hashes: int = kernel.DEFAULT_HASHES, b: int = 1, seed: int = 0) -> Column:
    """A MinHash signature that keeps `b` bits of each value: 1, 2, 4, 8 or 16.

    >>> baskets.select(F.length(bcs.bbit_minhash("items", num_hashes=8)).alias("bytes")).show(1)
    +-----+
    |bytes|
    +-----+
    |   17|
    +-----+
    only showing top 1 row
    """
    return minhash_sketcher(num_hashes, b, seed).column(col)


def minhash_sketcher(num_hashes: int = kernel.DEFAULT_HASHES, b: int = 32, seed: int = 0) -> Sketcher:
    count, seed = whole_number("num_hashes", num_hashes, 1, 1 << 20), hashing.checked_seed(seed)
    if whole_number("b", b, 1, 32) not in kernel.VALUE_BITS:
        raise InputError(f"b is {b}; give 1, 2, 4, 8 or 16")
    identity = layout.seed_identity(seed, layout.BY_MINHASH + int(b))
    return Sketcher(
        "minhash", count * int(b), identity, lambda sets: kernel.packed(kernel.signatures(sets, count, seed), int(b))
    )


def _estimate(pairs: Pairs) -> np.ndarray:
    left, right = pairs
    value_bits, scores = layout.schemes(left) - layout.BY_MINHASH, np.zeros(len(left.size))
    for bits in np.unique(value_bits).tolist():
        rows = np.flatnonzero(value_bits == bits)
        differing = kernel.differing_values(left.words.take(rows), right.words.take(rows), bits)
        scores[rows] = kernel.estimate(differing, left.num_bits[rows] // bits, kernel.chance_of_agreeing(bits))
    return scores * ((left.size > 0) & (right.size > 0))


MINHASH_JACCARD = Measure("minhash_jaccard", DoubleType(), _estimate, of_minhash=True)


def minhash_jaccard(a: ColumnOrName, b: ColumnOrName) -> Column:
    """The Jaccard estimate from two `minhash` signatures, or two from `bbit_minhash`.

    >>> baskets.select(bcs.minhash_jaccard(bcs.minhash("items"), bcs.minhash("items")).alias("same")).show(1)
    +----+
    |same|
    +----+
    | 1.0|
    +----+
    only showing top 1 row
    """
    return MINHASH_JACCARD.column(a, b)
