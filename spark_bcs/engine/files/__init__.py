"""The few file operations that Spark's readers and writers do not offer."""

from __future__ import annotations

from spark_bcs.engine.files.arrow import ArrowFiles
from spark_bcs.engine.files.hadoop import HadoopFiles
from spark_bcs.engine.files.operations import Files
from spark_bcs.engine.files.paths import NULL_PARTITION, has_scheme, holds, literal_path, local_path, spark_path

__all__ = [
    "NULL_PARTITION",
    "ArrowFiles",
    "Files",
    "HadoopFiles",
    "has_scheme",
    "holds",
    "literal_path",
    "local_path",
    "spark_path",
]
