"""The second pass: the spans that have a shared anchor meet by anchor, and what is repeated goes back to its row."""

from __future__ import annotations

import functools

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.corpus.operation import Operation
from spark_bcs.corpus.order import Numbering
from spark_bcs.engine.base import Broadcast
from spark_bcs.engine.flows import flow, key_filters
from spark_bcs.engine.flows.key_filters import FilterKeys
from spark_bcs.engine.flows.messages import Count, Inbox, Lists, Messages, Numbers, Payload, numbers
from spark_bcs.engine.store import Stage
from spark_bcs.kernels import backend, hashing
from spark_bcs.kernels.ragged import Ragged, runs
from spark_bcs.kernels.repeats import cuts
from spark_bcs.kernels.repeats.cuts import BYTE, CHARACTER, TOKEN, Repeats
from spark_bcs.kernels.repeats.spans import Texts
from spark_bcs.kernels.sets import Shingle
from spark_bcs.values import groups

EMPTIED_ROWS, CUT_BYTES = Count("emptied rows"), Count("bytes that are cut")
_ADDRESSES = 1 << 31
_WORKING_COPIES = 2  # of the spans, in a task that matches them


class SuspectSpans(Payload):
    """Stretches of a row's runs that have one anchor, which another row has too."""

    anchor = Numbers()
    row = Numbers()
    start = Numbers()  # the first token
    hashes = Lists(np.uint64)  # of the runs


class RowSentences(Payload):
    row = Numbers()
    checksum = Numbers()  # of the text
    boundaries = Lists(np.int32)  # see `cuts.BOUNDARY`


class RepeatedRuns(Payload):
    """As `cuts.Repeats`."""

    row = Numbers()
    start = Numbers()
    runs = Numbers()
    first = Numbers()


class CutPassages(Payload):
    SCHEMA = "row long, start long, end long, first long, bytes long, tokens long"

    row = Numbers()
    start = Numbers()  # these two in characters
    end = Numbers()
    first = Numbers()  # the first row that has the cut's start
    bytes = Numbers()
    tokens = Numbers()


class CutRows(Payload):
    SCHEMA = "row long, checksum long, is_emptied boolean, places binary"

    row = Numbers()
    checksum = Numbers()
    is_emptied = Numbers()
    places = Lists(np.int32)  # four for each cut: its start and end in characters, and then in bytes


def find_spans(run: Operation, anchors: Stage, order: Numbering) -> Stage:
    """Returns a stage of SuspectSpans, and of the RowSentences of their rows."""
    store, shingle = run.store, run.settings.shingling

    def build() -> DataFrame:
        wanted = key_filters.of_stage(anchors)
        documents = run.source.limited_documents(store.limits.document_bytes).drop("excess")
        documents = order.numbered(documents).withColumn("checksum", F.xxhash64("value"))
        if not FilterKeys.rows_in(anchors):
            documents = documents.limit(0)
        return flow.from_rows(documents, functools.partial(_spans, shingle, wanted))

    table = flow.stored(store, "runs", build, SuspectSpans, RowSentences)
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
    yield SuspectSpans.of(anchor=spans.anchors.view(np.int64), row=names, start=starts, hashes=hashes).message()
    involved = spans.rows[runs(spans.rows)[:-1]]
    described = pa.Table.from_batches([rows.select(["row", "checksum"]).take(involved)])
    yield RowSentences.picked_from(described, boundaries=texts.boundaries(involved)).message()


def find_cuts(run: Operation, spans: Stage) -> Stage:
    """Returns a stage of CutPassages and CutRows, with EMPTIED_ROWS and CUT_BYTES."""
    store = run.store
    partitions = store.partitions(SuspectSpans.bytes_in(spans) + RowSentences.bytes_in(spans), _WORKING_COPIES)
    by_anchor = flow.read(spans, SuspectSpans).addressed(SuspectSpans, lambda some: some.anchor >> 8 & 0xFFFFFFFF)
    by_row = flow.read(spans, RowSentences).addressed(RowSentences, lambda some: _row_address(some.row))
    cut = functools.partial(_cut, run.settings.shingling.width)
    found = flow.exchange(partitions, cut, flow.exchange(partitions, _match, by_anchor), by_row)
    stage = flow.stored(store, "repeats", found.messages, CutPassages, CutRows, EMPTIED_ROWS, CUT_BYTES)
    store.free(spans.persisted)
    return stage


def _row_address(rows: np.ndarray) -> np.ndarray:
    return hashing.spread(rows, _ADDRESSES)


def _match(inbox: Inbox) -> Messages:
    spans = SuspectSpans.taken_from(inbox)
    if spans is None:
        return
    repeats = cuts.repeats(spans.anchor, spans.row, spans.start, spans.hashes)
    del spans
    for found in repeats:
        narrow = found._replace(start=found.start.astype(np.int32), runs=found.runs.astype(np.int32))
        yield RepeatedRuns.of(**narrow._asdict()).message(_row_address(found.row))


def _cut(width: int, inbox: Inbox) -> Messages:
    rows, repeated = RowSentences.taken_from(inbox), RepeatedRuns.taken_from(inbox)
    if not rows or not repeated:
        return
    repeats = Repeats(repeated.row, repeated.start, repeated.runs, repeated.first)
    found = cuts.cuts(rows.row, rows.boundaries, repeats, width)
    starts, ends = found.starts.astype(np.int64), found.ends.astype(np.int64)
    sizes = ends - starts
    passages = CutPassages.of(
        row=rows.row[found.owners],
        start=starts[:, CHARACTER],
        end=ends[:, CHARACTER],
        first=found.firsts,
        bytes=sizes[:, BYTE],
        tokens=sizes[:, TOKEN],
    )
    yield passages.message()
    yield CUT_BYTES.message(sizes[:, BYTE].sum())
    yield EMPTIED_ROWS.message(found.takes_all_tokens.sum())

    edges = runs(found.owners)
    owners, is_emptied = found.owners[edges[:-1]], found.takes_all_tokens[edges[:-1]]
    places = np.stack([starts[:, CHARACTER], ends[:, CHARACTER], starts[:, BYTE], ends[:, BYTE]], axis=1)
    of_row = Ragged(4 * edges, places.astype(np.int32).reshape(-1))
    yield CutRows.of(
        row=rows.row[owners], checksum=rows.checksum[owners], is_emptied=is_emptied, places=of_row
    ).message()
