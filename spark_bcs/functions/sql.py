"""The column functions under SQL names."""

from __future__ import annotations

import decimal
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql.types import ArrayType, BinaryType, LongType

from spark_bcs.errors import InputError
from spark_bcs.functions import banding, comparing, minhash, sketching
from spark_bcs.functions.batches import iterator_udf, set_batch
from spark_bcs.functions.bucket_map import BucketMap
from spark_bcs.functions.texts import text_batch
from spark_bcs.kernels.sets import Shingle
from spark_bcs.kernels.text.chat import checked_roles


def register(spark: SparkSession, *, prefix: str = "bcs_", bucket_map: BucketMap | None = None) -> None:
    """Make the column functions callable from SQL. Options follow by position, as constants:

    `bcs_shingles(text[, shingle[, roles]])`, `bcs_compress(set[, num_bits[, seed]])`,
    `bcs_minhash(set[, num_hashes[, seed]])`, `bcs_bbit_minhash(set[, num_hashes[, b[, seed]]])`,
    `bcs_band_keys(sketch[, threshold[, recall]])`, `bcs_bits(sketch)`,
    and the measures, such as `bcs_estimate_jaccard(a, b)`.
    With `bucket_map`, `bcs_compress` uses that map.

    >>> bcs.register(spark)
    >>> spark.sql("SELECT bcs_hamming(bcs_compress(array(1, 2), 256), bcs_compress(array(2), 256)) AS d").show()
    +---+
    |  d|
    +---+
    |  1|
    +---+
    """
    mapped = None if bucket_map is None else sketching.parity_sketcher(0, bucket_map, spark)
    default_bits = sketching.DEFAULT_BITS if bucket_map is None else bucket_map.num_bits

    def compress(num_bits: int = default_bits, seed: int = 0) -> sketching.Sketcher:
        if mapped is not None and seed:
            raise InputError(f"seed is {seed}, but the registered map fixes every bucket; leave it out")
        return (mapped or sketching.parity_sketcher(seed, None))(num_bits)

    def shingles(texts: pd.Series, *options: pd.Series) -> Iterator[pa.Array]:
        shingle, *roles = _constants(options) or ["word:5"]
        picked = checked_roles([name for some in roles for name in str(some).split(",")] or None)
        return sketching.shingle_batch(text_batch([texts], picked), Shingle.parse(shingle))

    def band_keys(sketches: pd.Series, *options: pd.Series) -> Iterator[pa.Array]:
        # SQL reads 0.8 as a decimal.
        given = [float(one) if isinstance(one, decimal.Decimal) else one for one in _constants(options)]
        return banding.keys_batch(sketches, *given)

    functions = {
        "band_keys": iterator_udf("band_keys", banding.KEYS, band_keys),
        "shingles": iterator_udf("shingles", ArrayType(LongType()), shingles),
        "compress": _sketching(compress),
        "minhash": _sketching(lambda num_hashes=128, seed=0: minhash.minhash_sketcher(num_hashes, 32, seed)),
        "bbit_minhash": _sketching(lambda num_hashes=128, b=1, seed=0: minhash.minhash_sketcher(num_hashes, b, seed)),
        "bits": comparing.bits_udf(),
        **{measure.name: measure.udf() for measure in (*comparing.MEASURES, minhash.MINHASH_JACCARD)},
    }
    for name, function in functions.items():
        spark.udf.register(prefix + name, function)


def _sketching(sketcher_for: Callable[..., sketching.Sketcher]) -> Any:
    def apply(sets: pd.Series, *options: pd.Series) -> Iterator[pa.Array]:
        return sketcher_for(*_constants(options)).encoded(set_batch(sets))

    return iterator_udf("sketch", BinaryType(), apply)


def _constants(options: tuple[pd.Series, ...]) -> list[Any]:
    for option in options:
        if option.nunique(dropna=False) > 1:
            raise InputError(f"an option has several values, such as {option.unique()[:2].tolist()}; give a constant")
    return [np.asarray(option.iloc[0]).item() for option in options]
