"""What the commands that decide on removals share: their flags, and the rows that those protect."""

from __future__ import annotations

import argparse
import dataclasses
from collections.abc import Collection

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType

from spark_bcs.cli import keep_order
from spark_bcs.cli.arguments import Parser, add_settings
from spark_bcs.cli.job import Job
from spark_bcs.cli.options import Input, Options
from spark_bcs.corpus.request import Request
from spark_bcs.corpus.settings import Topic
from spark_bcs.engine.files.paths import with_slashes
from spark_bcs.errors import InputError
from spark_bcs.io.inputs import reading
from spark_bcs.io.inputs.corpus import Corpus, ReadOptions
from spark_bcs.names import matching_name
from spark_bcs.values import columns, ids

IS_LISTED = columns.helper_name("listed")  # a column of the request's rows: whether --protect-ids names the row
_YES, _NO = ("true", "yes", "y", "1", "1.0"), ("false", "no", "n", "0", "0.0", "")


@dataclasses.dataclass(frozen=True)
class RemovalOptions(Options):
    keep: str | None = None
    protect: str | None = None
    protect_ids: str | None = None
    no_excerpts: bool = False

    def inputs(self) -> list[Input]:
        return [*super().inputs(), *self.lists_of_ids()]

    def lists_of_ids(self) -> list[Input]:
        return [Input(self.protect_ids, None)] if self.protect_ids else []

    @property
    def deciding(self) -> list[str]:
        """The columns that these flags name."""
        return [*keep_order.column_names(self.keep), *filter(None, [self.protect])]


def add_arguments(parser: Parser, *, without: Collection[str] = ()) -> argparse._ArgumentGroup:
    """Returns the group, for a command's further flags."""
    group = add_settings(parser, Topic.REMOVAL, without=without)
    add = group.add_argument
    keep_order.add_flag(add)
    add("--protect", metavar="COLUMN", help="never remove the rows in which this column is true")
    add(
        "--protect-ids",
        metavar="PATH",
        type=with_slashes,
        help="nor these: a text file of ids, or rows with a column id",
    )
    parser.add_argument("--no-excerpts", action="store_true", help="leave the documents' text out of the report")
    return group


def request_for(job: Job, options: RemovalOptions, corpus: Corpus) -> Request:
    request = keep_order.applied(job.request(corpus), options.keep, corpus)
    return protecting(job, options, request, protected_by_column(options, corpus))


def summary(job: Job) -> list[str]:
    report = job.report
    spared = {"spared": report["spared"]} if report["spared"] else {}
    return job.summary(rows_in=report["rows"], kept=report["kept"], removed=report["removed"], **spared)


def protected_by_column(options: RemovalOptions, corpus: Corpus) -> Column | None:
    """A text format has no booleans. A value that is neither yes nor no is refused, and not taken for no."""
    if options.protect is None:
        return None
    name = matching_name(corpus.df.columns, options.protect) or options.protect
    column, kind = columns.find(corpus.shown, name, "protect column")
    if isinstance(kind, BooleanType):
        return column
    spelt = F.lower(F.trim(column.cast("string")))
    odd = corpus.df.select(spelt.alias("value")).where(~F.col("value").isin(*_YES, *_NO)).first()
    if odd is not None:
        raise InputError(f'protect column "{name}" has the value {odd[0][:60]!r}; give true or false, or 1 or 0')
    return spelt.isin(*_YES)


def protecting(job: Job, options: RemovalOptions, request: Request, by_column: Column | None) -> Request:
    """With --protect-ids, the request's rows gain the column IS_LISTED."""
    if options.protect_ids is None:
        return dataclasses.replace(request, protect=by_column)
    assert request.id_col is not None
    with job.store.step("protect"):
        row_id, listed = ids.as_text(*columns.find(request.df, request.id_col)), _listed_ids(job, options)
        found = job.engine.join(request.df.select(row_id.alias("id")), [F.col("id")], listed, "left_semi")
        missing = job.engine.join(listed, [F.col("id")], found, "left_anti").orderBy("id").first()
        if missing is not None:
            raise InputError(f'"{options.protect_ids}" lists the id {missing[0]!r}, which no row has; mend or drop it')
        rows = job.engine.join(request.df, [row_id], listed.withColumn(IS_LISTED, F.lit(True)), "left")
    is_protected = F.col(IS_LISTED) if by_column is None else F.col(IS_LISTED) | by_column
    return dataclasses.replace(request, df=rows, protect=is_protected)


def _listed_ids(job: Job, options: RemovalOptions) -> DataFrame:
    """As text, in the column `id`. INPUT's flags do not apply."""
    assert options.protect_ids is not None
    found = reading.read_rows(job.store, job.files, options.protect_ids, ReadOptions())
    df = found.shown.drop(found.id_col) if found.made_ids else found.shown
    own = options.new_ids or options.id or "id"
    name = (
        "text" if found.format == "text" else matching_name(df.columns, own) or matching_name(df.columns, "id") or own
    )
    try:
        listed = ids.as_text(*columns.find(df, name, "id column"))
    except InputError as error:
        raise InputError(f'in "{options.protect_ids}": {error}') from None
    if found.format == "text":
        listed = F.trim(listed)
    return df.select(listed.alias("id")).where("id != ''").distinct()
