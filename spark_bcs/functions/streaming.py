"""Sketches of sets that arrive an element at a time. Parity is linear, so sketches combine by XOR."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from spark_bcs.errors import InputError
from spark_bcs.functions.batches import as_column, label, of_sets, validity
from spark_bcs.functions.bucket_map import BucketMap
from spark_bcs.functions.comparing import sketch_batch
from spark_bcs.functions.sketching import DEFAULT_BITS, compress, parity_sketcher
from spark_bcs.kernels import layout
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.values.columns import ColumnOrName


def update_sketch(
    sketch: ColumnOrName,
    *,
    added: ColumnOrName | None = None,
    removed: ColumnOrName | None = None,
    seed: int = 0,
    bucket_map: BucketMap | None = None,
) -> Column:
    """The sketch of a set after a change, without the set. Give the `seed` or `bucket_map` of the sketch.

    A sketch cannot tell its members, so the caller must be sure that each added element is new and each
    removed one was there. A null change is no change.

    >>> df = spark.createDataFrame([([1, 2], [3], [1], [2, 3])], ["old", "plus", "minus", "new"])
    >>> updated = bcs.update_sketch(bcs.compress("old"), added="plus", removed="minus")
    >>> df.select((updated == bcs.compress("new")).alias("same")).show()
    +----+
    |same|
    +----+
    |true|
    +----+
    """
    with_length = parity_sketcher(seed, bucket_map)

    def apply(plus: pa.Array, minus: pa.Array, batch: pd.Series) -> Iterator[pa.Array]:
        stored = sketch_batch(batch)
        valid = validity(stored)
        old = layout.decode(Ragged.from_binary(stored.drop_null()))
        plus, minus = plus.filter(stored.is_valid()), minus.filter(stored.is_valid())
        updated = np.full(len(valid), None, object)
        for num_bits in np.unique(old.num_bits).tolist():
            rows, sketcher = np.flatnonzero(old.num_bits == num_bits), with_length(num_bits)
            layout.require_origin(old.identity[rows], sketcher.identity)
            gained, lost = (sketcher.sets_of(change.take(rows)) for change in (plus, minus))
            sizes = old.size[rows] + gained.lengths - lost.lengths
            if (sizes < 0).any():
                raise InputError(f"an update leaves a set with {sizes.min()} elements; remove only elements it has")
            words = old.words.take(rows)
            words = Ragged(words.offsets, words.values ^ sketcher.words(gained).values ^ sketcher.words(lost).values)
            encoded = layout.encode(words, sizes, num_bits, sketcher.identity).to_binary()
            updated[np.flatnonzero(valid)[rows]] = encoded.to_numpy(zero_copy_only=False)
        yield pa.array(updated, pa.binary())

    nothing = F.lit(None).cast("array<int>")
    changes = [nothing if change is None else as_column(change) for change in (added, removed)]
    return of_sets("update_sketch", apply, changes, as_column(sketch)).alias(f"update_sketch({label(sketch)})")


def compress_agg(
    element: ColumnOrName, *, num_bits: int = DEFAULT_BITS, seed: int = 0, bucket_map: BucketMap | None = None
) -> Column:
    """An aggregate: the sketch of a group's elements, one to a row.

    Spark holds each group's distinct elements, because in a running XOR a repeated row would cancel.

    >>> elements = baskets.select("id", F.explode("items").alias("item"))
    >>> sketches = elements.groupBy("id").agg(bcs.compress_agg("item").alias("sketch"))
    >>> sketches.exceptAll(baskets.select("id", bcs.compress("items"))).count()
    0
    """
    return compress(F.collect_set(as_column(element)), num_bits=num_bits, seed=seed, bucket_map=bucket_map)
