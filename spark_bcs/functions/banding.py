"""The keys by which a join finds similar sketches."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql.types import ArrayType, LongType

from spark_bcs.errors import fraction
from spark_bcs.functions.batches import as_column, iterator_udf, validity
from spark_bcs.functions.comparing import sketch_batch
from spark_bcs.kernels import layout
from spark_bcs.kernels.keys import RECALL, THRESHOLD
from spark_bcs.kernels.stored.kinds import SketchKind
from spark_bcs.kernels.stored.recipe import StoredRecipe
from spark_bcs.values.columns import ColumnOrName

KEYS = ArrayType(LongType())


def keys_batch(batch: pd.Series, threshold: float = THRESHOLD, recall: float = RECALL) -> Iterator[pa.Array]:
    sketches, threshold, recall = sketch_batch(batch), fraction("threshold", threshold), fraction("recall", recall)
    if sketches.null_count == len(sketches):
        yield pa.nulls(len(sketches), pa.list_(pa.int64()))
        return
    first = sketches.drop_null()[0].as_py()
    if not layout.is_sketch(first, len(first)):
        raise layout.not_a_sketch(first, len(first))
    kind = SketchKind.of(first)
    recipe = StoredRecipe(kind, threshold, recall, 0, kind.largest_set(threshold))
    yield recipe.keys(kind.decoded(sketches)).to_list(validity(sketches))


def band_keys(sketch: ColumnOrName, threshold: float = THRESHOLD, recall: float = RECALL) -> Column:
    """`array<bigint>`: two sketches that reach the threshold share a key with a chance of at least `recall`.

    A sketch that is too short for its set shares one only with its equals, and that of an empty set has none.
    Keys can be compared only with those of the same options, from the same release.

    >>> keyed = baskets.select("id", F.explode(bcs.band_keys(bcs.compress("items"), recall=1.0)).alias("key"))
    >>> keyed.join(keyed.toDF("other", "key"), "key").where("id < other").select("id", "other").distinct().show()
    +---+-----+
    | id|other|
    +---+-----+
    |  1|    2|
    +---+-----+
    """
    threshold, recall = fraction("threshold", threshold), fraction("recall", recall)
    return iterator_udf("band_keys", KEYS, lambda batch: keys_batch(batch, threshold, recall))(as_column(sketch))
