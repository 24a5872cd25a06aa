"""The second part of `connect`: finding the *candidates*, the rows that share a key or a whole set with another.

Keys go to the tasks of their hashes, and the buckets found there go back to the pages of their rows.
The stage stores Members, their SetsInBuckets, and Edges from each copy to its original.
"""

from __future__ import annotations

import functools

import numpy as np

from spark_bcs.corpus import scan
from spark_bcs.dedup.run import Run
from spark_bcs.dedup.stages.copies import find_copies
from spark_bcs.dedup.stages.payloads import (
    BucketPlaces,
    Copies,
    Identities,
    KeyEntries,
    Keys,
    Members,
    RowSketches,
    SetsInBuckets,
)
from spark_bcs.dedup.stages.sketch import by_page, page_address
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.components import Edges
from spark_bcs.engine.flows.flow import Flow
from spark_bcs.engine.flows.messages import Count, Inbox, Messages
from spark_bcs.engine.store import Stage
from spark_bcs.kernels import backend, graph
from spark_bcs.kernels.matching import buckets
from spark_bcs.kernels.ragged import Ragged

BUCKET_PLACES, ELEMENTS = Count("places in buckets"), Count("elements of the sets")
_WORKING_COPIES = 2  # of the keys, in a task that matches them


def find_candidates(run: Run, sketches: list[Stage], may_rekey: bool) -> Stage:
    size = sum(kind.bytes_in(*sketches) for kind in (Identities, Keys, RowSketches))
    partitions, by_prefix = run.store.partitions(size, _WORKING_COPIES), run.settings.has_rare_keys
    copies, keys = find_copies(run, sketches, partitions == 1)
    found = in_buckets(run, partitions, keys, by_prefix, may_rekey, copies, flow.read(sketches, RowSketches))
    measured = Members, SetsInBuckets, Edges, scan.RepeatedHashes, BUCKET_PLACES, ELEMENTS
    stage = flow.stored(run.store, "candidates", found.messages, *measured)
    if scan.RepeatedHashes.rows_in(stage):
        hashes = flow.read(stage, scan.RepeatedHashes).rows(flow.tables, "id_hash long")
        scan.refuse_repeated_ids(hashes, run.source, run.reference)
        if run.index is not None:
            scan.require_unique_ids(run.index.rows, " of the reference")
    return stage


def in_buckets(run: Run, partitions: int, keys: Flow, by_prefix: bool, may_rekey: bool, *rows: Flow) -> Flow:
    """Puts rows into the buckets of their keys. They are RowSketches and Copies; or SetsInBuckets, for new buckets."""
    limits, within = run.store.limits, run.request.within
    most_compared = limits.bucket_rows if may_rekey else limits.prefix_bucket_rows
    send = functools.partial(_send, partitions, run.settings.threshold if by_prefix else None)
    found = flow.exchange(partitions, functools.partial(_match, within, most_compared), keys.map(send))
    return flow.exchange(partitions, _attach, found, *rows)


def _send(partitions: int, prefix_threshold: float | None, messages: Messages) -> Messages:
    for rows in Keys.among(messages):
        if not len(rows.keys.values):
            continue
        leads = None
        if rows.has("leading"):
            leads = rows.keys.positions() < np.repeat(rows.leading, rows.keys.lengths)
        elif prefix_threshold:
            leads = buckets.leading_keys(rows.keys, rows.size, prefix_threshold)
        entries = buckets.entries(rows.row, rows.keys, rows.reference, leads)
        sent, counts = {"entries": entries}, np.array([len(entries)])
        if rows.has("screens"):
            sent["screens"] = rows.screens.values
        if partitions > 1:
            targets = buckets.partitions_of_entries(entries, partitions)
            order, counts = backend().order_by_partition(targets, partitions), np.bincount(targets)
            sent = {name: values[order] for name, values in sent.items()}
        used = np.flatnonzero(counts)
        pages = np.full(len(used), rows.row[0] >> buckets.PAGE_BITS)
        blocks = {name: Ragged.of(counts[used], values) for name, values in sent.items()}
        yield KeyEntries.of(page=pages, **blocks).message(used)


def _match(within: bool, most_compared: int, inbox: Inbox) -> Messages:
    if received := KeyEntries.taken_from(inbox):
        pages, blocks = received.page, received.entries
        screens = received.screens.values if received.has("screens") else None
        del received
        rows, words = buckets.find(blocks, pages, within, most_compared, screens)
        yield BucketPlaces.of(row=rows, word=words).message(page_address(rows))


def _attach(inbox: Inbox) -> Messages:
    if repeated := scan.RepeatedHashes.taken_from(inbox):
        yield repeated.message()
    described = RowSketches.taken_from(inbox) or SetsInBuckets.taken_from(inbox)
    if described is None:
        return
    rows, nothing = described.row, np.empty(0, np.int64)
    originals, involved = rows.copy(), np.zeros(len(rows), bool)
    if copies := Copies.taken_from(inbox):
        places = graph.places(rows, copies.row)
        originals[places], involved[places] = copies.original, True
    found = BucketPlaces.taken_from(inbox) or BucketPlaces.of(row=nothing, word=nothing)
    owners, words = graph.places(rows, found.row), found.word
    del found
    is_original = originals == rows
    if not is_original.all():
        owners, words = owners[is_original[owners]], words[is_original[owners]]
    of_row = buckets.by_row(owners, words, len(rows))
    involved |= of_row.lengths > 0

    chosen = involved & is_original
    sets = described.table.select(["row", "id_hash", "size", "fingerprint", "sketch"]).filter(chosen)
    yield from by_page(SetsInBuckets.picked_from(sets, buckets=Ragged.of(of_row.lengths[chosen], of_row.values)))
    yield BUCKET_PLACES.message(len(of_row.values))
    yield ELEMENTS.message(described.size[chosen].sum())
    if isinstance(described, RowSketches):
        yield from by_page(Members.picked_from(described.table, original=originals).filter(involved))
        yield Edges.of(low=originals[~is_original], high=rows[~is_original]).message()
