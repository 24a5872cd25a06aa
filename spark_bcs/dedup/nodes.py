"""The rows that one round compares, and the buckets that each is in."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from spark_bcs.dedup.context import Context
from spark_bcs.engine import exchange
from spark_bcs.engine.exchange import Batches, batch_of, numbers
from spark_bcs.kernels import buckets, crowds, hashing, matching
from spark_bcs.kernels.ragged import Ragged, within_budget

COLUMNS = ["rank", "id_hash", "fingerprint", "size", "label", "sketch", "keys", "mask"]
_KEYS_A_PIECE = 1 << 19


@dataclass(frozen=True)
class Nodes:
    """`df` has COLUMNS. `stats` has those of order.NODE_STATS, or upper bounds of them."""

    df: DataFrame
    stats: dict[str, Any]
    by_prefix: bool


def memberships(batch: pa.RecordBatch, by_prefix: bool) -> tuple[np.ndarray, np.ndarray]:
    """The row of each shared key, and its buckets.MEMBERSHIP."""
    keys = Ragged.from_binary(batch.column("keys"), np.uint64)
    owners, labels = keys.owners(), numbers(batch, "label")
    shared = np.flatnonzero((numbers(batch, "mask")[owners] >> matching.slots(keys) & 1).astype(bool))
    owners = owners[shared]
    found = np.empty(len(shared), buckets.MEMBERSHIP)
    found["key"] = keys.values[shared]
    found["reach"] = numbers(batch, "size")[owners] - (shared - keys.offsets[owners] if by_prefix else 0)
    found["flags"] = np.where(labels == buckets.ALREADY_REMOVED, buckets.PASSIVE, 0)[owners]
    return owners, found


def pieces(batches: Batches, fan: int = 1) -> Iterator[pa.RecordBatch]:
    """Cut batches so that their keys, times `fan`, stay within a budget."""
    for batch in batches:
        offsets = Ragged.from_binary(batch.column("keys"), np.uint64).offsets
        for start, stop in within_budget(offsets, _KEYS_A_PIECE // fan):
            yield batch.slice(start, stop - start)


class Census(NamedTuple):
    crowds: np.ndarray
    comparisons: int


NO_CROWDS = Census(np.empty(0, crowds.CROWD), 0)


def take_census(context: Context, nodes: Nodes) -> Census:
    """The driver gets 40 bytes for each bucket that is larger than a tile."""
    threshold, tile, by_prefix = context.settings.threshold, context.limits.tile_rows, nodes.by_prefix
    parts = context.parts(nodes.stats["memberships"] * 4 * crowds.TALLY.itemsize)

    def send(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in pieces(batches):
            owners, found = memberships(batch, by_prefix)
            tallies = np.empty(len(owners), crowds.TALLY)
            tallies["key"] = found["key"]
            tallies["rank"], tallies["label"] = (
                numbers(batch, "rank")[owners],
                numbers(batch, "label")[owners],
            )
            tallies["weight"] = crowds.weights(numbers(batch, "sketch_bytes"))[owners]
            tallies["leads"] = buckets.can_lead(found["reach"], numbers(batch, "size")[owners], threshold)
            tallies = crowds.condense(tallies)
            yield exchange.packed_blocks(tallies, hashing.spread(tallies["key"], parts), parts)

    def receive(batches: Batches) -> Iterator[pa.RecordBatch]:
        found, comparisons = crowds.census(exchange.unpacked(batches, crowds.TALLY), tile)
        yield batch_of(crowds=pa.array([found.tobytes()]), comparisons=np.array([comparisons]))

    narrow = nodes.df.selectExpr("rank", "size", "label", "keys", "mask", "length(sketch) as sketch_bytes")
    with context.store.step("count buckets"):
        schema = "crowds binary, comparisons long"
        rows = exchange.exchange(narrow, send, exchange.BLOCKS, parts, receive, schema).collect()
    found = np.frombuffer(b"".join(row["crowds"] for row in rows), crowds.CROWD)
    return Census(np.sort(found, order="key"), sum(row["comparisons"] for row in rows))
