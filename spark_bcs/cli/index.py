"""Build an index of INPUT's sketches, or add INPUT to one, for later use with --against."""

from __future__ import annotations

import argparse

from pyspark.sql import DataFrame

from spark_bcs.cli import arguments as flags
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.dedup.reference import NO_SETS
from spark_bcs.engine import columns
from spark_bcs.errors import InputError
from spark_bcs.index.api import SketchIndex
from spark_bcs.io.reading import MADE_ID, Corpus


def add_arguments(parser: Parser) -> None:
    flags.add_input(parser)
    parser.add_argument("output", metavar="INDEX", help="the index's folder")
    add = parser.add_argument_group("index").add_argument
    add("--append", action="store_true", help="add to INDEX, and build it if it is not there")
    add("--batch", metavar="NAME", help="appending a name that INDEX has already does nothing")
    add(
        "--store-sets",
        action=argparse.BooleanOptionalAction,
        help="without them the index is small, and its scores are estimates (default: store them)",
    )
    add("--overwrite", dest="replace", action="store_true", help="replace the index at INDEX")
    flags.add_threshold(parser)
    flags.add_sketching(parser)


def run(job: Job) -> list[str]:
    arguments = job.arguments
    if arguments.append and arguments.replace:
        raise InputError("both --append and --overwrite are given; give one")
    if arguments.bad_records:
        raise InputError("an index has no place for bad records; index the kept rows of dedup --bad-records")
    index = job.open_index(arguments.output) if arguments.append else None
    settings, corpus = flags.settings_of(arguments), job.read()
    shared = {"id_col": corpus.id_col, "batch": arguments.batch, "work_dir": job.work_dir}
    before = sum(index.batches.values()) if index else 0
    with job.store.step("index"):
        if index is None:
            chosen = {name: getattr(settings, name) for name in ("threshold", "recall", "shingle", "seed", "num_bits")}
            kind = {"store_sets": arguments.store_sets is not False, "overwrite": arguments.replace}
            index = SketchIndex.build(corpus.df, corpus.column, arguments.output, **chosen, **kind, **shared)
        else:
            index._sketched(settings, by_bands=True)  # refuses flags that the index was not built with
            if arguments.store_sets not in (None, index.settings["store_sets"]):
                built, flag = ("without", "--store-sets") if arguments.store_sets else ("with", "--no-store-sets")
                raise InputError(f"the index was built {built} sets; leave {flag} out, or build another index")
            if not index.settings["store_sets"]:
                job.progress.say(f"note: {NO_SETS}")
            if not index.append(_with_free_ids(job, index, corpus), corpus.column, **shared):
                job.progress.say(f'note: the index has the batch "{arguments.batch}" already, so nothing was added')
    total = sum(index.batches.values())
    return job.summary(added=total - before, in_index=total)


def _with_free_ids(job: Job, index: SketchIndex, corpus: Corpus) -> DataFrame:
    """Two days' files may have one name. The rows that `dedup` kept have such ids in a column."""
    if dict(corpus.df.dtypes).get(corpus.id_col) != "string":
        return corpus.df
    if not corpus.made_ids and not corpus.df.where(~columns.quoted(corpus.id_col).rlike(MADE_ID)).isEmpty():
        return corpus.df
    df, count, prefix = index._with_free_ids(corpus.df, corpus.column, corpus.id_col, job.arguments.batch)
    if count:
        job.progress.say(
            f'note: {count:,} id(s) made from file and line are in the index already, so these start with "{prefix}"'
        )
    return df
