"""Where a run keeps its finished stages: on the executors, or as Parquet that a rerun can resume from."""

from __future__ import annotations

import contextlib
import functools
import json
import math
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from spark_bcs import runtime
from spark_bcs.engine import sharing, steps
from spark_bcs.engine.columns import backticked, neutral_names
from spark_bcs.engine.files import files_of, local_path
from spark_bcs.engine.files.lease import InUseError, Lease, refuse_live_runs
from spark_bcs.engine.limits import Limits
from spark_bcs.errors import DiskFullError, InputError, naming_full_disk

_ROW_OVERHEAD = 48


@dataclass(frozen=True)
class Table:
    """A finished stage. `stats` holds its row count, about its bytes, and what the stage asked for."""

    stored: DataFrame
    stats: dict[str, Any]
    limits: Limits

    @property
    def rows(self) -> int:
        return self.stats["rows"]

    @property
    def bytes(self) -> int:
        return self.stats["bytes"] + self.rows * _ROW_OVERHEAD

    @property
    def small(self) -> bool:
        return self.bytes <= self.limits.small_table_bytes

    @property
    def df(self) -> DataFrame:
        """A small table is one partition, which spares what follows its shuffles."""
        return self.stored.coalesce(1) if self.small else self.stored

    @property
    def fits(self) -> bool:
        """A broadcast."""
        return self.bytes <= self.limits.broadcast_bytes


def measure(df: DataFrame, **stats: str) -> dict[str, Any]:
    """One action for the row count, the bytes in strings and binary values, and `stats`. Null reads as 0."""
    values = df.selectExpr(_aggregates(df, stats)).collect()[0][0]
    return {name: value or 0 for name, value in values.asDict().items()}


def _aggregates(df: DataFrame, stats: dict[str, str]) -> str:
    """In SQL, since each Column costs the driver a dozen calls to the JVM."""
    lengths = "".join(
        f" + octet_length({backticked(name)})" for name, kind in df.dtypes if kind in ("string", "binary")
    )
    stats = {"rows": "count(1)", "bytes": f"sum(0L{lengths})", **stats}
    return "struct(" + ", ".join(f"{sql} as {backticked(name)}" for name, sql in stats.items()) + ")"


class Store:
    """Keeps stages on the executors."""

    def __init__(self, spark: SparkSession, limits: Limits, on_stage: Callable[[str], None]) -> None:
        self.spark, self.limits, self._on_stage = spark, limits, on_stage
        self.seconds: dict[str, float] = {}
        self.resumed: list[str] = []
        self._held: list[DataFrame] = []

    @functools.cached_property
    def cores(self) -> int:
        return runtime.cores(self.spark)

    def parts(self, size: float, copies: int = 1) -> int:
        """Tasks for light work on `size` bytes, of which a task makes so many `copies`. One spares every shuffle."""
        return 1 if size * max(copies / 2, 1) <= self.limits.one_task_bytes else max(self.shares(size * copies), 2)

    def shares(self, size: float) -> int:
        """Tasks for heavy work on `size` bytes: enough to bound each one's memory, in whole waves of the cores."""
        if size <= self.limits.small_table_bytes:
            return 1
        by_memory = math.ceil(size / self.limits.task_bytes)
        if by_memory > self.cores:
            return math.ceil(by_memory / self.cores) * self.cores
        return max(by_memory, min(self.cores, math.ceil(size / self.limits.small_table_bytes)))

    @contextlib.contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Announce, label and time a piece of work."""
        self._on_stage(name)
        started, others = time.perf_counter(), sum(self.seconds.values())
        with runtime.labelled(self.spark, f"spark_bcs: {name}"):
            yield
        nested = sum(self.seconds.values()) - others
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - started - nested

    def stage(self, name: str, build: Callable[[], DataFrame], **stats: str) -> Table:
        with self.step(name):
            return self._keep(name, build, stats)

    def _keep(self, name: str, build: Callable[[], DataFrame], stats: dict[str, str]) -> Table:
        df = build()
        if runtime.is_connect(self.spark):
            held = self.hold(df)
            return Table(held, measure(held, **stats), self.limits)
        observed = runtime.observe(df, _aggregates(df, stats))
        held = self.hold(observed)
        return Table(held, runtime.fill_and_report(held, observed) or measure(held, **stats), self.limits)

    def hold(self, df: DataFrame) -> DataFrame:
        if not runtime.can_checkpoint(self.spark):
            raise InputError(
                f"this Spark Connect server, of Spark {self.spark.version}, cannot hold intermediate tables; "
                "pass work_dir (--work-dir), a folder that the cluster can write to"
            )
        self._held.append(steps.hold(df))
        return self._held[-1]

    def release(self, *tables: Table) -> None:
        self._release(lambda held: any(held is table.stored for table in tables))

    def release_held(self, df: DataFrame) -> None:
        self._release(lambda held: held is df)

    def release_all_but(self, *needed: DataFrame) -> None:
        self._release(lambda held: not any(held is df for df in needed))

    def close(self) -> None:
        """This run keeps no further stage."""

    def undo(self) -> None:
        """Deletes the files that this run has made, for a run that is refused."""

    def _release(self, unwanted: Callable[[DataFrame], bool]) -> None:
        # Forgotten first, so that the clean-up after an interrupt releases none twice.
        going, self._held = [*filter(unwanted, self._held)], [held for held in self._held if not unwanted(held)]
        for held in going:
            steps.release(held)


class FolderStore(Store):
    """Keeps stages under `folder`, each with a receipt that is written last.

    Row numbers differ from one computation to the next, so a stage is reused only together with the very
    stages that it was computed from: each receipt names the one before it.
    """

    def __init__(self, spark: SparkSession, limits: Limits, on_stage: Callable[[str], None], root: str) -> None:
        super().__init__(spark, limits, on_stage)
        self._root = self._folder = root.rstrip("/")
        self._last_token = ""
        self._count = 0
        self._files, self._role = files_of(spark), f'the work folder "{local_path(root) or root}"'
        self._lease: Lease | None = None
        self._new_folders: list[str] = []  # from the inside outwards
        self._new_stages: list[str] = []
        self._make_folder(self._root)
        try:
            with naming_full_disk(self._role):
                sharing.require_shared(spark, self._root, self._role, with_client=False)
        except BaseException:
            self.undo()
            raise

    def enter(self, identity: str) -> None:
        """Runs with other input or options get another folder. Two runs cannot fill the same one at once."""
        self._folder = f"{self._root}/{identity}"
        self._make_folder(self._folder)
        with self._from_here():
            self._lease = Lease.exclusive(self._files, self._folder, self._role)

    def close(self) -> None:
        with self._from_here():
            if self._lease is not None:
                self._lease.release()
            for folder in self._new_folders:
                self._files.delete_if_empty(folder)

    def undo(self) -> None:
        self.close()
        with contextlib.suppress(InUseError), self._from_here():  # another run has begun to resume from them
            refuse_live_runs(self._files, self._folder, self._files.names_in(self._folder), self._role)
            for path in self._new_stages:
                self._files.delete(path)
        self.close()

    def _make_folder(self, folder: str) -> None:
        """The stages can hold documents' text. On a cluster, the executors may be other accounts."""
        with self._from_here():
            self._new_folders[:0] = self._files.missing_folders(folder)
            if runtime.is_one_process(self.spark):
                self._files.make_private_folder(folder)

    @contextlib.contextmanager
    def _from_here(self) -> Iterator[None]:
        """For this process's own file operations. A client of Spark Connect need not reach the work folder."""
        try:
            with naming_full_disk(self._role):
                yield
        except (InUseError, DiskFullError):
            raise
        except (InputError, OSError) as error:
            if runtime.is_one_process(self.spark):
                raise InputError(f"cannot write in {self._role} ({error}); name another with --work-dir") from None

    def enter_fresh(self) -> None:
        """For work that is not resumed."""
        self.enter(uuid.uuid4().hex)

    def hold(self, df: DataFrame) -> DataFrame:
        if runtime.can_checkpoint(self.spark):
            return super().hold(df)
        neutral = df.toDF(*neutral_names(len(df.columns)))
        self._new_stages.append(f"{self._root}/snapshot-{uuid.uuid4().hex}")
        return self._write(neutral, self._new_stages[-1]).toDF(*df.columns)

    def _keep(self, name: str, build: Callable[[], DataFrame], stats: dict[str, str]) -> Table:
        self._count += 1
        path = f"{self._folder}/{self._count:03}-{name.replace(' ', '-')}"
        table = self._resume(path)
        if table is not None:
            self.resumed.append(name)
            return table
        self._new_stages.append(path)
        stored = self._write(build(), f"{path}/rows")
        table = Table(stored, measure(stored, checksum=_checksum(stored), **stats), self.limits)
        token = uuid.uuid4().hex
        receipt = {"after": self._last_token, "token": token, "schema": stored.schema.jsonValue()}
        text = F.lit(json.dumps({**receipt, "stats": table.stats}))
        with naming_full_disk(self._role):
            steps.write_parquet(self.spark.range(0, 1, 1, 1).select(text.alias("text")), f"{path}/receipt")
        self._last_token = token
        return table

    def _write(self, df: DataFrame, path: str) -> DataFrame:
        """The rows are counted before they are written, since a file that goes missing leaves no other trace."""
        with contextlib.ExitStack() as holding:
            held = self._held_meanwhile(df, holding)
            written = None if held is None else held.count()
            with naming_full_disk(self._role):
                steps.write_parquet(df if held is None else held, path, **sharing.writer_options(self._files, path))
        stored = steps.read_parquet(self.spark, [path], df.schema)
        if written is not None:
            sharing.require_readable(stored, written, f'the stage in "{path}"')
        return stored

    def _held_meanwhile(self, df: DataFrame, holding: contextlib.ExitStack) -> DataFrame | None:
        """The rows, computed once, until `holding` closes. None on a server that holds nothing."""
        if runtime.can_checkpoint(self.spark):
            held = steps.hold(df)
            holding.callback(steps.release, held)
            return held
        try:
            held = df.persist()
        except PySparkException:  # as Databricks serverless refuses it
            return None
        holding.callback(held.unpersist)
        return held

    def _resume(self, path: str) -> Table | None:
        if self._count - 1 > len(self.resumed):
            return None
        try:
            receipt = json.loads(steps.read_parquet(self.spark, [f"{path}/receipt"], "text string").collect()[0][0])
            if receipt["after"] != self._last_token:
                return None
            stored = steps.read_parquet(self.spark, [f"{path}/rows"], StructType.fromJson(receipt["schema"]))
            found = measure(stored, checksum=_checksum(stored))
            if any(found[name] != receipt["stats"][name] for name in ("rows", "checksum")):
                return None
        except Exception:  # missing, cut off or damaged: whichever it is, the stage is computed again
            return None
        self._last_token = receipt["token"]
        return Table(stored, receipt["stats"], self.limits)


def new_store(spark: SparkSession, limits: Limits, on_stage: Callable[[str], None], folder: str | None) -> Store:
    return FolderStore(spark, limits, on_stage, folder) if folder else Store(spark, limits, on_stage)


def _checksum(df: DataFrame) -> str:
    return f"bit_xor(xxhash64({', '.join(map(backticked, df.columns))}))"
