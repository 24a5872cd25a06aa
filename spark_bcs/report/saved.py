"""The report on a result that was saved and read back. Its rows are all that is known of the run."""

from __future__ import annotations

from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus.source import Source
from spark_bcs.engine.sessions import engine_of
from spark_bcs.engine.store import measure
from spark_bcs.errors import InputError
from spark_bcs.report import findings
from spark_bcs.report.texts import RowTexts

_MEASURES = ("jaccard", "containment")


def score_of(result: DataFrame) -> str:
    """Refuses any result but one of `find_duplicates`."""
    score = next((name for name in _MEASURES if name in result.columns), None)
    if score is None or not {"id", "duplicate_of"} <= set(result.columns):
        raise InputError(
            f"this frame has the columns {', '.join(result.columns)}, and did not come straight from find_duplicates, "
            "find_repeats, find_contained, sweep or split; pass such a result unchanged, or saved rows of "
            "find_duplicates, or the OUTPUT folder of a command"
        )
    return score


def removals_in(result: DataFrame) -> DataFrame:
    """A text format gives every column as a string."""
    score = score_of(result)
    typed = {score: F.col(score).cast("double")}
    if "in_reference" in result.columns:
        typed["in_reference"] = F.col("in_reference").cast("boolean")
    return result.withColumns(typed).select("id", "duplicate_of", *typed).where(F.col(score).isNotNull())


def describe(removals: DataFrame, source: Source | None, *, excerpts: bool) -> dict[str, Any]:
    """`source` has the run's input, if the caller gave that too."""
    score, removed = score_of(removals), removals.count()
    found = findings.summary(engine_of(removals.sparkSession), removals, None, score)
    counts: dict[str, Any] = {"removed": removed}
    if source is not None:
        totals = measure(
            source.documents().select(source.value_bytes().alias("size")), text_bytes="sum(greatest(size, 0))"
        )
        counts.update(rows=totals["rows"], kept=totals["rows"] - removed, text_bytes=totals["text_bytes"])
        if excerpts:
            findings.add_excerpts(found, RowTexts(source, None, findings.quoted_rows(found)))
    return {**counts, "settings": {"measure": score}, **found}
