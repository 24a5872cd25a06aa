"""The paper's explicit table of buckets."""

from __future__ import annotations

import hashlib
import io
import os
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyspark.sql import SparkSession

from spark_bcs.engine.files import ArrowFiles, Files
from spark_bcs.engine.sessions import engine_of, running_session
from spark_bcs.errors import InputError, whole_number
from spark_bcs.kernels import hashing, layout
from spark_bcs.kernels.sketches import checked_bits

_FILE_VERSION = 1
_MAX_DIMENSION = 2**29  # 2 GiB of buckets, the most that one broadcast carries everywhere


class BucketMap:
    """Sends index `i` to bucket `buckets[i]`, from 0 to `num_bits` - 1.

    >>> table = bcs.BucketMap([0, 2, 2, 1], num_bits=3)
    >>> df = spark.createDataFrame([([0, 1, 2, 3],)], "items array<int>")
    >>> df.select(F.hex(bcs.bits(bcs.compress("items", bucket_map=table))).alias("bits")).show()
    +----+
    |bits|
    +----+
    |  03|
    +----+
    """

    def __init__(self, buckets: Sequence[int] | np.ndarray, num_bits: int) -> None:
        self._num_bits = checked_bits(num_bits)
        given = np.asarray(buckets)
        if given.ndim != 1 or not 0 < len(given) <= _MAX_DIMENSION or given.dtype.kind not in "iu":
            raise InputError(
                f"buckets has shape {given.shape} and type {given.dtype}; "
                f"give a flat list of 1 to {_MAX_DIMENSION:,} integers"
            )
        outside = np.flatnonzero((given < 0) | (given >= self._num_bits))
        if len(outside):
            raise InputError(
                f"buckets[{outside[0]}] is {given[outside[0]]}; with num_bits={num_bits}, "
                f"buckets run from 0 to {num_bits - 1}"
            )
        self._buckets = given.astype("<u4")
        self._buckets.flags.writeable = False
        digest = hashlib.sha256(self._buckets.data).digest()
        self._identity = layout.identity(layout.BY_TABLE, int.from_bytes(digest[:6], "little"))
        self._broadcasts: dict[object, Any] = {}

    @classmethod
    def random(cls, dimension: int, num_bits: int, seed: int = 0) -> BucketMap:
        """A map that gives the same bits as `compress(..., num_bits=num_bits, seed=seed)`."""
        indices = np.arange(whole_number("dimension", dimension, 1, _MAX_DIMENSION), dtype=np.uint64)
        hashes = hashing.mix(indices ^ hashing.seed_key(hashing.checked_seed(seed), hashing.BUCKETS))
        return cls(hashes % np.uint64(checked_bits(num_bits)), num_bits)

    @property
    def buckets(self) -> np.ndarray:
        return self._buckets

    @property
    def num_bits(self) -> int:
        return self._num_bits

    @property
    def dimension(self) -> int:
        return len(self._buckets)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the map to one file, whole or not at all. With a running session, at any path that Spark reaches."""
        content = io.BytesIO()
        np.savez_compressed(content, version=_FILE_VERSION, num_bits=self.num_bits, buckets=self.buckets)
        files, name = _files(), os.fspath(path)
        if files.is_folder(name):
            raise InputError(f'"{name}" is a folder; name a file, such as "{name.rstrip("/")}/_bucket_map.npz"')
        files.replace(name, content.getvalue())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> BucketMap:
        files, name = _files(), os.fspath(path)
        way_out = "give a file written by BucketMap.save"
        if not files.exists(name) or files.is_folder(name):
            raise InputError(f"cannot load {name}: there is no such file; {way_out}")
        content = io.BytesIO(files.read(name))
        try:
            stored = np.load(content)
            version, num_bits, buckets = (stored[name] for name in ("version", "num_bits", "buckets"))
        except (OSError, ValueError, LookupError, EOFError, zipfile.BadZipFile, zlib.error):
            raise InputError(f"cannot load {name}: not a whole bucket map; {way_out}") from None
        if version != _FILE_VERSION:
            raise InputError(f"{path} has format version {version}, not {_FILE_VERSION}; upgrade spark_bcs")
        return cls(buckets, int(num_bits))

    def _broadcast(self, spark: SparkSession) -> Any:
        """Broadcast once for each session, however many columns use the map."""
        engine = engine_of(spark)
        if engine not in self._broadcasts:
            self._broadcasts = {engine: engine.broadcast_for_good(self._buckets)}
        return self._broadcasts[engine]

    def __reduce__(self) -> tuple[Any, ...]:
        return BucketMap, (self._buckets, self._num_bits)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BucketMap):
            return NotImplemented
        return self.num_bits == other.num_bits and np.array_equal(self.buckets, other.buckets)

    def __hash__(self) -> int:
        return hash((self._identity, self._num_bits))

    def __repr__(self) -> str:
        return f"BucketMap(dimension={self.dimension}, num_bits={self.num_bits})"


def _files() -> Files:
    spark = running_session()
    return ArrowFiles() if spark is None else engine_of(spark).files()
