"""Summarising what containment found: by items file, by item, and the matches nearest the threshold."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.batching import Batches
from spark_bcs.engine.flows.flow import batch_of
from spark_bcs.kernels import sets
from spark_bcs.kernels.sets import Shingle
from spark_bcs.kernels.text import fields, passages
from spark_bcs.report.findings import LISTED, collected
from spark_bcs.search.containment import ItemMatches
from spark_bcs.values import columns, ids

_ITEM_CHARACTERS, _COMPARED_CHARACTERS = 1500, 100_000
_ELEMENTS_SHOWN = 200


def describe(found: ItemMatches, *, excerpts: bool) -> dict[str, Any]:
    matches = found.matches.df
    shown = {name: ids.shown(F.col(name), matches.schema[name].dataType).alias(name) for name in ("id", "item_id")}
    matches = matches.select(shown["id"], "file", shown["item_id"], "containment")
    by_item = matches.groupBy("file", "item_id").agg(F.count("id").alias("rows"))
    parts = collected(
        found.corpus.engine,
        flagged=matches.agg(F.count_distinct("id").alias("rows")),
        items=by_item.groupBy("file").count(),
        rows=matches.groupBy("file").agg(F.count_distinct("id").alias("count")),
        containment=matches.groupBy(F.expr("floor(containment * 100 + 1e-9)").alias("percent")).count(),
        top_items=by_item.orderBy(F.desc("rows"), "file", "item_id").limit(LISTED),
        closest_matches=matches.orderBy("containment", "id", "file", "item_id").limit(LISTED),
    )
    items, rows = ({one["file"]: one["count"] for one in parts[name]} for name in ("items", "rows"))
    files = [
        {"file": file, **tally, "found": items.get(file, 0), "rows": rows.get(file, 0)}
        for file, tally in found.about["items_files"].items()
    ]
    top = sorted(parts["top_items"], key=lambda one: (-one["rows"], one["file"], one["item_id"]))
    closest = sorted(
        parts["closest_matches"], key=lambda one: (one["containment"], one["id"], one["file"], one["item_id"])
    )
    if excerpts and closest:
        _add_excerpts(found, top, closest)
    return {
        "removed": parts["flagged"][0]["rows"],
        "kept": found.counts["rows"] - parts["flagged"][0]["rows"],
        "items_found": sum(items.values()),
        "items_files": files,
        "containment": sorted(parts["containment"], key=lambda one: one["percent"]),
        "top_items": top,
        "closest_matches": closest,
    }


def _with_ids(documents: DataFrame, wanted: set[Any], *others: str) -> DataFrame:
    row_id = ids.shown(F.col("id"), documents.schema["id"].dataType)
    return columns.for_python(documents.where(row_id.isin(*wanted)).select(row_id.alias("id"), "value", *others))


def _values(rows: pa.RecordBatch) -> list[Any]:
    """Sets as lists, and the others as the text that was searched. A text need not be UTF-8."""
    values = rows.column("value")
    if fields.has_fields(values.type):
        values = fields.Searched.of(values).texts
    if not sets.is_text(values.type):
        return values.to_pylist()
    return [(text or b"").decode(errors="replace") for text in values.cast(pa.large_binary()).to_pylist()]


def _add_excerpts(found: ItemMatches, top: list[dict[str, Any]], closest: list[dict[str, Any]]) -> None:
    wanted = {one["item_id"] for one in (*top, *closest)}
    items = {
        (file, item_id): value
        for rows in columns.to_arrow(_with_ids(found.items.documents, wanted, "file")).to_batches()
        for file, item_id, value in zip(rows["file"].to_pylist(), rows["id"].to_pylist(), _values(rows))
    }
    for one in (*top, *closest):
        item = items.get((one["file"], one["item_id"]), "")
        one["item"] = (item if isinstance(item, str) else ", ".join(map(str, item)))[:_ITEM_CHARACTERS]
    asked = [(one["id"], items.get((one["file"], one["item_id"]), "")[:_COMPARED_CHARACTERS]) for one in closest]
    shingle = Shingle.parse(found.about["settings"]["shingle"])

    def mark(batches: Batches) -> Iterator[pa.RecordBatch]:
        """On the executors, since a page may be huge."""
        for own_id, value in (row for batch in batches for row in zip(batch["id"].to_pylist(), _values(batch))):
            for number, (row_id, item) in enumerate(asked):
                if row_id == own_id:
                    pieces = json.dumps(_marked(value, item, shingle))
                    yield batch_of(number=pa.array([number]), pieces=pa.array([pieces]))

    found.corpus.vectors_as_arrays()
    pages = _with_ids(found.corpus.documents(), {one["id"] for one in closest})
    for number, pieces in pages.mapInArrow(mark, "number long, pieces string").collect():
        closest[number]["passage"] = json.loads(pieces)


def _marked(value: Any, item: Any, shingle: Shingle) -> list[list[Any]]:
    if isinstance(value, str):
        return passages.marked(value, item, shingle)
    own, theirs = set(value or ()) - {None}, set(item)
    sides = sorted(own & theirs), sorted(own - theirs)
    shown = [
        ", ".join(map(str, side[:_ELEMENTS_SHOWN])) + (" …" if len(side) > _ELEMENTS_SHOWN else "") for side in sides
    ]
    return [[shown[0], True], [f" {shown[1]}", False]]
