"""Run the paper's experiments, and write their results as CSV and plots. It needs no Spark."""

from __future__ import annotations

import dataclasses
import re
from pathlib import Path

import numpy as np

from spark_bcs.cli import arguments as flags
from spark_bcs.cli.arguments import Parser
from spark_bcs.cli.options import Options
from spark_bcs.cli.progress import Progress
from spark_bcs.corpus.settings import Topic
from spark_bcs.engine.files import ArrowFiles
from spark_bcs.errors import InputError
from spark_bcs.evaluation import output, paper
from spark_bcs.io import locations, staging
from spark_bcs.io.formats import unpacking
from spark_bcs.io.formats.decoding import Text
from spark_bcs.io.formats.lines import parse_uci
from spark_bcs.io.formats.records import Block, Dialect
from spark_bcs.io.outputs import folder
from spark_bcs.kernels import sets
from spark_bcs.kernels.ragged import Ragged


@dataclasses.dataclass(frozen=True)
class ReproduceOptions(Options):
    docword: list[str] = dataclasses.field(default_factory=list)
    quick: bool = False


def add_arguments(parser: Parser) -> None:
    parser.set_defaults(options=ReproduceOptions)
    flags.add_results_folder(parser, "bcs-experiments")
    add = parser.add_argument
    add("--docword", action="append", default=[], metavar="FILE", help="a local UCI file, plain or gzipped; repeatable")
    add("--quick", action="store_true", help="two repeats and fewer sparsities: about a minute")
    flags.add_settings(parser, Topic.SKETCHES, without=["shingle", "num_bits"])
    add("--verbose", action="store_true", help="show the stack of an error")


def run_without_spark(options: ReproduceOptions, progress: Progress) -> list[str]:
    assert options.output is not None
    files = ArrowFiles()
    read = [one for path in options.docword for one in locations.read_local_file(f'the input "{path}"', path)]
    locations.refuse_overlaps(read, staging.written_by(files, f'output "{options.output}"', options.output))
    staging.check_output(files, options.output, options.overwrite)
    corpora = {_experiment_name(path): _read_docword(path) for path in options.docword}
    if len(corpora) < len(options.docword):
        raise InputError("two --docword files have the same name; rename one")
    with folder.opened(files, options.output, options.overwrite, "csv") as results:
        rows = paper.run(paper.QUICK if options.quick else paper.FULL, corpora, options.settings().seed, progress.stage)
        results.small_files["results.csv"] = output.as_csv(rows)
        experiments = list(dict.fromkeys(row["experiment"] for row in rows))
        for name in experiments if output.can_plot() else []:
            plot = output.experiment_plot(name, [row for row in rows if row["experiment"] == name])
            results.small_files[f"{name.lower().replace(' ', '-')}.png"] = plot
    notes = [] if output.can_plot() else [f"note: {output.NO_PLOTS}"]
    return [f"experiments  {', '.join(experiments)}", *notes, f"output       {options.output}"]


def _experiment_name(path: str) -> str:
    """Plain enough for a file name and a spreadsheet cell."""
    return "UCI " + re.sub(r"\W+", " ", re.sub(r"^docword\.|\.txt|\.gz$", "", Path(path).name)).strip()


def _read_docword(path: str) -> Ragged:
    block, documents = Block(path), []
    try:
        with open(path, "rb") as file:
            chunks = unpacking.whole(file, path, unpacking.codec_of(path))
            for record in parse_uci(Text(chunks, block, None), block, Dialect()):
                if record.problem:
                    raise InputError(f"{path}, line {record.line}: {record.problem}")
                documents.append(np.array(record.cells[1].split(), np.uint64).tobytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    found = sets.distinct(Ragged.from_bytes(documents))
    if found.rows < 2 or found.values.max(initial=0) >= 2**29:
        raise InputError(f"{path} needs at least 2 documents, and word numbers below {2**29:,}")
    return found
