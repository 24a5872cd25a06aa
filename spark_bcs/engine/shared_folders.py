"""Making sure that the driver, the executors and a Connect client all see the same folder.

Where each has a disk of its own under one path, Spark writes and reads without an error, and rows go missing.
"""

from __future__ import annotations

import contextlib
import uuid
import weakref
from collections.abc import Iterator

from pyspark.sql import DataFrame, DataFrameReader, SparkSession

from spark_bcs.engine.base import Engine
from spark_bcs.engine.files import Files, literal_path, spark_path
from spark_bcs.errors import InputError, lacks_file

SHARED = "a folder that all of them reach, such as one on HDFS, S3 or a shared mount"
_MOST_TASKS = 512
_proven: weakref.WeakKeyDictionary[SparkSession, set[tuple[str, bool]]] = weakref.WeakKeyDictionary()


def strict_reader(spark: SparkSession) -> DataFrameReader:
    """Never passes over a file, whatever the session's settings."""
    return spark.read.options(ignoreMissingFiles=False, ignoreCorruptFiles=False)


def writer_options(files: Files, folder: str) -> dict[str, str]:
    """Unless the session has a committer for object stores, each task copies its own files into place.

    By default the driver would copy them all once more, one by one. What that guards against, counting the rows finds.
    """
    return {"mapreduce.fileoutputcommitter.algorithm.version": "2"} if files.is_object_store(folder) else {}


def require_shared(engine: Engine, folder: str, role: str, *, with_client: bool) -> None:
    """Every core writes a row under `folder`, and all rows must come back."""
    spark = engine.spark
    if engine.is_one_process or (folder, with_client) in _proven.setdefault(spark, set()):
        return
    probe, tasks = f"{folder}/probe-{uuid.uuid4().hex}", min(2 * engine.cores, _MOST_TASKS)
    files, rows = engine.files(), spark.range(0, tasks, 1, tasks)
    try:
        try:
            rows.write.parquet(spark_path(probe))
            found = strict_reader(spark).schema(rows.schema).parquet(literal_path(probe)).count()
        except Exception as error:
            if not lacks_file(error):
                raise
            found = 0
        if found != tasks:
            raise InputError(
                f"the driver and the executors do not share {role}, or cannot all write there: "
                f"of {tasks} rows written, {found} came back; choose {SHARED}"
            )
        if with_client and not any(name.endswith(".parquet") for name in files.names_in(probe)):
            raise InputError(f"this client and the Spark Connect server do not share {role}; choose {SHARED}")
    finally:
        with contextlib.suppress(InputError, OSError):  # a client need not reach a work folder
            files.delete(probe)
    _proven[spark].add((folder, with_client))


def require_rows(found: int, written: int, role: str) -> None:
    if found != written:
        raise InputError(
            f"{role} should have {written:,} rows, and {found:,} were read back; "
            "check that nothing else changes it, and that the driver and the executors share its folder"
        )


def require_readable(stored: DataFrame, written: int, role: str) -> None:
    with naming_lost_files(role):
        require_rows(stored.count(), written, role)


@contextlib.contextmanager
def naming_lost_files(role: str) -> Iterator[None]:
    """For a block in which the executors read what has just been written."""
    try:
        yield
    except Exception as error:
        if not lacks_file(error):
            raise
        raise InputError(f"the executors do not find all files of {role}; it must be in {SHARED}") from None
