"""Remove near-duplicates: write OUTPUT/kept, OUTPUT/removed and a report."""

from __future__ import annotations

import dataclasses

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.cli import arguments as flags
from spark_bcs.cli.arguments import Arguments, Parser
from spark_bcs.cli.job import Job
from spark_bcs.corpus import columns
from spark_bcs.corpus.run import find_removals
from spark_bcs.errors import InputError
from spark_bcs.io.reading import Corpus, matching_name

_BYTES_A_REMOVAL = 64


def add_arguments(parser: Parser) -> None:
    flags.add_input(parser)
    flags.add_output(parser)
    flags.add_matching(parser)
    add = parser.add_argument_group("removal").add_argument
    add("--keep", metavar="ORDER", help="longest, or columns such as quality:desc,date (default: smallest id)")
    add("--linkage", choices=["direct", "transitive"], default="direct", help="(default: %(default)s)")
    add("--mark", action="store_true", help="write every row to OUTPUT/marked, with duplicate_of and jaccard")


def run(job: Job) -> list[str]:
    arguments = job.arguments
    corpus = job.read(bad_records="bad_records")
    how = flags.writing_of(arguments).checked_for(corpus.df)
    if arguments.mark:
        _refuse_clashes(corpus.df)
    outcome = find_removals(job.request(corpus, _keep_order(arguments, corpus)), with_rows=True)
    job.record(outcome)
    assert outcome.rows is not None
    if arguments.mark:
        job.write(outcome.rows.marked(), "marked")
    else:
        job.write(outcome.rows.kept(), "kept")
    with job.store.step("write removed"):
        size = outcome.counts["removed"] * _BYTES_A_REMOVAL
        dataclasses.replace(how, partition_by=()).writer(outcome.result, size).save(f"{job.folder}/removed")
    report = job.finish("report.json")
    return job.summary(rows_in=report["rows"], kept=report["kept"], removed=report["removed"])


def _refuse_clashes(df: DataFrame) -> None:
    for name in ("duplicate_of", "jaccard"):
        if matching_name(df.columns, name):
            raise InputError(f'--mark adds the column "{name}", which the input has; rename it, or drop --mark')


def _keep_order(arguments: Arguments, corpus: Corpus) -> str | list[Column] | None:
    if arguments.keep in (None, "longest"):
        return arguments.keep
    order = []
    for item in arguments.keep.split(","):
        name, _, direction = item.rpartition(":") if item.endswith((":asc", ":desc")) else (item, "", "asc")
        column, kind = columns.find(corpus.df, matching_name(corpus.df.columns, name) or name, "keep column")
        keys = [column]
        if kind.simpleString() == "string":  # CSV cells are strings, yet 10 must sort above 9
            keys.insert(0, F.when(column.rlike(columns.NUMBER), column).cast("double"))
        order += [key.desc_nulls_last() if direction == "desc" else key.asc_nulls_last() for key in keys]
    return order
