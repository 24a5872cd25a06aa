"""The pass over the rows. A filter of the items' shingles *sifts* each: nearly all go, and the rest are looked up.

Where the items are too many to send, only their filter goes. The sifted rows are stored, and sift the items in turn.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.corpus.source import Source, require_unique_ids
from spark_bcs.engine.flows import flow, key_filters
from spark_bcs.engine.flows.flow import Inbox, Message, Messages, numbers, table_of
from spark_bcs.engine.store import Stage, Store
from spark_bcs.errors import InputError, ShortItemsWarning
from spark_bcs.kernels import backend, sets
from spark_bcs.kernels.matching import key_filter
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.search import items as item_lists
from spark_bcs.search.items import Finder, Items, Shingling

_COUNTED = ("ids", "null ids", "numba", "numpy")


class Sifting:
    """Each way gives the stage of the pass over the rows, and then any other stages that have "matches"."""

    def __init__(self, store: Store, corpus: Source, items: Items, shingling: Shingling) -> None:
        self._store, self._corpus, self._items, self._shingling = store, corpus, items, shingling
        self._documents = corpus.limited_documents(store.limits.document_bytes).withColumn("id_hash", F.xxhash64("id"))
        self.tallies: dict[str, dict[str, int]] = {}

    def at_once(self) -> list[Stage]:
        shingling = self._shingling

        def index(batches: Batches) -> Messages:
            return shingling.indexed(flow.inbox_of(shingling.described(None, batches)))

        broadcast = self._broadcast_index(flow.from_rows(self._items.documents.coalesce(1), index))

        def send(batches: Batches) -> Messages:
            finder = Finder(broadcast.value)
            for batch in batches:
                yield from _counted(batch)
                yield from finder.matches(batch.column("id"), _sifted(batch, shingling, finder.filter_words))

        return [self._with(broadcast, "search", lambda: flow.from_rows(self._documents, send), "matches", *_COUNTED)]

    def by_filters(self) -> list[Stage]:
        store, shingling, documents = self._store, self._shingling, self._items.documents

        def of_items(batches: Batches) -> Iterator[np.ndarray]:
            for batch in batches:
                yield from (bag.values for _, bag in shingling.bags_in(batch))
                yield shingling.lines_in(batch)[1].values  # at its ends, a line may have other signs than its text

        def of_rows(batches: Batches) -> Iterator[np.ndarray]:
            return (_elements(table).values for table in flow.tables(flow.decoded(batches)))

        def sift(batches: Batches) -> Messages:
            for batch in batches:
                yield from _counted(batch)
                rows = _sifted(batch, shingling, item_filter.value)
                yield Message(
                    "sifted", table_of(id=batch.column("id"), elements=rows.to_binary()).filter(rows.lengths > 0)
                )

        item_filter = self._broadcast_filter("filter items", documents, of_items, self._items.shingles)
        passed = self._with(item_filter, "search", lambda: flow.from_rows(self._documents, sift), "sifted", *_COUNTED)
        sifted = flow.read(passed, "sifted")
        row_filter = self._broadcast_filter(
            "filter rows", sifted.messages(), of_rows, passed.stats["sifted bytes"] // 8
        )
        describe = functools.partial(self._shingling.described, row_filter)
        left = self._with(row_filter, "sift items", lambda: flow.from_rows(documents, describe), *item_lists.KINDS)
        size = left.stats["items bytes"] + left.stats["ids bytes"]
        # A tiny limit must not cost a pass for each item.
        shares = min(math.ceil(size / store.limits.item_bytes), max(store.cores, size >> 20))
        tables = [passed]
        for number in range(shares):
            share = flow.read(left, *item_lists.KINDS).map(functools.partial(item_lists.of_share, number, shares))
            broadcast = self._broadcast_index(flow.exchange(1, self._shingling.indexed, share).messages())
            if broadcast is not None:
                matching = sifted.map(functools.partial(_match_sifted, broadcast))
                tables.append(self._with(broadcast, "match", matching.messages, "matches"))
        return tables

    def _with(self, broadcast: Any, name: str, build: Callable[[], DataFrame], *kinds: str) -> Stage:
        try:
            return flow.stored(self._store, name, build, *kinds, "matches")
        finally:
            broadcast.free()

    def _broadcast_index(self, indexed: DataFrame) -> Any:
        """None if no item is left."""
        with self._store.step("index items"):
            inbox = flow.received(indexed)
        if "repeated ids" in inbox:
            self._items.refuse_repeated_ids()
        if "counts" in inbox:
            self.tallies = item_lists.tallies_of(inbox)
            self._refuse_only_blank_items()
        return self._store.engine.broadcast(inbox) if "names" in inbox else None

    def _broadcast_filter(
        self, name: str, df: DataFrame, keys_in: Callable[[Batches], Iterable[np.ndarray]], count: int
    ) -> Any:
        with self._store.step(name):
            return key_filters.broadcast_filter(self._store, df, keys_in, count)

    def _refuse_only_blank_items(self) -> None:
        for file, tally in self.tallies.items():
            if tally["blank"] == tally["items"]:
                whose = f" of {file}" if file else ""
                raise InputError(
                    f"all {tally['items']:,} item(s){whose} are blank, so none would be looked for; "
                    "check the items' column"
                )

    def warnings(self) -> list[tuple[str, type[Warning]]]:
        total, short = (sum(tally[name] for tally in self.tallies.values()) for name in ("items", "too_short"))
        if not short:
            return []
        shingling, of_texts = self._shingling, not self._corpus.value_kind.startswith("sets")
        fewest = shingling.fewest_tokens(of_texts=of_texts)
        cause = "min_tokens" if fewest == shingling.min_tokens else f"the shingle {shingling.shingle}"
        message = (
            f"{short:,} of {total:,} items are blank or have fewer than {fewest} tokens, so they are found only "
            f"where they are a row's whole value; {cause} sets that floor"
        )
        return [(message, ShortItemsWarning)]

    def as_rows(self, passed: Stage, found: list[Stage]) -> Stage:
        """The same stage looks for repeated ids: removing by one would take another row too."""
        store, item_type = self._store, dict(self._items.documents.dtypes)["id"]
        schema = f"id {self._corpus.id_type.simpleString()}, file string, item_id {item_type}, containment double"
        ids = flow.read(passed, "ids").map(_by_hash)
        repeats = flow.exchange(store.partitions(passed.stats["ids bytes"], 4), _repeats, ids).rows(
            flow.tables, "hash long"
        )
        rows = flow.read(found, "matches").rows(flow.tables, schema)
        if sum(table.stats["matches bytes"] for table in found) <= store.limits.small_table_bytes:
            rows = flow.read(found, "matches").in_one_task().rows(flow.tables, schema)
        both = store.stage("matches", lambda: self._store.engine.union_by_name(rows, repeats), repeats="count(hash)")
        if both.stats["repeats"]:
            require_unique_ids(self._corpus.documents())
            both = store.stage("matches", lambda: both.stored.where("hash is null"))
        return both


def _counted(batch: pa.RecordBatch) -> Messages:
    yield Message("ids", table_of(id_hash=batch.column("id_hash")))
    yield Message("null ids", None, counted=batch.column("id").null_count)
    yield Message(backend().NAME, None, counted=1)


def _sifted(batch: pa.RecordBatch, shingling: Shingling, filter_words: np.ndarray) -> Ragged:
    found = [(rows, key_filter.sifted(bags, filter_words)) for rows, bags in shingling.bags_in(batch)]
    owners = np.concatenate([np.repeat(rows, passed.lengths) for rows, passed in found])
    elements = np.concatenate([passed.values for _, passed in found])[backend().order_by_partition(owners, len(batch))]
    return sets.distinct(Ragged.of(np.bincount(owners, minlength=len(batch)), elements))


def _elements(table: pa.Table) -> Ragged:
    return Ragged.from_binary(table["elements"], np.uint64)


def _match_sifted(broadcast: Any, messages: Messages) -> Messages:
    finder = Finder(broadcast.value)
    for table in flow.tables(messages):
        yield from finder.matches(table["id"], key_filter.sifted(_elements(table), finder.filter_words))


def _by_hash(messages: Messages) -> Messages:
    return (Message("ids", table, numbers(table, "id_hash") >> 8 & 0xFFFFFFFF) for table in flow.tables(messages))


def _repeats(inbox: Inbox) -> Messages:
    for table in inbox.values():
        hashes = numbers(table, "id_hash")
        yield Message("repeated ids", table_of(hash=hashes[backend().repeated_entries(hashes, 0)[:1]]))
