"""Build an index of INPUT's sketches, or add INPUT to one, for later use with --against."""

from __future__ import annotations

from spark_bcs.cli import arguments as flags
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.errors import InputError
from spark_bcs.io.index import SketchIndex


def add_arguments(parser: Parser) -> None:
    flags.add_input(parser)
    parser.add_argument("output", metavar="INDEX", help="the index's folder")
    add = parser.add_argument_group("index").add_argument
    add("--append", action="store_true", help="add to INDEX, and build it if it is not there")
    add("--batch", metavar="NAME", help="appending a name that INDEX has already does nothing")
    add("--store-sets", action="store_true", help="keep the sets too, so that matches are scored exactly")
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
            kind = {"store_sets": arguments.store_sets, "overwrite": arguments.replace}
            index = SketchIndex.build(corpus.df, corpus.column, arguments.output, **chosen, **kind, **shared)
        else:
            index._sketched(settings, by_bands=True)  # refuses flags that the index was not built with
            if arguments.store_sets and not index.settings["store_sets"]:
                raise InputError("the index was built without --store-sets; leave it out, or build another index")
            if not index.append(corpus.df, corpus.column, **shared):
                job.progress.say(f'note: the index has the batch "{arguments.batch}" already, so nothing was added')
    total = sum(index.batches.values())
    return job.summary(added=total - before, in_index=total)
