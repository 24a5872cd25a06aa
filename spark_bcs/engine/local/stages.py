"""Rows that wait in the scratch space, as Arrow files: stages, and shuffles."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs import allocators, batching
from spark_bcs.batching import Batches
from spark_bcs.engine.base import Persisted
from spark_bcs.engine.local import lifetimes, scratch
from spark_bcs.engine.local.chains import Chain
from spark_bcs.engine.local.scratch import Selection
from spark_bcs.kernels.ragged import runs
from spark_bcs.values import columns

Key = Callable[[pa.Table], pa.Array]
_FILE_BYTES = 16 << 20
_WORTH_GIVING_BACK = 256 << 20  # the next stage soon reuses less than this, and fresh pages cost time
_LEAST_SELECTION_BYTES = 32 << 10
_PIECES = "task long, key string, file string, first long, count long, bytes long"


class Piece(NamedTuple):
    """Some batches in a row of one file, all with one key."""

    task: int
    key: str
    file: str
    first: int
    batches: int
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

    def delete(self) -> None:
        self.folder.delete()
        if sum(piece.bytes for piece in self.pieces) >= _WORTH_GIVING_BACK:
            allocators.give_back()


def spill(df: DataFrame, chain: Chain | None, room: int, key: Key | None = None) -> Spilled:
    """Computes `df` now, through its `chain` if it has one. Past `room` bytes in memory, files go to the disk.

    `key` gives a value for each row, which is kept as a string. Null drops the row.
    """
    spark, width, folder = df.sparkSession, len(df.columns), scratch.Folder(room)

    def write(task: int | None, batches: Batches) -> Batches:
        """With no `task`, the last column has it."""
        pieces = []
        for table in batching.gathered(batches, _FILE_BYTES):
            own = table[width][0].as_py() if task is None else task
            pieces += _write_file(folder, table.select(range(width)), own, key, chain)
        if pieces:
            yield pa.record_batch([*map(pa.array, zip(*pieces))], [one.split()[0] for one in _PIECES.split(", ")])

    if chain is None:
        numbered = df.select("*", F.spark_partition_id()).toDF(*columns.neutral_names(width + 1))
        written = numbered.mapInArrow(functools.partial(write, None), _PIECES)
    else:
        written = Chain(chain.tasks, lambda task: write(task, chain.batches(task))).frame(spark, _PIECES)
    try:
        pieces = [Piece(*row) for row in written.collect()]
    except BaseException:
        folder.delete()
        raise
    return Spilled(folder, sorted(pieces, key=lambda piece: piece.task))


def _write_file(
    folder: scratch.Folder, table: pa.Table, task: int, key: Key | None, chain: Chain | None
) -> list[Piece]:
    if key is None:
        batches = table.to_batches()
        file = folder.write(table.schema, batches, own_buffers=chain is not None and chain.own_buffers)
        return [Piece(task, "", file, 0, len(batches), table.nbytes)]
    groups = _grouped(table, key(table).dictionary_encode())
    if not groups:
        return []
    file = folder.write_selections(
        table.schema, [one for some in groups.values() for one in some], through_sail=chain is None
    )
    firsts = itertools.accumulate(map(len, groups.values()), initial=0)
    return [
        Piece(task, name, file, first, len(some), sum(one.bytes for one in some))
        for first, (name, some) in zip(firsts, groups.items())
    ]


def _grouped(table: pa.Table, keys: pa.DictionaryArray) -> dict[str, list[Selection]]:
    """Each key's rows in each batch. Where those would be tiny, the batches are first made one."""
    names, numbers = [*map(str, keys.dictionary.to_pylist())], keys.indices.fill_null(-1).to_numpy()
    batches, start = table.to_batches(), 0
    most_selections = min(len(batches) * len(names), len(batches) + len(runs(numbers)))
    if most_selections * _LEAST_SELECTION_BYTES > table.nbytes:
        batches = table.combine_chunks().to_batches()
    groups: dict[str, list[Selection]] = {}
    for batch in batches:
        own, start = numbers[start : start + len(batch)], start + len(batch)
        order = np.argsort(own, kind="stable")[np.count_nonzero(own < 0) :]
        edges, row_bytes = runs(own[order]).tolist(), batch.nbytes / max(len(batch), 1)
        for low, high in zip(edges, edges[1:]):
            chosen = Selection(batch, order[low:high], int((high - low) * row_bytes))
            groups.setdefault(names[own[order[low]]], []).append(chosen)
    return groups


def read(pieces: Sequence[Piece], names: list[str]) -> Batches:
    for piece in pieces:
        yield from renamed(scratch.batches_of(piece.file, range(piece.first, piece.first + piece.batches)), names)


def renamed(batches: Batches, names: list[str]) -> Batches:
    return (pa.RecordBatch.from_arrays(batch.columns, names) for batch in batches)


class SpilledStage(Persisted):
    def __init__(self, df: DataFrame, spilled: Spilled) -> None:
        super().__init__(df)
        self._spilled = spilled

    def free(self) -> None:
        self._spilled.delete()

    def leave_to_readers(self) -> None:
        lifetimes.free_when_unread(self.df, self._spilled.delete)
