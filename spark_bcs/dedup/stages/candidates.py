"""The second part of `connect`: finding the *candidates*, the rows that share a key or a whole set with another.

Keys go to the tasks of their hashes, and the buckets found there go back to the pages of their rows. The stage stores:

- "members": what is known of each candidate, with `original`, the first row that has the same set;
- "sets": each original's sketch and buckets. From here on, all copies of a set cost one row;
- "edges": from each copy to its original.
"""

from __future__ import annotations

import functools

import numpy as np
import pyarrow as pa

from spark_bcs.dedup.run import Run
from spark_bcs.dedup.stages.copies import find_copies, refuse_repeated_ids
from spark_bcs.dedup.stages.sketch import by_page, page_address
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.flow import Flow, Inbox, Message, Messages, numbers, table_of
from spark_bcs.engine.store import Stage
from spark_bcs.kernels import backend, graph
from spark_bcs.kernels.matching import buckets
from spark_bcs.kernels.ragged import Ragged

KINDS = ("members", "sets", "edges", "buckets", "elements", "repeated ids")
_SET_COLUMNS = ["row", "id_hash", "size", "fingerprint", "sketch"]
_WORKING_COPIES = 2  # of the keys, in a task that matches them


def find_candidates(run: Run, sketches: list[Stage], may_rekey: bool) -> Stage:
    size = sum(table.stats[f"{kind} bytes"] for table in sketches for kind in ("identities", "keys", "sketches"))
    partitions = run.store.partitions(size, _WORKING_COPIES)
    copies, keys = find_copies(run, sketches, partitions == 1)
    found = in_buckets(
        run, partitions, keys, run.settings.banding is None, may_rekey, copies, flow.read(sketches, "sketches")
    )
    table = flow.stored(run.store, "candidates", found.messages, *KINDS)
    if table.stats["repeated ids"]:
        refuse_repeated_ids(run, table)
    return table


def in_buckets(run: Run, partitions: int, keys: Flow, by_prefix: bool, may_rekey: bool, *rows: Flow) -> Flow:
    """`rows` are "sketches" and "copies"; or "sets", and then only those come out."""
    limits, within = run.store.limits, run.request.within
    most_compared = limits.bucket_rows if may_rekey else limits.prefix_bucket_rows
    send = functools.partial(_send, partitions, run.settings.threshold if by_prefix else None)
    found = flow.exchange(partitions, functools.partial(_match, within, most_compared), keys.map(send))
    return flow.exchange(partitions, _attach, found, *rows)


def _send(partitions: int, prefix_threshold: float | None, messages: Messages) -> Messages:
    for table in flow.tables(messages):
        rows, keys = numbers(table, "row"), Ragged.from_binary(table["keys"], np.uint64)
        if not len(keys.values):
            continue
        leads = None
        if "leading" in table.column_names:
            leads = keys.positions() < np.repeat(numbers(table, "leading"), keys.lengths)
        elif prefix_threshold:
            leads = buckets.leading_keys(keys, numbers(table, "size"), prefix_threshold)
        entries = buckets.entries(rows, keys, numbers(table, "reference"), leads)
        counts = np.array([len(entries)])
        if partitions > 1:
            targets = buckets.partitions_of_entries(entries, partitions)
            entries, counts = entries[backend().order_by_partition(targets, partitions)], np.bincount(targets)
        used = np.flatnonzero(counts)
        pages = np.full(len(used), rows[0] >> buckets.PAGE_BITS)
        yield Message("entries", table_of(page=pages, entries=Ragged.of(counts[used], entries).to_binary()), used)


def _match(within: bool, most_compared: int, inbox: Inbox) -> Messages:
    if "entries" in inbox:
        pages, blocks = numbers(inbox["entries"], "page"), Ragged.from_binary(inbox.pop("entries")["entries"], np.int64)
        rows, words = buckets.find(blocks, pages, within, most_compared)
        yield Message("found", table_of(row=rows, word=words), page_address(rows))


def _attach(inbox: Inbox) -> Messages:
    if "repeated ids" in inbox:
        yield Message("repeated ids", inbox["repeated ids"])
    table = inbox["sketches"] if "sketches" in inbox else inbox.get("sets")
    if table is None:
        return
    rows, nothing = numbers(table, "row"), np.empty(0, np.int64)
    originals, involved = rows.copy(), np.zeros(len(rows), bool)
    if "copies" in inbox:
        copies = graph.places(rows, numbers(inbox["copies"], "row"))
        originals[copies], involved[copies] = numbers(inbox["copies"], "original"), True
    found = inbox.pop("found", table_of(row=nothing, word=nothing))
    owners, words = graph.places(rows, numbers(found, "row")), numbers(found, "word")
    is_original = originals == rows
    if not is_original.all():
        owners, words = owners[is_original[owners]], words[is_original[owners]]
    of_row = buckets.by_row(owners, words, len(rows))
    involved |= of_row.lengths > 0

    chosen = involved & is_original
    of_set = Ragged.of(of_row.lengths[chosen], of_row.values).to_binary()
    yield from by_page("sets", table.select(_SET_COLUMNS).filter(chosen).append_column("buckets", of_set))
    yield Message("buckets", None, counted=len(of_row.values))
    yield Message("elements", None, counted=int(numbers(table, "size")[chosen].sum()))
    if "sketches" in inbox:
        members = table.drop(["sketch", "fingerprint"]).append_column("original", pa.array(originals))
        yield from by_page("members", members.filter(involved))
        yield Message("edges", table_of(low=originals[~is_original], high=rows[~is_original]))
