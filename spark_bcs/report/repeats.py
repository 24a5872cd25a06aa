"""Summarising the cuts: the most repeated passages, some rows with their cuts marked, and rows that lost everything."""

from __future__ import annotations

from typing import Any, NamedTuple

from pyspark.sql import functions as F
from pyspark.sql.types import IntegralType

from spark_bcs.corpus.source import Source
from spark_bcs.report.findings import LISTED, collected
from spark_bcs.trimming.cutting import character_places
from spark_bcs.trimming.pipeline import Cuts
from spark_bcs.values import ids

_QUOTED_CHARACTERS = 300
_CONTEXT = 120
_MOST_CUTS = 5  # that are shown of one row


class _Window(NamedTuple):
    """Some characters of a row's text."""

    id: Any
    start: int
    end: int


def describe(cuts: Cuts, source: Source, *, excerpts: bool) -> dict[str, Any]:
    """Cuts count as one passage if they have the same length, and the same row has their starts."""
    kind = source.id_type
    each = cuts.each.df.withColumns({name: ids.shown(F.col(name), kind) for name in ("id", "copy_in")})
    passages = each.groupBy("copy_in", "bytes", "tokens").agg(
        F.count("id").alias("cuts"),
        F.min("id").alias("id"),
        F.min_by("start", "id").alias("start"),
        F.min(F.col("end") - F.col("start")).alias("characters"),
    )
    rows = cuts.by_row.df.withColumn("id", ids.shown(F.col("id"), kind))
    sampled = F.xxhash64("id"), "id"
    found = collected(
        source.engine,
        top_passages=passages.orderBy(F.desc("cuts"), F.desc("bytes"), "id").limit(LISTED),
        trimmed_rows=rows.where("not is_emptied")
        .orderBy(*sampled)
        .limit(LISTED)
        .select("id", F.hex("places").alias("places")),
        emptied_rows=rows.where("is_emptied").select("id").orderBy(*sampled).limit(LISTED),
    )
    found["top_passages"].sort(key=lambda row: (-row["cuts"], -row["bytes"], row["id"]))
    for name in ("trimmed_rows", "emptied_rows"):
        found[name].sort(key=lambda row: row["id"])
    for row in found["trimmed_rows"]:
        row["cuts"] = character_places(bytes.fromhex(row.pop("places")))
    if excerpts and cuts.each.rows:
        _add_excerpts(found, source)
    for row in found["trimmed_rows"]:
        del row["cuts"][_MOST_CUTS:]
    return found


def _add_excerpts(found: dict[str, Any], source: Source) -> None:
    most = _QUOTED_CHARACTERS + 1  # the last one only tells that the text goes on
    quoted = [
        (row, _Window(row["id"], row["start"], row["start"] + min(row["characters"], most)))
        for row in found["top_passages"]
    ]
    quoted += [(row, _Window(row["id"], 0, most)) for row in found["emptied_rows"]]
    marked = [(row, _marked_windows(row["id"], row["cuts"])) for row in found["trimmed_rows"]]
    texts = _texts(source, [one for _, one in quoted] + [one for _, some in marked for one, _ in some])
    for row, window in quoted:
        row["excerpt"] = texts[window] if len(texts[window]) < most else f"{texts[window][:-1]} …"
    for row, windows in marked:
        row["pieces"], shown_up_to = [], 0
        for window, is_cut in windows:
            row["pieces"].append([f"{' … ' if window.start > shown_up_to else ''}{texts[window]}", is_cut])
            shown_up_to = window.end
        if len(texts[window]) == _CONTEXT or len(row["cuts"]) > _MOST_CUTS:
            row["pieces"].append([" …", False])


def _marked_windows(row_id: Any, cuts: list[list[int]]) -> list[tuple[_Window, bool]]:
    """The two ends of each cut and of what lies between, each with whether it is cut."""
    edges = [0, *(edge for cut in cuts[:_MOST_CUTS] for edge in cut)]
    following = cuts[_MOST_CUTS][0] if len(cuts) > _MOST_CUTS else edges[-1] + _CONTEXT
    edges.append(min(following, edges[-1] + _CONTEXT))
    windows = []
    for number, (start, end) in enumerate(zip(edges, edges[1:])):
        is_long = end - start > 3 * _CONTEXT
        ends = [(start, start + _CONTEXT), (end - _CONTEXT, end)] if is_long else [(start, end)]
        windows += [(_Window(row_id, *one), number % 2 == 1) for one in ends]
    return windows


def _texts(source: Source, windows: list[_Window]) -> dict[_Window, str]:
    """Each row is read up to its last window."""
    ends: dict[Any, int] = {}
    for window in windows:
        ends[window.id] = max(window.end, ends.get(window.id, 0))
    row_id = ids.shown(source.id, source.id_type)
    if isinstance(source.id_type, IntegralType):
        row_id = row_id.cast("long")
    length = F.coalesce(*(F.when(row_id == one, end) for one, end in ends.items()))
    rows = source.frame.where(row_id.isin(list(ends))).select(
        row_id, source.value.substr(F.lit(1), length).cast("binary")
    )
    texts = {row[0]: bytes(row[1] or b"").decode(errors="replace") for row in rows.collect()}
    return {window: texts.get(window.id, "")[window.start : window.end] for window in windows}
