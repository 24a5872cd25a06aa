"""What every stage of a run needs."""

from __future__ import annotations

import math
from dataclasses import dataclass

from spark_bcs.dedup.settings import Settings
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.store import Store


@dataclass(frozen=True)
class Context:
    settings: Settings
    store: Store
    cores: int

    @property
    def limits(self) -> Limits:
        return self.store.limits

    def parts(self, size: float) -> int:
        """Tasks for `size` bytes of work: enough to bound each one's memory, in whole waves of the cores."""
        by_memory = math.ceil(size / self.limits.task_bytes)
        if by_memory > self.cores:
            return math.ceil(by_memory / self.cores) * self.cores
        return max(1, by_memory, min(self.cores, math.ceil(size / self.limits.small_table_bytes)))
