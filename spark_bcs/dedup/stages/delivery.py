"""The second half of `gather`: one shuffle brings each task its components' rows, sketches, and values."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs import batching
from spark_bcs.dedup.run import Run
from spark_bcs.dedup.stages.gather import SETS_READ, SETS_READ_OF_INDEX
from spark_bcs.dedup.stages.payloads import AssignedRows, AssignedSets, DeliveredRows, DeliveredSets, SetsInBuckets
from spark_bcs.dedup.stages.sketch import page_address
from spark_bcs.engine.flows import flow, lookup
from spark_bcs.engine.flows.messages import Inbox, Messages
from spark_bcs.engine.store import Stage
from spark_bcs.kernels import graph, hashing
from spark_bcs.kernels.ragged import ranges
from spark_bcs.values.columns import for_python

_SETS_AT_ONCE = 16 << 20  # bytes; sending them takes several copies


def deliver(run: Run, candidates: Stage, assigned: Stage, partitions: int) -> DataFrame:
    """Addresses the DeliveredRows, the DeliveredSets, and Spark rows that have id_hash and a value or a stored set."""
    with_sketches = flow.exchange(
        run.store.partitions(SetsInBuckets.bytes_in(candidates), 2),
        functools.partial(_with_sketches, partitions),
        flow.read(assigned, AssignedSets).addressed(AssignedSets, lambda sets: page_address(sets.set)),
        flow.read(candidates, SetsInBuckets),
    )
    rows = flow.read(assigned, AssignedRows).map(functools.partial(_to_slices, partitions))
    sent = with_sketches.messages(partitions).union(rows.messages(partitions))
    if SETS_READ.of(assigned):
        sent = for_python(run.store.engine.union_by_name(sent, _values(run, assigned, partitions)))
    return sent


def _targets(assigned: AssignedRows | AssignedSets, partitions: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the first partition that it goes to, and to how many in a row."""
    slices = np.minimum(assigned.slices, partitions)
    own_slice = np.where(assigned.active, 0, hashing.spread(assigned.set + 1, slices))
    return (assigned.home + own_slice) % partitions, np.where(assigned.active, slices, 1)


def _repeated(table: pa.Table, counts: np.ndarray) -> pa.Table:
    return table.take(np.repeat(np.arange(len(table)), counts)) if (counts > 1).any() else table


def _with_sketches(partitions: int, inbox: Inbox) -> Messages:
    assigned, sets = AssignedSets.taken_from(inbox), SetsInBuckets.taken_from(inbox)
    if not assigned or not sets:
        return
    assigned = AssignedSets(assigned.table.combine_chunks())
    places = graph.places(assigned.set, sets.row)
    for rows in batching.slices(len(sets), sets.table.nbytes, _SETS_AT_ONCE):
        is_assigned = places[rows] < len(assigned)
        theirs = assigned.take(places[rows][is_assigned])
        first, counts = _targets(theirs, partitions)
        sent = _repeated(sets.table[rows].filter(is_assigned), counts)
        yield DeliveredSets.picked_from(sent, read=np.repeat(theirs.read, counts)).message(ranges(first, counts))


def _to_slices(partitions: int, messages: Messages) -> Messages:
    """Sends each row to its component's slices. An active row goes to all, and is reported by the first."""
    for assigned in AssignedRows.among(messages):
        first, counts = _targets(assigned, partitions)
        rows, to = AssignedRows(_repeated(assigned.table, counts)), ranges(first, counts)
        sliced, reports = np.minimum(rows.slices, partitions) > 1, to == np.repeat(first, counts)
        delivered = DeliveredRows.picked_from(rows.table, active=rows.active | ~sliced, sliced=sliced, reports=reports)
        yield delivered.message(to)


def _values(run: Run, assigned: Stage, partitions: int) -> DataFrame:
    """Reads the input again, and returns the values that need verifying."""

    def routes(messages: Messages) -> Messages:
        for sets in AssignedSets.among(messages):
            sets = sets.filter(sets.read)
            first, counts = _targets(sets, partitions)
            yield lookup.Routes.of(hash=sets.id_hash, first=first, count=counts).message()

    documents, wanted = run.documents(_places(run, assigned)), flow.read(assigned, AssignedSets).map(routes)
    return lookup.addressed(documents, F.col("id_hash"), wanted, SETS_READ.of(assigned), partitions)


def _places(run: Run, assigned: Stage) -> np.ndarray | None:
    """The places of the index's sets that are needed, if they are few enough to pick out."""
    count = SETS_READ_OF_INDEX.of(assigned)
    if run.index is None or run.index.sets is None or run.settings.by_containment or count > run.index.sets.most_places:
        return None

    def of_index(messages: Messages) -> Iterator[pa.Table]:
        return (pa.table({"place": sets.place[sets.read & sets.reference]}) for sets in AssignedSets.among(messages))

    rows = flow.read(assigned, AssignedSets).rows(of_index, "place long").collect() if count else []
    return np.array([row[0] for row in rows], np.int64)
