"""The steps that a run is built from. Each engine takes them in its own way, and gives the same rows."""

from __future__ import annotations

import abc
import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from spark_bcs.batching import Batches
from spark_bcs.engine import settings
from spark_bcs.engine.files import ArrowFiles, Files
from spark_bcs.engine.limits import SCALE, Limits
from spark_bcs.io.formats.encoding import Encoder
from spark_bcs.values import columns

Work = Callable[[Batches], Batches]
_MOST_TASKS = 1 << 28
_tasks_begun = itertools.count()


def task_number() -> int:
    """Inside a task: a number that no other task of the stage has. Where tasks are threads, they are counted."""
    task = TaskContext.get()
    return next(_tasks_begun) % _MOST_TASKS if task is None else task.partitionId()


class Persisted:
    """Rows that are computed once, and then read from `df`. This base class is for rows that need no freeing."""

    def __init__(self, df: DataFrame) -> None:
        self.df = df

    def compute(self) -> None:
        """Computes the rows now. Without this, an engine may wait until they are first read."""

    def free(self) -> None:
        """Frees the rows. `df` must not be read afterwards."""

    def leave_to_readers(self) -> None:
        """For a caller's result: the rows are freed once neither `df` nor a view of it can be read any more."""


class Broadcast:
    """A `value` that tasks can read. This base class is pickled with each task that refers to it."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def free(self) -> None:
        """Frees the executors' copies."""


class MessageSource(NamedTuple):
    """A DataFrame of messages (see `flow`), and the kinds to take from it. None takes all."""

    df: DataFrame
    kinds: frozenset[str] | None = None


class Engine(abc.ABC):
    """A session, with its ways to persist, shuffle, broadcast and join rows. `sessions.engine_of` returns it."""

    name: str
    usual_limits = Limits()
    can_persist = True  # where `persist` does not work, stages go to a work folder
    # Whether `join` takes a small side of any size, and `how="routed"`: a left join that may repeat a row.
    joins_in_memory = False
    # The formats that it reads and writes by itself. Files of the others go through Python.
    native_formats: frozenset[str] = frozenset()

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark
        self.owner = os.getpid()

    @property
    @abc.abstractmethod
    def cores(self) -> int:
        """How many tasks run at once."""

    @property
    def cores_of_a_task(self) -> int:
        """How many threads a task may use, if it has most of a stage's work."""
        return 1

    @property
    @abc.abstractmethod
    def is_one_process(self) -> bool:
        """Whether the driver and the executors are one process, and so are sure to see the same files."""

    def limits(self) -> Limits:
        return self.usual_limits.scaled(settings.setting(self.spark, SCALE) or "1")

    def files(self) -> Files:
        return ArrowFiles()

    def can_broadcast(self, size: float, limits: Limits) -> bool:
        """Whether `join` takes a small side of this many bytes without shuffling the large one."""
        return size <= limits.broadcast_bytes

    def reads_the_same_twice(self, df: DataFrame) -> bool:
        """Whether `df` is sure to give the same rows each time. When in doubt, False."""
        return False

    @property
    def speculates(self) -> bool:
        """Whether two attempts of one task may both keep their rows, so that two reads of a stage can differ."""
        return (settings.setting(self.spark, "spark.speculation") or "").strip().lower() == "true"

    def labelled(self, description: str) -> contextlib.AbstractContextManager[None]:
        """Names the jobs that start inside the block, if the engine has a page that lists them."""
        return contextlib.nullcontext()

    def running_tasks(self) -> tuple[int, int]:
        """The finished tasks and all tasks of what is running. Zeros if the engine does not tell."""
        return 0, 0

    def give_back_memory(self) -> None:  # noqa: B027
        """A run has ended, so what its stages have freed will not be used again soon."""

    @abc.abstractmethod
    def persist(self, df: DataFrame) -> Persisted:
        """Keeps the rows on the executors, apart from whatever they were computed from."""

    def persist_measured(self, df: DataFrame, aggregates: str) -> tuple[Persisted, dict[str, Any] | None]:
        """Persists the rows. Also returns that SQL struct of numbers, if the same pass can compute it."""
        return self.persist(df), None

    @abc.abstractmethod
    def repartition(self, rows: Persisted, partitions: int, order: list[str]) -> Persisted:
        """Persists the same rows in about so many partitions. The rows are sorted by `order`, and stay so."""

    def broadcast(self, value: Any) -> Broadcast:
        """Makes a value readable by the tasks of this run."""
        return Broadcast(value)

    def broadcast_for_good(self, value: Any) -> Broadcast:
        """Like `broadcast`, for a value that a view or an SQL function may need after its handle has gone."""
        return Broadcast(value)

    @abc.abstractmethod
    def tasks(self, work: Callable[[int], Batches], costs: Sequence[float], schema: Any) -> DataFrame:
        """The rows that `work` gives for each number below `len(costs)`. Its batches must own their buffers."""

    @abc.abstractmethod
    def from_arrow(self, table: pa.Table, schema: StructType) -> DataFrame:
        """The rows of a table in this process, spread over the cores. They read the same every time."""

    @abc.abstractmethod
    def shuffle(self, df: DataFrame, partitions: int, work: Work, schema: Any) -> Persisted:
        """Rows whose column `to` is the same, modulo `partitions`, meet in one call of `work`. Read the result once."""

    def union(self, frames: Iterable[DataFrame]) -> DataFrame:
        return functools.reduce(lambda first, second: first.union(second), frames)

    def union_by_name(self, *frames: DataFrame) -> DataFrame:
        """A union in which a column is null for the frames that lack it."""
        kinds = {field.name: field.dataType for df in frames for field in df.schema}

        def filled(df: DataFrame) -> DataFrame:
            own = df.columns
            return df.select(
                [columns.quoted(name) if name in own else F.lit(None).cast(kinds[name]).alias(name) for name in kinds]
            )

        return self.union(map(filled, frames))

    @abc.abstractmethod
    def messages(self, sources: Sequence[MessageSource]) -> DataFrame:
        """The union of the sources' messages."""

    def map_messages(
        self, sources: Sequence[MessageSource], work: Work, schema: Any, *, in_one_task: bool
    ) -> DataFrame:
        """Runs `work` on the sources' messages: in one task, or else in one for each partition."""
        messages = self.messages(sources)
        return (messages.coalesce(1) if in_one_task else messages).mapInArrow(work, schema)

    @abc.abstractmethod
    def join(self, large: DataFrame, keys: list[Column], small: DataFrame, how: str, *, fits: bool = True) -> DataFrame:
        """Joins on `keys` and as many first columns of `small`, which do not come out.

        If `small` `fits` a broadcast, `large` is not shuffled. For a left join, `small` has each key once.
        """

    @abc.abstractmethod
    def rank(
        self,
        df: DataFrame,
        order: list[Column],
        key: Column,
        pick: Callable[[DataFrame, Column], DataFrame],
        partitions: int,
    ) -> DataFrame:
        """Gives `row` and a `priority` that grows in `order`, for the rows that `pick` chooses.

        `pick` gets rows and their `key`, and adds the number for `row` as the last column.
        """

    @abc.abstractmethod
    def read_parquet(
        self,
        paths: list[str],
        schema: StructType | str,
        *,
        with_files: bool = False,
        places: list[int] | None = None,
        **options: Any,
    ) -> DataFrame:
        """Reads files or folders that this package wrote. None is skipped, whatever the session's settings.

        `with_files` adds file_path and file_size. With `places`, rows that have another `place` may be left out.
        `options` tune Spark's reader.
        """

    @abc.abstractmethod
    def write_parquet(self, df: DataFrame, folder: str, **options: Any) -> None:
        """Replaces the folder with files for `read_parquet`. Besides `compression`, `options` tune Spark's writer."""

    @abc.abstractmethod
    def write_encoded(self, df: DataFrame, encoder: Encoder, folder: str, by: list[str], order: str | None) -> None:
        """Writes files whose bytes Python makes, in Hive's subfolders for the columns `by`.

        With `order`, a column that numbers each subfolder's rows as they were read, a subfolder gets one file.
        Neither `by` nor `order` goes to the encoder.
        """

    def require_sees(self, role: str, root: str, sizes: dict[str, int], load: Callable[[], DataFrame]) -> None:  # noqa: B027
        """Refuses files that this process sees and the engine does not. `sizes` has them by their paths below `root`.

        `load` gives the same files through Spark's source `binaryFile`.
        """
