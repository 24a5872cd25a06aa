"""Stage 2: rows that share a key, and that popcount allows to be similar, form a *component*.

A spanning forest is enough: it only decides which rows travel together, and `resolve` finds each match again.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.corpus.reference import sets_in
from spark_bcs.corpus.source import INPUT_CHANGED
from spark_bcs.dedup.run import Goal, Run
from spark_bcs.dedup.stages import prefixes
from spark_bcs.dedup.stages.candidates import BUCKET_PLACES, find_candidates, in_buckets
from spark_bcs.dedup.stages.payloads import CrowdedIds, CrowdedRows, Keys, Members, SetsInBuckets, SetsToLink
from spark_bcs.dedup.stages.sketch import by_page, page_of_row
from spark_bcs.engine.flows import flow, lookup
from spark_bcs.engine.flows.components import Edges
from spark_bcs.engine.flows.flow import Flow
from spark_bcs.engine.flows.messages import Inbox, Messages
from spark_bcs.engine.store import Stage
from spark_bcs.errors import InputError
from spark_bcs.kernels import backend, graph, keys
from spark_bcs.kernels.matching import buckets
from spark_bcs.kernels.matching.forest import Forest
from spark_bcs.kernels.ragged import Ragged, runs
from spark_bcs.values import groups
from spark_bcs.values.columns import for_python

_WORKING_COPIES = 6  # of the sketches and buckets, in a task that joins them


@dataclass(frozen=True)
class Components:
    """`candidates` has the rows (see that module). Each of `forests` has Edges between their numbers."""

    candidates: Stage
    forests: list[Stage]

    @property
    def edges(self) -> int:
        return Edges.rows_in(*self.forests)


def connect(run: Run, sketches: list[Stage]) -> Components:
    may_rekey = run.settings.banding not in (None, keys.BY_FINGERPRINT) and run.reference_exact
    candidates = find_candidates(run, sketches, may_rekey)
    unneeded = sketches[1:] if run.goal is Goal.CLUSTERS else sketches  # clusters list every id of the input
    run.store.free(*(table.persisted for table in unneeded))
    forests = [candidates]
    if BUCKET_PLACES.of(candidates):
        partitions = run.store.partitions(SetsInBuckets.bytes_in(candidates), _WORKING_COPIES)
        forests.append(_forest(run, partitions, flow.read(candidates, SetsInBuckets), may_rekey))
        if CrowdedRows.rows_in(forests[-1]):
            forests.append(_forest_by_rare_elements(run, candidates, forests[-1]))
    return Components(candidates, forests)


def _forest(run: Run, partitions: int, in_their_buckets: Flow, may_rekey: bool) -> Stage:
    """Links the sets within each bucket, and returns a stage of Edges and CrowdedRows."""
    settings, most_rows = run.settings, run.store.limits.bucket_rows
    recipe = run.stored_recipe or settings.recipe

    def join(inbox: Inbox) -> Messages:
        sets = SetsToLink.taken_from(inbox)
        if sets is None:
            return
        rows, words = sets.row, sets.buckets
        forest = Forest(
            *recipe.bounding(sets.sketch, sets.size), settings.threshold, by_containment=settings.by_containment
        )
        del sets
        crowded = np.zeros(len(rows), bool)
        crowded[forest.add(words.owners(), words.values, most_rows, may_rekey, settings.method == "bcs")] = True
        joined = forest.roots != np.arange(len(rows))
        ends = rows[forest.roots[joined]], rows[joined]
        yield Edges.of(low=np.minimum(*ends), high=np.maximum(*ends)).message()
        yield CrowdedRows.of(row=rows[crowded]).message()

    def build() -> DataFrame:
        return flow.exchange(
            partitions, join, in_their_buckets.map(functools.partial(_to_buckets, partitions))
        ).messages()

    return flow.stored(run.store, "connect", build, Edges, CrowdedRows)


def _to_buckets(partitions: int, messages: Messages) -> Messages:
    """A row goes once to each task that has some of its buckets, with its sketch if that is compared there."""
    for sets in SetsInBuckets.among(messages):
        words = sets.buckets
        if partitions == 1 or not len(words.values):
            yield SetsToLink.picked_from(sets.table).filter(words.lengths > 0).message()
            continue
        targets = buckets.partitions_of(words.values, partitions)
        order = backend().order_by_partition(targets, partitions)
        owners, targets = words.owners()[order], targets[order]
        sent = Ragged(runs(owners, targets), words.values[order])
        owners, targets = owners[sent.offsets[:-1]], targets[sent.offsets[:-1]]
        compared = np.bitwise_or.reduceat(sent.values, sent.offsets[:-1]) & buckets.COMPARED != 0
        sketches = sets.table["sketch"].take(pa.array(owners, mask=~compared))
        yield SetsToLink.of(row=sets.row[owners], size=sets.size[owners], sketch=sketches, buckets=sent).message(
            targets
        )


def _forest_by_rare_elements(run: Run, candidates: Stage, forest: Stage) -> Stage:
    """Rows that share a template crowd the same bands, but their prefixes tell them apart, and miss no pair."""
    store, settings = run.store, run.settings
    crowded = _crowded_rows(run, candidates, forest)

    def build() -> DataFrame:
        wanted = crowded.stored.toDF("wanted", "row", "reference")
        documents = lookup.inner_join(store, run.documents(), F.col("id_hash"), wanted, crowded.rows)
        levels = store.engine.broadcast(prefixes.levels_of(run, documents, crowded.rows))

        def keyed(rows: pa.Table, sets: Ragged) -> pa.Table:
            rare = keys.prefix_keys(sets, settings.threshold, levels.value, settings.seed)
            rare = groups.salted(rare, groups.hashes_in(rows))
            return Keys.picked_from(rows, size=sets.lengths, keys=rare).table

        def send(batches: Batches) -> Messages:
            for batch in batches:
                found = Keys(pa.concat_tables(keyed(*some) for some in sets_in(batch, settings.shingling)))
                yield from by_page(found.take(np.argsort(found.row)))

        return flow.from_rows(for_python(documents), send)

    rare = flow.stored(store, "rare keys", build, Keys)
    if Keys.rows_in(rare) < crowded.rows:
        raise InputError(INPUT_CHANGED)
    partitions = store.partitions(Keys.bytes_in(rare) + SetsInBuckets.bytes_in(candidates), 2)
    found = in_buckets(run, partitions, flow.read(rare, Keys), True, False, flow.read(candidates, SetsInBuckets))
    table = _forest(run, partitions, found, may_rekey=False)
    store.free(crowded.persisted, rare.persisted)
    return table


def _crowded_rows(run: Run, candidates: Stage, forest: Stage) -> Stage:
    def named(inbox: Inbox) -> Messages:
        members, crowded = Members.taken_from(inbox), CrowdedRows.taken_from(inbox)
        if members and crowded:
            chosen = graph.places(crowded.row, members.row) < len(crowded)
            yield CrowdedIds.picked_from(members.table).filter(chosen).message()

    partitions = run.store.partitions(Members.bytes_in(candidates) + CrowdedRows.bytes_in(forest), 2)
    by_pages = flow.read(forest, CrowdedRows).addressed(CrowdedRows, page_of_row)
    found = flow.exchange(partitions, named, by_pages, flow.read(candidates, Members))
    return run.store.stage("crowded rows", lambda: found.rows(flow.tables, "id_hash long, row long, reference boolean"))
