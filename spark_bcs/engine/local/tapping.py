"""Noting a few rows as they pass on their way to something else, which spares a read of its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField, StructType

from spark_bcs.batching import Batches
from spark_bcs.engine.local.lifetimes import InProcess, keep_while_read
from spark_bcs.values import columns


def tapped(df: DataFrame, chosen: Column, values: Sequence[Column], seen: list[tuple[Any, ...]]) -> DataFrame:
    """See `Engine.tapped`."""
    width, shared = len(df.columns), InProcess(seen)
    names = columns.neutral_names(width + 1 + len(values))

    def run(batches: Batches) -> Batches:
        for batch in batches:
            noted = batch.select(range(width + 1, len(names))).filter(batch.column(width))
            shared.value.extend(zip(*noted.to_pydict().values()))
            yield batch.select(range(width))

    schema = StructType([StructField(name, field.dataType) for name, field in zip(names, df.schema)])
    flag = columns.helper_name("chosen")  # `chosen` may be long, and each later question sends the whole plan
    flagged = df.select("*", chosen.alias(flag)).select("*", *(F.when(F.col(flag), one) for one in values))
    passed = flagged.toDF(*names).mapInArrow(run, schema)
    return keep_while_read(passed.toDF(*df.columns), shared)
