"""Build an index of INPUT's sketches for use with --against, add INPUT to one, or keep one up."""

from __future__ import annotations

import argparse
import dataclasses
import functools
from typing import Any

from pyspark.sql import DataFrame

from spark_bcs.cli import arguments as flags
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.cli.options import Input, Options
from spark_bcs.corpus.reference import NO_SETS
from spark_bcs.corpus.request import Request
from spark_bcs.corpus.settings import Topic
from spark_bcs.engine.files.paths import with_slashes
from spark_bcs.errors import InputError
from spark_bcs.index.api import SketchIndex
from spark_bcs.io.inputs import reading
from spark_bcs.io.inputs.corpus import MADE_ID, Corpus
from spark_bcs.names import matching_name
from spark_bcs.values import columns


@dataclasses.dataclass(frozen=True)
class IndexOptions(Options):
    replaces_output = False

    append: bool = False
    store_sets: bool | None = None
    replace: bool = False
    upgrade: bool = False
    drop: list[str] = dataclasses.field(default_factory=list)
    remove: str | None = None
    compact: bool = False
    lists: bool = False
    keep_hours: float | None = None

    def __post_init__(self) -> None:
        """One path alone is INDEX."""
        is_upkeep = self.upgrade or self.drop or self.remove or self.compact
        if self.output is None:
            if not (is_upkeep or self.lists) or self.append or self.replace:
                raise InputError("the following arguments are required: INDEX; see spark-bcs index --help")
            object.__setattr__(self, "output", self.input)
            object.__setattr__(self, "input", None)
        elif is_upkeep and not self.append:
            raise InputError("upkeep is for an index that is there; give INDEX alone, or pass --append")

    def check(self) -> None:
        super().check()
        if self.keep_hours is not None and not (self.compact and self.keep_hours >= 0):
            raise InputError("--keep-hours goes with --compact, and takes a number from 0 up")
        if self.append and self.replace:
            raise InputError("both --append and --overwrite are given; give one")
        if self.bad_records:
            raise InputError("an index has no place for bad records; index the kept rows of dedup --bad-records")

    def inputs(self) -> list[Input]:
        return [*super().inputs(), *([Input(self.remove, self.reading().kind)] if self.remove else [])]

    @property
    def index(self) -> str:
        assert self.output is not None
        return self.output


def add_arguments(parser: Parser) -> None:
    parser.set_defaults(options=IndexOptions)
    flags.add_input(parser)
    parser.add_argument("output", metavar="INDEX", help="the index's folder").required = False  # see IndexOptions
    add = parser.add_argument_group("index").add_argument
    add("--append", action="store_true", help="add to INDEX, and build it if it is not there")
    add("--batch", metavar="NAME", help="appending a name that INDEX has already does nothing")
    add(
        "--store-sets",
        action=argparse.BooleanOptionalAction,
        help="without them the index is small, and its scores are estimates (default: store them)",
    )
    add("--overwrite", dest="replace", action="store_true", help="replace the index at INDEX")
    add = parser.add_argument_group(
        "upkeep", "These need no INPUT. Compaction comes after an append, the others before."
    ).add_argument
    add("--list", dest="lists", action="store_true", help="print each batch with its rows and bytes, after any changes")
    add("--upgrade", action="store_true", help="from format 1, which the next three need")
    add("--drop", metavar="BATCH", action="append", default=[], help="forget a batch")
    add("--remove", metavar="PATH", type=with_slashes, help="forget the rows whose ids these files or this table have")
    add("--compact", action="store_true", help="merge small batches, and delete what has been replaced or removed")
    add(
        "--keep-hours",
        type=float,
        metavar="N",
        help="for which --compact leaves replaced files to readers (default: 24)",
    )
    flags.add_settings(parser, Topic.SIMILARITY)
    flags.add_settings(parser, Topic.SKETCHES)
    flags.add_group_by(parser)


def run(job: Job, options: IndexOptions) -> list[str]:
    counts = {}
    index = job.open_index(options.index) if options.append or options.input is None else None
    if options.input is None:
        index = index or SketchIndex.open(job.spark, options.index)
    corpus = None if options.input is None else job.read()
    if index is not None:
        ids = _ids(job, options.remove, index) if options.remove else None
        _check(job, options, index, corpus, ids)
        counts = _take_out(job, options, index, ids)
    if corpus is not None:
        index, counts["added"] = _add(job, options, index, corpus)
    assert index is not None
    if options.compact:
        with job.store.step("compact"):
            index.compact(**({} if options.keep_hours is None else {"keep_hours": options.keep_hours}))
    return [*(_listed(index) if options.lists else []), *job.summary(**counts, in_index=sum(index.batches.values()))]


def _listed(index: SketchIndex) -> list[str]:
    sizes = index.sizes
    lines = [f"{rows:>14,} {sizes.get(name, 0):>18,}  {name}" for name, rows in sorted(index.batches.items())]
    return [f"{'rows':>14} {'bytes':>18}  batch", *lines]


def _check(job: Job, options: IndexOptions, index: SketchIndex, corpus: Corpus | None, ids: DataFrame | None) -> None:
    """Each change is committed by itself, so whatever would refuse a later one must come before the first."""
    if options.drop or options.remove or options.compact:
        index._check_upkeep(options.drop, ids, upgraded=options.upgrade)
    if corpus is None:
        return
    settings = job.settings
    index._sketched(settings, by_bands=True)  # refuses flags that the index was not built with
    if options.store_sets not in (None, index.settings["store_sets"]):
        built, flag = ("without", "--store-sets") if options.store_sets else ("with", "--no-store-sets")
        raise InputError(f"the index was built {built} sets; leave {flag} out, or build another index")
    if options.upgrade or options.drop or options.remove:
        rest = functools.reduce(SketchIndex.without, options.drop, index)
        df, _ = _with_free_ids(job, rest, corpus)
        request = Request(
            df, corpus.compared, corpus.id_col, settings, work_dir=job.work_dir, group_by=job.group_by(corpus)
        )
        with job.store.step("check"):
            rest._check_append(request, options.batch, ids)


def _take_out(job: Job, options: IndexOptions, index: SketchIndex, ids: DataFrame | None) -> dict[str, int]:
    counts: dict[str, int] = {}
    if options.upgrade:
        index.upgrade()
    for name in options.drop:
        rows = index.batches.get(name, 0)
        if not index.drop(name):
            job.progress.say(f'note: the batch "{name}" has been dropped already')
        counts["dropped"] = counts.get("dropped", 0) + rows
    if ids is not None:
        with job.store.step("remove"):
            counts["removed"] = index.remove(ids)
    return counts


def _ids(job: Job, path: str, index: SketchIndex) -> DataFrame:
    """The column that --id names, or "id", or the only one. Text formats hold other types as strings."""
    how = job.options.reading()
    corpus = reading.read_rows(job.store, job.files, path, how)
    job.note(corpus.notes)
    df = corpus.shown.drop(corpus.id_col) if corpus.made_ids else corpus.shown
    name = how.id_col or (df.columns[0] if len(df.columns) == 1 else "id")
    column, kind = columns.find(df, matching_name(df.columns, name) or name, "id column")
    ids = df.select(column.alias("id"))
    id_type = index._manifest["id_type"]
    if id_type in ("string", "binary") or not columns.is_string(kind):
        return ids
    ids = ids.where("trim(id) != ''")
    if (row := ids.where(f"try_cast(id AS {id_type}) IS NULL").first()) is not None:
        wanted = "whole number" if id_type.endswith("int") else id_type
        raise InputError(
            f"the id {row['id']!r} is no {wanted}, as the index's are; mend it, or name a column with --id"
        )
    return ids.selectExpr(f"CAST(id AS {id_type}) AS id")


def _add(job: Job, options: IndexOptions, index: SketchIndex | None, corpus: Corpus) -> tuple[SketchIndex, int]:
    settings = job.settings
    shared: dict[str, Any] = {"id_col": corpus.id_col, "batch": options.batch, "work_dir": job.work_dir}
    shared["group_by"] = job.group_by(corpus)
    before = sum(index.batches.values()) if index else 0
    with job.store.step("index"):
        if index is None:
            chosen = {
                name: getattr(settings, name)
                for name in ("threshold", "recall", "seed", "num_bits", "roles", "join_columns")
            }
            chosen["shingle"] = options.given.get("shingle")
            kind: dict[str, Any] = {"store_sets": options.store_sets is not False, "overwrite": options.replace}
            index = SketchIndex.build(corpus.df, corpus.compared, options.index, **chosen, **kind, **shared)
        else:
            if not index.settings["store_sets"] and "sketches" not in index.settings:
                job.progress.say(f"note: {NO_SETS}")
            df, notes = _with_free_ids(job, index, corpus)
            job.note(notes)
            if not index.append(df, corpus.compared, roles=settings.roles, **shared):
                job.progress.say(f'note: the index has the batch "{options.batch}" already, so nothing was added')
    return index, sum(index.batches.values()) - before


def _with_free_ids(job: Job, index: SketchIndex, corpus: Corpus) -> tuple[DataFrame, list[str]]:
    """The rows, with made ids that the index does not have, and notes on that. Two days' files may have one name.

    The rows that `dedup` kept have such ids in a column.
    """
    if dict(corpus.df.dtypes).get(corpus.id_col) != "string":
        return corpus.df, []
    if not corpus.made_ids and not corpus.df.where(~columns.quoted(corpus.id_col).rlike(MADE_ID)).isEmpty():
        return corpus.df, []
    df, count, prefix = index._with_free_ids(
        corpus.df, corpus.compared, corpus.id_col, job.group_by(corpus), job.options.batch
    )
    if not count:
        return df, []
    return df, [f'{count:,} id(s) made from file and line are in the index already, so these start with "{prefix}"']
