"""From the caller's DataFrame to a stored result. docs/method.md tells the same in words."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.corpus.kept import Rows
from spark_bcs.corpus.request import Outcome, Request, attempt
from spark_bcs.corpus.wipe_out import wipe_out
from spark_bcs.dedup import counting
from spark_bcs.dedup.run import Goal, Run
from spark_bcs.dedup.stages.connect import connect
from spark_bcs.dedup.stages.gather import gather
from spark_bcs.dedup.stages.resolve import resolve
from spark_bcs.dedup.stages.sketch import own_ids, sketch
from spark_bcs.engine.store import Stage
from spark_bcs.errors import WipeOutWarning
from spark_bcs.values import columns, ids

_PASSAGE = ("passage_start", "passage_length")


@dataclasses.dataclass(frozen=True)
class Spared:
    """The rows that reach the threshold and stay. They are the `details` of an outcome of removals."""

    listed: DataFrame  # id, similar_to and the score, and in_reference if there is one
    with_passages: DataFrame  # like the removals, with passage_start and passage_length
    rows: int
    bytes: int


def find_matches(run: Run) -> tuple[Stage, Stage]:
    """The sketches, and the rows that match an earlier row: see `resolve`."""
    sketches = sketch(run)
    components = connect(run, sketches)
    assignment = gather(run, components)
    return sketches[0], resolve(run, components, assignment)


def find_removals(request: Request, *, with_rows: bool = False) -> Outcome:
    return _attempt(request, _linkage(request), lambda run: _removals(run, with_rows), with_rows)


def find_kept(request: Request, count_col: str | None = None) -> Outcome:
    return _attempt(request, _linkage(request), lambda run: _kept(run, count_col), all_columns=True)


def find_pairs(request: Request) -> Outcome:
    return _attempt(request, Goal.PAIRS, _pairs)


def find_clusters(request: Request) -> Outcome:
    return _attempt(request, Goal.CLUSTERS, _clusters)


def _linkage(request: Request) -> Goal:
    return Goal.REMOVALS if request.settings.linkage == "direct" else Goal.CLUSTERS


def _attempt(request: Request, goal: Goal, work: Callable[[Run], Outcome], all_columns: bool = False) -> Outcome:
    return attempt(request.new_store, lambda store: work(Run(request, store, goal, all_columns=all_columns)))


def _removals(run: Run, with_rows: bool) -> Outcome:
    _, matches = find_matches(run)
    spared = matches.filtered("passage_length > 0", matches.stats["spared"])
    removed = matches.filtered("passage_length = 0", matches.rows - spared.rows)
    run.counts.update(removed=removed.rows, kept=run.counts["rows"] - removed.rows, spared=spared.rows)
    run.counts["removed_bytes"] = matches.stats["removed bytes"]
    _look_for_wipe_out(run, removed, "are removed")
    result = public(run, removed.stored, "id", "duplicate_of")
    listed = public(run, spared.stored, "id", "duplicate_of").withColumnRenamed("duplicate_of", "similar_to")
    details = Spared(listed, public(run, spared.df, "id", "duplicate_of", *_PASSAGE), spared.rows, spared.bytes)
    outcome = run.outcome(result, [matches.persisted], details=details)
    if not with_rows:
        return outcome
    carried = removed.stored.withColumnRenamed("score", run.settings.measure).select(result.columns)
    rows = Rows.of(run.store, run.source, dataclasses.replace(removed, stored=carried))
    return dataclasses.replace(outcome, needs=[*outcome.needs, *rows.needs], rows=rows)


def _kept(run: Run, count_col: str | None) -> Outcome:
    if count_col is not None:
        columns.new_name(run.request.df, count_col, "count_col")
    outcome = _removals(run, with_rows=True)
    assert outcome.rows is not None
    if count_col is None:
        rows, kept = outcome.rows, outcome.rows.kept()
    else:
        rows, kept = counting.counted(run.store, outcome.rows, count_col, marked=False)
    persisted, needs = rows.persisted(run.store, kept, run.counts["kept"], run.request.snapshot)
    if persisted is kept:
        needs = [*needs, *outcome.needs]
    return dataclasses.replace(outcome, result=persisted, needs=needs)


def _pairs(run: Run) -> Outcome:
    _, matches = find_matches(run)
    ends = {"id_a": "if(in_reference, id, duplicate_of)", "id_b": "if(in_reference, duplicate_of, id)"}
    named = matches.stored.withColumns({name: F.expr(sql) for name, sql in ends.items()})
    return run.outcome(public(run, named, *ends), [matches.persisted])


def _clusters(run: Run) -> Outcome:
    sketches, matches = find_matches(run)
    run.counts["clusters"] = run.counts["rows"] - matches.rows
    _look_for_wipe_out(run, matches, "join another's cluster")

    def build() -> DataFrame:
        followers = matches.df.select("id", "duplicate_of")
        joined = run.store.engine.join(own_ids(run, sketches), [F.col("id")], followers, "left", fits=matches.fits)
        return joined.select("id", F.coalesce("duplicate_of", "id").alias("cluster_id"))

    table = run.store.stage("clusters", build)
    return run.outcome(table.stored, [table.persisted])


def public(run: Run, matches: DataFrame, own: str, other: str, *more: str) -> DataFrame:
    """Matches as a caller gets them. `other` may be a row of the reference, and is null if that has no ids."""
    kind, named = run.source.own_id_type, {own: F.col(own), other: F.col(other)}
    restored = [own]
    if run.reference is not None and not run.reference.has_ids:
        named[other], restored = F.when(~F.col("in_reference"), F.col(other)), [own, other]
    if kind is not None:
        named.update({name: ids.from_text(named[name], kind) for name in restored})
    in_reference = [] if run.request.against is None else ["in_reference"]
    score = F.col("score").alias(run.settings.measure)
    return matches.select(*(column.alias(name) for name, column in named.items()), score, *in_reference, *more)


def _look_for_wipe_out(run: Run, matches: Stage, fate: str) -> None:
    message = wipe_out(run.source, matches.df, run.counts["rows"], matches.rows, fate)
    if message is not None:
        run.warnings.append((message, WipeOutWarning))
