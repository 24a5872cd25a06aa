"""The command on both engines, from start to exit: on 1,000 rows, and on ten times the corpus."""

from __future__ import annotations

import math
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import harness
from benchmarks.corpora import STANDARD_ROWS, corpus


def start(out: str) -> None:
    times = harness.in_turn({name: partial(harness.dedup, name, corpus(rows=1000), out) for name in ("Spark", "Sail")})
    table = [[name, taken, taken / times["Spark"]] for name, taken in times.items()]
    harness.print_table(["1,000 rows on", "Seconds", "Times Spark"], table)


def size(out: str) -> None:
    small, large, peaks = corpus(), corpus(rows=10 * STANDARD_ROWS), dict[str, int]()

    def run(name: str, source: Path, cold: bool = False) -> None:
        with tempfile.TemporaryDirectory() as cache:
            peaks[name] = max(
                peaks.get(name, 0), harness.dedup("Sail", source, out, **{"NUMBA_CACHE_DIR": cache} if cold else {})
            )

    run("800 MB", small)  # compiles the kernels
    works = {
        "800 MB": (small, False),
        "the same, with the kernels still to compile": (small, True),
        "8 GB": (large, False),
    }
    times = harness.in_turn(
        {name: partial(run, name, *given) for name, given in works.items()},
        warm_ups=0,
        once_above=math.inf,
        before=lambda _: harness.clear(out),
    )
    table = [[name, taken, taken / times["800 MB"], peaks[name] / 1e9] for name, taken in times.items()]
    harness.print_table(["On Sail", "Seconds", "Times the first", "Memory, GB"], table)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["start", "size"]:
        with tempfile.TemporaryDirectory() as scratch:
            {"start": start, "size": size}[part](f"{scratch}/out")
