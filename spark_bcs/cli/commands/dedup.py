"""Remove near-duplicates: write OUTPUT/kept, OUTPUT/removed, OUTPUT/spared and a report."""

from __future__ import annotations

import dataclasses

from pyspark.sql import functions as F

from spark_bcs.cli import arguments as flags
from spark_bcs.cli import in_place, passthrough, removing
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.corpus.request import Request
from spark_bcs.dedup.counting import counted
from spark_bcs.dedup.pipeline import find_removals
from spark_bcs.errors import InputError
from spark_bcs.index.api import SketchIndex
from spark_bcs.names import matching_name
from spark_bcs.report import audit, breakdown, findings, other_columns, page
from spark_bcs.values import columns

_NOT_IN_PLACE = ("mark", "output_table", "partition_by", "option", "keep_files", "new_ids", "count_col")


@dataclasses.dataclass(frozen=True)
class DedupOptions(removing.RemovalOptions):
    by: str | None = None
    mark: bool = False
    count_col: str | None = None
    allow_wipe_out: bool = False
    audit: int | None = None

    def check(self) -> None:
        super().check()
        if self.allow_wipe_out and not self.in_place:
            raise InputError("--allow-wipe-out is for --in-place; without that no input is changed, so leave it out")
        if self.audit and self.settings().by_containment:
            raise InputError("--audit searches by Jaccard; to miss no row by containment, pass --recall 1 instead")
        for name in _NOT_IN_PLACE:
            if self.in_place and vars(self)[name]:
                raise InputError(
                    "--in-place deletes from the table's present version and writes no rows; "
                    f"leave --{name.replace('_', '-')} out"
                )

    @property
    def marks(self) -> list[str]:
        """The columns that --mark adds."""
        if not self.mark:
            return []
        return ["duplicate_of", self.settings().measure, *(["in_reference"] if self.against else [])]


def add_arguments(parser: Parser) -> None:
    parser.set_defaults(options=DedupOptions)
    flags.add_input(parser)
    flags.add_output(parser, with_tree=True)
    flags.add_keep_files(parser)
    flags.add_matching(parser, with_reference=True)
    add = removing.add_arguments(parser).add_argument
    add("--mark", action="store_true", help="write every row to OUTPUT/marked, with duplicate_of and the score")
    add("--count-col", metavar="NAME", help="a new column: 1, plus the rows that were removed in this one's favour")
    add("--in-place", action="store_true", help="delete the duplicates from INPUT, a Delta or Iceberg table")
    add("--allow-wipe-out", action="store_true", help="let --in-place delete most of the table")
    add = parser.add_argument_group("report").add_argument
    add("--by", metavar="COLUMN", help="count the removals for each value of this column")
    add("--audit", type=flags.positive, metavar="N", help="measure recall by exact search for N sampled rows")


def run(job: Job, options: DedupOptions) -> list[str]:
    added = [*options.marks, *filter(None, [options.count_col])]
    corpus = passthrough.read(job, [*options.deciding, *added, *filter(None, [options.by])])
    if options.in_place:
        in_place.require_ids(corpus)
    else:
        passthrough.check(job, corpus)
    by = options.by and (matching_name(corpus.df.columns, options.by) or options.by)
    if by is not None:
        breakdown.value_of(corpus.shown, by)
    request = removing.request_for(job, options, corpus)
    _refuse_early(options, request)
    outcome = find_removals(request, with_rows=True)
    job.record(request, outcome)
    rows, spared = outcome.rows, outcome.details
    assert rows is not None
    if not options.in_place:
        if options.count_col is not None:
            df = counted(job.store, rows, options.count_col, marked=options.mark)[1]
        else:
            df = rows.marked() if options.mark else rows.kept()
        df = df.drop(removing.IS_LISTED)
        if options.mark:
            passthrough.write(job, corpus, df, outcome.counts["rows"], "marked", ["duplicate_of"])
        else:
            passthrough.write(job, corpus, df, outcome.counts["kept"], "kept")
    with job.store.step("write removed"):
        how = dataclasses.replace(job.writing(["id", "duplicate_of"]), partition_by=())
        job.output.save(job.store, how, outcome.result, rows.removals.rows, "removed", rows.removals.bytes)
        if request.settings.spare:
            how = dataclasses.replace(job.writing(["id", "similar_to"]), partition_by=())
            job.output.save(job.store, how, spared.listed, spared.rows, "spared", spared.bytes)
    if options.audit:
        with job.store.step("audit"):
            job.report["audit"] = audit.audit(request, rows, spared.listed, options.audit)
    with job.store.step("report"):
        found = findings.describe(rows.removals.df, spared, request, rows.source, excerpts=not options.no_excerpts)
        differing = []
        if rows.removals.rows:
            differing = passthrough.differing_columns(corpus, rows.source, rows.removals.df, fits=rows.removals.fits)
        if by is not None:
            found["by"] = breakdown.describe(rows.source, rows.removals.df, by, fits=rows.removals.fits)
    job.note(found.pop("notes"))
    job.report.update(found, differing_columns=differing, keep=options.keep)
    report = job.finish(prefix="", page=page.render)
    audited = [f"audit     {audit.describe(report['audit'])}"] if options.audit else []
    deleted = []
    if options.in_place:
        in_place.refuse_doubtful(job, outcome, allow_wipe_out=options.allow_wipe_out)
        deleted = in_place.delete(job, corpus, outcome.result)
    return [*audited, *other_columns.summary_lines(differing), *removing.summary(job), *deleted]


def _refuse_early(options: DedupOptions, request: Request) -> None:
    marks = options.marks
    passthrough.refuse_marks_in(request.df, marks)
    if options.count_col is not None:
        columns.new_name(
            request.df.select("*", *(F.lit(0).alias(name) for name in marks)), options.count_col, "--count-col"
        )
    if options.audit and isinstance(request.against, SketchIndex) and not request.against.settings["store_sets"]:
        raise InputError("an audit needs true sets, and the index has none; build one that has")
