"""Stage 1: one pass over the values gives each row a number, its set's size and fingerprint, a sketch, and keys.

The stage stores Identities, Keys and RowSketches. Each message has rows of one page.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs import batching
from spark_bcs.batching import Batches
from spark_bcs.corpus import estimates, scan
from spark_bcs.corpus.reference import sequences_in
from spark_bcs.corpus.source import Source
from spark_bcs.dedup.run import Run
from spark_bcs.dedup.stages import prefixes
from spark_bcs.dedup.stages.payloads import Identities, Keys, RowSketches
from spark_bcs.dedup.stages.probes import Probes
from spark_bcs.engine.base import Broadcast, task_number
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.messages import Count, Message, Messages, Payload, numbers
from spark_bcs.engine.store import Stage
from spark_bcs.kernels import graph, hashing, sets
from spark_bcs.kernels.matching import key_filter
from spark_bcs.kernels.matching.buckets import PAGE_BITS
from spark_bcs.kernels.ragged import Ragged, runs
from spark_bcs.kernels.rows import Rarity
from spark_bcs.kernels.stored.recipe import described_sketches
from spark_bcs.values import groups
from spark_bcs.values.groups import GROUP

_KINDS = Identities, Keys, RowSketches
_EMPTY_ROWS = Count("empty rows")
_LARGEST_SET, _TOO_SHORT = Count("elements of a set", "max"), Count("sketches that are too short")
_SINGLES = Count("sets of one element")
_OF_SKETCHES = _LARGEST_SET, _TOO_SHORT, _SINGLES
_NARROW = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}
_ROWS_A_TASK = 1 << 33
_FIRST_OF_INDEX = 1 << 62
_LEAST_BATCH_ROWS = 2048  # a filter of keys leaves batches nearly empty


def sketch(run: Run) -> list[Stage]:
    """The input with a reference DataFrame; then, of an index, the rows that may share a key with those."""
    source, settings, limit = run.source, run.settings, run.store.limits.document_bytes
    documents = _documents(run, source, reference=False)
    if run.reference is not None:
        documents = run.store.engine.union([documents, _documents(run, run.reference, reference=True)])
    if run.store.engine.speculates:  # every attempt of a task must give its rows the same numbers
        documents = documents.sortWithinPartitions("id_hash")
    recipe, extra = settings.recipe._replace(spares=run.spares), _extra_columns(run)
    probes, largest_first = Probes(run) if settings.by_containment else None, run.largest_first
    stored = run.stored_recipe

    def build() -> DataFrame:
        broadcast = _broadcast_rarity(run, documents, probes)

        def send(batches: Batches) -> Messages:
            for first, batch in numbered(batches):
                yield from scan.checked(batch, limit)
                values, own = batch.column("value"), ~numbers(batch, "reference")
                if stored:
                    rows = {**_columns(batch), **described_sketches(stored.kind, values)}
                    rows.update(stored.keyed(rows["sketch"], rows["size"]))
                    yield _LARGEST_SET.message(rows["size"].max())
                    yield _TOO_SHORT.message((rows["size"] > stored.kind.largest_set(stored.threshold)).sum())
                    yield _SINGLES.message((rows["size"] == 1).sum())
                else:
                    rows = {**_columns(batch), **recipe.describe(values, _rarity(broadcast))}
                rows.update(row=np.arange(first, first + len(batch)), place=np.zeros(len(batch), np.int64))
                if "length" in extra:  # Spark counts characters almost as slowly as Python sketches them
                    lengths = None if largest_first else sets.lengths_of_texts(values)
                    rows["length"] = np.where(own, rows["size"] if lengths is None else lengths, 0).astype(np.int64)
                yield from _messages(rows, extra)
                yield _EMPTY_ROWS.message((own & (rows["size"] == 0)).sum())

        return flow.from_rows(documents, send)

    table = flow.stored(run.store, "sketch", build, *_KINDS, *scan.COUNTS, _EMPTY_ROWS, *_OF_SKETCHES)
    run.finish_scan(table)
    _describe(run, table)
    tables = [table]
    if run.index is not None:
        tables.append(_look_up(run, table) if probes is None else _sketch_stored_sets(run, probes))
    if probes is not None:
        run.store.free(probes.table.persisted)
    return tables


def _broadcast_rarity(run: Run, documents: DataFrame, probes: Probes | None) -> list[Broadcast]:
    """The fields of a Rarity, or none where the keys are bands."""
    if probes is not None:
        return [probes.levels, probes.filter]
    return [run.store.engine.broadcast(prefixes.levels_of(run, documents))] if run.settings.has_rare_keys else []


def _rarity(broadcast: list[Broadcast]) -> Rarity | None:
    return Rarity(*(one.value for one in broadcast)) if broadcast else None


def _describe(run: Run, table: Stage) -> None:
    settings = run.settings
    run.counts["empty"] = _EMPTY_ROWS.of(table)
    run.about["keys"] = "probes" if settings.by_containment else "prefixes"
    if settings.banding:
        run.about["keys"] = settings.banding._asdict()
    if kind := settings.sketches:
        about = estimates.described(kind, settings.threshold, *(count.of(table) for count in _OF_SKETCHES))
        run.about.update(keys="of stored sketches", sketches=about)
        run.warnings += estimates.warnings(kind, about)
    run.about["scores"] = "exact" if settings.exact else "estimated"
    if run.request.against is not None:
        run.about["reference_scores"] = "exact" if run.reference_exact else "estimated"


def _look_up(run: Run, own: Stage) -> Stage:
    """A filter of the batch's keys spares shuffling a large index for a small batch. A few rows pass by chance."""
    assert run.index is not None
    rows = run.index.rows.withColumn("id", run.id_of_index)
    rows, extra, stored = scan.with_side(rows, reference=True), _extra_columns(run), run.stored_recipe

    def build() -> DataFrame:
        wanted = None
        if Keys.bytes_in(own) * 3 <= run.store.limits.broadcast_bytes:
            keys = [some.keys.values for some in flow.collect(own, Keys)]
            wanted = run.store.engine.broadcast(key_filter.of(np.concatenate([np.empty(0, np.uint64), *keys])))

        def sharing_a_key(batches: Batches) -> Batches:
            for batch in batches:
                if stored:  # an index of sketches stores no keys, and so serves any threshold
                    keyed = stored.keyed(batch.column("sketch"), numbers(batch, "size"))
                    batch = flow.batch_of(**{**_columns(batch), **keyed})
                theirs = _keys_of(batch)
                yield batch.filter((theirs if wanted is None else key_filter.sifted(theirs, wanted.value)).lengths > 0)

        def send(batches: Batches) -> Messages:
            filled = batching.joined_up(sharing_a_key(batches), _LEAST_BATCH_ROWS, len)
            for first, batch in numbered(filled, _FIRST_OF_INDEX):
                yield from _messages({**_columns(batch), **_of_index(first, len(batch))}, extra)

        return flow.from_rows(rows, send)

    return flow.stored(run.store, "look up", build, *_KINDS)


def _sketch_stored_sets(run: Run, probes: Probes) -> Stage:
    """For containment. An index's keys and sketches are of no use to that, so all its sets are read."""
    assert run.index is not None and run.index.sets is not None
    stored = scan.with_side(run.index.sets.every().withColumn("id", run.id_of_index), reference=True)
    recipe, extra, has_fields = run.settings.recipe, _extra_columns(run), run.source.has_fields

    def build() -> DataFrame:
        broadcast = [probes.levels, probes.filter]

        def send(batches: Batches) -> Messages:
            for first, batch in numbered(batches, _FIRST_OF_INDEX):
                for rows, chunk in sequences_in(batch, recipe.shingle):
                    found = recipe.describe_bags(sets.chunks(chunk), _rarity(broadcast), has_fields=has_fields)
                    found.update(_of_index(first, len(rows)))
                    yield from _messages({**_columns(rows.combine_chunks().to_batches()[0]), **found}, extra)
                    first += len(rows)

        return flow.from_rows(stored, send)

    return flow.stored(run.store, "look up", build, *_KINDS)


def numbered(batches: Iterable[pa.RecordBatch], first: int = 0) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Each batch with the number of its first row. No two tasks use the same numbers, or the same page."""
    first += task_number() * _ROWS_A_TASK
    for batch in batches:
        yield first, batch
        first += len(batch)


def page_address(rows: np.ndarray) -> np.ndarray:
    """By a prime, so that the first pages of all tasks do not meet in one partition."""
    return (rows >> PAGE_BITS) % 999_983


def by_page(payload: Payload) -> Iterator[Message]:
    """Cuts rows that stand together by page into a message for each. Spark can shuffle those without Python."""
    rows = numbers(payload.table, "row")
    edges = runs(rows >> PAGE_BITS)
    for start, stop, to in zip(edges, edges[1:], page_address(rows[edges[:-1]]).tolist()):
        yield Message(payload.kind, payload.table.slice(start, stop - start), to)


def page_of_row(payload: Payload) -> np.ndarray:
    """For `Flow.addressed`, where rows are in any order."""
    return page_address(numbers(payload.table, "row"))


def own_ids(run: Run, sketches: Stage) -> DataFrame:
    def ids(messages: Messages) -> Iterator[pa.Table]:
        return (table.select(["id"]) for table in flow.tables(messages))

    found = flow.read(sketches, RowSketches).rows(ids, f"id {run.source.carried_id_type}")
    return found.select(F.col("id").cast(run.source.id_type))


def _documents(run: Run, source: Source, *, reference: bool) -> DataFrame:
    marks = {}
    if run.source.protected is not None:
        marks["protected"] = F.lit(False) if source.protected is None else source.protected
    if run.largest_first and run.request.precedence is not None:
        marks["precedence"] = (F.lit(0) if reference else run.request.precedence).cast("long")
    return scan.documents(source, run.store.limits.document_bytes, reference=reference, **marks)


def _of_index(first: int, count: int) -> dict[str, np.ndarray]:
    """The columns that an index lacks."""
    zeros: dict[str, np.ndarray] = {
        "precedence": np.zeros(count, np.int64),
        "length": np.zeros(count, np.int64),
        "bytes": np.zeros(count, np.int32),
        "protected": np.zeros(count, bool),
    }
    return {"row": np.arange(first, first + count), **zeros}


def _extra_columns(run: Run) -> list[str]:
    """`precedence` and `length` are what the keep order starts with, and `place` where an index has a row's set."""
    has_places = run.index is not None and "place" in run.index.rows.columns and not run.settings.by_containment
    needed = {
        "precedence": run.largest_first and run.request.precedence is not None,
        "length": run.source.longest_first or run.largest_first,
        "place": has_places,
        GROUP: run.source.group is not None,
    }
    needed["protected"] = run.source.protected is not None
    return [name for name, is_needed in needed.items() if is_needed]


def _columns(batch: pa.RecordBatch) -> dict[str, Any]:
    """In one form, whatever width Spark gave them."""
    found = dict(zip(batch.schema.names, batch.columns))
    kind = found["id"].type
    found["id"] = found["id"].cast(pa.int64() if pa.types.is_integer(kind) else _NARROW.get(kind, kind))
    return found | {name: found[name].cast(pa.binary()) for name in ("sketch", "keys") if name in found}


def _keys_of(rows: pa.Table | pa.RecordBatch) -> Ragged:
    return groups.salted(Ragged.from_binary(rows.column("keys"), np.uint64), groups.hashes_in(rows))


def _messages(rows: dict[str, Any], extra: list[str]) -> Iterator[Message]:
    """Within a batch, only the first copy of a set gives its keys."""
    left_out = {"protected", "precedence", "length", "place", GROUP, "leading"}.difference(extra)
    table = pa.table({name: column for name, column in rows.items() if name not in left_out})
    of_identities, of_keys = {}, {}
    if "leading" in rows:  # no row of a reference is removed, so it need not look for a container
        of_keys["leading"] = np.where(numbers(table, "reference"), 0, rows["leading"])
    if GROUP in extra:  # rows of two groups are then no copies, and share no key
        of_identities["fingerprint"] = numbers(table, "fingerprint") ^ numbers(table, GROUP)
        of_keys["keys"] = _keys_of(table).to_binary()
    identities, keys = Identities.picked_from(table, **of_identities), Keys.picked_from(table, **of_keys)
    second = hashing.mix(identities.fingerprint_2).view(np.int64)
    new = graph.is_first(identities.fingerprint ^ identities.reference ^ second)
    yield from by_page(identities)
    yield from by_page(keys if new.all() else keys.filter(new))
    yield from by_page(RowSketches.picked_from(table))
