"""Compress each row to a BCS sketch: id, sketch."""

from __future__ import annotations

import dataclasses

from spark_bcs.cli import arguments as flags
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.cli.options import Options
from spark_bcs.corpus.settings import WITHOUT_SIGNS, Topic
from spark_bcs.errors import InputError
from spark_bcs.functions.bucket_map import BucketMap
from spark_bcs.functions.sketching import DEFAULT_BITS, compress, shingles
from spark_bcs.values import columns


@dataclasses.dataclass(frozen=True)
class CompressOptions(Options):
    bucket_map: str | None = None

    def input_paths(self) -> list[str]:
        return [*super().input_paths(), *filter(None, [self.bucket_map])]


def add_arguments(parser: Parser) -> None:
    parser.set_defaults(options=CompressOptions)
    flags.add_input(parser)
    flags.add_output(parser)
    parser.set_defaults(shingle=WITHOUT_SIGNS, join_columns=True)  # as `shingles` has them
    flags.add_settings(parser, Topic.SKETCHES, num_bits=f"the sketch length (default: {DEFAULT_BITS})")
    parser.add_argument("--bucket-map", metavar="PATH", help="a file written by BucketMap.save")


def run(job: Job, options: CompressOptions) -> list[str]:
    given = job.settings
    bucket_map = BucketMap.load(options.bucket_map) if options.bucket_map else None
    corpus = job.read()
    source = job.source(corpus)
    sets = source.value
    if source.value_kind == "texts":
        if bucket_map is not None:
            raise InputError(f'--bucket-map takes integer indices, and "{corpus.columns[0]}" is text; leave it out')
        sets = shingles(sets, shingle=given.shingle)
    num_bits = given.num_bits or (bucket_map.num_bits if bucket_map else DEFAULT_BITS)
    sketch = compress(sets, num_bits=num_bits, seed=given.seed, bucket_map=bucket_map)
    rows, row_id = corpus.df.count(), columns.find(corpus.df, corpus.id_col)[0]
    job.write(corpus.df.select(row_id.alias("id"), sketch.alias("sketch")), rows)
    settings = {"shingle": given.shingle, "seed": given.seed, "num_bits": num_bits}
    job.report.update(rows=rows, settings={**settings, "bucket_map": options.bucket_map})
    return job.summary(rows_in=job.finish()["rows"], bits=num_bits)
