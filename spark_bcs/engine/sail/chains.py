"""Python steps that follow each other, run as one. Sail would give each a thread, to wait for the GIL."""

from __future__ import annotations

import contextlib
import itertools
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, SparkSession

from spark_bcs import runtime
from spark_bcs.engine.batching import Batches
from spark_bcs.kernels.ragged import offsets_of

Work = Callable[[Batches], Batches]
# By a DataFrame's plan: its chain, and the DataFrames whose rows that reads, which must live as long.
_known: weakref.WeakKeyDictionary[Any, tuple[Chain, Sequence[DataFrame]]] = weakref.WeakKeyDictionary()
_garbage: deque[tuple[weakref.ref[Any], Callable[[], object]]] = deque()


@dataclass(frozen=True)
class Chain:
    """Rows that Python makes: `batches` gives those of each task, by its number.

    With `own_buffers`, a batch keeps no memory alive but that of the chain's rows.
    """

    tasks: int
    batches: Callable[[int], Batches]
    own_buffers: bool = False

    @classmethod
    def of_shares(cls, spark: SparkSession, work: Callable[[int], Batches], costs: Sequence[float]) -> Chain:
        """What `work` gives for each number below `len(costs)`, in order. Each core takes a stretch of the numbers."""
        cores, ends = runtime.cores(spark), offsets_of(np.asarray(costs, np.int64) + 1)
        core_of = ((ends[:-1] + ends[1:]) / 2 * cores // max(ends[-1], 1)).astype(int)
        return cls(cores, lambda core: _flat(map(work, np.flatnonzero(core_of == core).tolist())))

    def frame(self, spark: SparkSession, schema: Any) -> DataFrame:
        shared = runtime.share(spark, self.batches)  # or else it is pickled anew for each question about the plan

        def run(numbers: Batches) -> Batches:
            return _flat(map(shared.value, [task for batch in numbers for task in batch.column(0).to_pylist()]))

        made = spark.range(0, self.tasks, 1, self.tasks).mapInArrow(run, schema)
        return until_unread(made, lambda: runtime.unshare(shared))

    def open_frame(self, spark: SparkSession, schema: Any, reads: Sequence[DataFrame] = ()) -> DataFrame:
        """One that further Python steps can join."""
        return noted(self.frame(spark, schema), self, reads)


_flat = itertools.chain.from_iterable


def noted(df: DataFrame, chain: Chain, reads: Sequence[DataFrame] = ()) -> DataFrame:
    """`chain` gives the rows of `df`, so that further Python steps can join it."""
    _known[df._plan] = chain, reads
    return df


def behind(df: DataFrame) -> Chain | None:
    return _known.get(df._plan, (None,))[0]


def mapped(
    sources: Sequence[tuple[DataFrame, Work]], work: Work, schema: Any, *, in_one_task: bool
) -> DataFrame | None:
    """`work` on the union of the sources, each after its own step. None unless all of them have chains."""
    found = [(chain, own) for df, own in sources if (chain := behind(df)) is not None]
    if len(found) < len(sources):
        return None
    tasks = 1 if in_one_task else max(chain.tasks for chain, _ in found)

    def batches(task: int) -> Batches:
        return work(_flat(own(chain.batches(one)) for chain, own in found for one in range(task, chain.tasks, tasks)))

    return Chain(tasks, batches).open_frame(sources[0][0].sparkSession, schema, [df for df, _ in sources])


def until_unread(df: DataFrame, free: Callable[[], object]) -> DataFrame:
    """For what a result may read. A view can still do so when the DataFrame is garbage."""
    weakref.finalize(df._plan, _garbage.append, (weakref.ref(df.sparkSession), free))
    return df


def free_garbage(spark: SparkSession) -> None:
    if _garbage and not any(spark.catalog.listTables(name) for name in (None, "global_temp")):
        with contextlib.suppress(IndexError):  # another thread may take the last
            for _ in range(len(_garbage)):
                session, free = _garbage.popleft()
                free() if session() in (spark, None) else _garbage.append((session, free))
