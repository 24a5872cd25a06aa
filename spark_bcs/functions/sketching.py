"""Texts to sets, and sets to sketches."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, SparkSession
from pyspark.sql.types import ArrayType, BinaryType, LongType

from spark_bcs.errors import InputError
from spark_bcs.functions.batches import as_column, iterator_udf, label, listed, of_sets, validity
from spark_bcs.functions.bucket_map import BucketMap
from spark_bcs.functions.texts import text_arguments, text_batch
from spark_bcs.kernels import hashing, layout, sets, sketches
from spark_bcs.kernels.ragged import Ragged, within_budget
from spark_bcs.kernels.text import chat
from spark_bcs.values.columns import ColumnOrName, Compared

DEFAULT_BITS = 1024
_RESULT_BYTES = 1 << 25
_SHINGLED = "_spark_bcs_shingled"


class Sketcher(NamedTuple):
    """One way to turn sets into stored sketches of one length."""

    name: str
    num_bits: int
    identity: int
    words: Callable[[Ragged], Ragged]
    takes_strings: bool = True

    def sets_of(self, column: pa.Array) -> Ragged:
        if not self.takes_strings and sets.holds_strings(column):
            raise InputError("a bucket map takes integer indices, and found strings; leave out bucket_map")
        return sets.distinct(sets.elements(column))

    def encoded(self, column: pa.Array) -> Iterator[pa.Array]:
        return self._encoded(self.sets_of(column), validity(column))

    def _of_texts(self, texts: pa.Array, shingle: sets.Shingle) -> Iterator[pa.Array]:
        start, valid = 0, validity(texts)
        pieces: list[pa.Array] = []
        for chunk in sets.text_sets(texts, shingle) if len(texts) else ():
            pieces += self._encoded(chunk, valid[start : start + chunk.rows])
            start += chunk.rows
            if start == len(texts) or sum(piece.nbytes for piece in pieces) > _RESULT_BYTES:
                yield pa.concat_arrays(pieces)
                pieces = []

    def _encoded(self, rows: Ragged, valid: np.ndarray) -> Iterator[pa.Array]:
        for start, stop in within_budget(np.arange(rows.rows + 1) * (self.num_bits // 8), _RESULT_BYTES):
            chunk = rows.cut(start, stop)
            stored = layout.encode(self.words(chunk), chunk.lengths, self.num_bits, self.identity)
            yield stored.to_binary(valid[start:stop])

    def column(self, col: ColumnOrName) -> Column:
        """Straight from `shingles`, the sets never leave Python."""
        if isinstance(col, str) or _SHINGLED not in vars(col):
            return of_sets(self.name, self.encoded, [as_column(col)]).alias(f"{self.name}({label(col)})")
        compared, shingle, roles = vars(col)[_SHINGLED]
        udf = iterator_udf(self.name, BinaryType(), lambda *given: self._of_texts(text_batch(given, roles), shingle))
        return udf(*text_arguments(compared)).alias(f"{self.name}(shingles({', '.join(map(label, compared))}))")


def parity_sketcher(
    seed: int, bucket_map: BucketMap | None, spark: SparkSession | None = None
) -> Callable[[int], Sketcher]:
    """A Sketcher for any length. A map is broadcast now, and the result holds only the handle."""
    seed = hashing.checked_seed(seed)
    if bucket_map is None:

        def by_hash(num_bits: int) -> Sketcher:
            length = sketches.checked_bits(num_bits)
            return Sketcher(
                "compress", length, layout.seed_identity(seed), lambda rows: sketches.by_hash(rows, length, seed)
            )

        return by_hash
    if not isinstance(bucket_map, BucketMap):
        raise InputError(f"bucket_map is a {type(bucket_map).__name__}; give BucketMap(buckets, num_bits)")
    if seed:
        raise InputError(f"seed is {seed}, but the map fixes every bucket; pass the seed to BucketMap.random")
    table, mapped_bits, identity = (
        bucket_map._broadcast(spark or SparkSession.active()),
        bucket_map.num_bits,
        bucket_map._identity,
    )

    def by_table(num_bits: int) -> Sketcher:
        if num_bits != mapped_bits:
            raise InputError(f"num_bits is {num_bits}, but the map has {mapped_bits}; leave out num_bits")
        return Sketcher(
            "compress", mapped_bits, identity, lambda rows: sketches.by_table(rows, table.value, mapped_bits), False
        )

    return by_table


def shingle_batch(texts: pa.Array, shingle: sets.Shingle) -> Iterator[pa.Array]:
    if len(texts):
        yield Ragged.joined(list(sets.text_sets(texts, shingle))).to_list(validity(texts))


def shingles(col: Compared, *, shingle: str = "word:5", roles: Sequence[str] | None = None) -> Column:
    """The distinct shingle hashes of a text, a conversation or a list of columns, as `array<bigint>`.

    >>> df = spark.createDataFrame([("To be, or not to be",)], "text string")
    >>> df.select(F.size(bcs.shingles("text", shingle="word:2")).alias("distinct")).show()
    +--------+
    |distinct|
    +--------+
    |       4|
    +--------+
    """
    compared, parsed, picked = listed(col), sets.Shingle.parse(shingle), chat.checked_roles(roles)
    udf = iterator_udf(
        "shingles", ArrayType(LongType()), lambda *given: shingle_batch(text_batch(given, picked), parsed)
    )
    made = udf(*text_arguments(compared))
    vars(made)[_SHINGLED] = compared, parsed, picked
    return made


def compress(
    col: ColumnOrName, *, num_bits: int = DEFAULT_BITS, seed: int = 0, bucket_map: BucketMap | None = None
) -> Column:
    """The BCS sketch of an array of integers or strings, or of an ML vector's non-zero indices.

    Buckets come from `bucket_map`, which also sets the length, or else from a hash under `seed`.
    Repeated elements count once, null elements are ignored, and a null set gives null.

    >>> df = spark.createDataFrame([([3, 14, 15],), (None,)], "items array<int>")
    >>> df.select(F.length(bcs.compress("items", num_bits=256)).alias("bytes")).show()
    +-----+
    |bytes|
    +-----+
    |   48|
    | NULL|
    +-----+
    """
    if isinstance(bucket_map, BucketMap) and num_bits == DEFAULT_BITS:
        num_bits = bucket_map.num_bits
    return parity_sketcher(seed, bucket_map)(num_bits).column(col)
