"""For the commands that write an input's own rows: reading them so that they come out unchanged, and writing them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

from pyspark.sql import DataFrame

from spark_bcs.cli.job import Job
from spark_bcs.cli.options import TREE
from spark_bcs.corpus.source import Source
from spark_bcs.errors import InputError
from spark_bcs.io.formats.columnar import arrow_types
from spark_bcs.io.inputs.corpus import Corpus
from spark_bcs.io.origin import JSON_LINE
from spark_bcs.io.outputs import drafts, trees
from spark_bcs.names import first_names, matching_name, plain_name
from spark_bcs.report import other_columns
from spark_bcs.values import columns


def read(job: Job, deciding: Iterable[str], **changes: Any) -> Corpus:
    """From JSON to JSON Lines the lines pass through, so only the fields that decide something are parsed."""
    options = job.options
    by_input = options.keep_files and options.output_format is None
    with_lines = (options.output_format == "jsonl" or by_input) and not options.output_table
    needed = (*deciding, *options.partition_by) if with_lines else None
    corpus = job.read(
        needed=needed, with_lines=with_lines, with_files=options.keep_files or options.output_format == TREE, **changes
    )
    if options.keep_files and corpus.origin.files is None:
        raise InputError(f'--keep-files is for a folder of files, and "{options.input}" is a table; leave it out')
    if by_input:
        own_format = {"json": "jsonl", "orc": "orc", "csv": "csv", "tsv": "csv"}.get(str(corpus.format))
        job.options = dataclasses.replace(options, output_format=own_format)
        if own_format == "csv":
            dialect = dataclasses.replace(options.reading().dialect, delimiter=corpus.delimiter or ",")
            corpus.origin = dataclasses.replace(corpus.origin, dialect=dialect)
    return corpus


def check(job: Job, corpus: Corpus, shown: DataFrame | None = None) -> None:
    """Before the work, that the output can hold the rows. `shown` has any columns that it is partitioned by too."""
    job.check_output(corpus.shown if shown is None else shown)
    if job.options.output_format == TREE:
        if vars(job.options).get("mark") or vars(job.options).get("count_col"):
            raise InputError("--output-format files copies each file as it is, so it has no place for a new column")
        return
    drafts.output_names(job.writing((), corpus.origin))
    if job.table is not None or job.options.writing().format not in ("parquet", "jsonl", "csv"):
        notes = [
            f'column "{name}" is written as text, since Spark has no type for {field.type}; Parquet files keep it'
            for name, field in corpus.origin.fields.items()
            if arrow_types.goes_as_text(field.type)
        ]
        job.note(notes)


def other_names(corpus: Corpus) -> list[str]:
    """The columns that are neither compared nor the id. Where lines of JSON pass through, those that they lack."""
    left_out = {*first_names(used_names(corpus)), *map(plain_name, corpus.origin.in_line or ())}
    return [name for name in corpus.shown.columns if plain_name(name) not in left_out]


def used_names(corpus: Corpus) -> list[str]:
    return [*corpus.columns, *corpus.rows_by_column, *corpus.media, corpus.id_col]


def differing_columns(corpus: Corpus, source: Source, removals: DataFrame, *, fits: bool) -> list[dict[str, Any]]:
    line = None if corpus.origin.in_line is None else JSON_LINE
    return other_columns.count_differences(
        source, removals, other_names(corpus), used_names(corpus), fits=fits, json_line=line
    )


def refuse_marks_in(df: DataFrame, marks: Iterable[str]) -> None:
    for name in marks:
        if matching_name(df.columns, name):
            raise InputError(f'--mark adds the column "{name}", which the input has; rename it, or drop --mark')


def write(job: Job, corpus: Corpus, df: DataFrame, rows: int, name: str, ids: Iterable[str] = ()) -> None:
    """The added columns `ids` hold the inputs' ids. With --keep-files, key=value folders stay folders."""
    if job.options.output_format == TREE:
        with job.store.step("write"):
            trees.copy(job.files, job.output, corpus.origin.root, df, rows, name)
        return
    unwritten = [*corpus.stand_ins.values(), *(corpus.folder_columns if job.options.keep_files else ())]
    if corpus.made_ids and corpus.origin.dialect is not None and not corpus.origin.dialect.has_header:
        # Such columns are known by their places, which a first column of ids would shift.
        last = [corpus.id_col] if job.options.new_ids else []
        df = df.select(*map(columns.quoted, [*(one for one in df.columns if one != corpus.id_col), *last]))
    job.write(df.drop(*unwritten), rows, name, job.writing(ids, corpus.origin))
