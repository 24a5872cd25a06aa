"""Stages 2 and 3 in one task, for a table on which Spark's overhead would cost more than the work."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame

from spark_bcs.dedup import suspects
from spark_bcs.dedup.blocks import Blocks
from spark_bcs.dedup.context import Context
from spark_bcs.dedup.order import RANKED_STATS, Ranked, copy_stats
from spark_bcs.engine import exchange
from spark_bcs.engine.exchange import Batches, numbers
from spark_bcs.kernels import matching
from spark_bcs.kernels.ragged import runs

_PASSED = ["id", "reference", "id_hash", "size", "fingerprint", "sketch", "keys", "place"]
_ADDED = ["rank", "mask", "crowd", "original", "copies"]


def rank_in_one_task(context: Context, sketches: Blocks, longest_first: bool) -> Ranked:
    order = [("reference", "descending"), *[("length", "descending")] * longest_first, ("id", "ascending")]
    packing = sketches.packing
    names = [name for name in _PASSED if name in packing.fields] + _ADDED
    schema = ", ".join(f"{name} {packing.fields.get(name, 'long')}" for name in names)

    def run(batches: Batches) -> Iterator[pa.RecordBatch]:
        rows = exchange.whole_table(suspects.in_one_task(batches, packing))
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
        yield from rows.select(names).to_batches(1 << 14)

    def build() -> DataFrame:
        return sketches.packed().coalesce(1).mapInArrow(run, schema)

    stats = {**RANKED_STATS, **copy_stats("rank = original")}
    return Ranked(context.store.stage("order", build, **stats), None)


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
