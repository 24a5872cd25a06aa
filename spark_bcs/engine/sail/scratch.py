"""Rows that wait on the local disk, as Arrow files: stages, and shuffles."""

from __future__ import annotations

import atexit
import contextlib
import errno
import functools
import os
import shutil
import tempfile
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from spark_bcs import runtime
from spark_bcs.engine import batching
from spark_bcs.kernels.ragged import offsets_of, runs

Batches = Iterator[pa.RecordBatch]
Work = Callable[[Batches], Batches]
_FILE_BYTES = 16 << 20
_FEW_FILES = 8
_PIECES = "task long, key string, file string, first long, count long, rows long, bytes long"
_folders: weakref.WeakKeyDictionary[Any, Callable[[], object]] = weakref.WeakKeyDictionary()
_garbage: deque[tuple[weakref.ref[Any], Callable[[], object]]] = deque()


@functools.cache
def root() -> str:
    """This process's own folder. What a killed process has left is deleted by the next."""
    parent = os.environ.get("SPARK_LOCAL_DIRS", "").partition(",")[0] or tempfile.gettempdir()
    os.makedirs(parent, exist_ok=True)
    for name in os.listdir(parent):
        if name.startswith("spark-bcs-scratch-") and _is_abandoned(os.path.join(parent, name)):
            shutil.rmtree(os.path.join(parent, name), ignore_errors=True)
    folder = tempfile.mkdtemp(prefix="spark-bcs-scratch-", dir=parent)
    with contextlib.suppress(ImportError, OSError):
        import fcntl

        lock = os.open(f"{folder}/locking", os.O_CREAT | os.O_WRONLY)
        fcntl.flock(lock, fcntl.LOCK_EX)
        os.rename(f"{folder}/locking", f"{folder}/lock")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _is_abandoned(folder: str) -> bool:
    with contextlib.suppress(ImportError, OSError), open(f"{folder}/lock", "r+") as lock:
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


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

    folder: str
    pieces: list[Piece]

    def by_key(self) -> dict[str, list[Piece]]:
        found: dict[str, list[Piece]] = {}
        for piece in self.pieces:
            found.setdefault(piece.key, []).append(piece)
        return found

    def delete(self) -> None:
        files = {piece.file for piece in self.pieces}
        if len(files) > _FEW_FILES:  # freeing their pages takes a while
            with contextlib.suppress(OSError, RuntimeError), ThreadPoolExecutor(4) as pool:
                list(pool.map(os.unlink, files))
        shutil.rmtree(self.folder, ignore_errors=True)


def spill(df: DataFrame, key: Column | None = None) -> Spilled:
    """Computes `df` now. Its columns are stored as c0, c1 and so on. `key` is a string that is never null."""
    folder, names = tempfile.mkdtemp(dir=root()), [f"c{number}" for number in range(len(df.columns))]
    keyed = df.select("*", F.lit("") if key is None else key, F.spark_partition_id()).toDF(*names, "key", "task")

    def write(batches: Batches) -> Batches:
        tables = batching.gathered(batches, _FILE_BYTES)
        pieces = [
            one for table in tables for one in _write_file(f"{folder}/{uuid.uuid4().hex}", table, key is not None)
        ]
        if pieces:
            yield pa.record_batch([*map(pa.array, zip(*pieces))], [one.split()[0] for one in _PIECES.split(", ")])

    try:
        pieces = [Piece(*row) for row in keyed.mapInArrow(write, _PIECES).collect()]
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return Spilled(folder, sorted(pieces, key=lambda piece: piece.task))


def _write_file(path: str, table: pa.Table, keyed: bool) -> list[Piece]:
    rows, task = table.drop(["key", "task"]), table["task"][0].as_py()
    groups = {"": rows}
    if keyed:
        keys = table["key"].combine_chunks().dictionary_encode()
        order = np.argsort(keys.indices.to_numpy(), kind="stable")
        edges = runs(keys.indices.to_numpy()[order])
        rows = rows.take(order) if len(keys.dictionary) > 1 else rows
        groups = {
            one: rows.slice(low, high - low) for one, low, high in zip(keys.dictionary.to_pylist(), edges, edges[1:])
        }
    pieces, first = [], 0
    try:
        with pa.ipc.new_file(path, rows.schema) as writer:
            for one, some in groups.items():
                own = some.to_batches()
                for batch in own:
                    writer.write_batch(batch)
                pieces.append(Piece(task, one, path, first, len(own), len(some), some.nbytes))
                first += len(own)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        raise OSError(f"the disk of {os.path.dirname(path)} is full; set TMPDIR to a folder with more room") from None
    return pieces


def read(pieces: Sequence[Piece], names: list[str]) -> Batches:
    """Mapped, so that a column which nothing looks at costs nothing."""
    for piece in pieces:
        stored = pa.ipc.open_file(pa.memory_map(piece.file))
        for number in range(piece.first, piece.first + piece.batches):
            yield pa.RecordBatch.from_arrays(stored.get_batch(number).columns, names)


def in_shares(spark: SparkSession, work: Callable[[int], Batches], costs: Sequence[float], schema: Any) -> DataFrame:
    """What `work` gives for each number below `len(costs)`, in order. Each core takes a stretch of the numbers."""
    cores, ends = runtime.cores(spark), offsets_of(np.asarray(costs, np.int64) + 1)
    core_of = ((ends[:-1] + ends[1:]) / 2 * cores // max(ends[-1], 1)).astype(int)

    def run(batches: Batches) -> Batches:
        for core in [core for batch in batches for core in batch.column(0).to_pylist()]:
            for number in np.flatnonzero(core_of == core).tolist():
                yield from work(number)

    shared = runtime.share(spark, run)  # or else it is pickled anew for each question about the plan
    done = spark.range(0, cores, 1, cores).mapInArrow(lambda batches: shared.value(batches), schema)
    return until_unread(done, lambda: runtime.unshare(shared))


def until_unread(df: DataFrame, free: Callable[[], object]) -> DataFrame:
    """For what a result may read. A view can still do so when the DataFrame is garbage."""
    weakref.finalize(df._plan, _garbage.append, (weakref.ref(df.sparkSession), free))
    return df


def _free_garbage(spark: SparkSession) -> None:
    if _garbage and not any(spark.catalog.listTables(name) for name in (None, "global_temp")):
        with contextlib.suppress(IndexError):  # another thread may take the last
            for _ in range(len(_garbage)):
                session, free = _garbage.popleft()
                free() if session() in (spark, None) else _garbage.append((session, free))


def hold(df: DataFrame) -> DataFrame:
    _free_garbage(df.sparkSession)
    spilled = spill(df)
    pieces, names = spilled.pieces, [f"c{number}" for number in range(len(df.columns))]
    schema = StructType([type(one)(name, one.dataType) for name, one in zip(names, df.schema)])
    rows = in_shares(df.sparkSession, lambda at: read([pieces[at]], names), [one.bytes for one in pieces], schema)
    held = rows.toDF(*df.columns)
    _folders[held._plan] = spilled.delete
    return until_unread(held, spilled.delete)


def release(held: DataFrame) -> None:
    _folders.pop(held._plan)()


def by_part(df: DataFrame, part: Column, work: Work, schema: Any) -> DataFrame:
    """One call of `work` for each part that has rows."""
    spilled, names = spill(df, part.cast("string")), df.columns
    parts = list(spilled.by_key().values())
    costs = [sum(piece.bytes for piece in pieces) for pieces in parts]
    done = in_shares(df.sparkSession, lambda at: work(read(parts[at], names)), costs, schema)
    weakref.finalize(done._plan, shutil.rmtree, spilled.folder, ignore_errors=True)  # every shuffle ends in a stage
    return done
