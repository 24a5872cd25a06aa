"""From a sample, show what a run would do: set sizes, keys, shuffle and hot buckets."""

from __future__ import annotations

import dataclasses

from spark_bcs.cli import arguments as flags
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.cli.options import Options
from spark_bcs.corpus.settings import Topic
from spark_bcs.evaluation.advice import shingle_advice
from spark_bcs.evaluation.planning import plan
from spark_bcs.evaluation.sampling import sample_sets, sample_texts


@dataclasses.dataclass(frozen=True)
class PlanOptions(Options):
    replaces_output = False

    sample: int = 0


def add_arguments(parser: Parser) -> None:
    parser.set_defaults(options=PlanOptions)
    flags.add_input(parser)
    for topic in (Topic.SIMILARITY, Topic.SCORES, Topic.SKETCHES):
        flags.add_settings(parser, topic)
    flags.add_sample(parser)


def run(job: Job, options: PlanOptions) -> list[str]:
    corpus, settings = job.read(), job.settings
    source = job.source(corpus)
    with job.store.step("sample"):
        sample, rows, value_bytes = sample_sets(source, settings, options.sample, keep_pairs=False)
    if not sample.rows:
        return [f"rows          {rows:,}; the sample is empty"]
    advice = shingle_advice(sample_texts(source, rows), settings) if source.value_kind == "texts" else []
    return plan(sample, rows, value_bytes, settings) + advice
