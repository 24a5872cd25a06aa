"""The first pass: which anchors do several rows have? Only the runs that have such an anchor can be repeated."""

from __future__ import annotations

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.corpus.source import INPUT_CHANGED, refuse_long_documents, require_unique_ids
from spark_bcs.dedup.run import Run
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.flow import Inbox, Message, Messages, numbers, table_of
from spark_bcs.engine.store import Stage
from spark_bcs.errors import InputError
from spark_bcs.kernels import backend, graph, sets
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.repeats.spans import Texts
from spark_bcs.kernels.sets import Shingle
from spark_bcs.values import groups

_COUNTED = ("text bytes", "null ids", "numba", "numpy")
_WORKING_COPIES = 4  # of the keys, in a task that compares them


def shared_anchors(run: Run) -> Stage:
    """Has them as "anchors", each with its `key`. The ids are checked on the way."""
    store, source = run.store, run.source
    limit, shingle = store.limits.document_bytes, run.settings.shingling

    def build() -> DataFrame:
        documents = source.limited_documents(limit).withColumn("id_hash", F.xxhash64("id"))
        return flow.from_rows(documents, lambda batches: _keys(batches, shingle, limit))

    every = flow.stored(store, "anchors", build, "anchors", "ids", *_COUNTED)
    if every.stats["null ids"]:
        source.refuse_null_ids()
        raise InputError(INPUT_CHANGED)
    run.counts.update(rows=every.stats["ids"], text_bytes=every.stats["text bytes"])
    run.about["kernels"] = [name for name in ("numba", "numpy") if every.stats[name]]

    partitions = store.partitions(every.stats["anchors bytes"] + every.stats["ids bytes"], _WORKING_COPIES)
    found = flow.exchange(partitions, _repeated, flow.read(every, "anchors", "ids").map(_by_key))
    shared = flow.stored(store, "shared anchors", found.messages, "anchors", "ids")
    store.free(every.persisted)
    if shared.stats["ids"]:
        require_unique_ids(source.documents().select("id"))
    return shared


def _keys(batches: Batches, shingle: Shingle, limit: int) -> Messages:
    for batch in batches:
        refuse_long_documents(batch, limit)
        anchors, done, size = [], 0, 0
        for texts in Texts.in_chunks(batch.column("value"), shingle):
            spans = texts.spans(groups.hashes_in(batch.slice(done, texts.rows)))
            anchors.append(sets.distinct(Ragged.of(np.bincount(spans.rows), spans.anchors)).values)
            done, size = done + texts.rows, size + len(texts.sentences.values)
        yield Message("anchors", table_of(key=np.concatenate(anchors).view(np.int64)))
        yield Message("ids", table_of(key=batch.column("id_hash")))
        counts = {"text bytes": size, "null ids": batch.column("id").null_count, backend().NAME: len(batch)}
        yield from (Message(kind, None, counted=count) for kind, count in counts.items() if count)


def _by_key(messages: Messages) -> Messages:
    return (one._replace(to=numbers(one.table, "key") >> 8 & 0xFFFFFFFF) for one in messages)


def _repeated(inbox: Inbox) -> Messages:
    for kind, table in inbox.items():
        keys = numbers(table, "key")
        keys = keys[backend().repeated_entries(keys, 0)]
        yield Message(kind, table_of(key=keys[graph.is_first(keys)]))
