"""The few file operations that Spark's readers and writers do not offer."""

from __future__ import annotations

from pyspark.sql import SparkSession

from spark_bcs import jvm
from spark_bcs.engine.files.arrow import ArrowFiles
from spark_bcs.engine.files.hadoop import HadoopFiles
from spark_bcs.engine.files.operations import Files
from spark_bcs.engine.files.paths import NULL_PARTITION, has_scheme, holds, literal_path, local_path, spark_path

__all__ = ["NULL_PARTITION", "Files", "files_of", "has_scheme", "holds", "literal_path", "local_path", "spark_path"]


def files_of(spark: SparkSession | None) -> Files:
    hadoop = None if spark is None else jvm.hadoop(spark)
    return ArrowFiles() if hadoop is None else HadoopFiles(*hadoop)
