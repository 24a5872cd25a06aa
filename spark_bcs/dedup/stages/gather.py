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
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame

from spark_bcs.dedup.run import Goal, Run, id_hash
from spark_bcs.dedup.stages.connect import Components
from spark_bcs.dedup.stages.sketch import page_address, to_pages
from spark_bcs.engine.flows import flow, lookup
from spark_bcs.engine.flows.components import stars
from spark_bcs.engine.flows.flow import Inbox, Message, Messages, numbers, table_of
from spark_bcs.engine.store import Stage
from spark_bcs.kernels import graph, hashing
from spark_bcs.kernels.ragged import offsets_of, runs
from spark_bcs.values import columns
from spark_bcs.values.groups import GROUP

HOMES = 1 << 31 - lookup.COUNT_BITS
_HEAD_SHARE = 16  # the active rows take this share of a slice
_BYTES_A_ROW = 160
_WORKING_COPIES = 4  # of the members, in a task that orders them


@dataclass(frozen=True)
class Placed:
    """`table` has "placed" rows and "wanted" sets, each with its component's `home` and `slices`."""

    table: Stage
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


def gather(run: Run, components: Components) -> Placed | None:
    """None if no two rows can match."""
    store, candidates = run.store, components.candidates
    if not components.edges:
        return None
    forests = components.forests
    many_edges = components.edges > store.limits.one_task_edges / 2
    if many_edges or store.partitions(candidates.stats["members bytes"], _WORKING_COPIES) > 1:
        forests = [stars(store, flow.read(forests, "edges"), components.edges, candidates.stats["members"])]
    priorities = _priorities(run, candidates) if run.source.order else None
    return place(run, candidates, Placed(candidates, forests, priorities), None)


def _priorities(run: Run, candidates: Stage) -> Stage:
    """The caller's sort columns can only be evaluated on the caller's DataFrame."""
    source, store, count = run.source, run.store, candidates.stats["members"]

    def own(messages: Messages) -> Iterator[pa.Table]:
        return (one.filter(~numbers(one, "reference")).select(["id_hash", "row"]) for one in flow.tables(messages))

    def build() -> DataFrame:
        wanted, row = columns.helper_name("wanted"), columns.helper_name("row")
        members = flow.read(candidates, "members").rows(own, "id_hash long, row long").toDF(wanted, row)

        def chosen(rows: DataFrame, hashed: Column) -> DataFrame:
            return lookup.inner_join(store, rows, hashed, members, count)

        order, hashed = [*source.order, source.id], id_hash(source.id, reference=False)
        return flow.of_kind(
            "priorities", store.engine.rank(source.sortable(), order, hashed, chosen, store.partitions(256 * count))
        )

    return flow.stored(store, "keep order", build, "priorities")


def place(run: Run, candidates: Stage, known: Placed, survivors: DataFrame | None) -> Placed:
    """With `survivors` (component, row), just their components, and with them active."""
    store = run.store
    partitions = store.partitions(candidates.stats["members bytes"], _WORKING_COPIES)
    slicing = run.goal is Goal.REMOVALS or (run.goal is Goal.CLUSTERS and survivors is None)
    # Slices may cost a second pass, so a component that would hold up no core stays whole.
    work = _set_bytes(run.settings.exact, candidates.stats["elements"], candidates.stats["members"])
    whole = max(store.limits.whole_component_bytes, work / (2 * store.cores)) if slicing else math.inf
    rule = _Rule(
        within=run.request.within,
        exact=run.settings.exact,
        reference_exact=run.reference_exact,
        whole_bytes=whole,
        slice_bytes=store.limits.slice_bytes,
        slices_again=survivors is not None,
    )

    def to_components(messages: Messages) -> Messages:
        return (one._replace(to=_component_address(numbers(one.table, "component"))) for one in messages)

    def build() -> DataFrame:
        by_page = [flow.read(known.forests, "edges").map(_roots), flow.read(candidates, "members")]
        if known.priorities is not None:
            by_page.append(flow.read(known.priorities, "priorities").map(to_pages))
        by_component = [flow.exchange(partitions, _with_components, *by_page)]
        if survivors is not None:
            by_component.append(flow.of_rows(store, "survivors", survivors).map(to_components))
        return flow.exchange(partitions, functools.partial(_place, rule), *by_component).messages()

    kinds = ("placed", "wanted", "read", "read of index", "set bytes")
    maxima = {kind: f"max(if(kind = '{kind}', count, 0))" for kind in ("largest", "heaviest")}
    table = flow.stored(store, "gather", build, *kinds, **maxima)
    return Placed(table, known.forests, known.priorities)


def _set_bytes(exact: bool, elements: Any, rows: int) -> Any:
    return (8 * exact + 1) * elements + _BYTES_A_ROW * rows


def _roots(messages: Messages) -> Messages:
    """A task has either all edges, or edges that are stars already."""
    for edges in flow.inbox_of(messages).values():
        roots, others = graph.stars(numbers(edges, "low"), numbers(edges, "high"))
        distinct = roots[graph.is_first(roots)]
        rows = np.concatenate([others, distinct])
        yield Message("roots", table_of(row=rows, component=np.concatenate([roots, distinct])), page_address(rows))


def _component_address(roots: np.ndarray) -> np.ndarray:
    return hashing.spread(roots + 1, HOMES)


def _with_components(inbox: Inbox) -> Messages:
    if "roots" not in inbox:
        return
    members, rooted = inbox["members"], numbers(inbox["roots"], "row")
    places = graph.places(rooted, numbers(members, "row"))
    joined = places < len(rooted)
    members, roots = members.filter(joined), numbers(inbox["roots"], "component")[places[joined]]
    if GROUP in members.column_names:  # two groups' keys may agree by chance
        roots = roots ^ numbers(members, GROUP)
    priorities = np.zeros(len(members), np.int64)
    if "priorities" in inbox:
        ordered = numbers(inbox["priorities"], "row")
        places = graph.places(ordered, numbers(members, "row"))
        priorities = np.append(numbers(inbox["priorities"], "priority"), 0)[places]
    members = members.append_column("component", pa.array(roots)).append_column("priority", pa.array(priorities))
    yield Message("members", members, _component_address(roots))


def _in_keep_order(members: pa.Table) -> pa.Table:
    order = []
    if numbers(members, "reference").any():
        order.append(("reference", "descending"))
    if "protected" in members.column_names:
        order.append(("protected", "descending"))
    if "precedence" in members.column_names:
        order.append(("precedence", "ascending"))
    if "length" in members.column_names:
        order.append(("length", "descending"))
    if numbers(members, "priority").any():
        order.append(("priority", "ascending"))
    order.append(("id", "ascending"))
    by_keep = pc.sort_indices(members.select(list(dict(order))).combine_chunks(), order).to_numpy().view(np.int64)
    return members.take(by_keep[graph.groups(numbers(members, "component")[by_keep])[0]])


def _place(rule: _Rule, inbox: Inbox) -> Messages:
    if "members" not in inbox or (rule.slices_again and "survivors" not in inbox):
        return
    members = _in_keep_order(inbox.pop("members"))
    roots, rows, originals, reference = (numbers(members, one) for one in ("component", "row", "original", "reference"))
    offsets = runs(roots)
    sizes = np.diff(offsets)

    def total(values: np.ndarray) -> np.ndarray:
        """For each row, the sum over its component."""
        return np.repeat(np.diff(offsets_of(values)[offsets]), sizes)

    is_set, counts, references = rows == originals, np.repeat(sizes, sizes), total(reference)
    live, several_sets = (references < counts) & (rule.within | (references > 0)), total(is_set) > 1
    read = is_set & several_sets & np.where(reference, rule.reference_exact, rule.exact)
    set_bytes = _set_bytes(rule.exact, numbers(members, "size"), 1)
    weights = np.where(is_set & several_sets, set_bytes, _BYTES_A_ROW)

    before = offsets_of(set_bytes * ~reference)
    protected = numbers(members, "protected") if "protected" in members.column_names else np.zeros(len(rows), bool)
    active = (
        reference | protected | (before[:-1] - np.repeat(before[offsets[:-1]], sizes) <= rule.slice_bytes / _HEAD_SHARE)
    )
    if rule.slices_again:
        survived = np.isin(rows, numbers(inbox["survivors"], "row"))
        live, active = total(survived) > 0, active | survived
    set_active, weight = graph.places(originals[active], rows) < active.sum(), total(weights)
    whole = (weight <= rule.whole_bytes) | (2 * total(weights * set_active) > weight) | ~several_sets
    most_slices = 1 << lookup.COUNT_BITS
    slices = np.where(whole, 1, np.minimum(np.ceil(weight / rule.slice_bytes), most_slices)).astype(int)

    both = {"home": _component_address(roots), "slices": slices, "reference": reference, "set": originals}
    own = {"id": members["id"], "bytes": members["bytes"], "protected": protected, "row": rows}
    order = {"component": roots, "position": np.arange(len(rows))}
    yield Message("placed", table_of(active=active | whole, **own, **order, **both).filter(live))
    where = {name: members[name] for name in ("id_hash", "place") if name in members.column_names}
    yield Message("wanted", table_of(read=read, active=set_active | whole, **where, **both).filter(live & is_set))
    counted = {"read": read, "read of index": read & reference, "set bytes": weights * np.where(set_active, slices, 1)}
    yield from (Message(kind, None, counted=int(values[live].sum())) for kind, values in counted.items())
    yield Message("largest", None, counted=int(counts[live].max(initial=0)))
    yield Message("heaviest", None, counted=int((weight // slices)[live].max(initial=0)))
