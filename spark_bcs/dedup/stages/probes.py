"""For containment, a pass before `sketch`: each row's probes, so that all rows can tell which of them they have."""

from __future__ import annotations

import functools

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.dedup.run import Run
from spark_bcs.dedup.stages import prefixes
from spark_bcs.engine.base import Broadcast
from spark_bcs.engine.flows import flow, key_filters
from spark_bcs.engine.flows.key_filters import FilterKeys
from spark_bcs.engine.flows.messages import Messages
from spark_bcs.kernels import sets


class Probes:
    """Those of the input's rows. A reference's rows are kept, and need none.

    The values for tasks are made on first use, since a run that resumes may need none.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self.table = flow.stored(run.store, "probes", self._build, FilterKeys)

    @functools.cached_property
    def levels(self) -> Broadcast:
        """They decide the probes, so the sample is picked by what every run on these rows sees alike."""
        source, store = self._run.source, self._run.store
        name = F.xxhash64(source.id) if source.has_ids else source.order[-1]
        documents = source.limited_documents(store.limits.document_bytes, id_hash=name)
        return store.engine.broadcast(prefixes.levels_of(self._run, documents))

    @functools.cached_property
    def filter(self) -> Broadcast:
        return key_filters.of_stage(self.table)

    def _build(self) -> DataFrame:
        recipe, levels = self._run.settings.recipe, self.levels

        def send(batches: Batches) -> Messages:
            assert recipe.probing is not None
            for batch in batches:
                chunks = sets.set_chunks(batch.column("value"), recipe.shingle)
                found = [recipe.probing.probes(one, recipe.probing.hashes(one), levels.value).values for one in chunks]
                yield FilterKeys.of(key=np.concatenate(found).view(np.int64)).message()

        documents = self._run.source.limited_documents(self._run.store.limits.document_bytes)
        return flow.from_rows(documents.select("value"), send)
