"""Bringing a bounded sample of a corpus' sets to the driver."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.source import Source
from spark_bcs.engine.flows.flow import batch_of
from spark_bcs.engine.limits import Limits
from spark_bcs.engine.store import measure
from spark_bcs.kernels import hashing
from spark_bcs.kernels.ragged import Ragged
from spark_bcs.search.scoring import RankScoring

_MOST_BYTES = 200 << 20
_TEXTS, _TEXT_CHARACTERS = 1000, 20_000


def sample_sets(source: Source, settings: Settings, wanted: int, keep_pairs: bool) -> tuple[Ragged, int, float]:
    """About `wanted` sets in random order, the corpus' rows, and a value's mean bytes.

    A uniform sample of a tenth has a hundredth of the pairs. With `keep_pairs`, a set's smallest hash decides
    whether it is in, so that two sets are picked together about as often as their Jaccard says.
    """
    totals = measure(source.documents().select(source.value_bytes().alias("size")), value_bytes="sum(size)")
    share = min(1.0, wanted / max(totals["rows"], 1), _MOST_BYTES / max(totals["value_bytes"], 1))
    documents = source.limited_documents(Limits.document_bytes)
    if not keep_pairs:
        documents = documents.where(F.pmod(F.xxhash64("id"), F.lit(2**31)) < share * 2**31)
    scoring = RankScoring(settings, True, None)

    def pick(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for ready in scoring.prepare(batch):
                sets = Ragged.from_binary(ready.column("elements"), np.uint64)
                rows = np.flatnonzero(sets.lengths >= keep_pairs)
                if keep_pairs:
                    smallest = np.minimum.reduceat(hashing.mix(sets.values + hashing.GOLDEN), sets.offsets[rows])
                    rows = rows[hashing.spread(smallest, 2**31) < share * 2**31]
                yield batch_of(id=ready.column("id").take(rows), elements=ready.column("elements").take(rows))

    picked = documents.mapInArrow(pick, f"id {source.id_type.simpleString()}, elements binary")
    rows = picked.orderBy(F.xxhash64("id", F.lit(1))).limit(2 * wanted).select("elements").collect()
    return Ragged.from_bytes([row[0] for row in rows]), totals["rows"], totals["value_bytes"] / max(totals["rows"], 1)


def sample_texts(source: Source, rows: int) -> pa.Array:
    """The beginnings of about a thousand, in random order."""
    chosen = source.documents().where(F.pmod(F.xxhash64("id"), F.lit(2**31)) < _TEXTS / max(rows, 1) * 2**31)
    found = chosen.orderBy(F.xxhash64("id", F.lit(1))).limit(2 * _TEXTS)
    beginnings = found.select(F.substring("value", 1, _TEXT_CHARACTERS).cast("binary")).collect()
    return pa.array([bytes(row[0] or b"").decode(errors="replace") for row in beginnings], pa.string())
