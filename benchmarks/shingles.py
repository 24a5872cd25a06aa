"""From text to sketch and band keys on one core, by each kind of shingle."""

from __future__ import annotations

import sysconfig
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import harness
from benchmarks.corpora import corpus
from spark_bcs.corpus.settings import Settings


def main() -> None:
    library = Path(sysconfig.get_path("stdlib"))
    modules = (file for file in sorted(library.rglob("*.py")) if "site-packages" not in file.parts)
    samples = {
        "the generated corpus": pq.read_table(min(corpus().iterdir()))["text"].combine_chunks(),
        "Python's standard library": pa.array([file.read_text(errors="replace") for file in modules]),
    }
    table = []
    for name, texts in samples.items():
        recipes = {shingle: Settings(shingle=shingle).recipe for shingle in ("word:5", "code:5")}
        times = harness.in_turn({shingle: partial(one.describe, texts) for shingle, one in recipes.items()}, runs=7)
        words, code = (texts.nbytes / 1e6 / taken for taken in times.values())
        table.append([name, words, code, code / words])
    harness.print_table(["Text", "`word:5`, MB a second", "`code:5`", "Ratio"], table)


if __name__ == "__main__":
    harness.on_one_core()
    main()
