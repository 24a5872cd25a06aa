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
from spark_bcs.dedup.stages.sketch import page_address
from spark_bcs.engine.flows import flow, lookup
from spark_bcs.engine.flows.flow import Inbox, Message, Messages, numbers, table_of
from spark_bcs.engine.store import Stage
from spark_bcs.kernels import graph, hashing
from spark_bcs.kernels.ragged import ranges
from spark_bcs.values.columns import for_python

_SETS_AT_ONCE = 16 << 20  # bytes; sending them takes several copies


def deliver(run: Run, candidates: Stage, placed: Stage, partitions: int) -> DataFrame:
    """Each with its `to`: messages of "placed" rows and "sets", and rows with id_hash and a value or stored set."""
    with_sketches = flow.exchange(
        run.store.partitions(candidates.stats["sets bytes"], 2),
        functools.partial(_with_sketches, partitions),
        flow.read(placed, "wanted").map(_to_pages),
        flow.read(candidates, "sets"),
    )
    rows = flow.read(placed, "placed").map(functools.partial(_to_slices, partitions))
    sent = with_sketches.messages(partitions).union(rows.messages(partitions))
    if placed.stats["read"]:
        sent = for_python(run.store.engine.union_by_name(sent, _values(run, placed, partitions)))
    return sent


def _targets(table: pa.Table, partitions: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the first partition that it goes to, and to how many in a row."""
    slices, active = np.minimum(numbers(table, "slices"), partitions), numbers(table, "active")
    own_slice = np.where(active, 0, hashing.spread(numbers(table, "set") + 1, slices))
    return (numbers(table, "home") + own_slice) % partitions, np.where(active, slices, 1)


def _to_pages(messages: Messages) -> Messages:
    for table in flow.tables(messages):
        yield Message("wanted", table, page_address(numbers(table, "set")))


def _fanned_out(table: pa.Table, first: np.ndarray, counts: np.ndarray) -> tuple[pa.Table, np.ndarray]:
    return table.take(np.repeat(np.arange(len(table)), counts)) if (counts > 1).any() else table, ranges(first, counts)


def _with_sketches(partitions: int, inbox: Inbox) -> Messages:
    if "wanted" not in inbox:
        return
    wanted, sets = inbox["wanted"].combine_chunks(), inbox["sets"]
    places = graph.places(numbers(wanted, "set"), numbers(sets, "row"))
    for rows in batching.slices(len(sets), sets.nbytes, _SETS_AT_ONCE):
        is_wanted = places[rows] < len(wanted)
        theirs = wanted.take(places[rows][is_wanted])
        sent = sets[rows].filter(is_wanted).append_column("read", theirs["read"])
        yield Message("sets", *_fanned_out(sent, *_targets(theirs, partitions)))


def _to_slices(partitions: int, messages: Messages) -> Messages:
    """Only one slice reports on an active row."""
    for table in flow.tables(messages):
        first, counts = _targets(table, partitions)
        sliced = np.minimum(numbers(table, "slices"), partitions) > 1
        active = pa.array(numbers(table, "active") | ~sliced)
        table = table.drop(["home", "slices", "active"]).append_column("active", active)
        rows, to = _fanned_out(table.append_column("sliced", pa.array(sliced)), first, counts)
        yield Message("placed", rows.append_column("reports", pa.array(to == np.repeat(first, counts))), to)


def _values(run: Run, placed: Stage, partitions: int) -> DataFrame:
    """They are picked out of a second read."""

    def routes(messages: Messages) -> Messages:
        for table in flow.tables(messages):
            table = table.filter(table["read"])
            first, counts = _targets(table, partitions)
            yield Message("routes", table_of(hash=table["id_hash"], first=first, count=counts))

    documents, wanted = run.documents(_places(run, placed)), flow.read(placed, "wanted").map(routes)
    return lookup.addressed(documents, F.col("id_hash"), wanted, placed.stats["read"], partitions)


def _places(run: Run, placed: Stage) -> np.ndarray | None:
    """Those of an index's sets that are wanted, if they are few enough to pick out."""
    count = placed.stats["read of index"]
    if run.index is None or run.index.sets is None or run.settings.by_containment or count > run.index.sets.most_places:
        return None

    def of_index(messages: Messages) -> Iterator[pa.Table]:
        for table in flow.tables(messages):
            yield table.filter(numbers(table, "read") & numbers(table, "reference")).select(["place"])

    rows = flow.read(placed, "wanted").rows(of_index, "place long").collect() if count else []
    return np.array([row[0] for row in rows], np.int64)
