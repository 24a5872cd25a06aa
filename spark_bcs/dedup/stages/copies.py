"""The first part of `connect`: finding the rows that have the same set. The first of them is the *original*."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from pyspark.sql import functions as F

from spark_bcs.corpus.source import require_unique_ids
from spark_bcs.dedup.run import Run, id_hash
from spark_bcs.dedup.stages.sketch import page_address
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.flow import Flow, Inbox, Message, Messages, numbers, table_of
from spark_bcs.engine.store import Stage
from spark_bcs.kernels import backend, graph
from spark_bcs.kernels.matching import buckets
from spark_bcs.kernels.matching.buckets import ON_PAGE, PAGE_BITS
from spark_bcs.kernels.ragged import Ragged


def find_copies(run: Run, sketches: list[Stage], in_one_task: bool) -> tuple[Flow, Flow]:
    """The "copies", each with its original, and any "repeated ids"; and the "keys" that are still to be matched.

    Where keys will be shuffled, a bitmap of the copies holds theirs back: the originals have the same.
    """
    store, keys = run.store, flow.read(sketches, "keys")
    partitions = 1 if in_one_task else store.partitions(sum(table.stats["identities bytes"] for table in sketches), 4)
    found = flow.exchange(partitions, _match, flow.read(sketches, "identities").map(_send))
    if in_one_task:
        return found, keys
    table = flow.stored(store, "copies", flow.exchange(partitions, _with_bitmaps, found).messages, "bitmaps")
    if 0 < table.stats["bitmaps bytes"] <= store.limits.broadcast_bytes:
        pages = (zip(*some.to_pydict().values()) for some in flow.collect(table, "bitmaps"))
        bitmaps = store.engine.broadcast({page: bits for some in pages for page, bits in some})
        keys = keys.map(functools.partial(_without_copies, bitmaps))
    return flow.read(table, "copies", "repeated ids").map(_to_pages), keys


def _send(messages: Messages) -> Messages:
    """The two sides' sets stay apart."""
    for table in flow.tables(messages):
        yield Message("ids", table.select(["id_hash"]), numbers(table, "id_hash") >> 8 & 0xFFFFFFFF)
        table = table.filter(numbers(table, "size") > 0)
        first = numbers(table, "fingerprint") ^ numbers(table, "reference")
        fingerprints = table_of(row=table["row"], first=first, second=table["fingerprint_2"])
        yield Message("fingerprints", fingerprints, first >> 8 & 0xFFFFFFFF)


def _match(inbox: Inbox) -> Messages:
    if "ids" in inbox:
        hashes = numbers(inbox.pop("ids"), "id_hash")
        yield Message("repeated ids", table_of(id_hash=hashes[backend().repeated_entries(hashes, 0)[:1000]]))
    if "fingerprints" in inbox:
        rows, originals = buckets.copies(*(column.to_numpy() for column in inbox.pop("fingerprints").columns))
        yield Message("copies", table_of(row=rows, original=originals), page_address(rows))


def _with_bitmaps(inbox: Inbox) -> Messages:
    yield from (Message(kind, table) for kind, table in inbox.items())
    if "copies" in inbox:
        rows = numbers(inbox["copies"], "row")
        rows = rows[rows != numbers(inbox["copies"], "original")]
        pages, page_of = graph.numbered(rows >> PAGE_BITS)
        bits = np.zeros((len(pages), ON_PAGE // 8 + 1), np.uint8)
        np.bitwise_or.at(bits, (page_of, (rows & ON_PAGE) >> 3), (128 >> (rows & 7)).astype(np.uint8))
        yield Message("bitmaps", table_of(page=pages, bits=Ragged.of_matrix(bits).to_binary()))


def _to_pages(messages: Messages) -> Messages:
    return (
        one._replace(to=page_address(numbers(one.table, "row"))) if one.kind == "copies" else one for one in messages
    )


def _without_copies(bitmaps: Any, messages: Messages) -> Messages:
    for table in flow.tables(messages):
        rows = numbers(table, "row")
        bits = bitmaps.value.get(rows[0] >> PAGE_BITS)
        yield Message(
            "keys", table.filter(np.unpackbits(np.frombuffer(bits, np.uint8))[rows & ON_PAGE] == 0) if bits else table
        )


def refuse_repeated_ids(run: Run, candidates: Stage) -> None:
    """Two ids may also have one hash by chance."""
    hashes = flow.read(candidates, "repeated ids").rows(flow.tables, "id_hash long").limit(10_000)
    for source, reference in ((run.source, False), (run.reference, True)):
        if source is not None:
            ids = source.documents().select("id", id_hash(F.col("id"), reference=reference).alias("id_hash"))
            alike = ids.join(hashes.hint("broadcast"), "id_hash", "left_semi")
            require_unique_ids(alike, " of the reference" if reference else "")
    if run.index is not None:
        require_unique_ids(run.index.rows, " of the reference")
