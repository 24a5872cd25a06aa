"""Measure BCS against MinHash and b-bit MinHash on a sample of INPUT, at equal bytes."""

from __future__ import annotations

import dataclasses
from typing import Any

from spark_bcs.cli import arguments as flags
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.cli.options import Options
from spark_bcs.corpus.settings import Topic
from spark_bcs.errors import InputError
from spark_bcs.evaluation import output
from spark_bcs.evaluation.comparison import compare
from spark_bcs.evaluation.sampling import sample_sets


@dataclasses.dataclass(frozen=True)
class CompareOptions(Options):
    k: int = 10
    bytes: list[int] = dataclasses.field(default_factory=list)
    sample: int = 0


def add_arguments(parser: Parser) -> None:
    parser.set_defaults(options=CompareOptions)
    flags.add_input(parser)
    flags.add_results_folder(parser, "bcs-comparison")
    add = parser.add_argument_group("comparison").add_argument
    add("--k", "-k", type=flags.positive, default=10, help="for recall@k (default: 10)")
    add("--bytes", type=_sizes, default=[32, 128, 512], metavar="N,...", help="of a sketch (default: 32,128,512)")
    flags.add_settings(parser, Topic.SIMILARITY, without=["recall"])
    flags.add_settings(parser, Topic.SKETCHES, without=["num_bits"])
    flags.add_sample(parser)


def _sizes(text: str) -> list[int]:
    return [max(flags.positive(size) // 4 * 4, 4) for size in text.split(",")]  # whole MinHash values


def run(job: Job, options: CompareOptions) -> list[str]:
    corpus = job.read()
    settings, source = options.settings(), job.source(corpus)
    with job.store.step("sample"):
        sets, rows, _ = sample_sets(source, settings, options.sample, keep_pairs=True)
    if sets.rows < 2:
        raise InputError(f"the sample has {sets.rows} non-blank row(s), and a comparison needs 2; raise --sample")
    found = compare(sets, options.bytes, settings.threshold, options.k, settings.seed, job.progress.stage)
    title = f"{sets.rows:,} of {rows:,} rows, with {found[0]['true_pairs']:,} pairs at {settings.threshold} or more"
    job.output.small_files["comparison.csv"] = output.as_csv(found)
    if output.can_plot():
        job.output.small_files["comparison.png"] = output.comparison_plot(title, found, options.k)
    else:
        job.progress.say(f"note: {output.NO_PLOTS}")
    job.finish()
    header = ["bytes", "precision", "recall", f"recall@{options.k}", "sketch s", "pairs s", "rank s"]
    table = [_line("method", header), *(_line(row["method"], _cells(row)) for row in found)]
    return [title, *table, *job.summary()]


def _cells(row: dict[str, Any]) -> list[str]:
    values = [value for name, value in row.items() if name not in ("method", "bytes", "true_pairs")]
    return [str(row["bytes"]), *("-" if value is None else f"{value:.3f}" for value in values)]


def _line(first: str, cells: list[str]) -> str:
    return f"{first:<26}" + "".join(f"{cell:>11}" for cell in cells)
