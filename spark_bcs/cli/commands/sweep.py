"""Show what each of several thresholds would remove: write OUTPUT/steps, and a report with a curve and real pairs."""

from __future__ import annotations

import argparse
import dataclasses

from spark_bcs.cli import arguments as flags
from spark_bcs.cli import removing
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.corpus.settings import Topic
from spark_bcs.dedup.sweeping import checked_thresholds, find_sweep
from spark_bcs.errors import InputError
from spark_bcs.report import page, sweeps

_USUAL = "0.5,0.6,0.7,0.8,0.9"


@dataclasses.dataclass(frozen=True)
class SweepOptions(removing.RemovalOptions):
    thresholds: tuple[float, ...] = ()

    def check(self) -> None:
        super().check()
        if self.output_table or self.partition_by:
            raise InputError("a sweep writes a few rows of counts; leave --output-table and --partition-by out")


def add_arguments(parser: Parser) -> None:
    parser.set_defaults(options=SweepOptions)
    flags.add_input(parser)
    flags.add_output(parser)
    add = flags.add_settings(parser, Topic.SIMILARITY, without=["threshold"]).add_argument
    add("--thresholds", type=_thresholds, default=_USUAL, metavar="T,...", help="(default: %(default)s)")
    flags.add_settings(parser, Topic.SKETCHES, without=["num_bits"])
    flags.add_group_by(parser)
    flags.add_snapshot(parser)
    removing.add_arguments(parser, without=["linkage"])


def _thresholds(text: str) -> tuple[float, ...]:
    try:
        return checked_thresholds([float(one) for one in text.split(",")])
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like {_USUAL}") from None


def run(job: Job, options: SweepOptions) -> list[str]:
    request = removing.request_for(job, options, job.read(needed=tuple(options.deciding)))
    request = dataclasses.replace(request, thresholds=options.thresholds)
    outcome = find_sweep(request)
    job.record(request, outcome)
    job.write(outcome.result, len(options.thresholds), "steps")
    with job.store.step("report"):
        steps = sweeps.with_pairs(
            job.report["steps"], outcome.details, job.settings.measure, excerpts=not options.no_excerpts
        )
    job.report.update(steps=steps, keep=options.keep)
    report = job.finish(prefix="", page=page.render)
    rows, size = max(report["rows"], 1), max(report["text_bytes"], 1)
    lines = [
        f"at {step['threshold']:<9g}{step['removed']:>12,}  removed: {step['removed'] / rows:.1%} of the rows, "
        f"{step['removed_bytes'] / size:.1%} of the bytes"
        for step in steps
    ]
    first, *rest = job.summary(rows_in=report["rows"])
    return [first, *lines, *rest]
