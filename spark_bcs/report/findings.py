"""Summarising the removals: histograms, the largest clusters, and the closest calls with their differences."""

from __future__ import annotations

import difflib
import json
import re
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.engine import columns
from spark_bcs.functions.batches import ColumnOrName

_LISTED = 10
_COMPARED_CHARACTERS = 12_000
_CONTEXT = 70
_MOST_PIECES = 25
_WORDS = re.compile(r"[\u0e00-\u0eff\u2e80-\u9fff]|[^\s\u0e00-\u0eff\u2e80-\u9fff]+\s*|\s+")


def summarise(removals: DataFrame) -> dict[str, Any]:
    """A cluster here is a kept row with the rows removed for it. Sizes are binned by powers of two."""
    if "in_reference" not in removals.columns:
        removals = removals.withColumn("in_reference", F.lit(False))
    clusters = removals.groupBy("duplicate_of", "in_reference").agg((F.count("id") + 1).alias("rows"))
    parts = {
        "similarity": removals.groupBy(F.expr("floor(jaccard * 100 + 1e-9)").alias("percent")).count(),
        "cluster_sizes": clusters.groupBy(F.expr("shiftleft(1L, length(bin(rows - 1)))").alias("up_to")).count(),
        "largest_clusters": clusters.orderBy(F.desc("rows"), "duplicate_of").limit(_LISTED),
        "closest_removals": removals.orderBy("jaccard", "id").limit(_LISTED),
    }
    found: dict[str, list[Any]] = {name: [] for name in parts}
    tagged = [part.select(F.lit(name), F.to_json(F.struct("*"))) for name, part in parts.items()]
    for name, row in tagged[0].union(tagged[1]).union(tagged[2]).union(tagged[3]).collect():
        found[name].append(json.loads(row))
    found["similarity"].sort(key=lambda row: row["percent"])
    found["cluster_sizes"].sort(key=lambda row: row["up_to"])
    found["largest_clusters"].sort(key=lambda row: (-row["rows"], row["duplicate_of"]))
    found["closest_removals"].sort(key=lambda row: (row["jaccard"], row["id"]))
    return found


def add_excerpts(
    findings: dict[str, Any], df: DataFrame, reference: DataFrame | None, column: ColumnOrName, id_col: ColumnOrName
) -> None:
    """An index has no text, so its rows get none."""
    listed = findings["largest_clusters"] + findings["closest_removals"]
    wanted = {side: {row["duplicate_of"] for row in listed if row["in_reference"] == side} for side in (False, True)}
    wanted[False] |= {row["id"] for row in findings["closest_removals"]}
    values = {
        side: _beginnings(frame, column, id_col, wanted[side]) for side, frame in ((False, df), (True, reference))
    }
    for row in findings["largest_clusters"]:
        row["excerpt"] = values[row["in_reference"]].get(row["duplicate_of"], "")[:200]
    for row in findings["closest_removals"]:
        kept, removed = values[row["in_reference"]].get(row["duplicate_of"]), values[False].get(row["id"], "")
        row["pieces"] = [["", removed[:600], False]] if kept is None else differences(kept, removed)


def _beginnings(df: DataFrame | None, column: ColumnOrName, id_col: ColumnOrName, ids: set[Any]) -> dict[Any, str]:
    if df is None or not ids:
        return {}
    (value, kind), row_id = columns.find(df, column), columns.find(df, id_col, "id column")[0]
    value = F.sort_array(value) if kind.typeName() == "array" else value
    shown = F.substring(value.cast("string"), 1, _COMPARED_CHARACTERS).cast("binary")
    rows = df.where(row_id.isin(list(ids))).select(row_id, shown).collect()
    return {row[0]: bytes(row[1] or b"").decode(errors="replace") for row in rows}


def differences(kept: str, removed: str) -> list[list[Any]]:
    """Pieces of [kept text, removed text, whether they differ], with long common stretches shortened."""
    left, right = _WORDS.findall(kept), _WORDS.findall(removed)
    matcher = difflib.SequenceMatcher(None, [word.strip() for word in left], [word.strip() for word in right])
    pieces = []
    for change, start, stop, other_start, other_stop in matcher.get_opcodes():
        room = _CONTEXT if change == "equal" else 3 * _CONTEXT
        sides = "".join(left[start:stop]), "".join(right[other_start:other_stop])
        shortened = (f"{side[:room]} … {side[-room:]}" if len(side) > 2 * room + 10 else side for side in sides)
        pieces.append([*shortened, change != "equal"])
    if len(pieces) > _MOST_PIECES or max(len(kept), len(removed)) >= _COMPARED_CHARACTERS:
        return [*pieces[:_MOST_PIECES], [" […]", " […]", False]]
    return pieces
