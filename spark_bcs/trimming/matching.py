"""The second pass: the spans that have a shared anchor meet by anchor, and what is repeated goes back to its row."""

from __future__ import annotations

import functools

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.dedup.run import Run
from spark_bcs.engine.base import Broadcast
from spark_bcs.engine.flows import flow, key_filters
from spark_bcs.engine.flows.flow import Inbox, Message, Messages, numbers, table_of
from spark_bcs.engine.store import Stage
from spark_bcs.kernels import backend, hashing
from spark_bcs.kernels.ragged import Ragged, runs
from spark_bcs.kernels.repeats import cuts
from spark_bcs.kernels.repeats.cuts import BYTE, CHARACTER, TOKEN, Repeats
from spark_bcs.kernels.repeats.spans import Texts
from spark_bcs.kernels.sets import Shingle
from spark_bcs.trimming.order import Order
from spark_bcs.values import groups

# `first` is the first row that has the cut's start.
CUTS = "row long, start long, end long, first long, bytes long, tokens long"
# `places` has four 32-bit numbers for each cut: its start and end in characters, and then in bytes.
CUT_ROWS = "row long, checksum long, is_emptied boolean, places binary"
_ADDRESSES = 1 << 31
_WORKING_COPIES = 2  # of the spans, in a task that matches them


def find_spans(run: Run, anchors: Stage, order: Order) -> Stage:
    """Has the "spans" that may be repeated, and the "sentences" of their rows."""
    store, shingle = run.store, run.settings.shingling

    def build() -> DataFrame:
        wanted = key_filters.of_stage(anchors, "anchors")
        documents = run.source.limited_documents(store.limits.document_bytes).drop("excess")
        documents = order.numbered(documents).withColumn("checksum", F.xxhash64("value"))
        if not anchors.stats["anchors"]:
            documents = documents.limit(0)
        return flow.from_rows(documents, functools.partial(_spans, shingle, wanted))

    table = flow.stored(store, "runs", build, "spans", "sentences")
    store.free(anchors.persisted)
    return table


def _spans(shingle: Shingle, wanted: Broadcast, batches: Batches) -> Messages:
    for batch in batches:
        done = 0
        for texts in Texts.in_chunks(batch.column("value"), shingle):
            rows = batch.slice(done, texts.rows)
            yield from _spans_of(texts, rows, wanted.value)
            done += texts.rows


def _spans_of(texts: Texts, rows: pa.RecordBatch, filter_words: np.ndarray) -> Messages:
    spans = texts.spans(groups.hashes_in(rows))
    spans = spans.where(backend().passing(filter_words, spans.anchors))
    if not len(spans.rows):
        return
    starts = (spans.starts - texts.token_offsets[spans.rows]).astype(np.int32)
    names, hashes = numbers(rows, "row")[spans.rows], texts.run_hashes(spans).to_binary()
    yield Message("spans", table_of(anchor=spans.anchors.view(np.int64), row=names, start=starts, hashes=hashes))
    involved = spans.rows[runs(spans.rows)[:-1]]
    described = pa.Table.from_batches([rows.select(["row", "checksum"]).take(involved)])
    yield Message("sentences", described.append_column("boundaries", texts.boundaries(involved).to_binary()))


def find_cuts(run: Run, spans: Stage) -> Stage:
    """Has "cuts" and "cut rows", as CUTS and CUT_ROWS say; and counts the "emptied" rows and the "cut text"."""
    store = run.store
    partitions = store.partitions(spans.stats["spans bytes"] + spans.stats["sentences bytes"], _WORKING_COPIES)
    repeats = flow.exchange(partitions, _match, flow.read(spans, "spans").map(_by_anchor))
    cut = functools.partial(_cut, run.settings.shingling.width)
    found = flow.exchange(partitions, cut, repeats, flow.read(spans, "sentences").map(_by_row))
    table = flow.stored(store, "repeats", found.messages, "cuts", "cut rows", "emptied", "cut text")
    store.free(spans.persisted)
    return table


def _by_anchor(messages: Messages) -> Messages:
    return (one._replace(to=numbers(one.table, "anchor") >> 8 & 0xFFFFFFFF) for one in messages)


def _by_row(messages: Messages) -> Messages:
    return (one._replace(to=hashing.spread(numbers(one.table, "row"), _ADDRESSES)) for one in messages)


def _match(inbox: Inbox) -> Messages:
    if "spans" not in inbox:
        return
    table = inbox.pop("spans")
    anchors, rows, starts = (numbers(table, name) for name in ("anchor", "row", "start"))
    hashes = Ragged.from_binary(table["hashes"], np.uint64)
    del table
    for found in cuts.repeats(anchors, rows, starts, hashes):
        narrow = found._replace(start=found.start.astype(np.int32), runs=found.runs.astype(np.int32))
        yield from _by_row([Message("repeats", table_of(**narrow._asdict()))])


def _cut(width: int, inbox: Inbox) -> Messages:
    if "repeats" not in inbox:
        return
    rows, repeats = inbox["sentences"], Repeats(*(numbers(inbox["repeats"], name) for name in Repeats._fields))
    found = cuts.cuts(numbers(rows, "row"), Ragged.from_binary(rows["boundaries"], np.int32), repeats, width)
    starts, ends = found.starts.astype(np.int64), found.ends.astype(np.int64)
    sizes = ends - starts
    listed = table_of(
        row=rows["row"].take(found.owners),
        start=starts[:, CHARACTER],
        end=ends[:, CHARACTER],
        first=found.firsts,
        bytes=sizes[:, BYTE],
        tokens=sizes[:, TOKEN],
    )
    yield Message("cuts", listed)
    yield Message("cut text", None, counted=int(sizes[:, BYTE].sum()))
    yield Message("emptied", None, counted=int(found.takes_all_tokens.sum()))

    edges = runs(found.owners)
    places = np.stack([starts[:, CHARACTER], ends[:, CHARACTER], starts[:, BYTE], ends[:, BYTE]], axis=1)
    cut_rows = rows.select(["row", "checksum"]).take(found.owners[edges[:-1]])
    cut_rows = cut_rows.append_column("is_emptied", pa.array(found.takes_all_tokens[edges[:-1]]))
    of_row = Ragged(4 * edges, places.astype(np.int32).reshape(-1))
    yield Message("cut rows", cut_rows.append_column("places", of_row.to_binary()))
