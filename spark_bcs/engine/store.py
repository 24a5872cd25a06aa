"""A run's finished stages, kept on the executors. `folder_store` keeps them in files instead."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_bcs import runtime
from spark_bcs.engine import steps
from spark_bcs.engine.columns import backticked
from spark_bcs.engine.limits import Limits
from spark_bcs.errors import InputError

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

    def filtered(self, condition: str, rows: int) -> Table:
        """A view of the stage, for a caller who knows how many `rows` meet the condition."""
        if rows == self.rows:
            return self
        stats = {"rows": rows, "bytes": self.stats["bytes"] * rows // self.rows}
        return Table(self.stored.where(condition), stats, self.limits)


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
