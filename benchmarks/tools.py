"""Whole runs, each in a new process, beside other tools: python -m benchmarks.tools [CORPUS...]"""

from __future__ import annotations

import json
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq
from pyspark.sql import SparkSession

import spark_bcs as bcs
from benchmarks import chart, debian, harness, peers
from benchmarks.corpora import DATA, STANDARD_ROWS, corpus
from benchmarks.peers.on_spark import CONF_VARIABLE
from spark_bcs.cli.session import local_bytes
from spark_bcs.engine.spark.fitting import local_conf

CORPORA: dict[str, Callable[[], Path]] = {
    "everyone": corpus,  # with the slow tools too
    "standard": corpus,
    "crawl": lambda: corpus("crawl"),
    "accented": lambda: corpus(accented=True),
    "short": lambda: corpus("short", 10_000_000),
    "linux": debian.linux,
}
OURS = {"spark-bcs on Sail": "Sail", "spark-bcs on Spark": "Spark"}
_FASTEST_PEER = "Polars and FastSketchLSH"
PEERS = {
    _FASTEST_PEER: ("fastsketch", "peers.with_fastsketch"),
    "Daft": ("daft", "peers.with_daft"),
    "Daft, normalising": ("daft", "peers.with_daft"),
    "distributed-curator": ("curator", "peers.with_curator"),
    "Spark and datasketch": ("datasketch", "peers.with_datasketch"),
    "MLlib": ("datasketch", "peers.with_mllib"),
    "datatrove": ("datatrove", "peers.with_datatrove"),
}
_ON_AN_EIGHTH = ("distributed-curator", "Spark and datasketch", "MLlib", "datatrove")


@dataclass
class Run:
    """Calling it runs the tool once more."""

    tool: str
    folder: Path
    output: Path
    peak_bytes: int = 0

    def __call__(self) -> None:
        if self.tool in OURS:
            command = peers.ours(OURS[self.tool], "dedup", self.folder, self.output)
        else:
            command = peers.command(
                *PEERS[self.tool], self.folder, self.output, *["yes"] * self.tool.endswith("normalising")
            )
        variables = peers.variables(**{CONF_VARIABLE: json.dumps(local_conf(local_bytes(str(self.folder))))})
        started = time.perf_counter()
        self.peak_bytes = max(self.peak_bytes, harness.run_to_exit(command, variables))
        print(f"{self.tool}: {time.perf_counter() - started:.1f} s", file=sys.stderr)

    def removed(self) -> np.ndarray:
        return pq.read_table(self.output / "removed", columns=["id"])["id"].cast("int64").to_numpy()


class Truth(NamedTuple):
    """All similar pairs, from `recall=1.0`, which the tests hold equal to brute force."""

    first: np.ndarray
    second: np.ndarray
    text_bytes: int

    @classmethod
    def of(cls, spark: SparkSession, folder: Path) -> Truth:
        df = spark.read.parquet(str(folder))
        pairs = bcs.similar_pairs(df, "text", recall=1.0).toArrow()
        size = df.selectExpr("sum(octet_length(text))").collect()[0][0]
        return cls(pairs["id_a"].to_numpy(), pairs["id_b"].to_numpy(), size)

    def judge(self, removed: np.ndarray) -> tuple[float, float]:
        """The share of removed rows that are similar to a kept one, and of pairs that lost a row."""
        first_gone, second_gone = np.isin(self.first, removed), np.isin(self.second, removed)
        justified = np.union1d(self.first[first_gone & ~second_gone], self.second[second_gone & ~first_gone])
        return len(justified) / len(removed), float(np.mean(first_gone | second_gone))


def _compare(name: str, scratch: Path) -> None:
    folder = CORPORA[name]()
    tools = [*OURS, *(tool for tool in PEERS if name == "everyone" or tool not in _ON_AN_EIGHTH)]
    runs = {
        tool: Run(tool, corpus(rows=STANDARD_ROWS // 8) if tool in _ON_AN_EIGHTH else folder, scratch / str(number))
        for number, tool in enumerate(tools)
    }
    times = harness.in_turn(
        dict(runs), runs=5, warm_ups=0, once_above=25, before=lambda tool: harness.clear(runs[tool].output)
    )
    spark = harness.session()
    truths = {one: Truth.of(spark, one) for one in {run.folder for run in runs.values()}}
    rates = {tool: truths[run.folder].text_bytes / 1e6 / times[tool] for tool, run in runs.items()}
    table, quality = [], {}
    for tool, run in runs.items():
        truth, removed = truths[run.folder], run.removed()
        quality[tool] = truth.judge(removed)
        speed = [truth.text_bytes // 10**6, times[tool], rates[tool], rates[_FASTEST_PEER] / rates[tool]]
        costs = [run.peak_bytes / 1e9]
        table.append([tool, *speed, *costs, len(removed), *(f"{share:.2%}" for share in quality[tool])])
    spark.stop()
    header = [name, "MB", "Seconds", "MB/s", "Times the script", "Memory, GB", "Removed", "Precision"]
    harness.print_table([*header, "Recall"], table)
    if name == "everyone":
        chart.draw(rates, quality, DATA / "tools.png")


def main(*names: str) -> None:
    DATA.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=DATA) as scratch:
        for tool in OURS:  # compiles the kernels
            Run(tool, corpus(rows=10_000), Path(scratch, tool))()
    for name in names or ("everyone", "crawl"):
        with tempfile.TemporaryDirectory(dir=DATA) as scratch:
            _compare(name, Path(scratch))


if __name__ == "__main__":
    main(*sys.argv[1:])
