"""Measuring a run's recall on its own data, by exact search for a sample of the rows."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus.kept import Rows
from spark_bcs.corpus.request import Request
from spark_bcs.search.ranking import Search, find_ranking
from spark_bcs.values import ids

_Z_95 = 1.959964


def audit(request: Request, rows: Rows, spared: DataFrame, sample_size: int) -> dict[str, Any]:
    """A sampled row was missed if it stays beside a similar kept row, unspared. A pair counts at its larger id."""
    assert request.id_col is not None
    settings = dataclasses.replace(request.settings, verify="exact")
    source = rows.source
    row_id = ids.shown(source.id, source.id_type)
    sample = source.frame.select(source.id.alias("id")).orderBy(F.xxhash64("id"), "id").limit(sample_size)
    marked = sample.join(rows.removals.df.select("id", "jaccard"), "id", "left")
    marks = marked.select(ids.shown(F.col("id"), source.id_type).alias("id"), "jaccard").collect()
    kept_ids = [row["id"] for row in marks if row["jaccard"] is None]
    spared_ids = spared.select(ids.shown(F.col("id"), spared.schema["id"].dataType).cast("string").alias("id"))
    excused = {row["id"] for row in spared_ids.where(F.col("id").isin([*map(str, kept_ids)])).collect()}
    queries = source.frame.where(row_id.isin([one for one in kept_ids if str(one) not in excused]))
    if source.protected is not None:
        queries = queries.where(~source.protected)

    missed = set()
    corpora = {"input": rows.kept() if request.within else None, "reference": request.against}
    corpora["index"] = request.index_too
    for side, corpus in corpora.items():
        if corpus is None:
            continue
        own: dict[str, Any] = {"against_column": None, "against_id_col": None} if side != "reference" else {}
        asked = dataclasses.replace(request, df=queries, settings=settings, against=corpus, **own)
        k = None if side == "input" else 1
        found = find_ranking(Search(asked, asked.against_id_col or request.id_col, k, settings.threshold))
        similar = found.result.where("id < query_id") if side == "input" else found.result
        shown = ids.shown(F.col("query_id"), similar.schema["query_id"].dataType)
        missed |= {row[0] for row in similar.select(shown).distinct().collect()}
    removed = len(marks) - len(kept_ids)
    trials = removed + len(missed)
    recall = removed / trials if trials else None
    return {
        "sampled": len(marks),
        "removed": removed,
        "missed": len(missed),
        "recall": recall,
        "interval": wilson(removed, trials),
    }


def wilson(successes: int, trials: int) -> list[float]:
    """The 95% interval of a proportion. Unlike the normal one, it is honest when nothing was missed."""
    if not trials:
        return [0.0, 1.0]
    centre = successes + _Z_95**2 / 2
    spread = _Z_95 * math.sqrt(successes * (trials - successes) / trials + _Z_95**2 / 4)
    return [round(min(max((centre + sign * spread) / (trials + _Z_95**2), 0), 1), 6) for sign in (-1, 1)]


def describe(found: dict[str, Any]) -> str:
    if found["recall"] is None:
        return f"none of the {found['sampled']:,} sampled rows has a duplicate; sample more"
    low, high = found["interval"]
    return (
        f"recall {found['recall']:.1%} (95% interval {low:.1%} to {high:.1%}): "
        f"of {found['sampled']:,} sampled rows, {found['removed']:,} removed and {found['missed']:,} missed"
    )
