"""Python steps that follow each other, run as one. Sail would give each a thread, to wait for the GIL."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, SparkSession

from spark_bcs.batching import Batches
from spark_bcs.engine.base import Work
from spark_bcs.engine.local.lifetimes import InProcess, keep_while_read
from spark_bcs.kernels.ragged import offsets_of

_flat = itertools.chain.from_iterable


@dataclass(frozen=True)
class Chain:
    """Rows that Python makes: `batches` gives those of each task, by its number.

    With `own_buffers`, a batch keeps no memory alive but that of the chain's rows.
    """

    tasks: int
    batches: Callable[[int], Batches]
    own_buffers: bool = False

    @classmethod
    def shared_out(cls, cores: int, work: Callable[[int], Batches], costs: Sequence[float]) -> Chain:
        """What `work` gives for each number below `len(costs)`, in order. Each core takes a range of the numbers."""
        ends = offsets_of(np.asarray(costs, np.int64) + 1)
        core_of = ((ends[:-1] + ends[1:]) / 2 * cores // max(ends[-1], 1)).astype(int)
        return cls(cores, lambda core: _flat(map(work, np.flatnonzero(core_of == core).tolist())))

    @classmethod
    def after(cls, sources: Sequence[tuple[Chain, Work]], work: Work, *, in_one_task: bool) -> Chain:
        """Runs `work` on the union of the sources, each after its own step."""
        tasks = 1 if in_one_task else max(chain.tasks for chain, _ in sources)

        def batches(task: int) -> Batches:
            own = ((chain, step, one) for chain, step in sources for one in range(task, chain.tasks, tasks))
            return work(_flat(step(chain.batches(one)) for chain, step, one in own))

        return cls(tasks, batches)

    def frame(self, spark: SparkSession, schema: Any) -> DataFrame:
        shared = InProcess(self.batches)  # or else it is pickled anew for each question about the plan

        def run(numbers: Batches) -> Batches:
            return _flat(map(shared.value, [task for batch in numbers for task in batch.column(0).to_pylist()]))

        return keep_while_read(spark.range(0, self.tasks, 1, self.tasks).mapInArrow(run, schema), shared)
