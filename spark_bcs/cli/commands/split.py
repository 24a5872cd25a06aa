"""Split into train and test, with near-duplicates on one side: every row, with its side in a new column."""

from __future__ import annotations

import argparse
import dataclasses
from typing import Any

from pyspark.sql import functions as F

from spark_bcs.cli import arguments as flags
from spark_bcs.cli import passthrough
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.cli.options import Options
from spark_bcs.corpus.settings import WITHOUT_SIGNS, Settings
from spark_bcs.dedup.splitting import WEIGHTS, Shares, find_split
from spark_bcs.errors import InputError
from spark_bcs.io.finding import splits
from spark_bcs.io.outputs.output_formats import WriteOptions
from spark_bcs.report import page
from spark_bcs.values import columns


@dataclasses.dataclass(frozen=True)
class SplitOptions(Options):
    weights: Shares = dataclasses.field(default_factory=lambda: Shares.of(WEIGHTS))
    split_col: str = "split"

    def settings(self, **defaults: Any) -> Settings:
        return super().settings(shingle=WITHOUT_SIGNS, **defaults)

    def writing(self) -> WriteOptions:
        return dataclasses.replace(super().writing(), split_col=self.split_col)


def add_arguments(parser: Parser) -> None:
    parser.set_defaults(options=SplitOptions)
    flags.add_input(parser)
    flags.add_output(parser)
    flags.add_keep_files(parser)
    add = parser.add_argument_group("sides").add_argument
    usual = ",".join(f"{name}={weight}" for name, weight in WEIGHTS.items())
    add("--weights", type=_shares, default=usual, metavar="NAME=WEIGHT,...", help="(default: %(default)s)")
    add("--split-col", default="split", metavar="NAME", help="--partition-by it for a folder a side (default: split)")
    flags.add_matching(parser, with_reference=False, shingle=f"as for dedup (default: {WITHOUT_SIGNS})")


def _shares(text: str) -> Shares:
    weights: dict[str, float] = {}
    for name, _, weight in (one.rpartition("=") for one in text.split(",")):
        if name.strip() in weights:
            raise argparse.ArgumentTypeError(f"{text!r} names {name.strip()} twice")
        try:
            weights[name.strip()] = float(weight)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not like train=0.9,test=0.1") from None
    try:
        return Shares.of(weights)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def run(job: Job, options: SplitOptions) -> list[str]:
    corpus = passthrough.read(job, [options.split_col], with_splits=options.split_col.lower() != splits.COLUMN)
    name = columns.new_name(corpus.df, options.split_col, "--split-col")
    passthrough.check(job, corpus, corpus.shown.withColumn(name, F.lit("side")))
    request = job.request(corpus)
    outcome = find_split(request, options.weights, name, persist=False)
    job.record(request, outcome)
    passthrough.write(job, corpus, outcome.result, outcome.counts["rows"], "")
    report = job.finish(page=page.render)
    sides = [
        f"{side:<11} {one['rows']:>12,}  {one['share']:.2%}, for {one['wanted']:.2%}"
        for side, one in report["sides"].items()
    ]
    first, second, *rest = job.summary(rows_in=report["rows"], clusters=report["clusters"])
    return [first, second, *sides, *rest]
