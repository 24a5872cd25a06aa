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

from spark_bcs.batching import Batches
from spark_bcs.corpus import scan
from spark_bcs.corpus.source import Source
from spark_bcs.engine.flows import flow, key_filters
from spark_bcs.engine.flows.messages import Count, Lists, Messages, Payload, Values, inbox_of
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.store import Stage, Store
from spark_bcs.errors import InputError, ShortItemsWarning
from spark_bcs.kernels import backend, sets
from spark_bcs.kernels.matching import key_filter
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.search import items as item_lists
from spark_bcs.search.items import (
    ContainedItems,
    Finder,
    IndexPieces,
    ItemNames,
    Items,
    ItemSets,
    ItemTallies,
    Shingling,
)

_SCANNED: tuple[type[Payload] | Count, ...] = scan.IdHashes, *scan.COUNTS


class _SiftedRows(Payload):
    """The rows that have elements which some item may have, and those elements."""

    id = Values()
    elements = Lists(np.uint64)


class Sifting:
    """Each way gives the stage of the pass over the rows, and then any other stages that have ContainedItems."""

    def __init__(self, store: Store, corpus: Source, items: Items, shingling: Shingling) -> None:
        self._store, self._corpus, self._items, self._shingling = store, corpus, items, shingling
        self._documents = scan.documents(corpus, store.limits.document_bytes)
        self.tallies: dict[str, dict[str, int]] = {}

    def at_once(self) -> list[Stage]:
        shingling = self._shingling

        def index(batches: Batches) -> Messages:
            return shingling.indexed(inbox_of(shingling.described(None, batches)))

        broadcast = self._broadcast_index(flow.from_rows(self._items.documents.coalesce(1), index))

        def send(batches: Batches) -> Messages:
            finder = Finder(*broadcast.value)
            for batch in batches:
                yield from _counted(batch)
                yield from finder.matches(batch.column("id"), _sifted(batch, shingling, finder.filter_words))

        return [self._with(broadcast, "search", lambda: flow.from_rows(self._documents, send), *_SCANNED)]

    def by_filters(self) -> list[Stage]:
        store, shingling, documents = self._store, self._shingling, self._items.documents

        def of_items(batches: Batches) -> Iterator[np.ndarray]:
            for batch in batches:
                yield from (bag.values for _, bag in shingling.bags_in(batch))
                yield shingling.lines_in(batch)[1].values  # at its ends, a line may have other signs than its text

        def of_rows(batches: Batches) -> Iterator[np.ndarray]:
            return (rows.elements.values for rows in _SiftedRows.among(flow.decoded(batches)))

        def sift(batches: Batches) -> Messages:
            for batch in batches:
                yield from _counted(batch)
                rows = _sifted(batch, shingling, item_filter.value)
                yield _SiftedRows.of(id=batch.column("id"), elements=rows).filter(rows.lengths > 0).message()

        item_filter = self._broadcast_filter("filter items", documents, of_items, self._items.shingles)
        passed = self._with(
            item_filter, "search", lambda: flow.from_rows(self._documents, sift), _SiftedRows, *_SCANNED
        )
        sifted = flow.read(passed, _SiftedRows)
        row_filter = self._broadcast_filter(
            "filter rows", sifted.messages(), of_rows, _SiftedRows.bytes_in(passed) // 8
        )
        describe = functools.partial(self._shingling.described, row_filter)
        left = self._with(row_filter, "sift items", lambda: flow.from_rows(documents, describe), *item_lists.KINDS)
        size = ItemSets.bytes_in(left) + scan.IdHashes.bytes_in(left)
        # A tiny limit must not cost a pass for each item.
        partitions = min(math.ceil(size / store.limits.item_bytes), max(store.cores, size >> 20))
        tables = [passed]
        for number in range(partitions):
            some = flow.read(left, *item_lists.KINDS).map(
                functools.partial(item_lists.of_partition, number, partitions)
            )
            broadcast = self._broadcast_index(flow.exchange(1, self._shingling.indexed, some).messages())
            if broadcast is not None:
                matching = sifted.map(functools.partial(_match_sifted, broadcast))
                tables.append(self._with(broadcast, "match", matching.messages))
        return tables

    def _with(self, broadcast: Any, name: str, build: Callable[[], DataFrame], *kinds: type[Payload] | Count) -> Stage:
        try:
            return flow.stored(self._store, name, build, *kinds, ContainedItems)
        finally:
            broadcast.free()

    def _broadcast_index(self, indexed: DataFrame) -> Any:
        """None if no item is left."""
        with self._store.step("index items"):
            inbox = flow.received(indexed)
        if scan.RepeatedHashes.taken_from(inbox):
            self._items.refuse_repeated_ids()
        if tallies := ItemTallies.taken_from(inbox):
            self.tallies = item_lists.tallies_by_file(tallies)
            self._refuse_only_blank_items()
        names, pieces = ItemNames.taken_from(inbox), IndexPieces.taken_from(inbox)
        return self._store.engine.broadcast((names, pieces.as_index())) if names and pieces else None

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
        ids = flow.read(passed, scan.IdHashes).addressed(scan.IdHashes, scan.IdHashes.addresses)
        repeats = flow.exchange(store.partitions(scan.IdHashes.bytes_in(passed), 4), scan.repeated_hashes, ids)
        matches = flow.read(found, ContainedItems)
        if ContainedItems.bytes_in(*found) <= store.limits.small_table_bytes:
            matches = matches.in_one_task()
        frames = matches.rows(flow.tables, schema), repeats.rows(flow.tables, "id_hash long")
        both = store.stage("matches", lambda: store.engine.union_by_name(*frames), repeats="count(id_hash)")
        if both.stats["repeats"]:
            scan.refuse_repeated_ids(both.stored.select("id_hash").dropna(), self._corpus)
            both = store.stage("matches", lambda: both.stored.where("id_hash is null"))
        return both


def _counted(batch: pa.RecordBatch) -> Messages:
    yield from scan.checked(batch, Limits.document_bytes)
    yield scan.IdHashes.of(id_hash=batch.column("id_hash")).message()


def _sifted(batch: pa.RecordBatch, shingling: Shingling, filter_words: np.ndarray) -> Ragged:
    found = [(rows, key_filter.sifted(bags, filter_words)) for rows, bags in shingling.bags_in(batch)]
    owners = np.concatenate([np.repeat(rows, passed.lengths) for rows, passed in found])
    elements = np.concatenate([passed.values for _, passed in found])[backend().order_by_partition(owners, len(batch))]
    return sets.distinct(Ragged.of(np.bincount(owners, minlength=len(batch)), elements))


def _match_sifted(broadcast: Any, messages: Messages) -> Messages:
    finder = Finder(*broadcast.value)
    for rows in _SiftedRows.among(messages):
        yield from finder.matches(rows.id, key_filter.sifted(rows.elements, finder.filter_words))
