"""Every private name of PySpark that the package uses. tests/system/test_internals.py tells when one has moved."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyspark


def has_context() -> bool:
    """Whether a SparkContext is running. The package pyspark-client has no such class."""
    return hasattr(pyspark, "SparkContext") and pyspark.SparkContext._active_spark_context is not None


def launch_jvm() -> None:
    """Starts the JVM with no settings on its command line, unless it runs already."""
    pyspark.SparkContext._ensure_initialized()


def jvm_view() -> Any:
    """The running JVM's packages."""
    return pyspark.SparkContext._jvm


def take_gateway() -> Any:
    """Makes PySpark forget its JVM, and returns the gateway to it, if there is one."""
    gateway = pyspark.SparkContext._gateway
    pyspark.SparkContext._gateway = pyspark.SparkContext._jvm = None
    return gateway


def take_accumulator_server(spark: Any) -> Any:
    """Returns it, and leaves its stopping to the caller."""
    return vars(spark.sparkContext).pop("_accumulatorServer", None)


def java_session(spark: Any) -> Any:
    return spark._jsparkSession


def query_execution(df: Any) -> Any:
    return df._jdf.queryExecution()


def connect_plan(df: Any) -> object:
    """Under Spark Connect, every frame that is derived from `df` refers to this."""
    return df._plan


def take_checkpoint_release(df: Any) -> Callable[[], object] | None:
    """Stops a checkpoint of Spark Connect from freeing itself, and returns a call that frees it."""
    handle = df._plan
    if not hasattr(handle, "_spark_session"):
        return None
    kind, relation_id, session = type(handle), handle._relation_id, weakref.ref(handle._spark_session)
    handle._spark_session = None
    return lambda: kind(relation_id, session())  # a new handle, whose `__del__` runs at once


def arrow_batches(df: Any) -> list[pa.RecordBatch] | None:
    """For Spark 3.5, which has no `toArrow`. None under Connect."""
    return df._collect_as_arrow() if hasattr(type(df), "_collect_as_arrow") else None
