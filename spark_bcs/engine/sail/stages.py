"""Rows that wait in the scratch space, as Arrow files: stages, and shuffles."""

from __future__ import annotations

import functools
import itertools
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from spark_bcs.engine import batching, columns
from spark_bcs.engine.batching import Batches
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.sail import chains, scratch
from spark_bcs.engine.sail.chains import Chain, Work
from spark_bcs.engine.sail.scratch import Selection
from spark_bcs.kernels.ragged import runs

Key = Callable[[pa.Table], pa.Array]
_FILE_BYTES = 16 << 20
_WORTH_GIVING_BACK = 64 << 20
_LEAST_BATCH_BYTES = 1 << 20
_CRUMB_BYTES = 32 << 10
_PIECES = "task long, key string, file string, first long, count long, bytes long"
_held: weakref.WeakKeyDictionary[Any, Spilled] = weakref.WeakKeyDictionary()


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
        """A stage that was released comes here again as garbage."""
        is_first = self.folder.exists()
        self.folder.delete()
        if is_first and sum(piece.bytes for piece in self.pieces) >= _WORTH_GIVING_BACK:
            scratch.give_back()


def _spill(df: DataFrame, key: Key | None = None) -> Spilled:
    """Computes `df` now. `key` gives a value for each row, which is kept as a string. Null drops the row."""
    spark, width = df.sparkSession, len(df.columns)
    folder, chain = scratch.Folder(Limits.of(spark).held_in_memory_bytes), chains.behind(df)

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
    """Each key's rows in each batch. Where those would be crumbs, the batches are first made one."""
    names, numbers = [*map(str, keys.dictionary.to_pylist())], keys.indices.fill_null(-1).to_numpy()
    batches, start = table.to_batches(), 0
    most_selections = min(len(batches) * len(names), len(batches) + len(runs(numbers)))
    if most_selections * _CRUMB_BYTES > table.nbytes:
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


def _read(pieces: Sequence[Piece], names: list[str]) -> Batches:
    for piece in pieces:
        yield from _renamed(scratch.batches_of(piece.file, range(piece.first, piece.first + piece.batches)), names)


def _joined(batches: Batches) -> Batches:
    """With many parts each gets small batches, and a batch costs more in Python than a copy does."""
    for is_large, some in itertools.groupby(batches, lambda batch: batch.nbytes >= _LEAST_BATCH_BYTES):
        if is_large:
            yield from some
        else:
            yield from batching.joined_up(some, _LEAST_BATCH_BYTES)


def _renamed(batches: Batches, names: list[str]) -> Batches:
    return (pa.RecordBatch.from_arrays(batch.columns, names) for batch in batches)


def hold(df: DataFrame) -> DataFrame:
    spark = df.sparkSession
    chains.free_garbage(spark)
    spilled, names = _spill(df), columns.neutral_names(len(df.columns))

    costs = [piece.bytes for piece in spilled.pieces]
    neutral = Chain.of_shares(spark, lambda at: _read([spilled.pieces[at]], names), costs)
    own_names = df.columns
    named = Chain(neutral.tasks, lambda task: _renamed(neutral.batches(task), own_names))
    schema = StructType([type(one)(name, one.dataType) for name, one in zip(names, df.schema)])
    held = chains.noted(neutral.frame(spark, schema).toDF(*own_names), named)
    _held[held._plan] = spilled
    return chains.until_unread(held, spilled.delete)


def release(held: DataFrame) -> None:
    _held.pop(held._plan).delete()


def by_part(df: DataFrame, parts: int, work: Work, schema: Any) -> DataFrame:
    """See `engine.steps.by_part`. A part with no rows gets no call, and a row whose `to` is null goes nowhere."""
    at = df.columns.index("to")

    def part(table: pa.Table) -> pa.Array:
        to = table[at].combine_chunks()
        return pa.array(to.fill_null(0).to_numpy() % parts, mask=to.is_null().to_numpy(zero_copy_only=False))

    return by_key(df, part, lambda _, batches: work(batches), schema)


def by_key(df: DataFrame, key: Key, work: Callable[[str, Batches], Batches], schema: Any) -> DataFrame:
    """One call of `work` for each key, with its rows in their order."""
    spark, names, spilled = df.sparkSession, df.columns, _spill(df, key)
    shares = list(spilled.by_key().items())
    costs = [sum(piece.bytes for piece in pieces) for _, pieces in shares]
    chain = Chain.of_shares(spark, lambda at: work(shares[at][0], _joined(_read(shares[at][1], names))), costs)
    done = chain.open_frame(spark, schema)
    weakref.finalize(done._plan, spilled.delete)  # every shuffle ends in a stage, or is collected
    return done
