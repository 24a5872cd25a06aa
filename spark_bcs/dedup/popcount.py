"""Stage 4: bring the sketches to their buckets, and keep the pairs that popcount cannot rule out."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from spark_bcs.dedup.context import Context
from spark_bcs.dedup.nodes import Nodes, memberships, pieces
from spark_bcs.dedup.settings import Settings
from spark_bcs.engine import exchange
from spark_bcs.engine.exchange import Batches, batch_of, numbers
from spark_bcs.kernels import backend, buckets, crowds, graph
from spark_bcs.kernels.packing import Packing
from spark_bcs.kernels.ragged import Ragged, offsets_of, runs, sorted_distinct, within_budget

_CARRIED = ["rank", "id_hash", "fingerprint", "size", "label", "sketch"]
_SENT = Packing({**dict.fromkeys(_CARRIED, "bigint"), "sketch": "binary", "memberships": "binary"})

# A row asks that its set be brought to `home`, and compared there with the earlier rows in `partners`.
# Rows that only serve as partners have none; rows with `estimates` are scored already.
# A row with a null `home` lists pending rows in `partners`.
CANDIDATES = (
    "home long, rank long, id_hash long, fingerprint long, size long, partners array<long>, estimates array<double>"
)
_TASK_BYTES_A_MEMBERSHIP, _TASK_BYTES_A_ROW = 64, 96
_FEW_COMPARISONS = 1 << 27
_PAIRS_A_FLUSH = 1 << 22
_PENDING_A_ROW = 4096
_HOME_ELEMENTS = 1 << 19
_SENT_BYTES_A_BATCH = 1 << 24


def plausible_pairs(
    context: Context, nodes: Nodes, tiling: crowds.Tiling, budget: float, estimated_end: int
) -> DataFrame:
    """Pairs whose earlier row ranks below `estimated_end` are scored here, by estimate."""
    settings, by_prefix, parts = context.settings, nodes.by_prefix, _parts(context, nodes, tiling)

    def send(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in pieces(batches, tiling.widest_fan()):
            rows = {name: numbers(batch, name) for name in ("rank", "label", "fingerprint")}
            yield from _to_parts(batch, tiling.place(*memberships(batch, by_prefix), rows, parts), parts)

    def receive(batches: Batches) -> Iterator[pa.RecordBatch]:
        table = exchange.whole_table(map(_SENT.unpack, batches))
        if table is not None:
            yield from _Task(table, settings, estimated_end).candidates(budget)

    return exchange.exchange(nodes.df, send, f"part int, {_SENT.schema}", parts, receive, CANDIDATES)


def _parts(context: Context, nodes: Nodes, tiling: crowds.Tiling) -> int:
    stats = nodes.stats
    load = stats["memberships"] * _TASK_BYTES_A_MEMBERSHIP
    once = stats["sketch_bytes"] + stats["rows"] * _TASK_BYTES_A_ROW
    # A task gets a sketch once, however many of its buckets the task has.
    if once > context.limits.task_bytes / 2:
        load += stats["membership_bytes"] + stats["memberships"] * _TASK_BYTES_A_ROW
    load += once + tiling.tiled_bytes()
    # With little to compare, the shuffle would take longer than one task takes for everything.
    if load <= context.limits.task_bytes and stats["memberships"] * stats.get("crowd", math.inf) <= _FEW_COMPARISONS:
        return 1
    return context.parts(load)


def _to_parts(batch: pa.RecordBatch, placed: crowds.Placed, parts: int) -> Iterator[pa.RecordBatch]:
    """A block for each part: the rows that go there, each with its memberships in that part."""
    owners, found, targets = placed
    order = backend().order_by_part(owners, batch.num_rows)
    order = order[backend().order_by_part(targets[order], parts)]
    owners, targets = owners[order], targets[order]
    grouped = Ragged(runs(owners, targets), found.take(order))
    owners, targets = owners[grouped.offsets[:-1]], targets[grouped.offsets[:-1]]
    sketch_bytes = Ragged.from_binary(batch.column("sketch")).lengths[owners]
    for start, stop in within_budget(offsets_of(sketch_bytes), _SENT_BYTES_A_BATCH):
        carried = {name: batch.column(name).take(owners[start:stop]) for name in _CARRIED}
        rows = batch_of(**carried, memberships=grouped.cut(start, stop).to_binary())
        offsets = runs(targets[start:stop])
        yield batch_of(part=exchange.part_names(parts)[targets[start + offsets[:-1]]], **_SENT.pack(rows, offsets))


class _Task:
    """The buckets of one part."""

    def __init__(self, table: pa.Table, settings: Settings, estimated_end: int) -> None:
        self._settings, self._estimated_end = settings, estimated_end
        ranks = numbers(table, "rank")
        arrival = np.argsort(ranks, kind="stable")
        offsets = runs(ranks[arrival])
        distinct = table.select(_CARRIED).take(arrival[offsets[:-1]])
        self._columns = {name: numbers(distinct, name) for name in _CARRIED[:-1]}
        self._words = Ragged.from_binary(distinct.column("sketch"), np.uint64)
        self._rows = buckets.Rows(
            settings.recipe.bounding_sketches(self._words), self._columns["size"], self._columns["label"]
        )
        found = Ragged.from_binary(table.column("memberships").take(arrival), buckets.MEMBERSHIP)
        self._memberships = Ragged(found.offsets[offsets], found.values)

    def candidates(self, budget: float) -> Iterator[pa.RecordBatch]:
        found = self._memberships
        scan = buckets.Scan(self._rows, found.owners(), found.values, self._settings.threshold, budget)
        waiting: list[np.ndarray] = []
        count = 0
        for pairs in scan:
            waiting.append(pairs)
            count += len(pairs)
            if count >= _PAIRS_A_FLUSH:
                yield from self._requests(np.concatenate(waiting))
                waiting, count = [], 0
        if count:
            yield from self._requests(np.concatenate(waiting))
        pending = self._columns["rank"][scan.pending]
        if len(pending):
            listed = Ragged(np.append(np.arange(0, len(pending), _PENDING_A_ROW), len(pending)), pending)
            yield from self._batches(pa.nulls(listed.rows, pa.int64()), np.zeros(listed.rows, np.int64), listed)

    def _requests(self, pairs: np.ndarray) -> Iterator[pa.RecordBatch]:
        pairs = sorted_distinct(pairs)
        estimated = self._columns["rank"][pairs & 0xFFFFFFFF] < self._estimated_end
        yield from self._estimated(pairs[estimated] >> 32, pairs[estimated] & 0xFFFFFFFF)
        yield from self._to_verify(pairs[~estimated] >> 32, pairs[~estimated] & 0xFFFFFFFF)

    def _estimated(self, later: np.ndarray, earlier: np.ndarray) -> Iterator[pa.RecordBatch]:
        if not len(later):
            return
        estimates = self._settings.recipe.estimate(self._words, self._rows.sizes, earlier, later)
        similar, ranks = estimates >= self._settings.threshold, self._columns["rank"]
        offsets = runs(later[similar])
        rows = later[similar][offsets[:-1]]
        yield from self._batches(
            pa.array(ranks[rows]), rows, Ragged(offsets, ranks[earlier[similar]]), estimates[similar]
        )

    def _to_verify(self, later: np.ndarray, earlier: np.ndarray) -> Iterator[pa.RecordBatch]:
        ranks, offsets = self._columns["rank"], runs(later)
        rows, homes = later[offsets[:-1]], earlier[offsets[:-1]]
        # A cluster meets at its first row's home, so each set travels once. A hub's visitors stay apart.
        load = np.bincount(homes, self._columns["size"][rows], len(ranks))
        homes = np.where(load[homes] > _HOME_ELEMENTS, rows, homes)
        yield from self._batches(pa.array(ranks[homes]), rows, Ragged(offsets, ranks[earlier]))
        invited = sorted_distinct(np.repeat(homes, np.diff(offsets)) << 32 | earlier)
        invited = invited[graph.places(homes << 32 | rows, invited) >= len(rows)]
        yield from self._batches(pa.array(ranks[invited >> 32]), invited & 0xFFFFFFFF)

    def _batches(
        self,
        homes: pa.Array,
        rows: np.ndarray,
        partners: Ragged | None = None,
        estimates: np.ndarray | None = None,
    ) -> Iterator[pa.RecordBatch]:
        partners = partners or Ragged(np.zeros(len(rows) + 1, np.int64), np.empty(0, np.int64))
        scores = pa.nulls(len(rows), pa.list_(pa.float64()))
        if estimates is not None:
            scores = pa.ListArray.from_arrays(partners.offsets.astype(np.int32), estimates)
        about = {name: self._columns[name][rows] for name in ("rank", "id_hash", "fingerprint", "size")}
        return exchange.in_pieces(batch_of(home=homes, **about, partners=partners.to_list(), estimates=scores))
