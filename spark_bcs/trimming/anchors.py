"""The first pass: which anchors do several rows have? Only the runs that have such an anchor can be repeated."""

from __future__ import annotations

import numpy as np
from pyspark.sql import DataFrame

from spark_bcs.batching import Batches
from spark_bcs.corpus import scan
from spark_bcs.corpus.operation import Operation
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.key_filters import FilterKeys
from spark_bcs.engine.flows.messages import Inbox, Messages
from spark_bcs.engine.store import Stage
from spark_bcs.kernels import backend, graph, sets
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.repeats.spans import Texts
from spark_bcs.kernels.sets import Shingle
from spark_bcs.values import groups

_WORKING_COPIES = 4  # of the keys, in a task that compares them


def shared_anchors(run: Operation) -> Stage:
    """Returns a stage that has those anchors as FilterKeys."""
    store, limit, shingle = run.store, run.store.limits.document_bytes, run.settings.shingling

    def build() -> DataFrame:
        return flow.from_rows(scan.documents(run.source, limit), lambda batches: _anchors(batches, shingle, limit))

    every = flow.stored(store, "anchors", build, FilterKeys, scan.IdHashes, *scan.COUNTS)
    run.finish_scan(every)
    partitions = store.partitions(FilterKeys.bytes_in(every) + scan.IdHashes.bytes_in(every), _WORKING_COPIES)
    sent = flow.read(every, FilterKeys, scan.IdHashes).addressed(scan.IdHashes, scan.IdHashes.addresses)
    found = flow.exchange(partitions, _repeated, sent.addressed(FilterKeys, lambda some: some.key >> 8 & 0xFFFFFFFF))
    shared = flow.stored(store, "shared anchors", found.messages, FilterKeys, scan.RepeatedHashes)
    store.free(every.persisted)
    if scan.RepeatedHashes.rows_in(shared):
        scan.refuse_repeated_ids(flow.read(shared, scan.RepeatedHashes).rows(flow.tables, "id_hash long"), run.source)
    return shared


def _anchors(batches: Batches, shingle: Shingle, limit: int) -> Messages:
    for batch in batches:
        yield from scan.checked(batch, limit)
        anchors, done = [], 0
        for texts in Texts.in_chunks(batch.column("value"), shingle):
            spans = texts.spans(groups.hashes_in(batch.slice(done, texts.rows)))
            anchors.append(sets.distinct(Ragged.of(np.bincount(spans.rows), spans.anchors)).values)
            done += texts.rows
        yield FilterKeys.of(key=np.concatenate(anchors).view(np.int64)).message()
        yield scan.IdHashes.of(id_hash=batch.column("id_hash")).message()


def _repeated(inbox: Inbox) -> Messages:
    yield from scan.repeated_hashes(inbox)
    if anchors := FilterKeys.taken_from(inbox):
        keys = anchors.key[backend().repeated_entries(anchors.key, 0)]
        yield FilterKeys.of(key=keys[graph.is_first(keys)]).message()
