"""Compress each row to a BCS sketch: id, sketch."""

from __future__ import annotations

from spark_bcs.cli import arguments as flags
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.dedup.settings import WITHOUT_SIGNS
from spark_bcs.engine import columns
from spark_bcs.errors import InputError
from spark_bcs.functions.bucket_map import BucketMap
from spark_bcs.functions.sketching import DEFAULT_BITS, compress, shingles


def add_arguments(parser: Parser) -> None:
    flags.add_input(parser)
    flags.add_output(parser)
    parser.set_defaults(shingle=WITHOUT_SIGNS, join_columns=True)  # as `shingles` has them
    flags.add_sketching(parser, f"the sketch length (default: {DEFAULT_BITS})")
    parser.add_argument("--bucket-map", metavar="FILE", help="a file written by BucketMap.save")


def run(job: Job) -> list[str]:
    arguments, given = job.arguments, flags.settings_of(job.arguments)
    bucket_map = BucketMap.load(arguments.bucket_map) if arguments.bucket_map else None
    corpus = job.read()
    source = job.source(corpus)
    sets = source.value
    if source.value_kind == "texts":
        if bucket_map is not None:
            raise InputError(f'--bucket-map takes integer indices, and "{corpus.columns[0]}" is text; leave it out')
        sets = shingles(sets, shingle=given.shingle)
    num_bits = arguments.num_bits or (bucket_map.num_bits if bucket_map else DEFAULT_BITS)
    sketch = compress(sets, num_bits=num_bits, seed=given.seed, bucket_map=bucket_map)
    rows, row_id = corpus.df.count(), columns.find(corpus.df, corpus.id_col)[0]
    job.write(corpus.df.select(row_id.alias("id"), sketch.alias("sketch")), rows)
    settings = {"shingle": given.shingle, "seed": given.seed, "num_bits": num_bits}
    job.report.update(rows=rows, settings={**settings, "bucket_map": arguments.bucket_map})
    return job.summary(rows_in=job.finish()["rows"], bits=num_bits)
