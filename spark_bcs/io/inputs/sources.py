"""Bringing files' bytes to Python on the executors.

Python reads local files itself. Others come through Spark, which has the credentials: as lines where it can stream
them, and otherwise whole.
"""

from __future__ import annotations

import functools
import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Optional

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches, enlarged
from spark_bcs.engine import settings
from spark_bcs.engine.files import local_path
from spark_bcs.engine.store import Store
from spark_bcs.errors import InputError
from spark_bcs.io.finding.listing import Listing
from spark_bcs.io.formats import unpacking
from spark_bcs.io.formats.records import Block
from spark_bcs.kernels.ragged import Ragged

TextWork = Callable[[Block, Iterator[bytes]], Batches]
FileWork = Callable[[str, Any, int, Optional[int]], Batches]  # a file's name, itself, and a split of its bytes
# On a store, compressed files up to these sizes come whole. Only gzip is left to Spark's reader, which ends some other
# damaged files without a word. A larger file of another kind is refused.
_WHOLE_BYTES = {**dict.fromkeys(unpacking.CODECS.values(), (1 << 31) - 16), "gzip": 16 << 20}
_OPENING_BYTES = 1 << 16  # what a file costs beyond its size
_SMALLEST_SPLIT = 4 << 20
_COMPRESSION_RATIO = 4  # about, on text
_UNITS = {"": 0, "k": 10, "m": 20, "g": 30, "t": 40}


class _Piece(NamedTuple):
    """`stop` is None for a whole file."""

    name: str
    start: int
    stop: int | None
    cost: int


@dataclass(frozen=True)
class Sources:
    """With `split`, a large file is read in splits of lines. `codec` overrides what the files' names say."""

    store: Store
    listing: Listing
    split: bool = False
    codec: str | None = None

    def texts(self, work: TextWork, schema: Any) -> DataFrame:
        """Run what this gives inside `reading()`. A file of no bytes gets no call."""
        listing, codec = self.listing, self.codec

        def on_file(piece: _Piece, file: Any) -> Batches:
            block = Block(piece.name, piece.start, piece.stop is None)
            if piece.stop is not None:
                return work(block, unpacking.split(file, piece.start, piece.stop))
            return work(block, unpacking.whole(file, piece.name, codec or unpacking.codec_of(piece.name)))

        parts = []
        if listing.hidden:
            rows = [(name, 0, True, content) for name, content in listing.hidden.items()]
            given = self.store.spark.createDataFrame(rows, "name string, start long, whole boolean, value binary")
            parts.append(given.mapInArrow(functools.partial(_from_lines, work, b""), schema))
        if local_path(listing.root):
            parts.append(self._local(on_file, schema, sorted(listing.names)))
        elif listing.names:
            codecs = {codec or unpacking.codec_of(name) for name in listing.names}
            if codecs - {None}:
                parts.append(self._whole(on_file, schema, self._comes_whole(F.col("path"), F.col("length"))))
            comes_whole = self._comes_whole(F.col("_metadata.file_name"), F.col("_metadata.file_size"))
            parts.append(self._lines(work, schema, listing.to_load, ~comes_whole))
        return self.store.engine.union(parts)

    def files(self, work: FileWork, schema: Any) -> DataFrame:
        """For formats that are not read from start to end."""

        def on_file(piece: _Piece, file: Any) -> Batches:
            return work(piece.name, file, piece.start, piece.stop)

        if local_path(self.listing.root):
            return self._local(on_file, schema, self.listing.names, with_empty=True)
        return self._whole(on_file, schema, F.lit(True))

    def reading(self) -> Any:
        """Spark then cuts files at the same places each time, or not at all."""
        cuts = {"spark.sql.files.minPartitionNum": str(self.store.cores)}
        return settings.configured(self.store.spark, cuts if self.split or self.listing.format == "files" else UNSPLIT)

    def _comes_whole(self, name: Column, size: Column) -> Column:
        if self.codec:
            return size <= _WHOLE_BYTES[self.codec]
        each = (
            F.lower(name).endswith(f".{end}") & (size <= _WHOLE_BYTES[one]) for end, one in unpacking.CODECS.items()
        )
        return functools.reduce(lambda first, second: first | second, each)

    def _whole(self, on_file: Callable[[_Piece, Any], Batches], schema: Any, chosen: Column) -> DataFrame:
        def run(batches: Batches) -> Batches:
            for batch in batches:
                for name, content in zip(batch.column("name").to_pylist(), batch.column("content")):
                    yield from on_file(_Piece(name, 0, None, 0), pa.BufferReader(content.as_buffer()))

        found = self.listing.load(self.store.spark, "binaryFile").where(chosen)
        name = self.listing.relative_name(F.col("_metadata.file_path"))
        return found.select(name.alias("name"), "content").mapInArrow(lambda batches: enlarged(run(batches)), schema)

    def _lines(self, work: TextWork, schema: Any, paths: list[str], chosen: Column) -> DataFrame:
        is_whole = self.listing.format == "files"
        reader = self.listing.reader(self.store.spark).option("lineSep", "\n").option("wholetext", is_whole)
        lines = (
            reader.format("text")
            .load(paths)
            .where(chosen)
            .select(
                self.listing.relative_name(F.col("_metadata.file_path")).alias("name"),
                F.col("_metadata.file_block_start").alias("start"),
                (F.col("_metadata.file_block_length") == F.col("_metadata.file_size")).alias("whole"),
                F.col("value").cast("binary"),
            )
        )
        return lines.mapInArrow(functools.partial(_from_lines, work, b"" if is_whole else b"\n"), schema)

    def _local(
        self, on_file: Callable[[_Piece, Any], Batches], schema: Any, names: list[str], with_empty: bool = False
    ) -> DataFrame:
        root = local_path(self.listing.root) or ""
        sizes = {name: os.path.getsize(os.path.join(root, name)) for name in names}
        planned = self._tasks({name: size for name, size in sizes.items() if size or with_empty})
        tasks = self.store.engine.broadcast(planned)

        def of_task(number: int) -> Batches:
            for piece in tasks.value[number]:
                with _opened(os.path.join(root, piece.name)) as file:
                    yield from on_file(piece, file)

        costs = [sum(piece.cost for piece in pieces) for pieces in planned]
        return self.store.engine.tasks(lambda number: enlarged(of_task(number)), costs, schema)

    def _tasks(self, sizes: dict[str, int]) -> list[list[_Piece]]:
        """In the files' order, of about one size, and in whole waves of the cores."""
        compressed = {name for name in sizes if self.codec or unpacking.codec_of(name)}
        costs = {
            name: size * (_COMPRESSION_RATIO if name in compressed else 1) + _OPENING_BYTES
            for name, size in sizes.items()
        }
        most, cores, total = _partition_bytes(self.store), self.store.cores, sum(costs.values())
        share = max(total / (math.ceil(total / most / cores) * cores or 1), min(_SMALLEST_SPLIT, most))
        pieces: list[_Piece] = []
        for name, size in sizes.items():
            count = max(round(size / share), 1) if self.split and name not in compressed else 1
            edges = [size * step // count for step in range(count + 1)]
            splits = (_Piece(name, start, stop, costs[name] // count) for start, stop in zip(edges, edges[1:]))
            pieces += splits if count > 1 else [_Piece(name, 0, None, costs[name])]
        ends = itertools.accumulate(piece.cost for piece in pieces)
        placed = zip(pieces, ends)
        by_task = itertools.groupby(placed, lambda one: (one[1] - one[0].cost / 2) // share)
        return [[piece for piece, _ in some] for _, some in by_task]


UNSPLIT = dict.fromkeys(["spark.sql.files.maxPartitionBytes", "spark.sql.files.openCostInBytes"], str(2**40))


def _partition_bytes(store: Store) -> int:
    found = re.match(
        r"\s*(\d+)([kmgt]?)", str(settings.setting(store.spark, "spark.sql.files.maxPartitionBytes")).lower()
    )
    given = int(found[1]) << _UNITS[found[2]] if found else store.limits.task_bytes
    return store.limits.task_bytes if given == 2**40 else given


def _opened(path: str) -> Any:
    try:
        return pa.OSFile(path)
    except OSError as error:
        raise InputError(
            f"an executor cannot open {path} ({os.strerror(error.errno) if error.errno else error}); "
            "the input must be in a folder that every executor can read"
        ) from None


def _from_lines(work: TextWork, ending: bytes, batches: Iterable[pa.RecordBatch]) -> Batches:
    """The batches have name, start, whole and bytes: a row for each line, or for each file."""
    for key, pieces in itertools.groupby(_chunks(batches, ending), lambda piece: piece[0]):
        block = Block(*key)
        if ending and unpacking.codec_of(block.name) not in (None, "gzip"):
            raise InputError(
                f"{block.name} has over 2 GiB, the limit for its compression on a store; split it, or use gzip"
            )
        yield from work(block, (chunk for _, chunk in pieces))


def _chunks(batches: Iterable[pa.RecordBatch], ending: bytes) -> Iterator[tuple[tuple[str, int, bool], bytes]]:
    for batch in filter(len, batches):
        name, start, whole, content = batch.columns
        changes = pc.or_(pc.not_equal(name[1:], name[:-1]), pc.not_equal(start[1:], start[:-1]))
        edges = [0, *(np.flatnonzero(changes.to_numpy(zero_copy_only=False)) + 1), batch.num_rows]
        nothing, separator = pa.scalar(b"", content.type), pa.scalar(ending, content.type)
        ended = Ragged.from_binary(pc.binary_join_element_wise(content, nothing, separator))
        for low, high in zip(edges, edges[1:]):
            key = name[low].as_py(), start[low].as_py(), whole[low].as_py()
            yield key, ended.cut(low, high).values.tobytes()
