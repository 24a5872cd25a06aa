"""The command on a Delta and an Iceberg table, beside the same rows as Parquet. Each run is from start to exit."""

from __future__ import annotations

import math
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import harness, peers
from benchmarks.corpora import corpus

_CONVERT = """
import os, sys
from benchmarks import harness
from spark_bcs.cli import jars
from spark_bcs.io.lake import finding

kinds, source, folder = ["delta", "iceberg"], sys.argv[1], sys.argv[2]
os.environ["SPARK_DIST_CLASSPATH"] = os.pathsep.join(jar for kind in kinds for jar in jars.jars_for(kind, {}, print))
spark = harness.session(**jars.with_settings({}, kinds))
rows = spark.read.parquet(source)
rows.write.parquet(f"{folder}/parquet")
for kind in kinds:
    finding.write_folder(rows, kind, f"file:{folder}/{kind}", ())
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        harness.run_to_exit([sys.executable, "-c", _CONVERT, str(corpus()), folder], peers.variables())
        harness.dedup("Spark", corpus(rows=10_000), f"{folder}/out")  # compiles the kernels
        works = {
            kind: partial(harness.dedup, "Spark", Path(folder, kind.lower()), f"{folder}/out")
            for kind in ("Parquet", "Delta", "Iceberg")
        }
        times = harness.in_turn(dict(works), warm_ups=0, once_above=math.inf)
    harness.print_table(
        ["Input", "Seconds", "Times Parquet"],
        [[name, taken, taken / times["Parquet"]] for name, taken in times.items()],
    )


if __name__ == "__main__":
    main()
