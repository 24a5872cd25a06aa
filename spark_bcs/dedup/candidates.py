"""The first half of `connect`: finding the *candidates*, the rows that share a key or a whole set with another.

Keys go to the tasks of their hashes, and the buckets found there go back to the pages of their rows. The stage stores:

- "members": what is known of each candidate, with `original`, the first row that has the same set;
- "sets": each original's sketch and buckets. From here on, all copies of a set cost one row;
- "edges": from each copy to its original.
"""

from __future__ import annotations

import functools

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.dedup.run import Run, id_hash
from spark_bcs.dedup.sketch import by_page, page_address
from spark_bcs.dedup.source import repeated_id
from spark_bcs.engine import flow
from spark_bcs.engine.flow import Flow, Inbox, Message, Messages, numbers, table_of
from spark_bcs.engine.store import Table
from spark_bcs.kernels import backend, buckets, graph, hashing
from spark_bcs.kernels.ragged import Ragged

KINDS = ("members", "sets", "edges", "buckets", "repeated ids")
_SET_COLUMNS = ["row", "id_hash", "size", "fingerprint", "sketch"]
_WORKING_COPIES = 2  # of the keys, in a task that matches them


def find_candidates(run: Run, sketches: list[Table], may_rekey: bool) -> Table:
    key_bytes, row_bytes = (sum(table.stats[f"{kind} bytes"] for table in sketches) for kind in ("keys", "sketches"))
    parts = run.store.parts(key_bytes + row_bytes, _WORKING_COPIES)

    def build() -> DataFrame:
        keys, rows = flow.read(sketches, "keys"), flow.read(sketches, "sketches")
        return in_buckets(run, parts, keys, rows, run.settings.banding is None, may_rekey, first=True).messages()

    table = flow.stored(run.store, "candidates", build, *KINDS)
    if table.stats["repeated ids"]:
        _refuse_repeated_ids(run, table)
    return table


def in_buckets(run: Run, parts: int, keys: Flow, rows: Flow, by_prefix: bool, may_rekey: bool, first: bool) -> Flow:
    """Unless it is the `first` time, `rows` are "sets", and only those come out."""
    limits, within = run.store.limits, run.request.within
    most_compared = limits.bucket_rows if may_rekey else limits.prefix_bucket_rows
    send = functools.partial(_send, parts, run.settings.threshold if by_prefix else None, first)
    found = flow.exchange(parts, functools.partial(_match, within, most_compared), keys.map(send))
    return flow.exchange(parts, _attach, found, rows)


def _send(parts: int, prefix_threshold: float | None, with_identities: bool, messages: Messages) -> Messages:
    for table in flow.tables(messages):
        if with_identities:
            yield Message("ids", table.select(["id_hash"]), numbers(table, "id_hash") >> 8 & 0xFFFFFFFF)
            table, identities = _without_copies(table)
            yield identities
        rows, keys = numbers(table, "row"), Ragged.from_binary(table["keys"], np.uint64)
        if not len(keys.values):
            continue
        leads = (
            None if prefix_threshold is None else buckets.leading_keys(keys, numbers(table, "size"), prefix_threshold)
        )
        entries = buckets.entries(rows, keys, numbers(table, "reference"), leads)
        counts = np.array([len(entries)])
        if parts > 1:
            targets = buckets.parts_of_entries(entries, parts)
            entries, counts = entries[backend().order_by_part(targets, parts)], np.bincount(targets)
        used = np.flatnonzero(counts)
        blocks = table_of(
            page=np.full(len(used), rows[0] >> buckets.PAGE_BITS), entries=Ragged.of(counts[used], entries).to_binary()
        )
        yield Message("entries", blocks, used)


def _without_copies(table: pa.Table) -> tuple[pa.Table, Message]:
    """A set's first row has all its keys too. The two sides' sets stay apart."""
    filled = numbers(table, "size") > 0
    table = table if filled.all() else table.filter(filled)
    first, second = numbers(table, "fingerprint") ^ numbers(table, "reference"), numbers(table, "fingerprint_2")
    identities = Message(
        "fingerprints", table_of(row=table["row"], first=first, second=second), first >> 8 & 0xFFFFFFFF
    )
    new = graph.is_first(first ^ hashing.mix(second).view(np.int64))
    return table if new.all() else table.filter(new), identities


def _match(within: bool, most_compared: int, inbox: Inbox) -> Messages:
    if "ids" in inbox:
        hashes = numbers(inbox.pop("ids"), "id_hash")
        yield Message("repeated ids", table_of(id_hash=hashes[backend().repeated_entries(hashes, 0)[:1000]]))
    if "fingerprints" in inbox:
        table = inbox.pop("fingerprints")
        rows, originals = buckets.copies(*(numbers(table, name) for name in ("row", "first", "second")))
        yield Message("copies", table_of(row=rows, original=originals), page_address(rows))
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
    sets = table.select(_SET_COLUMNS).filter(chosen)
    yield from by_page(
        "sets", sets.append_column("buckets", Ragged.of(of_row.lengths[chosen], of_row.values).to_binary())
    )
    yield Message("buckets", None, counted=len(of_row.values))
    if "sketches" in inbox:
        members = table.drop(["sketch", "fingerprint"]).append_column("original", pa.array(originals))
        yield from by_page("members", members.filter(involved))
        yield Message("edges", table_of(low=originals[~is_original], high=rows[~is_original]))


def _refuse_repeated_ids(run: Run, candidates: Table) -> None:
    """Two ids may also have one hash by chance."""
    hashes = flow.read(candidates, "repeated ids").rows(flow.tables, "id_hash long").limit(10_000)
    for source, reference in ((run.source, False), (run.reference, True)):
        if source is not None:
            ids = source.documents().select("id", id_hash(F.col("id"), reference=reference).alias("id_hash"))
            alike = ids.join(hashes.hint("broadcast"), "id_hash", "left_semi")
            for row in alike.groupBy("id").count().where("count > 1").orderBy("id").head(1):
                raise repeated_id(row["id"], row["count"], " of the reference" * reference)
    if run.index is not None:
        for row in run.index.rows.groupBy("id").count().where("count > 1").orderBy("id").head(1):
            raise repeated_id(row["id"], row["count"], " of the reference")
