"""Stage 3: put each component's rows in keep order, give it a task, and bring its sets there, once.

A huge component is cut into *slices*. Its first rows are *active*: they go to every slice. The others go to one slice
each, and are only compared with the active ones. If all of those others are removed, the result is the true one;
`resolve` makes any that are not active too, and tries again.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame

from spark_bcs.corpus import order, scan
from spark_bcs.dedup.run import Goal, Run
from spark_bcs.dedup.stages.candidates import ELEMENTS
from spark_bcs.dedup.stages.connect import Components
from spark_bcs.dedup.stages.payloads import (
    AssignedRows,
    AssignedSets,
    ComponentMembers,
    Members,
    Priorities,
    Roots,
    Survivors,
)
from spark_bcs.dedup.stages.sketch import page_address, page_of_row
from spark_bcs.engine.flows import flow, lookup
from spark_bcs.engine.flows.components import Edges, stars
from spark_bcs.engine.flows.messages import Count, Inbox, Messages, inbox_of
from spark_bcs.engine.store import Stage
from spark_bcs.kernels import graph, hashing
from spark_bcs.kernels.ragged import offsets_of, runs
from spark_bcs.values import columns
from spark_bcs.values.groups import GROUP

HOMES = 1 << 31 - lookup.COUNT_BITS
SETS_READ, SETS_READ_OF_INDEX, SET_BYTES = Count("sets to read"), Count("sets of the index"), Count("bytes of sets")
MOST_ROWS, MOST_BYTES = Count("rows of a component", "max"), Count("bytes of a slice", "max")
_HEAD_SHARE = 16  # the active rows take this share of a slice
_BYTES_A_ROW = 160
_WORKING_COPIES = 4  # of the members, in a task that orders them


@dataclass(frozen=True)
class Assignment:
    """`stage` has the AssignedRows and AssignedSets. The others are what it was made from."""

    stage: Stage
    forests: list[Stage]
    priorities: Stage | None


@dataclass(frozen=True)
class _Rule:
    """What a task needs to know of the run."""

    within: bool
    exact: bool
    reference_exact: bool
    whole_bytes: float
    slice_bytes: int
    slices_again: bool


def gather(run: Run, components: Components) -> Assignment | None:
    """None if no two rows can match."""
    store, candidates = run.store, components.candidates
    if not components.edges:
        return None
    forests = components.forests
    many_edges = components.edges > store.limits.one_task_edges / 2
    if many_edges or store.partitions(Members.bytes_in(candidates), _WORKING_COPIES) > 1:
        forests = [stars(store, flow.read(forests, Edges), components.edges, Members.rows_in(candidates))]
    priorities = _priorities(run, candidates) if run.source.order else None
    return assign(run, candidates, Assignment(candidates, forests, priorities), None)


def _priorities(run: Run, candidates: Stage) -> Stage:
    source, store, count = run.source, run.store, Members.rows_in(candidates)

    def own(messages: Messages) -> Iterator[pa.Table]:
        return (some.table.select(["id_hash", "row"]).filter(~some.reference) for some in Members.among(messages))

    def build() -> DataFrame:
        wanted, row = columns.helper_name("wanted"), columns.helper_name("row")
        members = flow.read(candidates, Members).rows(own, "id_hash long, row long").toDF(wanted, row)

        def chosen(rows: DataFrame, hashed: Column) -> DataFrame:
            return lookup.inner_join(store, rows, hashed, members, count)

        return flow.of_kind(Priorities, order.priorities(source, store, scan.id_hash(source.id), chosen, count))

    return flow.stored(store, "keep order", build)


def assign(run: Run, candidates: Stage, known: Assignment, survivors: DataFrame | None) -> Assignment:
    """Gives each component its tasks. With Survivors, it takes just their components, and makes them active."""
    store = run.store
    partitions = store.partitions(Members.bytes_in(candidates), _WORKING_COPIES)
    slicing = run.goal is Goal.REMOVALS or (run.goal is Goal.CLUSTERS and survivors is None)
    # Slices may cost a second pass, so a component that would hold up no core stays whole.
    work = _set_bytes(run.settings.exact, ELEMENTS.of(candidates), Members.rows_in(candidates))
    whole = max(store.limits.whole_component_bytes, work / (2 * store.cores)) if slicing else math.inf
    rule = _Rule(
        within=run.request.within,
        exact=run.settings.exact,
        reference_exact=run.reference_exact,
        whole_bytes=whole,
        slice_bytes=store.limits.slice_bytes,
        slices_again=survivors is not None,
    )

    def build() -> DataFrame:
        by_page = [flow.read(known.forests, Edges).map(_roots), flow.read(candidates, Members)]
        if known.priorities is not None:
            by_page.append(flow.read(known.priorities, Priorities).addressed(Priorities, page_of_row))
        by_component = [flow.exchange(partitions, _with_components, *by_page)]
        if survivors is not None:
            listed = flow.of_rows(store, Survivors, survivors)
            by_component.append(listed.addressed(Survivors, lambda some: _component_address(some.component)))
        return flow.exchange(partitions, functools.partial(_assign, rule), *by_component).messages()

    counts = SETS_READ, SETS_READ_OF_INDEX, SET_BYTES, MOST_ROWS, MOST_BYTES
    return Assignment(flow.stored(store, "gather", build, AssignedRows, *counts), known.forests, known.priorities)


def _set_bytes(exact: bool, elements: Any, rows: int) -> Any:
    bytes_an_element = 9 if exact else 1  # one for the sketch, and eight for the element itself
    return bytes_an_element * elements + _BYTES_A_ROW * rows


def _roots(messages: Messages) -> Messages:
    """A task has either all edges, or edges that are stars already."""
    if edges := Edges.taken_from(inbox_of(messages)):
        roots, others = graph.stars(edges.low, edges.high)
        distinct = roots[graph.is_first(roots)]
        rows = np.concatenate([others, distinct])
        yield Roots.of(row=rows, component=np.concatenate([roots, distinct])).message(page_address(rows))


def _component_address(roots: np.ndarray) -> np.ndarray:
    return hashing.spread(roots + 1, HOMES)


def _with_components(inbox: Inbox) -> Messages:
    members, rooted = Members.taken_from(inbox), Roots.taken_from(inbox)
    if not members or not rooted:
        return
    places = graph.places(rooted.row, members.row)
    joined = places < len(rooted)
    members, roots = members.filter(joined), rooted.component[places[joined]]
    if members.has(GROUP):  # two groups' keys may agree by chance
        roots = roots ^ members.group_hash
    priorities = np.zeros(len(members), np.int64)
    if ranked := Priorities.taken_from(inbox):
        priorities = np.append(ranked.priority, 0)[graph.places(ranked.row, members.row)]
    found = ComponentMembers.picked_from(members.table, component=roots, priority=priorities)
    yield found.message(_component_address(roots))


def _in_keep_order(members: ComponentMembers) -> ComponentMembers:
    """Brings each component's rows together, in keep order."""
    by_keep = order.sorting(members.table)
    return members.take(by_keep[graph.groups(members.component[by_keep])[0]])


def _assign(rule: _Rule, inbox: Inbox) -> Messages:
    members, survivors = ComponentMembers.taken_from(inbox), Survivors.taken_from(inbox)
    if not members or (rule.slices_again and not survivors):
        return
    members = _in_keep_order(members)
    roots, rows, originals, reference = members.component, members.row, members.original, members.reference
    offsets = runs(roots)
    sizes = np.diff(offsets)

    def total(values: np.ndarray) -> np.ndarray:
        """For each row, the sum over its component."""
        return np.repeat(np.diff(offsets_of(values)[offsets]), sizes)

    is_set, counts, references = rows == originals, np.repeat(sizes, sizes), total(reference)
    live, several_sets = (references < counts) & (rule.within | (references > 0)), total(is_set) > 1
    read = is_set & several_sets & np.where(reference, rule.reference_exact, rule.exact)
    set_bytes = _set_bytes(rule.exact, members.size, 1)
    weights = np.where(is_set & several_sets, set_bytes, _BYTES_A_ROW)

    before = offsets_of(set_bytes * ~reference)
    protected = members.protected if members.has("protected") else np.zeros(len(rows), bool)
    active = (
        reference | protected | (before[:-1] - np.repeat(before[offsets[:-1]], sizes) <= rule.slice_bytes / _HEAD_SHARE)
    )
    if survivors:
        survived = np.isin(rows, survivors.row)
        live, active = total(survived) > 0, active | survived
    set_active, weight = graph.places(originals[active], rows) < active.sum(), total(weights)
    whole = (weight <= rule.whole_bytes) | (2 * total(weights * set_active) > weight) | ~several_sets
    most_slices = 1 << lookup.COUNT_BITS
    slices = np.where(whole, 1, np.minimum(np.ceil(weight / rule.slice_bytes), most_slices)).astype(int)

    both = {"home": _component_address(roots), "slices": slices, "set": originals}
    own = {"active": active | whole, "protected": protected, "position": np.arange(len(rows))}
    yield AssignedRows.picked_from(members.table, **own, **both).filter(live).message()
    sets = AssignedSets.picked_from(members.table, read=read, active=set_active | whole, **both)
    yield sets.filter(live & is_set).message()
    yield SETS_READ.message(read[live].sum())
    yield SETS_READ_OF_INDEX.message((read & reference)[live].sum())
    yield SET_BYTES.message((weights * np.where(set_active, slices, 1))[live].sum())
    yield MOST_ROWS.message(counts[live].max(initial=0))
    yield MOST_BYTES.message((weight // slices)[live].max(initial=0))
