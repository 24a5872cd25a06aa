"""Give every row its cluster: id, cluster_id."""

from __future__ import annotations

import dataclasses

from spark_bcs.cli import arguments as flags
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.cli.options import Options
from spark_bcs.dedup.pipeline import find_clusters


def add_arguments(parser: Parser) -> None:
    flags.add_input(parser)
    flags.add_output(parser)
    flags.add_matching(parser, with_reference=False)


def run(job: Job, options: Options) -> list[str]:
    corpus = job.read()
    request = dataclasses.replace(job.request(corpus), ties=corpus.id_order)
    outcome = find_clusters(request)
    job.record(request, outcome)
    job.write(outcome.result, outcome.counts["rows"])
    report = job.finish()
    return job.summary(rows_in=report["rows"], clusters=report["clusters"])
