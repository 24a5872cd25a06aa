"""What the peers that run on Spark share."""

from __future__ import annotations

import json
import os
import sys
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession

CONF_VARIABLE = "SPARK_BCS_BENCH_CONF"


def session(**extra: str) -> SparkSession:
    """With the settings that our own command would use."""
    os.environ["PYSPARK_PYTHON"] = sys.executable
    conf = {**json.loads(os.environ[CONF_VARIABLE]), **extra}
    return SparkSession.Builder().master("local[*]").config(map=conf).getOrCreate()


def shuffled_bytes(spark: SparkSession) -> int:
    """Written by all shuffles so far."""
    context = spark.sparkContext._jsc.sc()
    context.listenerBus().waitUntilEmpty()
    return context.statusStore().executorList(True).head().totalShuffleWrite()


def finish(removed: DataFrame, output: str) -> None:
    removed.write.parquet(f"{output}/removed")
    Path(output, "shuffled").write_text(str(shuffled_bytes(removed.sparkSession)))
