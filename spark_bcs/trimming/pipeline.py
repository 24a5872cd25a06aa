"""From the caller's DataFrame to its cuts. docs/method.md tells the same in words."""

from __future__ import annotations

import dataclasses

from pyspark.sql import DataFrame

from spark_bcs.corpus.operation import Operation
from spark_bcs.corpus.order import Numbering
from spark_bcs.corpus.request import Outcome, Request, attempt
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.wipe_out import nearly_all_go
from spark_bcs.engine.flows import flow
from spark_bcs.engine.store import Stage
from spark_bcs.errors import InputError
from spark_bcs.trimming import cutting, matching
from spark_bcs.trimming.anchors import shared_anchors
from spark_bcs.trimming.matching import CutPassages, CutRows

SHINGLE = "text:50"
_SHORTEST_RUN = 10


@dataclasses.dataclass(frozen=True)
class Cuts:
    """The `details` of an outcome of cuts."""

    each: Stage  # id, start, end, copy_in, bytes and tokens
    by_row: Stage  # id, checksum, is_emptied and places: see CutRows


def require_long_runs(settings: Settings) -> None:
    if settings.shingling.width < _SHORTEST_RUN:
        raise InputError(
            f"shingle is {settings.shingle!r}, and runs of under {_SHORTEST_RUN} tokens repeat by chance; "
            f'give a longer one, such as "{SHINGLE}"'
        )


def find_cuts(request: Request, *, with_rows: bool = False) -> Outcome:
    return attempt(
        request.new_store, lambda store: _cuts(Operation(request, store, "cuts", all_columns=with_rows), with_rows)
    )


def find_trimmed(request: Request, target: cutting.Target) -> Outcome:
    def work(run: Operation) -> Outcome:
        outcome = _cuts(run, with_rows=True)
        assert outcome.rows is not None
        trimmed = cutting.trimmed(outcome.rows, target)
        persisted, needs = outcome.rows.persisted(run.store, trimmed, run.counts["kept"], request.snapshot)
        return dataclasses.replace(outcome, result=persisted, needs=needs)

    return attempt(request.new_store, lambda store: work(Operation(request, store, "cuts", all_columns=True)))


def _cuts(run: Operation, with_rows: bool) -> Outcome:
    anchors = shared_anchors(run)
    order = Numbering.of(run.source, run.store, run.counts["rows"])
    spans = matching.find_spans(run, anchors, order)
    found = matching.find_cuts(run, spans)
    cuts = _with_ids(run, found, order)
    _describe(run, found)
    result, needs = (
        cuts.each.stored.select("id", "start", "end", "copy_in"),
        [cuts.each.persisted, cuts.by_row.persisted],
    )
    cause = "Earlier rows have all their text, which may be a template or a placeholder; read a few cuts"
    run.warnings += nearly_all_go(run.counts["rows"], run.counts["emptied"], cause)
    outcome = run.outcome(result, needs, details=cuts)
    if not with_rows:
        return outcome
    rows = cutting.rows_with_cuts(run.source, cuts.by_row)
    return dataclasses.replace(outcome, needs=[*needs, *rows.needs], rows=rows)


def _with_ids(run: Operation, found: Stage, order: Numbering) -> Cuts:
    def each() -> DataFrame:
        named = order.named(
            flow.read(found, CutPassages).rows(flow.tables, CutPassages.SCHEMA), id="row", copy_in="first"
        )
        return named.select("id", "start", "end", "copy_in", "bytes", "tokens")

    def by_row() -> DataFrame:
        named = order.named(flow.read(found, CutRows).rows(flow.tables, CutRows.SCHEMA), id="row")
        return named.select("id", "checksum", "is_emptied", "places")

    return Cuts(run.store.stage("list cuts", each), run.store.stage("list cuts", by_row))


def _describe(run: Operation, found: Stage) -> None:
    counts, emptied, cut_bytes = run.counts, matching.EMPTIED_ROWS.of(found), matching.CUT_BYTES.of(found)
    counts.update(kept=counts["rows"] - emptied, trimmed=CutRows.rows_in(found) - emptied, emptied=emptied)
    counts.update(
        cuts=CutPassages.rows_in(found), cut_bytes=cut_bytes, cut_share=cut_bytes / max(counts["text_bytes"], 1)
    )
    run.about["settings"] = {"shingle": run.settings.shingle, **run.request.on_groups}
