"""The first part of `connect`: finding the rows that have the same set. The first of them is the *original*."""

from __future__ import annotations

import functools

import numpy as np

from spark_bcs.corpus import scan
from spark_bcs.dedup.run import Run
from spark_bcs.dedup.stages.payloads import Copies, CopyBitmaps, Fingerprints, Identities, Keys
from spark_bcs.dedup.stages.sketch import page_address, page_of_row
from spark_bcs.engine.base import Broadcast
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.flow import Flow
from spark_bcs.engine.flows.messages import Inbox, Message, Messages
from spark_bcs.engine.store import Stage
from spark_bcs.kernels import graph
from spark_bcs.kernels.matching import buckets
from spark_bcs.kernels.matching.buckets import ON_PAGE, PAGE_BITS
from spark_bcs.kernels.ragged import Ragged

_WORKING_COPIES = 4  # of the identities, in a task that compares them


def find_copies(run: Run, sketches: list[Stage], in_one_task: bool) -> tuple[Flow, Flow]:
    """Returns the Copies with any RepeatedHashes, and the Keys that are still to be matched.

    Where keys will be shuffled, a bitmap of the copies holds theirs back: the originals have the same.
    """
    store, keys = run.store, flow.read(sketches, Keys)
    partitions = 1 if in_one_task else store.partitions(Identities.bytes_in(*sketches), _WORKING_COPIES)
    found = flow.exchange(partitions, _match, flow.read(sketches, Identities).map(_send))
    if in_one_task:
        return found, keys
    stage = flow.stored(store, "copies", flow.exchange(partitions, _with_bitmaps, found).messages, CopyBitmaps)
    if 0 < CopyBitmaps.bytes_in(stage) <= store.limits.broadcast_bytes:
        pages = (zip(some.page.tolist(), some.bits.to_pylist()) for some in flow.collect(stage, CopyBitmaps))
        bitmaps = store.engine.broadcast({page: bits for some in pages for page, bits in some})
        keys = keys.map(functools.partial(_without_copies, bitmaps))
    return flow.read(stage, Copies, scan.RepeatedHashes).addressed(Copies, page_of_row), keys


def _send(messages: Messages) -> Messages:
    """Sends each id's hash, and each set's fingerprints, to its equals. The two sides' sets stay apart."""
    for rows in Identities.among(messages):
        ids = scan.IdHashes.picked_from(rows.table)
        yield ids.message(ids.addresses())
        rows = rows.filter(rows.size > 0)
        first = rows.fingerprint ^ rows.reference
        yield Fingerprints.of(row=rows.row, first=first, second=rows.fingerprint_2).message(first >> 8 & 0xFFFFFFFF)


def _match(inbox: Inbox) -> Messages:
    yield from scan.repeated_hashes(inbox)
    if sets := Fingerprints.taken_from(inbox):
        rows, originals = buckets.copies(sets.row, sets.first, sets.second)
        del sets
        yield Copies.of(row=rows, original=originals).message(page_address(rows))


def _with_bitmaps(inbox: Inbox) -> Messages:
    yield from (Message(kind, table) for kind, table in inbox.items())
    if copies := Copies.taken_from(inbox):
        rows = copies.row[copies.row != copies.original]
        pages, page_of = graph.numbered(rows >> PAGE_BITS)
        bits = np.zeros((len(pages), ON_PAGE // 8 + 1), np.uint8)
        np.bitwise_or.at(bits, (page_of, (rows & ON_PAGE) >> 3), (128 >> (rows & 7)).astype(np.uint8))
        yield CopyBitmaps.of(page=pages, bits=Ragged.of_matrix(bits)).message()


def _without_copies(bitmaps: Broadcast, messages: Messages) -> Messages:
    for keys in Keys.among(messages):
        if bits := bitmaps.value.get(keys.row[0] >> PAGE_BITS):
            keys = keys.filter(np.unpackbits(np.frombuffer(bits, np.uint8))[keys.row & ON_PAGE] == 0)
        yield keys.message()
