"""Rows that wait in the scratch space, as Arrow files: stages, and shuffles."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from spark_bcs import kernels
from spark_bcs.engine import batching
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.sail import chains, scratch
from spark_bcs.engine.sail.chains import Batches, Chain, Work
from spark_bcs.kernels.ragged import runs

Key = Callable[[pa.Table], pa.Array]
_FILE_BYTES = 16 << 20
_SMALLEST_BATCH = 32 << 10
_PIECES = "task long, key string, file string, first long, count long, rows long, bytes long"
_folders: weakref.WeakKeyDictionary[Any, scratch.Folder] = weakref.WeakKeyDictionary()


class Piece(NamedTuple):
    """Some batches in a row of one file, all with one key."""

    task: int
    key: str
    file: str
    first: int
    batches: int
    rows: int
    bytes: int


@dataclass(frozen=True)
class Spilled:
    """`pieces` are in the order of the rows."""

    folder: scratch.Folder
    pieces: list[Piece]

    def by_key(self) -> dict[str, list[Piece]]:
        found: dict[str, list[Piece]] = {}
        for piece in self.pieces:
            found.setdefault(piece.key, []).append(piece)
        return found


def spill(df: DataFrame, key: Key | None = None) -> Spilled:
    """Computes `df` now. `key` gives a value for each row that is never null, and is kept as a string."""
    spark, width = df.sparkSession, len(df.columns)
    folder, chain = scratch.Folder(Limits.of(spark).held_in_memory_bytes), chains.behind(df)

    def write(task: int | None, batches: Batches) -> Batches:
        """With no `task`, the last column has it."""
        pieces = []
        for table in batching.gathered(batches, _FILE_BYTES):
            own = table[width][0].as_py() if task is None else task
            pieces += _write_file(folder, table.select(range(width)), own, key, chain is not None and chain.own_buffers)
        if pieces:
            yield pa.record_batch([*map(pa.array, zip(*pieces))], [one.split()[0] for one in _PIECES.split(", ")])

    if chain is None:
        numbered = df.select("*", F.spark_partition_id()).toDF(*_neutral_names(width + 1))
        written = numbered.mapInArrow(functools.partial(write, None), _PIECES)
    else:
        written = Chain(chain.tasks, lambda task: write(task, chain.batches(task))).frame(spark, _PIECES)
    kernels.load_meanwhile()
    try:
        pieces = [Piece(*row) for row in written.collect()]
    except BaseException:
        folder.delete()
        raise
    return Spilled(folder, sorted(pieces, key=lambda piece: piece.task))


def _neutral_names(width: int) -> list[str]:
    return [f"c{number}" for number in range(width)]


def _write_file(folder: scratch.Folder, table: pa.Table, task: int, key: Key | None, own_buffers: bool) -> list[Piece]:
    groups = {"": table.to_batches()} if key is None else _grouped(table, key(table).dictionary_encode())
    batches = [batch for some in groups.values() for batch in some]
    file, pieces, first = folder.write(table.schema, batches, own_buffers=own_buffers or key is not None), [], 0
    for name, some in groups.items():
        pieces.append(Piece(task, name, file, first, len(some), sum(map(len, some)), sum(one.nbytes for one in some)))
        first += len(some)
    return pieces


def _grouped(table: pa.Table, keys: pa.DictionaryArray) -> dict[str, list[pa.RecordBatch]]:
    """In new buffers. Each batch is sorted by itself, which copies least, unless that would leave crumbs."""
    names, numbers = [*map(str, keys.dictionary.to_pylist())], keys.indices.to_numpy()
    batches, start = table.to_batches(), 0
    if min(len(batches) * len(names), len(batches) + len(runs(numbers))) * _SMALLEST_BATCH > table.nbytes:
        batches = table.combine_chunks().to_batches()
    groups: dict[str, list[pa.RecordBatch]] = {}
    for batch in batches:
        own, start = numbers[start : start + len(batch)], start + len(batch)
        order = np.argsort(own, kind="stable")
        batch, own = batch.take(order), own[order]
        edges = runs(own)
        for low, high in zip(edges, edges[1:]):
            groups.setdefault(names[own[low]], []).append(batch.slice(low, high - low))
    return groups


def read(pieces: Sequence[Piece], names: list[str]) -> Batches:
    for piece in pieces:
        for batch in scratch.batches_of(piece.file, range(piece.first, piece.first + piece.batches)):
            yield pa.RecordBatch.from_arrays(batch.columns, names)


def hold(df: DataFrame) -> DataFrame:
    spark = df.sparkSession
    chains.free_garbage(spark)
    spilled, names = spill(df), _neutral_names(len(df.columns))

    def chain(names: list[str]) -> Chain:
        costs = [piece.bytes for piece in spilled.pieces]
        return Chain.of_shares(spark, lambda at: read([spilled.pieces[at]], names), costs)

    schema = StructType([type(one)(name, one.dataType) for name, one in zip(names, df.schema)])
    held = chains.noted(chain(names).frame(spark, schema).toDF(*df.columns), chain(df.columns))
    _folders[held._plan] = spilled.folder
    return chains.until_unread(held, spilled.folder.delete)


def release(held: DataFrame) -> None:
    _folders.pop(held._plan).delete()


def by_part(df: DataFrame, parts: int, work: Work, schema: Any) -> DataFrame:
    """See `engine.steps.by_part`. A part with no rows gets no call."""
    spark, names = df.sparkSession, df.columns
    at = names.index("to")
    spilled = spill(df, lambda table: pa.array(table[at].to_numpy() % parts))
    shares = list(spilled.by_key().values())
    costs = [sum(piece.bytes for piece in pieces) for pieces in shares]
    chain = Chain.of_shares(spark, lambda number: work(read(shares[number], names)), costs)
    done = chain.open_frame(spark, schema)
    weakref.finalize(done._plan, spilled.folder.delete)  # every shuffle ends in a stage
    return done
