"""Which engine a session has. It is found out once."""

from __future__ import annotations

from pyspark.sql import SparkSession

from spark_bcs.engine.base import Engine
from spark_bcs.engine.local.engine import LocalEngine
from spark_bcs.engine.spark import jvm
from spark_bcs.engine.spark.classic import ClassicEngine
from spark_bcs.engine.spark.connect import ConnectEngine

_ATTRIBUTE = "_spark_bcs_engine"  # on the session, so that the two go together


def engine_of(spark: SparkSession) -> Engine:
    if _ATTRIBUTE not in vars(spark):
        vars(spark)[_ATTRIBUTE] = _new_engine(spark)
    return vars(spark)[_ATTRIBUTE]


def _new_engine(spark: SparkSession) -> Engine:
    if jvm.is_at_hand(spark):
        return ClassicEngine(spark)
    # Sail speaks Spark Connect too. Spark answers with the session's version and its commit, and Sail with its own.
    version = spark.sql("select version()").collect()[0][0]
    is_spark = " " in version or spark.version.startswith(version)
    return ConnectEngine(spark) if is_spark else LocalEngine(spark)
