"""Trimming and removal by containment, beside `dedup` and beside dolma: python -m benchmarks.trimming [PART...]"""

from __future__ import annotations

import gzip
import json
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pyarrow.parquet as pq
from pyspark.sql import DataFrame

import spark_bcs as bcs
from benchmarks import debian, harness, peers
from benchmarks.corpora import DATA, STANDARD_ROWS, corpus

CORPORA: dict[str, Callable[[], Path]] = {
    "generated": corpus,
    "crawl": partial(corpus, "crawl"),
    "manuals": debian.manuals,
}
_COMMANDS = {"dedup": ["dedup"], "trim": ["trim"], "containment": ["dedup", "--measure", "containment"]}
_CALLS: dict[str, Callable[[DataFrame], DataFrame]] = {
    "dedup": lambda df: bcs.find_duplicates(df, "text"),
    "trim": lambda df: bcs.find_repeats(df, "text"),
    "containment": lambda df: bcs.find_duplicates(df, "text", measure="containment"),
}


def _run(name: str, source: Path, scratch: Path, *flags: str) -> int:
    command, *own = _COMMANDS[name]
    return harness.run_to_exit(peers.ours("Sail", command, source, scratch / name, *own, *flags), peers.variables())


def _report(output: Path) -> dict[str, float]:
    return json.loads((output / "report.json").read_text())


def _times(source: Path, scratch: Path, runs: int) -> dict[str, float]:
    works: dict[str, Callable[[], object]] = {name: partial(_run, name, source, scratch) for name in _COMMANDS}
    return harness.in_turn(works, runs, warm_ups=0, before=lambda name: harness.clear(scratch / name))


def on_sail(scratch: Path) -> None:
    """From start to exit."""
    _times(corpus(rows=10_000), scratch, 1)  # compiles the kernels
    table = []
    for name, folder in CORPORA.items():
        times = _times(folder(), scratch, 3)
        ratios = [times[one] / times["dedup"] for one in ("trim", "containment")]
        removed = [_report(scratch / one)["removed"] for one in ("dedup", "containment")]
        table.append([name, times["dedup"], *ratios, *removed, f"{_report(scratch / 'trim')['cut_share']:.1%}"])
    header = [
        "Corpus",
        "dedup, seconds",
        "trim, times that",
        "containment",
        "Removed by Jaccard",
        "by containment",
        "Cut",
    ]
    harness.print_table(header, table)


def one_passage(scratch: Path) -> None:
    """A million rows that all have it, beside as many unrelated rows of the same length."""
    kinds = "shared-passage", "unrelated-200"
    works: dict[str, Callable[[], object]] = {
        kind: partial(_run, "trim", corpus(kind, 1_000_000), scratch) for kind in kinds
    }
    times = harness.in_turn(works, 1, warm_ups=0, before=lambda _: harness.clear(scratch / "trim"))
    harness.print_table(["Rows", "trim, seconds"], [list(one) for one in times.items()])


def growth(scratch: Path) -> None:
    """On Sail, with ten times the rows."""
    small, large = _times(corpus("crawl"), scratch, 1), _times(corpus("crawl", 10 * STANDARD_ROWS), scratch, 1)
    table = [[name, small[name], large[name], large[name] / small[name]] for name in _COMMANDS]
    harness.print_table(["Work", "The crawl, seconds", "Ten times the rows", "Ratio"], table)


def on_spark(scratch: Path) -> None:
    """The library, in a warm session."""
    spark, table = harness.session(), []

    def count(call: Callable[[DataFrame], DataFrame], df: DataFrame) -> None:
        call(df).count()

    for call in _CALLS.values():
        count(call, spark.read.parquet(str(corpus(rows=STANDARD_ROWS // 8))))
    for name, folder in CORPORA.items():
        df = spark.read.parquet(str(folder()))
        costs = harness.costs(spark, {one: partial(count, call, df) for one, call in _CALLS.items()}, warm_ups=0)
        size, usual = harness.text_bytes(df), costs["dedup"].seconds
        for one, cost in costs.items():
            table.append([name, one, cost.seconds, cost.seconds / usual, cost.shuffled / size, cost.worker // 10**6])
    harness.print_table(["Corpus", "Work", "Seconds", "Times dedup", "Shuffle", "Worker, MB"], table)
    spark.stop()


def beside_dolma(scratch: Path) -> None:
    """Both read JSON Lines, and write them gzipped. dolma cuts only whole lines, so each sentence gets one."""
    source, peaks = scratch / "documents", {}
    source.mkdir()
    for file in sorted(debian.manuals().iterdir()):
        rows = pq.read_table(file).to_pylist()
        lines = (json.dumps({"id": str(row["id"]), "text": row["text"].replace(". ", ".\n")}) for row in rows)
        (source / f"{file.stem}.jsonl").write_text("".join(f"{line}\n" for line in lines))

    def ours() -> None:
        peaks["trim"] = _run("trim", source, scratch, "--output-format", "jsonl", "--compression", "gzip")

    def theirs(mode: str) -> None:
        command = peers.command("dolma", "peers.with_dolma", mode, source, scratch / f"dolma, {mode}")
        peaks[f"dolma, {mode}"] = harness.run_to_exit(command, peers.variables())

    works: dict[str, Callable[[], object]] = {f"dolma, {mode}": partial(theirs, mode) for mode in ("ngrams", "lines")}
    times = harness.in_turn({"trim": ours, **works}, warm_ups=0, before=lambda one: harness.clear(scratch / one))
    size = _report(scratch / "trim")["text_bytes"]
    table = [
        [one, times[one], peaks[one] / 1e9, f"{1 - _text_bytes(scratch / one / 'kept') / size:.1%}"] for one in times
    ]
    harness.print_table(["Tool", "Seconds", "Memory, GB", "Text cut"], table)


def _text_bytes(folder: Path) -> int:
    size = 0
    for file in folder.glob("*.gz"):
        with gzip.open(file, "rb") as lines:
            size += sum(len(json.loads(line)["text"].encode()) for line in lines)
    return size


# Spark comes last, since its JVM keeps its memory until this process ends.
PARTS = {part.__name__: part for part in (on_sail, beside_dolma, one_passage, growth, on_spark)}


def main(*names: str) -> None:
    DATA.mkdir(parents=True, exist_ok=True)
    for name in names or PARTS:
        with tempfile.TemporaryDirectory(dir=DATA) as scratch:
            PARTS[name](Path(scratch))


if __name__ == "__main__":
    main(*sys.argv[1:])
