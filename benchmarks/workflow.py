"""The library on a caller's own frames, a sweep, and `why`, each beside the command. All run on Sail."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from benchmarks import harness, peers
from benchmarks.corpora import corpus

_THRESHOLDS = "0.5,0.6,0.7,0.8,0.9"
_KINDS = ("Arrow", "pandas", "Polars", "Dataset")


def _frame(kind: str) -> Any:
    table = pq.read_table(corpus())
    if kind == "Polars":
        import polars

        return polars.from_arrow(table)
    if kind == "Dataset":
        import datasets

        return datasets.Dataset(table)
    return table.to_pandas() if kind == "pandas" else table


def _time_call(kind: str) -> None:
    """In a process of its own, with the imports and the session's start."""
    frame, started = _frame(kind), time.perf_counter()
    import spark_bcs as bcs

    bcs.deduplicate(frame, "text")
    print(time.perf_counter() - started)


def _run(*arguments: object) -> None:
    harness.run_to_exit(peers.ours("Sail", *arguments), peers.variables())


def frames(output: Path) -> None:
    laps: dict[str, list[float]] = {name: [] for name in ("the command", *_KINDS)}
    for _ in range(3):
        harness.clear(output)
        laps["the command"].append(harness.seconds(partial(_run, "dedup", corpus(), output)))
        for kind in _KINDS:
            command = peers.command("frames", "workflow", kind)
            laps[kind].append(
                float(subprocess.run(command, env=peers.variables(), capture_output=True, check=True).stdout)
            )
    medians = {name: sorted(times)[1] for name, times in laps.items()}
    table = [[name, taken, taken / medians["the command"]] for name, taken in medians.items()]
    harness.print_table(["deduplicate on", "Seconds", "Times the command"], table)


def why(output: Path) -> None:
    """On the OUTPUT that `frames` has left."""
    row = pq.read_table(output / "removed")["id"][0]
    times = harness.in_turn({"why": partial(_run, "why", output, row)}, warm_ups=0)
    print(f"why: {times['why']:.1f} s\n")


def sweep(output: Path) -> None:
    lowest, table = _THRESHOLDS.partition(",")[0], []
    for name in ("standard", "crawl"):
        works: dict[str, Callable[[], object]] = {
            "sweep": partial(_run, "sweep", corpus(name), output, "--thresholds", _THRESHOLDS, "--recall", 1),
            "dedup": partial(_run, "dedup", corpus(name), output, "--threshold", lowest, "--recall", 1),
        }
        times = harness.in_turn(works, warm_ups=0, once_above=25, before=lambda _: harness.clear(output))
        table.append([name, times["sweep"], times["dedup"], times["sweep"] / times["dedup"]])
    harness.print_table(["Corpus", "Sweep, seconds", f"dedup at {lowest}", "Ratio"], table)


def main() -> None:
    with tempfile.TemporaryDirectory(dir=corpus().parent) as scratch:
        _run("dedup", corpus(rows=10_000), Path(scratch, "out"))  # compiles the kernels
        for part in (frames, why, sweep):
            part(Path(scratch, "out"))


if __name__ == "__main__":
    if sys.argv[1:]:
        _time_call(sys.argv[1])
    else:
        main()
