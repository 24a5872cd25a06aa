"""Real pairs from each step of a sweep."""

from __future__ import annotations

from typing import Any

from pyspark.sql import functions as F

from spark_bcs.dedup.sweeping import Steps
from spark_bcs.report import findings
from spark_bcs.report.texts import RowTexts

_PAIRS_A_STEP = 3


def with_pairs(steps: list[dict[str, Any]], details: Steps, score: str, *, excerpts: bool) -> list[dict[str, Any]]:
    """Each step gets the removals that lie closest to its threshold: the least alike that it would accept."""
    removals = findings.with_shown_ids(details.removals)
    closest = {
        str(step): removals.where(F.col("step") == step).drop("step").orderBy(score, "id").limit(_PAIRS_A_STEP)
        for step in range(len(steps))
    }
    found = findings.collected(details.source.engine, **closest)
    every = [row for rows in found.values() for row in rows]
    texts = RowTexts(details.source, None, every)
    for row in every if excerpts else ():
        row["pieces"] = findings.differences(texts.kept(row) or "", texts.own(row))
    return [
        {**step, "pairs": sorted(rows, key=lambda row: (row[score], row["id"]))}
        for step, rows in zip(steps, found.values())
    ]
