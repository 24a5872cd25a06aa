"""The command on text formats, beside Parquet. Each run is from start to exit.

python -m benchmarks.formats [PART...]: "speed"; or an engine's name, for its memory on one large packed file.
"""

from __future__ import annotations

import json
import math
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks import harness
from benchmarks.corpora import STANDARD_ROWS, corpus

_ENGINES = "Sail", "Spark"
_LINES = "--output-format", "jsonl"
_ZSTD = *_LINES, "--compression", "zstd"


def converted(ending: str, rows: int = STANDARD_ROWS, *, one_file: bool = False) -> Path:
    source = corpus(rows=rows)
    folder = source.with_name(f"{source.name}{'-one' * one_file}.{ending}")
    if folder.exists():
        return folder
    draft, files = Path(tempfile.mkdtemp(dir=source.parent)), sorted(source.iterdir())
    for some in [files] if one_file else ([file] for file in files):
        with pa.output_stream(str(draft / f"{some[0].stem}.{ending}")) as out:
            for table in map(pq.read_table, some):
                if ending == "csv":
                    pyarrow.csv.write_csv(table, out)
                else:
                    out.write("".join(json.dumps(row) + "\n" for row in table.to_pylist()).encode())
    return draft.rename(folder)


def speed(out: str) -> None:
    jobs = {
        "Parquet to Parquet": (corpus(), ()),
        "JSONL to JSONL": (converted("jsonl"), _LINES),
        "the same, with zstd on both sides": (converted("jsonl.zst"), _ZSTD),
        "JSONL to Parquet": (converted("jsonl"), ()),
        "CSV to Parquet": (converted("csv"), ()),
        "Parquet to JSONL": (corpus(), _LINES),
    }
    table: list[list[Any]] = [[name] for name in jobs]
    for engine in _ENGINES:
        harness.dedup(engine, corpus(rows=10_000), out)  # compiles the kernels
        times = harness.in_turn(
            {name: partial(harness.dedup, engine, source, out, *flags) for name, (source, flags) in jobs.items()},
            warm_ups=0,
            once_above=math.inf,
            before=lambda _: harness.clear(out),
        )
        for row in table:
            row += [times[row[0]], times[row[0]] / times["Parquet to Parquet"]]
    harness.print_table(
        ["Work", *(one for engine in _ENGINES for one in (f"{engine}, seconds", "Times Parquet"))], table
    )


def memory(out: str, engine: str) -> None:
    """The command would fit Spark's heap to the input, so here it is fixed."""
    heap = ["--conf", "spark.driver.memory=4g"] * (engine == "Spark")
    table = [
        [rows, harness.dedup(engine, converted("jsonl.zst", rows, one_file=True), out, *_ZSTD, *heap) / 1e9]
        for rows in (STANDARD_ROWS, 10 * STANDARD_ROWS)
    ]
    harness.print_table([f"Rows in one zstd file, on {engine}", "All processes, GB"], table)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "Sail"]:
        with tempfile.TemporaryDirectory() as scratch:
            speed(f"{scratch}/out") if part == "speed" else memory(f"{scratch}/out", part)
