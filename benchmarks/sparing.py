"""What signs and sparing cost. Each run is the command on Sail, from start to exit: python -m benchmarks.sparing"""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks import harness
from benchmarks.corpora import corpus

_PLAIN_JACCARD = "--shingle", "word:5", "--no-spare"


def _compared(out: str, runs: int, work: tuple[Any, ...], baseline: tuple[Any, ...]) -> list[float]:
    """Each is an input and its flags. Returns their seconds, and the ratio."""
    works: dict[str, Callable[[], object]] = {
        name: partial(harness.dedup, "Sail", source, out, *flags)
        for name, (source, *flags) in {"work": work, "baseline": baseline}.items()
    }
    times = harness.in_turn(works, runs, warm_ups=0, before=lambda _: harness.clear(out))
    return [times["work"], times["baseline"], times["work"] / times["baseline"]]


def main(out: str) -> None:
    harness.dedup("Sail", corpus("shared-passage", 100_000), out)  # compiles the kernels
    table = [
        [kind, *_compared(out, 5, (corpus(kind),), (corpus(kind), *_PLAIN_JACCARD))] for kind in ("standard", "crawl")
    ]
    harness.print_table(["Corpus", "Defaults, seconds", " ".join(_PLAIN_JACCARD), "Ratio"], table)
    table = [
        [f"{rows:,}", *_compared(out, 3, (corpus("shared-passage", rows),), (corpus("unrelated-200", rows),))]
        for rows in (100_000, 1_000_000)
    ]
    harness.print_table(["Rows that share a passage", "Seconds", "Unrelated, seconds", "Ratio"], table)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(f"{scratch}/out")
