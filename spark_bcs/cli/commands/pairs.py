"""List every similar pair: id_a, id_b, jaccard."""

from __future__ import annotations

from spark_bcs.cli import arguments as flags
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.cli.options import Options
from spark_bcs.dedup.pipeline import find_pairs


def add_arguments(parser: Parser) -> None:
    flags.add_input(parser)
    flags.add_output(parser)
    flags.add_matching(parser, with_reference=True)


def run(job: Job, options: Options) -> list[str]:
    request = job.request(job.read())
    outcome = find_pairs(request)
    job.record(request, outcome)
    job.report["pairs"] = outcome.result.count()
    job.write(outcome.result, job.report["pairs"])
    report = job.finish()
    return job.summary(rows_in=report["rows"], pairs=report["pairs"])
