"""Rank a corpus, or an index, against queries: query_id, id, rank, jaccard."""

from __future__ import annotations

import dataclasses

from pyspark.sql import functions as F

from spark_bcs.cli import arguments as flags
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.job import Job
from spark_bcs.cli.options import Input, Options
from spark_bcs.corpus.settings import Topic
from spark_bcs.engine.files.paths import with_slashes
from spark_bcs.errors import InputError
from spark_bcs.search.ranking import Search, find_ranking
from spark_bcs.values import columns, ids
from spark_bcs.values.columns import ColumnOrName


@dataclasses.dataclass(frozen=True)
class RankOptions(Options):
    queries: str | None = None
    k: int | None = None

    def inputs(self) -> list[Input]:
        return [*super().inputs(), *([Input(self.queries, self.reading().kind)] if self.queries else [])]


def add_arguments(parser: Parser) -> None:
    parser.set_defaults(options=RankOptions)
    flags.add_input(parser)
    flags.add_output(parser)
    add = parser.add_argument_group("ranking").add_argument
    add("--queries", type=with_slashes, metavar="PATH", help="read like INPUT (default: INPUT itself)")
    add("--k", "-k", type=int, help="rows for each query (default: 10, or all that reach --threshold)")
    flags.add_settings(parser, Topic.SIMILARITY, without=["recall"], threshold="list only rows this similar")
    flags.add_settings(parser, Topic.SCORES)
    flags.add_settings(parser, Topic.SKETCHES)
    flags.add_group_by(parser)


def run(job: Job, options: RankOptions) -> list[str]:
    threshold = options.given.get("threshold")
    k = 10 if options.k is None and threshold is None else options.k
    assert options.input is not None
    index = job.open_index(options.input, but_for=["threshold"])
    if index is not None and not options.queries:
        raise InputError(f'"{options.input}" is an index, which has no text to query with; pass --queries')
    queries = job.read(options.queries)
    corpus = job.read_like(options.input, queries) if options.queries and index is None else queries
    sides = {"against": index} if index else {"against": corpus.df, "against_column": corpus.compared}
    request = dataclasses.replace(job.request(queries), **sides)  # type: ignore[arg-type]
    id_col: ColumnOrName = corpus.id_col
    id_key = None if index else corpus.id_key
    if id_key is not None:  # ties go to the smaller id, so each id travels behind its key
        id_col = F.concat(id_key, columns.quoted(corpus.id_col))
    outcome = find_ranking(Search(request, id_col, k, threshold))
    result = outcome.result
    if id_key is not None:
        result = result.withColumn("id", F.expr(f"substring(id, {ids.NUMERIC_KEY_LENGTH + 1})"))
    job.record(request, outcome)
    job.report["settings"].update(k=k, threshold=threshold, recall=None, linkage=None)
    job.write(result, outcome.counts["matches"])
    report = job.finish()
    return job.summary(queries=report["queries"], matches=report["matches"])
