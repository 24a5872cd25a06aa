"""The items that containment looks for: checking them, shingling them, and indexing them for the tasks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import IntegralType

from spark_bcs import runtime
from spark_bcs.dedup.request import Request
from spark_bcs.dedup.source import Source, refuse_long_documents, repeated_id, require_batch_frame, require_roles
from spark_bcs.engine import groups, ids, steps
from spark_bcs.engine.batching import Batches
from spark_bcs.engine.flow import Inbox, Message, Messages, numbers, table_of
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.store import Store, measure
from spark_bcs.errors import InputError
from spark_bcs.functions.batches import ColumnOrName, Compared
from spark_bcs.kernels import backend, containment, hashing, key_filter, sets
from spark_bcs.kernels.containment import ItemIndex
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.sets import Shingle

KINDS = ("items", "ids", "counts")
_BYTES_A_SHINGLE = {"text": 5, "word": 5, "code": 3, "char": 1}  # of text, about
_TALLIES = ("items", "too_short", "below_one_shingle")


@dataclass(frozen=True)
class ItemList:
    """An item is known by its `file` and its id. Without ids, its value is its id."""

    df: DataFrame
    column: Compared
    id_col: ColumnOrName | None
    file: Column | None = None


@dataclass(frozen=True)
class Items:
    """`documents` has file, id, id_hash, excess, value, and any group's hash."""

    documents: DataFrame
    shingles: int  # about

    @classmethod
    def of(cls, lists: list[ItemList], request: Request, corpus: Source, store: Store) -> Items:
        sources = [_source(one, request, corpus) for one in lists]
        require_roles([corpus, *sources], {})
        kinds = {source.id_type for source in sources}
        if len(kinds) > 1:
            for source in sources:
                whole = all(isinstance(kind, IntegralType) for kind in kinds)
                source.id = source.id.cast("long") if whole else ids.as_text(source.id, source.id_type)
        each = (_documents(source, one, store.limits.document_bytes) for source, one in zip(sources, lists))
        documents = steps.union(each)
        if request.snapshot or (request.snapshot is None and not runtime.reads_the_same_twice(documents)):
            documents = store.hold(documents)
        sized = documents.select(F.col("id").isNull().alias("nameless"), sources[0].value_bytes().alias("size"))
        found = measure(sized, nameless="count_if(nameless)", size="sum(greatest(size, 0))")
        if not found["rows"]:
            raise InputError("there are no items, so there is nothing to look for; give at least one")
        if found["nameless"]:
            raise InputError(f"the id is null in {found['nameless']:,} of the items; fill in those ids")
        per_shingle = _BYTES_A_SHINGLE[request.settings.shingling.unit] if corpus.value_kind == "texts" else 8
        return cls(documents, found["size"] // per_shingle + found["rows"])

    def refuse_repeated_ids(self) -> None:
        """Two ids may also have one hash by chance."""
        for row in self.documents.groupBy("file", "id").count().where("count > 1").orderBy("file", "id").head(1):
            raise repeated_id(row["id"], row["count"], f" of {row['file'] or 'the items'}")


def _source(items: ItemList, request: Request, corpus: Source) -> Source:
    frame, roles = require_batch_frame(items.df, "items"), request.settings.roles
    try:
        source = Source(frame, items.column, items.id_col, None, roles, request.group_by, system_as_text=True)
    except InputError as error:
        hint = ". item_column names the items' own" * (str(error).startswith("column") and "not found" in str(error))
        raise InputError(f"in the items: {error}{hint}") from None
    corpus.require_kind(source.value_kind, "the item list")
    corpus.grouping.require_same(source.grouping, "the items")
    if source.value_kind == "sets of integers":
        source.vectors_as_arrays()
    if not source.has_ids:
        source.name_by_values()
    return source


def _documents(source: Source, items: ItemList, limit: int) -> DataFrame:
    named = source.limited_documents(limit, file=F.lit("") if items.file is None else items.file)
    if source.has_ids:
        return named.withColumn("id_hash", F.xxhash64("file", "id"))
    return named.distinct().withColumn("id_hash", F.xxhash64("file", "id", *{groups.GROUP} & set(named.columns)))


def comparable(chunk: Ragged, batch: pa.RecordBatch, start: int) -> Ragged:
    """The elements of the rows from `start` on, such that they look random, and are equal only within a group."""
    if not sets.is_text(batch.column("value").type):
        chunk = Ragged(chunk.offsets, hashing.mix(chunk.values + hashing.GOLDEN))
    hashes = groups.hashes_in(batch)
    return groups.salted(chunk, None if hashes is None else hashes[start : start + chunk.rows])


def bags_in(batch: pa.RecordBatch, shingle: Shingle) -> Iterator[Ragged]:
    """A few rows at a time, as `comparable` gives them, and with their repeats."""
    refuse_long_documents(batch, Limits.document_bytes)
    start = 0
    for chunk in sets.bag_chunks(batch.column("value"), shingle):
        yield comparable(chunk, batch, start)
        start += chunk.rows


@dataclass(frozen=True)
class Shingling:
    shingle: Shingle
    threshold: float
    min_tokens: int

    def described(self, of_rows: Any, batches: Batches) -> Messages:
        """Messages of KINDS. With a shared filter `of_rows`, only the items and elements that some row may have."""
        for batch in batches:
            refuse_long_documents(batch, Limits.document_bytes)
            start, pieces, sizes, tokens = 0, [], [], []
            for chunk, counts in sets.sets_with_tokens(batch.column("value"), self.shingle):
                chunk = comparable(chunk, batch, start)
                pieces.append(chunk if of_rows is None else key_filter.sifted(chunk, of_rows.value))
                sizes.append(chunk.lengths)
                tokens.append(counts)
                start += chunk.rows
            yield from self._messages(batch, Ragged.joined(pieces), np.concatenate(sizes), np.concatenate(tokens))

    def _messages(self, batch: pa.RecordBatch, found: Ragged, sizes: np.ndarray, tokens: np.ndarray) -> Messages:
        short, needs = (tokens < self.min_tokens) | (sizes == 0), containment.least_shared(sizes, self.threshold)
        has_windows = sets.is_text(batch.column("value").type) and self.shingle.unit != "char"
        files = pc.dictionary_encode(batch.column("file"))
        tallied = np.ones(len(batch)), short, ~short & (tokens < self.shingle.width) & has_windows
        sums = (np.bincount(files.indices.to_numpy(), one).astype(np.int64) for one in tallied)
        yield Message("counts", table_of(file=files.dictionary, **dict(zip(_TALLIES, sums))))
        yield Message("ids", table_of(id_hash=batch.column("id_hash")))
        chosen = np.flatnonzero(~short & (found.lengths >= needs))
        named = {name: batch.column(name).take(chosen) for name in ("file", "id", "id_hash")}
        yield Message("items", table_of(**named, size=sizes[chosen], elements=found.take(chosen).to_binary()))

    def indexed(self, inbox: Inbox) -> Messages:
        """The index's arrays, each as a kind of its own; its "names"; the "counts"; and any "repeated ids"."""
        if "counts" in inbox:
            yield Message("counts", inbox["counts"])
        if "ids" in inbox:
            hashes = numbers(inbox["ids"], "id_hash")
            yield Message("repeated ids", table_of(id_hash=hashes[backend().repeated_entries(hashes, 0)[:1]]))
        if "items" in inbox:
            items = inbox["items"]
            needs = containment.least_shared(numbers(items, "size"), self.threshold)
            index = ItemIndex.of(Ragged.from_binary(items["elements"], np.uint64), needs)
            yield Message("names", items.select(["file", "id", "size"]))
            yield from (Message(name, table_of(values=values)) for name, values in index._asdict().items())


class Finder:
    """From what `Shingling.indexed` gave."""

    def __init__(self, inbox: Inbox) -> None:
        self._index = ItemIndex(*(inbox[name]["values"].chunk(0).to_numpy() for name in ItemIndex._fields))
        self._names, self._sizes = inbox["names"], numbers(inbox["names"], "size")
        self.filter_words = self._index.filter_words

    def matches(self, row_ids: pa.Array | pa.ChunkedArray, rows: Ragged) -> Messages:
        for row, item, count in self._index.matches(rows):
            named = {"file": self._names["file"].take(item), "item_id": self._names["id"].take(item)}
            yield Message("matches", table_of(id=row_ids.take(row), **named, containment=count / self._sizes[item]))


def of_share(number: int, shares: int, messages: Messages) -> Messages:
    """One of several shares of the items, each of which fits a task."""
    for kind, table, *_ in messages:
        if kind != "counts" and table is not None:
            yield Message(kind, table.filter((numbers(table, "id_hash") >> 8) % shares == number))
        elif number == 0:
            yield Message(kind, table)


def tallies_of(inbox: Inbox) -> dict[str, dict[str, int]]:
    """By file."""
    found: dict[str, Counter[str]] = {}
    for row in inbox["counts"].to_pylist():
        found.setdefault(row.pop("file"), Counter()).update(row)
    return {file: {name: found[file][name] for name in _TALLIES} for file in sorted(found)}
