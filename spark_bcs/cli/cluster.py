"""Give every row its cluster: id, cluster_id."""

from __future__ import annotations

from spark_bcs.cli.job import Job
from spark_bcs.cli.pairs import add_arguments
from spark_bcs.corpus.run import find_clusters

__all__ = ["add_arguments", "run"]


def run(job: Job) -> list[str]:
    outcome = find_clusters(job.request(job.read()))
    job.record(outcome)
    job.write(outcome.result)
    report = job.finish()
    return job.summary(rows_in=report["rows"], clusters=report["clusters"])
