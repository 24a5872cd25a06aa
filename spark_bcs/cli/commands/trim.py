"""Cut the passages that an earlier row has too: write OUTPUT/kept, OUTPUT/cuts and a report."""

from __future__ import annotations

import argparse
import dataclasses
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_bcs.cli import arguments as flags
from spark_bcs.cli import keep_order, passthrough
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.cli.options import Options
from spark_bcs.corpus.kept import Rows
from spark_bcs.corpus.settings import Topic
from spark_bcs.errors import InputError
from spark_bcs.io.inputs.corpus import Corpus
from spark_bcs.io.origin import JSON_LINE
from spark_bcs.names import path_parts
from spark_bcs.report import other_columns, page, repeats
from spark_bcs.trimming import cutting
from spark_bcs.trimming.pipeline import SHINGLE, Cuts, find_cuts, require_long_runs
from spark_bcs.values import columns


@dataclasses.dataclass(frozen=True)
class TrimOptions(Options):
    keep: str | None = None
    no_excerpts: bool = False

    def check(self) -> None:
        if self.in_place:
            raise InputError(
                "trim has no --in-place, since the text that it cuts would be gone; it writes the rows to OUTPUT/kept"
            )
        super().check()
        require_long_runs(self.settings())
        if len(self.column) > 1 or self.given.keys() & {"roles", "join_columns"}:
            raise InputError("trim changes one column of text; give one --column, and no --roles or --join-columns")


def add_arguments(parser: Parser) -> None:
    parser.set_defaults(options=TrimOptions, shingle=SHINGLE)
    flags.add_input(parser)
    flags.add_output(parser)
    flags.add_keep_files(parser)
    run_help = "the tokens in a run that counts as repeated: text:N, word:N or code:N (default: %(default)s)"
    flags.add_settings(parser, Topic.SKETCHES, without=["seed", "num_bits"], shingle=run_help)
    add = parser.add_argument
    keep_order.add_flag(add)
    add("--in-place", action="store_true", help=argparse.SUPPRESS)  # to be refused with the reason
    flags.add_group_by(parser)
    flags.add_snapshot(parser)
    parser.add_argument("--no-excerpts", action="store_true", help="leave the documents' text out of the report")


def run(job: Job, options: TrimOptions) -> list[str]:
    corpus = passthrough.read(job, keep_order.column_names(options.keep), media=())
    _require_changeable(corpus)
    # The column gets new values, so it cannot keep a list of categories.
    changed = {corpus.columns[0], *corpus.rows_by_column}
    categories = {name: values for name, values in corpus.origin.categories.items() if name not in changed}
    corpus.origin = dataclasses.replace(corpus.origin, categories=categories)
    passthrough.check(job, corpus)
    request = keep_order.applied(job.request(corpus), options.keep, corpus)
    outcome = find_cuts(request, with_rows=True)
    job.record(request, outcome)
    rows, cuts = outcome.rows, outcome.details
    assert rows is not None
    passthrough.write(job, corpus, _trimmed(corpus, rows), outcome.counts["kept"], "kept")
    with job.store.step("write cuts"):
        how = dataclasses.replace(job.writing(["id", "copy_in"]), partition_by=())
        job.output.save(job.store, how, outcome.result, cuts.each.rows, "cuts", cuts.each.bytes)
    with job.store.step("report"):
        job.report.update(repeats.describe(cuts, rows.source, excerpts=not options.no_excerpts), keep=options.keep)
        differing = _differing_columns(job, corpus, rows, cuts) if outcome.counts["emptied"] else []
    job.report["differing_columns"] = differing
    report = job.finish(prefix="", page=page.render)
    counts = {name: report[name] for name in ("kept", "trimmed", "emptied")}
    *lines, seconds, output = job.summary(rows_in=report["rows"], **counts)
    return [
        *other_columns.summary_lines(differing),
        *lines,
        f"{'bytes cut':<10}{report['cut_bytes']:>14,}  {report['cut_share']:.1%} of the text",
        seconds,
        output,
    ]


def _differing_columns(job: Job, corpus: Corpus, rows: Rows, cuts: Cuts) -> list[dict[str, Any]]:
    """A row that loses every token is dropped. It is set against the row that has its first passage."""
    emptied = cuts.by_row.df.where("is_emptied").select("id")
    passages = job.engine.join(cuts.each.df, [F.col("id")], emptied, "left_semi", fits=cuts.by_row.fits)
    dropped = passages.groupBy("id").agg(F.min_by("copy_in", "start").alias("duplicate_of"))
    return passthrough.differing_columns(corpus, rows.source, dropped, fits=cuts.by_row.fits)


def _require_changeable(corpus: Corpus) -> None:
    name = corpus.columns[0]
    for own in corpus.rows_by_column:
        if own not in corpus.df.columns:
            raise InputError(f'the sources have their texts in different places, such as "{own}"; trim each alone')
    if name not in corpus.stand_ins or name in corpus.shown.columns:
        cutting.require_text(corpus.df, corpus.compared[0])
    elif corpus.origin.in_line is None:
        raise InputError(f'"{name}" lies in a field that differs in type between records; pass --output-format jsonl')
    if name in (corpus.id_col, *corpus.folder_columns):
        raise InputError(
            f'column "{name}" names the rows or their folders, so it cannot be trimmed; give another --column'
        )


def _trimmed(corpus: Corpus, rows: Rows) -> DataFrame:
    name = corpus.columns[0]
    if corpus.rows_by_column:
        df, cut = cutting.trimmed(rows, cutting.Target(corpus.compared[:1])), F.col(corpus.compared[0])
        own = corpus.rows_by_column.items()
        return df.withColumns({one: F.when(is_own, cut).otherwise(columns.quoted(one)) for one, is_own in own})
    if corpus.origin.in_line is None:
        return cutting.trimmed(rows, cutting.Target.of(corpus.shown, name))
    return cutting.trimmed_in_json(rows, JSON_LINE, [name] if name in corpus.shown.columns else path_parts(name))
