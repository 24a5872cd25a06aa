"""`sweep`: the removals at several thresholds. The rows that may be similar at the lowest are found once."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus.request import Outcome, Request, attempt
from spark_bcs.corpus.source import Source
from spark_bcs.dedup.pipeline import find_matches, public
from spark_bcs.dedup.run import Goal, Run
from spark_bcs.errors import InputError, fraction

_MOST_THRESHOLDS = 50


@dataclasses.dataclass(frozen=True)
class Steps:
    """The `details` of a sweep."""

    removals: DataFrame  # as of `find_duplicates`, with `step`, the place of the threshold
    source: Source  # whose ids those are, even where the run made them


def checked_thresholds(thresholds: Any) -> tuple[float, ...]:
    """From the lowest up."""
    given = list(thresholds) if isinstance(thresholds, Iterable) and not isinstance(thresholds, str) else []
    if not 0 < len(given) <= _MOST_THRESHOLDS:
        raise InputError(f"thresholds is {thresholds!r}; give from 1 to {_MOST_THRESHOLDS} numbers, such as [0.7, 0.8]")
    return tuple(sorted({fraction("a threshold", one) for one in given}))


def find_sweep(request: Request) -> Outcome:
    settings = dataclasses.replace(request.settings, threshold=request.thresholds[0])
    lowest = dataclasses.replace(request, settings=settings)
    return attempt(request.new_store, lambda store: _sweep(Run(lowest, store, Goal.SWEEP)))


def _sweep(run: Run) -> Outcome:
    _, matches = find_matches(run)
    is_removed = F.col("passage_length") == 0
    with run.store.step("count"):
        counts = matches.df.groupBy("step").agg(
            F.count(F.when(is_removed, 1)), F.sum(F.when(is_removed, F.col("bytes"))), F.count(F.when(~is_removed, 1))
        )
        found = {step: [value or 0 for value in values] for step, *values in counts.collect()}
    steps = [[threshold, *found.get(step, [0, 0, 0])] for step, threshold in enumerate(run.request.thresholds)]
    run.about["steps"] = [dict(zip(("threshold", "removed", "removed_bytes", "spared"), step)) for step in steps]
    schema = "threshold double, removed long, removed_bytes long"
    result = run.store.spark.createDataFrame([tuple(step[:3]) for step in steps], schema).coalesce(1)
    details = Steps(public(run, matches.df.where(is_removed), "id", "duplicate_of", "step"), run.source)
    needs = [matches.persisted, *filter(None, [run.source.snapshot])]
    return run.outcome(result, needs, details=details)
