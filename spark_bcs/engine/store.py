"""A run's finished stages, kept on the executors. `folder_store` keeps them in files instead."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame

from spark_bcs.engine.base import Engine, Persisted, Work
from spark_bcs.engine.limits import Limits
from spark_bcs.errors import InputError
from spark_bcs.values.columns import backticked

_ROW_OVERHEAD = 48


@dataclass(frozen=True)
class Stage:
    """A finished stage. `stats` holds its row count, about its bytes, and what the stage asked for."""

    stored: DataFrame
    stats: dict[str, Any]
    store: Store
    persisted: Persisted  # which `stored` reads

    @property
    def rows(self) -> int:
        return self.stats["rows"]

    @property
    def bytes(self) -> int:
        return self.stats["bytes"] + self.rows * _ROW_OVERHEAD

    @property
    def small(self) -> bool:
        return self.bytes <= self.store.limits.small_table_bytes

    @property
    def df(self) -> DataFrame:
        """A small table is one partition, which spares what follows its shuffles."""
        return self.stored.coalesce(1) if self.small else self.stored

    @property
    def fits(self) -> bool:
        """Whether it fits a broadcast."""
        return self.store.fits(self.bytes)

    def filtered(self, condition: str, rows: int) -> Stage:
        """A view of the stage, for a caller who knows how many `rows` meet the condition."""
        if rows == self.rows:
            return self
        stats = {"rows": rows, "bytes": self.stats["bytes"] * rows // self.rows}
        return Stage(self.stored.where(condition), stats, self.store, self.persisted)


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
    """Keeps one run's stages on the executors, times them, and frees them."""

    def __init__(self, engine: Engine, limits: Limits, on_stage: Callable[[str], None]) -> None:
        self.engine, self.spark, self.limits, self._on_stage = engine, engine.spark, limits, on_stage
        self.seconds: dict[str, float] = {}
        self.resumed: list[str] = []
        self._persisted: list[Persisted] = []
        self._shuffles: list[Persisted] = []

    @functools.cached_property
    def cores(self) -> int:
        return self.engine.cores

    def fits(self, size: float) -> bool:
        """Whether a join's small side of this many bytes fits a broadcast."""
        return self.engine.can_broadcast(size, self.limits)

    def partitions(self, size: float, copies: int = 1) -> int:
        """Tasks for light work on `size` bytes, of which a task makes so many `copies`. One spares every shuffle."""
        return (
            1
            if size * max(copies / 2, 1) <= self.limits.one_task_bytes
            else max(self.heavy_partitions(size * copies), 2)
        )

    def heavy_partitions(self, size: float) -> int:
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
        with self.engine.labelled(f"spark_bcs: {name}"):
            yield
        nested = sum(self.seconds.values()) - others
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - started - nested

    def stage(self, name: str, build: Callable[[], DataFrame], **stats: str) -> Stage:
        """Computes and keeps the rows that `build` gives. `stats` are SQL aggregates over them."""
        earlier_shuffles = len(self._shuffles)
        with self.step(name):
            table = self._keep(name, build, stats)
            self.free(*self._shuffles[earlier_shuffles:])
            del self._shuffles[earlier_shuffles:]
        return table

    def _keep(self, name: str, build: Callable[[], DataFrame], stats: dict[str, str]) -> Stage:
        df = build()
        self._require_persisting()
        stage, found = self.engine.persist_measured(df, _aggregates(df, stats))
        self._persisted.append(stage)
        found = measure(stage.df, **stats) if found is None else {name: value or 0 for name, value in found.items()}
        return Stage(stage.df, found, self, stage)

    def persist(self, df: DataFrame) -> Persisted:
        self._require_persisting()
        self._persisted.append(self.engine.persist(df))
        return self._persisted[-1]

    def repartition(self, stage: Persisted, size: float, order: list[str]) -> Persisted:
        """Deals a stage of `size` bytes to all cores, if few tasks have made it. `stage` stays persisted."""
        spread = self.engine.repartition(stage, max(self.heavy_partitions(size), self.cores), order)
        if spread is not stage:
            self._persisted.append(spread)
            spread.compute()
        return spread

    def shuffle(self, df: DataFrame, partitions: int, work: Work, schema: Any) -> DataFrame:
        """See `Engine.shuffle`. The rows are freed when the stage that is being built has been kept."""
        self._shuffles.append(self.engine.shuffle(df, partitions, work, schema))
        self._persisted.append(self._shuffles[-1])
        return self._shuffles[-1].df

    def free(self, *stages: Persisted) -> None:
        # Forgotten first, so that the clean-up after an interrupt frees none twice.
        going = [stage for stage in self._persisted if stage in stages]
        self._persisted = [stage for stage in self._persisted if stage not in stages]
        for stage in going:
            stage.free()

    def free_all_but(self, *needed: Persisted) -> None:
        """Ends the run. The `needed` stages are those that its result reads, and they go with that."""
        self.free(*(stage for stage in self._persisted if stage not in needed))
        left, self._persisted = self._persisted, []
        for stage in left:
            stage.leave_to_readers()
        self.engine.give_back_memory()

    def close(self) -> None:
        """This run keeps no further stage."""

    def undo(self) -> None:
        """Deletes the files that this run has made, for a run that is refused."""

    def _require_persisting(self) -> None:
        if not self.engine.can_persist:
            raise InputError(
                f"this Spark Connect server, of Spark {self.spark.version}, cannot persist intermediate tables; "
                "pass work_dir (--work-dir), a folder that the cluster can write to"
            )
