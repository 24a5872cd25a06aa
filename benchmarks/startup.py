"""The command on 1,000 rows, beside starting Spark for one idle Arrow job."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from functools import partial

from benchmarks import harness, peers
from benchmarks.corpora import corpus
from spark_bcs.cli.session import local_conf

_IDLE = """
import json, sys
from pyspark.sql import SparkSession
spark = SparkSession.builder.master("local[*]").config(map=json.loads(sys.argv[1])).getOrCreate()
spark.range(1000).mapInArrow(lambda batches: batches, "id long").count()
spark.stop()
"""
_LOOPBACK_ONLY = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
}


def main() -> None:
    def python(*arguments: object) -> None:
        variables = peers.variables(PYSPARK_PYTHON=sys.executable)
        subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True, env=variables)

    with tempfile.TemporaryDirectory() as folder:
        dedup = ["-m", "spark_bcs", "dedup", corpus(rows=1000), f"{folder}/out", "--overwrite"]
        times = harness.in_turn(
            {
                "`spark-bcs dedup`, 1,000 rows": partial(python, *dedup),
                "an idle job, Spark's defaults": partial(python, "-c", _IDLE, json.dumps(_LOOPBACK_ONLY)),
                "an idle job, the command's settings": partial(python, "-c", _IDLE, json.dumps(local_conf(0))),
            }
        )
    command = next(iter(times.values()))
    table = [[name, taken, command / taken] for name, taken in times.items()]
    harness.print_table(["From start to exit", "Seconds", "The command takes, times this"], table)


if __name__ == "__main__":
    main()
