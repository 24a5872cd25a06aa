"""Stages 2 and 3 in one task, for a table on which Spark's overhead would cost more than the work."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus import exchange, suspects
from spark_bcs.corpus.context import Context
from spark_bcs.corpus.exchange import Batches, numbers
from spark_bcs.corpus.order import Ranked, copy_stats, ranked_stats
from spark_bcs.corpus.store import Table
from spark_bcs.kernels import graph, matching
from spark_bcs.kernels.ragged import offsets_of, runs

_PASSED = ["id", "reference", "id_hash", "size", "fingerprint", "sketch", "keys"]
_ADDED = ["rank", "mask", "crowd", "original", "copies"]


def rank_in_one_task(context: Context, sketches: Table, longest_first: bool) -> Ranked:
    order = [("reference", "descending"), *[("length", "descending")] * longest_first, ("id", "ascending")]
    types = dict(sketches.stored.dtypes)
    schema = ", ".join(f"{name} {types.get(name, 'long')}" for name in _PASSED + _ADDED)

    def run(batches: Batches) -> Iterator[pa.RecordBatch]:
        rows = _suspects(batches)
        if rows is None:
            return
        _refuse_repeated_ids(rows)
        rows = rows.take(pc.sort_indices(rows.select([name for name, _ in order]), order))
        rows = rows.filter(numbers(rows, "size") > 0)
        original = _first_with_same_set(rows)
        added = {
            "rank": np.arange(len(rows)),
            "original": original,
            "copies": np.bincount(original)[original],
        }
        for name, values in added.items():
            rows = rows.append_column(name, pa.array(values))
        yield from rows.select(_PASSED + _ADDED).to_batches(1 << 14)

    def build() -> DataFrame:
        return sketches.stored.coalesce(1).mapInArrow(run, schema)

    stats = {**ranked_stats(), **copy_stats(F.col("rank") == F.col("original"))}
    return Ranked(context.store.stage("order", build, **stats), None)


def _suspects(batches: Batches) -> pa.Table | None:
    held: list[pa.RecordBatch] = []

    def holding() -> Batches:
        for batch in batches:
            held.append(batch)
            yield batch

    shared = exchange.whole_table(suspects.receive(suspects.send(holding(), 1)))
    if shared is None:
        return None
    places = graph.places(np.concatenate([numbers(batch, "row") for batch in held]), numbers(shared, "row"))
    by_place = np.argsort(places)
    starts = offsets_of(np.array([batch.num_rows for batch in held]))
    # Batch by batch: taking from the whole table would first copy all of it.
    pieces = np.split(places[by_place], np.searchsorted(places[by_place], starts[1:-1]))
    rows = pa.Table.from_batches([batch.take(piece - start) for batch, piece, start in zip(held, pieces, starts)])
    for name in ("mask", "crowd"):
        rows = rows.append_column(name, pa.array(numbers(shared, name)[by_place]))
    return rows


def _refuse_repeated_ids(rows: pa.Table) -> None:
    alike = rows.select(["reference", "id"]).filter(numbers(rows, "mask") >> matching.ID_SLOT & 1 == 1)
    counts = alike.group_by(["reference", "id"]).aggregate([("id", "count")])
    repeated = counts.filter(numbers(counts, "id_count") > 1)
    if len(repeated):
        first = repeated.sort_by("id").slice(0, 1).to_pylist()[0]
        raise suspects.repeated_id(first["id"], first["id_count"], " of the reference" * first["reference"])


def _first_with_same_set(rows: pa.Table) -> np.ndarray:
    identity = [numbers(rows, name) for name in ("fingerprint", "fingerprint_2", "reference")]
    alike = np.flatnonzero(numbers(rows, "mask") >> matching.FINGERPRINT_SLOT & 1)
    alike = alike[np.lexsort([column[alike] for column in identity])]
    offsets = runs(*(column[alike] for column in identity))
    original = np.arange(len(rows))
    original[alike] = np.repeat(alike[offsets[:-1]], np.diff(offsets))
    return original
