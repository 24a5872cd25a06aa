"""Stage 4: each task goes through its components' rows in keep order, and scores them on their true sets."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.corpus.reference import sequences_in
from spark_bcs.corpus.source import INPUT_CHANGED
from spark_bcs.dedup.run import Goal, Run
from spark_bcs.dedup.stages import delivery
from spark_bcs.dedup.stages.connect import Components
from spark_bcs.dedup.stages.gather import MOST_BYTES, MOST_ROWS, SET_BYTES, Assignment, assign
from spark_bcs.dedup.stages.payloads import AssignedRows, AssignedSets, DeliveredRows, DeliveredSets
from spark_bcs.engine.flows import flow
from spark_bcs.engine.flows.messages import Inbox, Message, Messages, inbox_of, numbers
from spark_bcs.engine.store import Stage
from spark_bcs.errors import InputError, ManyPairsWarning, warn
from spark_bcs.kernels import announce, backend, graph, hashing, sets
from spark_bcs.kernels.matching import buckets, resolving, shortcuts
from spark_bcs.kernels.matching.resolving import (
    ACTIVE,
    PASSIVE,
    REFERENCE,
    Elements,
    Scoring,
    Sets,
    Shortcuts,
    Verdicts,
)
from spark_bcs.kernels.matching.set_store import SetStore
from spark_bcs.kernels.ragged import Ragged, offsets_of, runs
from spark_bcs.kernels.threads import in_order

# A spared row has its passage's place among its shingles, and the passage's length. For other rows both are 0.
# `bytes` are those of the row's value, and `step` is the place of a sweep's threshold.
_MATCHES = ["id", "duplicate_of", "score", "in_reference", "passage_start", "passage_length", "bytes", "step"]
_STATS = {"spared": "count_if(passage_length > 0)", "removed bytes": "sum(if(passage_length = 0, bytes, 0))"}
_Comparison = tuple[Sets, Elements, Scoring, Shortcuts]
_PAIRS_FOR_A_ROW = 500  # NumPy takes about as long to resolve one row as to compare so many sketches
_WORKING_COPIES = 4  # of the rows' ids, in a task
_MOST_THREADS = 8  # of a task; by then it mostly waits for its steps in keep order
_MANY_ROWS = 8192  # of one component
_SAMPLED_ROWS = 1000  # of the largest component, to estimate its pairs


def resolve(run: Run, components: Components, assignment: Assignment | None) -> Stage:
    """Its stats count the rows that are "spared", and the others' "removed bytes"."""
    store = run.store
    if assignment is None or not AssignedRows.rows_in(assignment.stage):
        row_id, zero = F.col("id").cast(run.source.id_type), F.lit(0).cast("long")
        values = row_id, row_id, F.lit(1.0), F.lit(True), zero, zero, zero, zero
        nothing = store.spark.range(0).select(*(value.alias(name) for name, value in zip(_MATCHES, values)))
        return store.stage("resolve", lambda: nothing, **_STATS)
    _announce_many_pairs(run, components.candidates, assignment.stage)
    first = _resolved(run, components.candidates, assignment.stage)
    if not first.stats["survivors"]:
        return first
    survivors = first.stored.where("score is null").select("component", "row")
    again = _resolved(run, components.candidates, assign(run, components.candidates, assignment, survivors).stage)
    unsettled = survivors.select("component").distinct()
    found = store.engine.union(
        [store.engine.join(first.stored, [F.col("component")], unsettled, "left_anti"), again.stored]
    )
    return store.stage("matches", lambda: found.select(_MATCHES), **_STATS)


def _announce_many_pairs(run: Run, candidates: Stage, assigned: Stage) -> None:
    """A large component may be loose, so a sample of its rows is resolved first."""
    largest, many = MOST_ROWS.of(assigned), run.store.limits.many_pairs
    if run.goal is not Goal.PAIRS or not run.request.within or largest * (largest - 1) // 2 <= many:
        return
    step = math.ceil(largest / _SAMPLED_ROWS)

    def sampled(messages: Messages) -> Messages:
        return (rows.filter(hashing.spread(rows.row + 1, step) == 0).message() for rows in AssignedRows.among(messages))

    def build() -> DataFrame:
        return (
            flow.read(assigned, AssignedRows)
            .map(sampled)
            .messages()
            .union(flow.read(assigned, AssignedSets).messages())
        )

    sample = flow.stored(run.store, "sample pairs", build)
    found = _resolved(run, candidates, replace(sample, stats=assigned.stats))
    run.store.free(sample.persisted, found.persisted)
    if found.rows * step**2 > many:
        warn(
            f"with a cluster of {largest:,} linked rows, there are about {found.rows * step**2:,} pairs, and all "
            "will be listed; cluster and find_duplicates (spark-bcs cluster, dedup) list no pairs",
            ManyPairsWarning,
        )


def _threads(run: Run, assigned: Stage) -> int:
    """A component that is several cores' share of the work gets those cores, where a task may take them."""
    share = MOST_BYTES.of(assigned) / SET_BYTES.of(assigned)
    return max(min(round(share * run.store.cores), run.store.engine.cores_of_a_task, _MOST_THREADS), 1)


def _searching_threads(run: Run, assigned: Stage) -> int:
    """The search among a component's many rows can cost far more than their bytes suggest."""
    if MOST_ROWS.of(assigned) < _MANY_ROWS:
        return _threads(run, assigned)
    return min(run.store.engine.cores_of_a_task, _MOST_THREADS)


def _resolved(run: Run, candidates: Stage, assigned: Stage) -> Stage:
    """Besides _MATCHES, a row of a sliced component has `component` and `row`. A *survivor* has no match."""
    task = _Task(
        goal=run.goal,
        shingle=run.settings.shingling,
        scorings=tuple(map(run.scoring, run.thresholds)),
        within=run.request.within,
        memory=2 * run.store.limits.task_bytes,
        threads=_threads(run, assigned),
        searching_threads=_searching_threads(run, assigned),
    )
    kind = run.source.carried_id_type
    schema = f"id {kind}, duplicate_of {kind}, score double, in_reference boolean, "
    schema += "passage_start long, passage_length long, bytes long, step long, component long, row long"

    def build() -> DataFrame:
        partitions = run.store.heavy_partitions(
            SET_BYTES.of(assigned) + _WORKING_COPIES * AssignedRows.bytes_in(assigned)
        )
        found = run.store.shuffle(delivery.deliver(run, candidates, assigned, partitions), partitions, task.run, schema)
        if run.source.id_type.simpleString() in (kind, "bigint"):
            return found
        return found.withColumns({name: F.col(name).cast(run.source.id_type) for name in _MATCHES[:2]})

    return run.store.stage("resolve", build, survivors="count_if(score is null)", **_STATS)


class _Arrived(NamedTuple):
    """For each stored set: a hash of its row's id and its elements, and where it and its sequence are."""

    hashes: np.ndarray
    starts: np.ndarray
    sequence_starts: np.ndarray
    sequence_lengths: np.ndarray


@dataclass(frozen=True)
class _Task:
    goal: Goal
    shingle: sets.Shingle
    scorings: tuple[Scoring, ...]  # one for each threshold, from the lowest
    within: bool
    memory: int
    threads: int
    searching_threads: int

    @property
    def scoring(self) -> Scoring:
        return self.scorings[0]

    def run(self, batches: Batches) -> Batches:
        with contextlib.closing(SetStore(self.memory)) as store:
            inbox, arrived = self._receive(batches, store)
            rows, described = DeliveredRows.taken_from(inbox), DeliveredSets.taken_from(inbox)
            if rows and described:
                order = np.argsort(2 * rows.position + ~rows.reports, kind="stable")
                order = order[graph.is_first(rows.row[order])]  # should two slices share the task
                rows = rows.take(order[graph.groups(rows.component[order])[0]])
                yield from flow.in_batches(self._resolve(rows, described, arrived, store.elements))

    def _receive(self, batches: Batches, store: SetStore) -> tuple[Inbox, _Arrived]:
        messages: list[Message] = []

        def values() -> Batches:
            for batch in batches:
                is_message = batch.column("kind").is_valid().to_numpy(zero_copy_only=False)
                if is_message.any():
                    messages.extend(flow.decoded(iter([batch.filter(is_message)])))
                    batch = batch.filter(~is_message)
                if len(batch):
                    yield batch

        stored = in_order(functools.partial(self._stored, store), values(), self.threads)
        arrived = [_Arrived(*np.empty((4, 0), np.int64)), *itertools.chain.from_iterable(stored)]
        return inbox_of(messages), _Arrived(*map(np.concatenate, zip(*arrived)))

    def _stored(self, store: SetStore, batch: pa.RecordBatch) -> list[_Arrived]:
        return [self._stored_chunk(store, *some) for some in sequences_in(batch, self.shingle)]

    def _stored_chunk(self, store: SetStore, rows: pa.Table, sequences: Ragged) -> _Arrived:
        """A set is in the order of first appearance, so it serves as the sequence unless that has repeats."""
        chunk = sets.distinct(sequences)
        hashes, starts = numbers(rows, "id_hash") ^ sets.fingerprints(chunk)[0], store.add(chunk)
        if not self.scoring.spared_width or len(sequences.values) == len(chunk.values):
            return _Arrived(hashes, starts, starts, chunk.lengths)
        lengths, sequence_starts = sequences.lengths, starts.copy()
        repeats = lengths > chunk.lengths
        sequence_starts[repeats] = store.add(Ragged.of(lengths[repeats], sequences.values[np.repeat(repeats, lengths)]))
        return _Arrived(hashes, starts, sequence_starts, lengths)

    def _resolve(
        self, rows: DeliveredRows, described: DeliveredSets, arrived: _Arrived, elements: Elements
    ) -> Iterator[pa.Table]:
        originals, set_of = graph.numbered(rows.set)
        first_rows = np.flatnonzero(graph.is_first(set_of))
        described = described.take(graph.places(described.row, originals))
        components, reference = rows.component[first_rows], rows.reference
        known = _sets(described, components, arrived, by_containment=self.scoring.by_containment)
        announce(len(rows) * _PAIRS_FOR_A_ROW)
        # A protected row stays, as a reference's does. It can take the place of others only if any of the input's can.
        is_settled = reference | (rows.protected & self.within & (self.goal is not Goal.CLUSTERS))
        candidates = shortcuts.Candidates(described.fingerprint, is_settled[first_rows], runs(components))
        lists = shortcuts.find(known, elements, self.scoring, candidates, self.threads)
        comparison = known, elements, self.scoring, lists
        # In a slice of a cluster, a row may be linked to the first through any other.
        active = self.within & (rows.active | (self.goal is Goal.CLUSTERS))
        roles = np.where(is_settled, REFERENCE, np.where(active, ACTIVE, PASSIVE))

        if self.goal is Goal.PAIRS:
            for later, earlier, scores in self._pairs(comparison, set_of, roles[first_rows]):
                yield _matches(rows, later, earlier, scores)
            return
        if self.goal is Goal.CLUSTERS:
            yield from _listed(rows, *self._clusters(rows, comparison, set_of, first_rows, roles))
            return
        for step, scoring in enumerate(self.scorings):  # lists that serve the lowest serve all
            verdicts = backend().best_kept(known, elements, scoring, lists, set_of, roles, self.searching_threads)
            stays = (verdicts.matched < 0) | (verdicts.passage_lengths > 0)
            yield from _listed(rows, verdicts, stays & (roles == PASSIVE) & self.within, step)

    def _clusters(
        self,
        rows: DeliveredRows,
        comparison: _Comparison,
        set_of: np.ndarray,
        first_rows: np.ndarray,
        roles: np.ndarray,
    ) -> tuple[Verdicts, np.ndarray]:
        """Each row's match is the first of its cluster. Also returns which rows survive their slice."""
        roots, reference = resolving.cluster_roots(*comparison, roles[first_rows]), rows.reference
        linked, set_scores = np.flatnonzero(roots != np.arange(len(roots))), np.ones(len(roots))
        set_scores[linked] = resolving.scores(*comparison[:3], roots[linked], linked)
        keepers, offsets = first_rows[roots][set_of], runs(rows.component)
        survives = rows.sliced & ~reference & (keepers != np.repeat(offsets[:-1], np.diff(offsets)))
        keepers[(keepers == np.arange(len(rows))) | reference | ~(self.within | reference[keepers])] = -1
        return Verdicts.all_kept(len(rows))._replace(matched=keepers, scores=set_scores[set_of]), survives

    def _pairs(
        self, comparison: _Comparison, set_of: np.ndarray, roles: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        rows_of = Ragged.of(np.bincount(set_of), backend().order_by_partition(set_of, len(roles)))
        copied = np.flatnonzero((rows_of.lengths > 1) & (roles == ACTIVE))
        for first, second, scores in itertools.chain(
            [(copied, copied, np.ones(len(copied)))], backend().matches(*comparison, roles, False)
        ):
            for earlier, later, pair in resolving.row_pairs(rows_of, first, second):
                yield later, earlier, scores[pair]


def _sets(described: DeliveredSets, components: np.ndarray, arrived: _Arrived, *, by_containment: bool) -> Sets:
    read = described.read
    places = graph.places(arrived.hashes, (described.id_hash ^ described.fingerprint)[read])
    if (places >= len(arrived.hashes)).any():
        raise InputError(INPUT_CHANGED)
    stored = np.full((3, len(read)), -1)
    stored[:, read] = arrived.starts[places], arrived.sequence_starts[places], arrived.sequence_lengths[places]
    # A crowded bucket has rows of many components, which need not meet.
    words = described.buckets
    names = words.values >> buckets.FLAG_BITS ^ np.repeat(hashing.mix(components).view(np.int64), words.lengths)
    of_set, searched_stops = Ragged(words.offsets, graph.numbered(names)[1]), words.offsets[1:]
    if by_containment:  # a set looks for its container only in the buckets of its probes, so those come first
        leads = words.values & buckets.LEADS != 0
        order = backend().order_by_partition(2 * words.owners() + ~leads, 2 * words.rows)
        of_set = Ragged(words.offsets, of_set.values[order])
        searched_stops = words.offsets[:-1] + np.diff(offsets_of(leads)[words.offsets])
    return Sets(described.size, *described.sketch, *of_set, searched_stops, *stored)


def _listed(rows: DeliveredRows, verdicts: Verdicts, survives: np.ndarray, step: int = 0) -> Iterator[pa.Table]:
    """The rows that have a match, and then the survivors."""
    listed = np.flatnonzero((verdicts.matched >= 0) & ~survives & rows.reports & ~rows.protected)
    passages = verdicts.passage_starts[listed], verdicts.passage_lengths[listed]
    yield _matches(rows, listed, verdicts.matched[listed], verdicts.scores[listed], passages, step)
    yield _matches(rows, np.flatnonzero(survives), np.flatnonzero(survives), None)


def _matches(
    rows: DeliveredRows,
    later: np.ndarray,
    earlier: np.ndarray,
    scores: np.ndarray | None,
    passages: tuple[np.ndarray, np.ndarray] | None = None,
    step: int = 0,
) -> pa.Table:
    whole = ~rows.sliced[later]
    starts, lengths = passages or np.zeros((2, len(later)), np.int64)
    columns = {
        "id": rows.id.take(later),
        "duplicate_of": rows.id.take(earlier),
        "score": pa.nulls(len(later), pa.float64()) if scores is None else scores,
        "in_reference": rows.reference[earlier],
        "passage_start": starts,
        "passage_length": lengths,
        "bytes": rows.bytes[later].astype(np.int64),
        "step": np.full(len(later), step),
        "component": pa.array(rows.component[later], mask=whole),
        "row": pa.array(rows.row[later], mask=whole),
    }
    return pa.table(columns)
