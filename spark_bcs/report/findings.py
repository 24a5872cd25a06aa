"""Summarising the removals: histograms, the largest clusters, and the closest calls with their differences."""

from __future__ import annotations

import difflib
import json
import re
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs import kernels
from spark_bcs.corpus.request import Request
from spark_bcs.corpus.source import Source
from spark_bcs.dedup.pipeline import Spared
from spark_bcs.engine.base import Engine
from spark_bcs.kernels.sets import Shingle
from spark_bcs.kernels.text import passages
from spark_bcs.report import symbols
from spark_bcs.report.texts import COMPARED_CHARACTERS, RowTexts
from spark_bcs.values import ids

LISTED, _SAMPLED = 10, 100
_CONTEXT = 70
_MOST_PIECES = 25
_MOST_SHINGLES_BEFORE = 100_000  # a passage that is shown, since only a row's beginning is read
_WORDS = re.compile(r"[\u0e00-\u0eff\u2e80-\u9fff]|[^\s\u0e00-\u0eff\u2e80-\u9fff]+\s*|\s+")


def describe(
    removals: DataFrame, spared: Spared, request: Request, source: Source, *, excerpts: bool, reads: bool = True
) -> dict[str, Any]:
    """If it `reads` a few of the texts again, it can give `excerpts`, and "notes" on what the shingles ignored."""
    score, shingle, notes = request.settings.measure, request.settings.shingling, []
    found = summary(source.engine, removals, spared, score)
    ignores_signs = source.value_kind == "texts" and shingle.unit in ("word", "char")
    sampled = _sample(source.engine, removals, score) if reads and ignores_signs else []
    quoted = quoted_rows(found) if excerpts else []
    if reads and (sampled or quoted):
        texts = RowTexts(source, request.reference(), [*sampled, *quoted])
        if excerpts:
            add_excerpts(found, texts)
            with kernels.compiling_late():  # a driver would load or compile numba's kernels for ten rows
                _add_passages(found["spared_rows"], texts, shingle)
        differing = [one for one in sampled if symbols.differ(texts.kept(one) or "", texts.own(one))]
        if differing:
            found["differing_in_symbols"] = {"sampled": len(sampled), "removals": differing}
            notes.append(
                f"{len(differing)} of {len(sampled)} sampled removals differ from their kept row in symbols, "
                f"which {shingle} ignores, such as {differing[0]['id']} from {differing[0]['duplicate_of']}; "
                "the shingle text:5 keeps them, and code:5 is for code or maths"
            )
    for row in found["spared_rows"]:
        row["similar_to"] = row.pop("duplicate_of")
        del row["passage_start"], row["passage_length"]
    return {**found, "notes": notes}


def with_shown_ids(matches: DataFrame) -> DataFrame:
    if "in_reference" not in matches.columns:
        matches = matches.withColumn("in_reference", F.lit(False))
    kinds = {name: matches.schema[name].dataType for name in ("id", "duplicate_of")}
    return matches.withColumns({name: ids.shown(F.col(name), kind) for name, kind in kinds.items()})


def summary(engine: Engine, removals: DataFrame, spared: Spared | None, score: str) -> dict[str, Any]:
    """A cluster here is a kept row with the rows removed for it. Sizes are binned by powers of two."""
    removals = with_shown_ids(removals)
    # By hashes, since ids may be long. One removal then names each cluster.
    clusters = removals.groupBy(F.xxhash64("duplicate_of", "in_reference")).agg(
        F.min(F.xxhash64("id")).alias("removal"), (F.count("id") + 1).alias("rows")
    )
    named = engine.join(removals, [F.xxhash64("id")], clusters.select("removal", "rows"), "inner", fits=False)
    named = named.select("duplicate_of", "in_reference", "rows")
    parts = {
        "similarity": removals.groupBy(F.expr(f"floor({score} * 100 + 1e-9)").alias("percent")).count(),
        "cluster_sizes": clusters.groupBy(F.expr("shiftleft(1L, length(bin(rows - 1)))").alias("up_to")).count(),
        "largest_clusters": named.orderBy(F.desc("rows"), "duplicate_of").limit(LISTED),
        "closest_removals": removals.orderBy(score, "id").limit(LISTED),
    }
    if spared and spared.rows:  # the most similar, since those are the likeliest to have been spared in vain
        shown = with_shown_ids(spared.with_passages).where(F.col("passage_start") < _MOST_SHINGLES_BEFORE)
        parts["spared_rows"] = shown.orderBy(F.desc(score), "id").limit(LISTED)
    found = {"spared_rows": [], **collected(engine, **parts)}
    found["spared_rows"].sort(key=lambda row: (-row[score], row["id"]))
    found["similarity"].sort(key=lambda row: row["percent"])
    found["cluster_sizes"].sort(key=lambda row: row["up_to"])
    found["largest_clusters"].sort(key=lambda row: (-row["rows"], row["duplicate_of"] is None, row["duplicate_of"]))
    found["closest_removals"].sort(key=lambda row: (row[score], row["id"]))
    return found


def _sample(engine: Engine, removals: DataFrame, score: str) -> list[dict[str, Any]]:
    some = with_shown_ids(removals).orderBy(F.xxhash64("id"), "id").limit(_SAMPLED)
    return sorted(collected(engine, some=some)["some"], key=lambda row: (-row[score], row["id"]))


def collected(engine: Engine, **parts: DataFrame) -> dict[str, list[Any]]:
    """Several small tables in one action, each in no certain order."""
    found: dict[str, list[Any]] = {name: [] for name in parts}
    names = {name: part.columns for name, part in parts.items()}
    tagged = [
        part.select(F.lit(name).alias("name"), F.to_json(F.struct("*")).alias("row")) for name, part in parts.items()
    ]
    for name, row in engine.union(tagged).collect():
        found[name].append(dict.fromkeys(names[name]) | json.loads(row))
    return found


def quoted_rows(findings: dict[str, Any]) -> list[dict[str, Any]]:
    return [*findings["largest_clusters"], *findings["closest_removals"], *findings["spared_rows"]]


def add_excerpts(findings: dict[str, Any], texts: RowTexts) -> None:
    for row in findings["largest_clusters"]:
        row["excerpt"] = (texts.kept(row) or "")[:200]
    for row in findings["closest_removals"]:
        kept, removed = texts.kept(row), texts.own(row)
        row["pieces"] = [["", removed[:600], False]] if kept is None else differences(kept, removed)


def _add_passages(spared_rows: list[dict[str, Any]], texts: RowTexts, shingle: Shingle) -> None:
    for row in spared_rows:
        kept = texts.kept(row)
        row["pieces"] = [] if kept is None else differences(kept, texts.own(row))
        row["passage"] = passages.own_passage(
            texts.own_fields(row), shingle, row["passage_start"], row["passage_length"]
        )


def differences(kept: str, removed: str) -> list[list[Any]]:
    """Pieces of [kept text, removed text, whether they differ], with long common runs shortened."""
    left, right = _WORDS.findall(kept), _WORDS.findall(removed)
    matcher = difflib.SequenceMatcher(None, [word.strip() for word in left], [word.strip() for word in right])
    pieces = []
    for change, start, stop, other_start, other_stop in matcher.get_opcodes():
        room = _CONTEXT if change == "equal" else 3 * _CONTEXT
        sides = "".join(left[start:stop]), "".join(right[other_start:other_stop])
        shortened = (f"{side[:room]} … {side[-room:]}" if len(side) > 2 * room + 10 else side for side in sides)
        pieces.append([*shortened, change != "equal"])
    if len(pieces) > _MOST_PIECES or max(len(kept), len(removed)) >= COMPARED_CHARACTERS:
        return [*pieces[:_MOST_PIECES], [" […]", " […]", False]]
    return pieces
