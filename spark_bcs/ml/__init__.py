"""Stages for `pyspark.ml` pipelines, on classic Spark and on Spark Connect."""

from spark_bcs.ml.deduplicator import Deduplicator
from spark_bcs.ml.lsh import BCSLSH, BCSLSHModel

__all__ = ["BCSLSH", "BCSLSHModel", "Deduplicator"]
