"""The items that containment looks for: checking them, shingling them, and indexing them for the tasks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.corpus import union
from spark_bcs.corpus.checks import check_values
from spark_bcs.corpus.request import Request
from spark_bcs.corpus.scan import IdHashes, refuse_long_documents, repeated_hashes, require_unique_ids
from spark_bcs.corpus.source import Source, require_batch_frame
from spark_bcs.engine.base import Persisted
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.messages import Inbox, Lists, Message, Messages, Numbers, Payload, Values, numbers
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.store import Store, measure
from spark_bcs.errors import ColumnNotFoundError, InputError
from spark_bcs.functions.batches import listed
from spark_bcs.kernels import backend, graph, hashing, sets
from spark_bcs.kernels.matching import key_filter
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.kernels.search import containment
from spark_bcs.kernels.search.containment import ItemIndex
from spark_bcs.kernels.sets import Shingle
from spark_bcs.kernels.text import fields
from spark_bcs.search import lines
from spark_bcs.values import groups
from spark_bcs.values.columns import ColumnOrName, Compared

_BYTES_A_SHINGLE = {"text": 5, "word": 5, "code": 3, "char": 1}  # of text, about
_TALLIES = ("items", "too_short", "blank")
_MOST_BYTES_A_TOKEN = 256
_BYTES_A_PIECE = 1 << 20


class ItemNames(Payload):
    """A row for each set that is looked for: a column of an item, or one of its lines."""

    file = Values()
    id = Values()
    id_hash = Numbers()
    size = Numbers()  # of the whole set


class ItemSets(ItemNames):
    elements = Lists(np.uint64)  # those that some row may have


class ItemTallies(Payload):
    """How many items of a batch each file has."""

    file = Values()
    items = Numbers()
    too_short = Numbers()
    blank = Numbers()


class IndexPieces(Payload):
    """The arrays of an `ItemIndex`, each cut into rows that are not too long for Spark."""

    array = Values()  # its name
    dtype = Values()
    content = Values()

    @classmethod
    def of_array(cls, name: str, values: np.ndarray) -> IndexPieces:
        pieces = np.array_split(values, values.nbytes // _BYTES_A_PIECE + 1)
        content = pa.array([piece.tobytes() for piece in pieces], pa.binary())
        return cls.of(array=[name] * len(pieces), dtype=[values.dtype.str] * len(pieces), content=content)

    def as_index(self) -> ItemIndex:
        pieces: dict[str, list[np.ndarray]] = {}
        for name, dtype, content in zip(self.array.to_pylist(), self.dtype.to_pylist(), self.content):
            pieces.setdefault(name, []).append(np.frombuffer(content.as_buffer(), dtype))
        return ItemIndex(**{name: np.concatenate(some) for name, some in pieces.items()})


class ContainedItems(Payload):
    id = Values()
    file = Values()
    item_id = Values()
    containment = Numbers()


KINDS = ItemSets, IdHashes, ItemTallies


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

    persisted: Persisted
    shingles: int  # about
    has_lines: bool  # whether some have several, and those are looked for one by one

    @property
    def documents(self) -> DataFrame:
        return self.persisted.df

    @classmethod
    def of(cls, lists: list[ItemList], request: Request, corpus: Source, store: Store) -> Items:
        sources = [_source(one, request, corpus) for one in lists]
        check_values([corpus], sources)
        if not request.settings.join_columns:
            _keep_columns_apart(sources, max(len(listed(one.column)) for one in lists))
        named = {f"item list {number}": one for number, one in enumerate(zip(sources, lists), 1)}
        limit = store.limits.document_bytes
        documents = union.united(
            {name: one[0] for name, one in named.items()}, lambda name, _: _documents(*named[name], limit)
        )
        may_change = request.snapshot is None and not store.engine.reads_the_same_twice(documents)
        persisted = store.persist(documents) if request.snapshot or may_change else Persisted(documents)
        by_lines = _kind_of(corpus) == "texts" and not request.settings.join_columns
        has_lines = sources[0].as_one_text(F.col("value"), " ").contains("\n") if by_lines else F.lit(False)
        sized = persisted.df.select(F.col("id").isNull(), sources[0].value_bytes(), has_lines).toDF(
            "nameless", "size", "lines"
        )
        found = measure(sized, nameless="count_if(nameless)", size="sum(greatest(size, 0))", lines="count_if(lines)")
        if not found["rows"]:
            raise InputError("there are no items, so there is nothing to look for; give at least one")
        if found["nameless"]:
            raise InputError(f"the id is null in {found['nameless']:,} of the items; fill in those ids")
        per_shingle = _BYTES_A_SHINGLE[request.settings.shingling.unit] if _kind_of(corpus) == "texts" else 8
        size = 2 * found["size"] if found["lines"] else found["size"]
        return cls(persisted, size // per_shingle + found["rows"], found["lines"] > 0)

    def refuse_repeated_ids(self) -> None:
        whose = F.concat(F.lit(" of "), F.when(F.col("file") != "", F.col("file")).otherwise("the items"))
        require_unique_ids(self.documents, whose)


def _source(items: ItemList, request: Request, corpus: Source) -> Source:
    frame, roles = require_batch_frame(items.df, "items"), request.settings.roles
    try:
        source = Source(
            frame, items.column, items.id_col, None, roles, request.group_by, join=True, system_as_text=True
        )
    except InputError as error:
        lacks_column = isinstance(error, ColumnNotFoundError) and error.role == "column"
        hint = ". item_column names the items' own" if lacks_column else ""
        raise InputError(f"in the items: {error}{hint}") from None
    if source.value_kind != _kind_of(corpus):
        raise InputError(
            f"cannot compare {_kind_of(corpus)} with the item list's {source.value_kind}; give both the same kind"
        )
    corpus.grouping.require_same(source.grouping, "the items")
    if source.value_kind == "sets of integers":
        source.vectors_as_arrays()
    if not source.has_ids:
        source.name_by_values()
    return source


def _kind_of(corpus: Source) -> str:
    """A row's fields are searched as one text."""
    return "texts" if corpus.has_fields else corpus.value_kind


def _keep_columns_apart(sources: list[Source], most_columns: int) -> None:
    """Each column of an item is looked for by itself. All lists get as many, so that they have one type."""
    if most_columns > 1:
        for source in sources:
            texts = source.column_texts()
            source.keep_apart([*texts, *[F.lit(None).cast("string")] * (most_columns - len(texts))])


def _documents(source: Source, items: ItemList, limit: int) -> DataFrame:
    named = source.limited_documents(limit, file=F.lit("") if items.file is None else items.file)
    if source.has_ids:
        return named.withColumn("id_hash", F.xxhash64("file", "id"))
    return named.distinct().withColumn("id_hash", F.xxhash64("file", "id", *{groups.GROUP} & set(named.columns)))


def _comparable(chunk: Ragged, batch: pa.RecordBatch, rows: np.ndarray) -> Ragged:
    """The elements of those rows, such that they look random, and are equal only within a group."""
    if not _has_texts(batch):
        chunk = Ragged(chunk.offsets, hashing.mix(chunk.values + hashing.GOLDEN))
    hashes = groups.hashes_in(batch)
    return groups.salted(chunk, None if hashes is None else hashes[rows])


def _has_texts(batch: pa.RecordBatch) -> bool:
    kind = batch.column("value").type
    return sets.is_text(kind) or fields.has_fields(kind)


def _wholes(bags: Ragged, batch: pa.RecordBatch) -> Ragged:
    """For each value that is not blank, one element that stands for all of it. A short item is looked for as that."""
    if _has_texts(batch):
        hashes = backend().sequence_hashes(*bags)
    else:
        hashes = sets.fingerprints(sets.distinct(bags))[0].view(np.uint64)
    return Ragged.of(np.minimum(bags.lengths, 1), hashes[bags.lengths > 0])


def _numbered(chunks: Iterator[Ragged]) -> Iterator[tuple[np.ndarray, Ragged]]:
    start = 0
    for chunk in chunks:
        yield np.arange(start, start + chunk.rows), chunk
        start += chunk.rows


class _Sought(NamedTuple):
    """What is looked for: a set for each column of each item of a batch, in the order of the items."""

    sets: Ragged
    sizes: np.ndarray  # before any filter
    is_short: np.ndarray
    columns: int

    def of_all_columns(self, flags: np.ndarray) -> np.ndarray:
        return np.logical_and.reduce(flags.reshape(-1, self.columns), axis=1)


@dataclass(frozen=True)
class Shingling:
    shingle: Shingle
    threshold: float
    min_tokens: int
    common_lines: np.ndarray | None = None  # see `lines.common_lines`. With None, no line is looked for by itself

    def with_lines_of(self, items: Items) -> Shingling:
        common = lines.common_lines(items.documents, self.shingle, self._fewest_in_a_line)
        return replace(self, common_lines=common)

    @property
    def _fewest_in_a_line(self) -> int:
        return max(lines.FEWEST_TOKENS, self.fewest_tokens(of_texts=True))

    def lines_in(self, batch: pa.RecordBatch) -> tuple[np.ndarray, Ragged]:
        """The sets of the items' lines that are looked for by themselves, after the item of each."""
        if self.common_lines is None:
            return np.empty(0, np.int64), Ragged(np.zeros(1, np.int64), np.empty(0, np.uint64))
        found = lines.long_lines(batch, self.shingle, self._fewest_in_a_line).without(self.common_lines)
        return found.items, _comparable(found.sets, batch, found.items)

    def fewest_tokens(self, *, of_texts: bool) -> int:
        """An item with fewer is short. A text that is shorter than one shingle cannot be found inside another."""
        has_windows = of_texts and self.shingle.unit != "char"
        return max(self.min_tokens, self.shingle.width if has_windows else 1)

    def bags_in(self, batch: pa.RecordBatch) -> Iterator[tuple[np.ndarray, Ragged]]:
        """Some rows of the batch at a time, with elements that they have. A row may come several times."""
        refuse_long_documents(batch, Limits.document_bytes)
        values = batch.column("value")
        searched = fields.Searched.of(values) if fields.has_fields(values.type) else None
        for rows, bags in _numbered(sets.bag_chunks(values if searched is None else searched.texts, self.shingle)):
            yield rows, _comparable(bags, batch, rows)
            yield rows, _comparable(_wholes(bags, batch), batch, rows)
        if searched is not None:
            longest = _MOST_BYTES_A_TOKEN * self.fewest_tokens(of_texts=True)
            short = np.flatnonzero(pc.binary_length(searched.values).to_numpy() <= longest)
            for some, bags in _numbered(sets.bag_chunks(searched.values.take(short), self.shingle)):
                rows = searched.owners[short[some]]
                yield rows, _comparable(_wholes(bags, batch), batch, rows)

    def _sought(self, batch: pa.RecordBatch, filter_words: np.ndarray | None) -> _Sought:
        refuse_long_documents(batch, Limits.document_bytes)
        values, columns = batch.column("value"), 1
        if fields.has_fields(values.type):
            values, columns = fields.Fields.of(values).texts, values.type.num_fields
        start, found, sizes, shorts = 0, [], [], []
        for bags, tokens in sets.bags_with_tokens(values, self.shingle):
            is_short = (tokens < self.fewest_tokens(of_texts=_has_texts(batch))) | (bags.lengths == 0)
            chunk = sets.distinct(bags)
            if is_short.any():
                either = Ragged.joined([chunk, _wholes(bags, batch)])
                chunk = either.take(np.arange(bags.rows) + np.where(is_short, bags.rows, 0))
            chunk = _comparable(chunk, batch, np.arange(start, start + bags.rows) // columns)
            found.append(chunk if filter_words is None else key_filter.sifted(chunk, filter_words))
            sizes.append(chunk.lengths)
            shorts.append(is_short)
            start += bags.rows
        return _Sought(Ragged.joined(found), np.concatenate(sizes), np.concatenate(shorts), columns)

    def described(self, of_rows: Any, batches: Batches) -> Messages:
        """Messages of KINDS. With a broadcast filter `of_rows`, only the items and elements that some row may have."""
        for batch in batches:
            sought = self._sought(batch, None if of_rows is None else of_rows.value)
            files = pc.dictionary_encode(batch.column("file"))
            tallied = np.ones(len(batch)), *map(sought.of_all_columns, (sought.is_short, sought.sizes == 0))
            sums = (np.bincount(files.indices.to_numpy(), one).astype(np.int64) for one in tallied)
            yield ItemTallies.of(file=files.dictionary, **dict(zip(_TALLIES, sums))).message()
            yield IdHashes.of(id_hash=batch.column("id_hash")).message()
            yield self._items(batch, np.arange(len(sought.sizes)) // sought.columns, sought.sizes, sought.sets)
            owners, of_lines = self.lines_in(batch)
            if len(owners):
                sifted = of_lines if of_rows is None else key_filter.sifted(of_lines, of_rows.value)
                yield self._items(batch, owners, of_lines.lengths, sifted)

    def _items(self, batch: pa.RecordBatch, owners: np.ndarray, sizes: np.ndarray, sifted: Ragged) -> Message:
        """The sets of which enough is left to be found. `owners` are their items, and `sizes` their whole sizes."""
        chosen = np.flatnonzero((sizes > 0) & (sifted.lengths >= containment.least_shared(sizes, self.threshold)))
        named = {name: batch.column(name).take(owners[chosen]) for name in ("file", "id", "id_hash")}
        return ItemSets.of(**named, size=sizes[chosen], elements=sifted.take(chosen)).message()

    def short_items(self, items: Items) -> DataFrame:
        """The file and item_id of those with no column that is long enough to be looked for inside a row."""

        def pick(batches: Batches) -> Batches:
            for batch in filter(len, batches):
                sought = self._sought(batch, None)
                short = batch.filter(sought.of_all_columns(sought.is_short))
                yield flow.batch_of(file=short.column("file"), item_id=short.column("id"))

        return items.documents.mapInArrow(pick, f"file string, item_id {dict(items.documents.dtypes)['id']}")

    def indexed(self, inbox: Inbox) -> Messages:
        """Gives the ItemNames with their IndexPieces, the ItemTallies, and any RepeatedHashes."""
        yield from repeated_hashes(inbox)
        if tallies := ItemTallies.taken_from(inbox):
            yield tallies.message()
        if items := ItemSets.taken_from(inbox):
            yield ItemNames.picked_from(items.table).message()
            index = ItemIndex.of(items.elements, containment.least_shared(items.size, self.threshold))
            yield from (IndexPieces.of_array(*named).message() for named in index._asdict().items())


class Finder:
    """Finds items in rows."""

    def __init__(self, names: ItemNames, index: ItemIndex) -> None:
        self._names, self._index = names, index
        self._sizes, hashes = self._names.size, self._names.id_hash
        self._first_part = graph.places(hashes, hashes)
        self._has_several_parts = bool((self._first_part != np.arange(len(hashes))).any())
        self.filter_words = self._index.filter_words

    def matches(self, row_ids: pa.Array | pa.ChunkedArray, rows: Ragged) -> Messages:
        """An item of several columns or lines scores as the one that the row has most of."""
        for row, item, count in self._index.matches(rows):
            scores = count / self._sizes[item]
            if self._has_several_parts:
                order = np.argsort(-scores, kind="stable")
                best = order[graph.is_first((row * len(self._sizes) + self._first_part[item])[order])]
                row, item, scores = row[best], item[best], scores[best]
            named = {"file": self._names.file.take(item), "item_id": self._names.id.take(item)}
            yield ContainedItems.of(id=row_ids.take(row), **named, containment=scores).message()


def of_partition(number: int, partitions: int, messages: Messages) -> Messages:
    """Picks one partition of the items, which fits a task. The tallies go with the first."""
    for message in messages:
        if message.kind != ItemTallies.kind and message.table is not None:
            is_picked = (numbers(message.table, "id_hash") >> 8) % partitions == number
            yield message._replace(table=message.table.filter(is_picked))
        elif number == 0:
            yield message


def tallies_by_file(tallies: ItemTallies) -> dict[str, dict[str, int]]:
    found: dict[str, Counter[str]] = {}
    for row in tallies.table.to_pylist():
        found.setdefault(row.pop("file"), Counter()).update(row)
    return {file: {name: found[file][name] for name in _TALLIES} for file in sorted(found)}
