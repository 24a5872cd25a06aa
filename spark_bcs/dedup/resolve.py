"""Stage 4: each task goes through its components' rows in keep order, and scores them on their true sets."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.dedup import delivery
from spark_bcs.dedup.connect import Components
from spark_bcs.dedup.gather import Placed, place
from spark_bcs.dedup.reference import sets_in
from spark_bcs.dedup.run import Goal, Run
from spark_bcs.dedup.settings import Settings
from spark_bcs.dedup.source import INPUT_CHANGED
from spark_bcs.engine import flow, steps
from spark_bcs.engine.batching import Batches
from spark_bcs.engine.flow import Inbox, Message, numbers, table_of
from spark_bcs.engine.store import Table
from spark_bcs.errors import InputError, ManyPairsWarning, warn
from spark_bcs.kernels import backend, buckets, graph, hashing, resolving, sets
from spark_bcs.kernels.ragged import Ragged, runs
from spark_bcs.kernels.resolving import ACTIVE, PASSIVE, REFERENCE
from spark_bcs.kernels.set_store import SetStore

_MATCHES = ["id", "duplicate_of", "jaccard", "in_reference"]


def resolve(run: Run, components: Components, placed: Placed | None) -> Table:
    store = run.store
    if placed is None or not placed.table.stats["placed"]:
        ids = (F.col("id").cast(run.source.id_type).alias(name) for name in _MATCHES[:2])
        nothing = store.spark.range(0).select(*ids, F.lit(1.0).alias("jaccard"), F.lit(True).alias("in_reference"))
        return store.stage("resolve", lambda: nothing)
    _announce_many_pairs(run, placed.table.stats["largest"])
    tables = _in_passes(run, components.candidates, placed.table)
    if len(tables) == 1 and not tables[0].stats["survivors"]:
        return tables[0]
    found = _union(tables)
    if any(table.stats["survivors"] for table in tables):
        survivors = found.where("jaccard is null").select("component", "row")
        again = place(run, components.candidates, placed, survivors)
        settled = steps.with_small(found, F.col("component"), survivors.select("component").distinct(), "left_anti")
        found = steps.union([settled, _union(_in_passes(run, components.candidates, again.table))])
    return store.stage("matches", lambda: found.select(_MATCHES))


def _announce_many_pairs(run: Run, largest: int) -> None:
    pairs = largest * (largest - 1) // 2
    if run.goal is Goal.PAIRS and run.request.within and pairs > run.store.limits.many_pairs:
        warn(
            f"a cluster of {largest:,} linked rows may make this about {pairs:,} pairs, and all "
            "will be listed; cluster and find_duplicates (spark-bcs cluster, dedup) list no pairs",
            ManyPairsWarning,
        )


def _union(tables: list[Table]) -> DataFrame:
    return steps.union(table.stored for table in tables)


def _in_passes(run: Run, candidates: Table, placed: Table) -> list[Table]:
    """Besides _MATCHES, a row of a sliced component has `component` and `row`. A *survivor* has no match."""
    task = _Task(run.goal, run.settings, run.request.within, 2 * run.store.limits.task_bytes)
    kind = run.source.carried_id_type
    schema = f"id {kind}, duplicate_of {kind}, jaccard double, in_reference boolean, component long, row long"

    def build(one: delivery.Pass) -> DataFrame:
        found = steps.by_part(delivery.deliver(run, candidates, placed, one), one.parts, task.run, schema)
        if run.source.id_type.simpleString() in (kind, "bigint"):
            return found
        return found.withColumns({name: F.col(name).cast(run.source.id_type) for name in _MATCHES[:2]})

    return [
        run.store.stage("resolve", functools.partial(build, one), survivors="count_if(jaccard is null)")
        for one in delivery.passes_for(run, placed)
    ]


@dataclass(frozen=True)
class _Task:
    goal: Goal
    settings: Settings
    within: bool
    memory: int

    def run(self, batches: Batches) -> Batches:
        with contextlib.closing(SetStore(self.memory)) as store:
            inbox, arrived = self._receive(batches, store)
            if "placed" in inbox:
                rows = inbox["placed"]
                order = np.argsort(2 * numbers(rows, "position") + ~numbers(rows, "reports"), kind="stable")
                order = order[graph.is_first(numbers(rows, "row")[order])]  # should two slices share the task
                rows = rows.take(order[graph.groups(numbers(rows, "component")[order])[0]])
                yield from flow.in_batches(self._resolve(rows, inbox["sets"], arrived, store))

    def _receive(self, batches: Batches, store: SetStore) -> tuple[Inbox, np.ndarray]:
        """The messages; and for each set put in `store`, a hash of its row's id and its elements."""
        messages: list[Message] = []
        arrived = [np.empty(0, np.int64)]
        for batch in batches:
            is_message = batch.column("kind").is_valid().to_numpy(zero_copy_only=False)
            if is_message.any():
                messages += flow.decoded(iter([batch.filter(is_message)]))
                batch = batch.filter(~is_message)
            for rows, chunk in sets_in(batch, self.settings.shingling) if len(batch) else ():
                store.add(chunk)
                arrived.append(numbers(rows, "id_hash") ^ sets.fingerprints(chunk)[0])
        return flow.inbox_of(messages), np.concatenate(arrived)

    def _resolve(self, rows: pa.Table, described: pa.Table, arrived: np.ndarray, store: SetStore) -> Iterator[pa.Table]:
        originals, set_of = graph.numbered(numbers(rows, "set"))
        first_rows = np.flatnonzero(graph.is_first(set_of))
        described = described.take(graph.places(numbers(described, "row"), originals))
        known = _sets(described, numbers(rows, "component")[first_rows], arrived, store)
        recipe, reference = self.settings.recipe, numbers(rows, "reference")
        scoring = resolving.Scoring(recipe.threshold, recipe.num_bits or 0, recipe.num_hashes or 0)
        # In a slice of a cluster, a row may be linked to the first through any other.
        active = self.within & (numbers(rows, "active") | (self.goal is Goal.CLUSTERS))
        roles = np.where(reference, REFERENCE, np.where(active, ACTIVE, PASSIVE))
        given = known, store.elements, scoring

        if self.goal is Goal.PAIRS:
            for later, earlier, scores in self._pairs(given, set_of, roles[first_rows]):
                yield _matches(rows, later, earlier, scores)
            return
        if self.goal is Goal.REMOVALS:
            keepers, scores = backend().best_kept(*given, set_of, roles)
            survives = (keepers < 0) & (roles == PASSIVE) & self.within
        else:
            roots = resolving.cluster_roots(*given, roles[first_rows])
            linked, set_scores = np.flatnonzero(roots != np.arange(len(roots))), np.ones(len(roots))
            set_scores[linked] = resolving.scores(*given, roots[linked], linked)
            keepers, scores, offsets = first_rows[roots][set_of], set_scores[set_of], runs(numbers(rows, "component"))
            survives = numbers(rows, "sliced") & ~reference & (keepers != np.repeat(offsets[:-1], np.diff(offsets)))
            keepers[(keepers == np.arange(len(rows))) | reference | survives | ~(self.within | reference[keepers])] = -1
        removed = np.flatnonzero((keepers >= 0) & numbers(rows, "reports"))
        yield _matches(rows, removed, keepers[removed], scores[removed])
        yield _matches(rows, np.flatnonzero(survives), np.flatnonzero(survives), None)

    def _pairs(
        self, given: tuple[resolving.Sets, resolving.Elements, resolving.Scoring], set_of: np.ndarray, roles: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        rows_of = Ragged.of(np.bincount(set_of), backend().order_by_part(set_of, len(roles)))
        copied = np.flatnonzero((rows_of.lengths > 1) & (roles == ACTIVE))
        for first, second, scores in itertools.chain(
            [(copied, copied, np.ones(len(copied)))], backend().matches(*given, roles, False)
        ):
            for earlier, later, pair in resolving.row_pairs(rows_of, first, second):
                yield later, earlier, scores[pair]


def _sets(described: pa.Table, components: np.ndarray, arrived: np.ndarray, store: SetStore) -> resolving.Sets:
    read = numbers(described, "read")
    places = graph.places(arrived, (numbers(described, "id_hash") ^ numbers(described, "fingerprint"))[read])
    if (places >= len(arrived)).any():
        raise InputError(INPUT_CHANGED)
    starts = np.full(len(read), -1)
    starts[read] = store.starts()[places]
    # A crowded bucket has rows of many components, which need not meet.
    words = Ragged.from_binary(described["buckets"], np.int64)
    names = words.values >> buckets.FLAG_BITS ^ np.repeat(hashing.mix(components).view(np.int64), words.lengths)
    of_set = Ragged(words.offsets, graph.numbered(names)[1])
    sketches = Ragged.from_binary(described["sketch"], np.uint64)
    return resolving.Sets(numbers(described, "size"), *sketches, *of_set, starts)


def _matches(rows: pa.Table, later: np.ndarray, earlier: np.ndarray, scores: np.ndarray | None) -> pa.Table:
    whole = ~numbers(rows, "sliced")[later]
    return table_of(
        id=rows["id"].take(later),
        duplicate_of=rows["id"].take(earlier),
        jaccard=pa.nulls(len(later), pa.float64()) if scores is None else scores,
        in_reference=rows["reference"].take(earlier),
        **{name: pa.array(numbers(rows, name)[later], mask=whole) for name in ("component", "row")},
    )
