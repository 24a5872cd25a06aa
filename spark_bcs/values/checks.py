"""Refusing columns whose type can be compared, and whose values cannot. Each check reads the first rows."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_bcs.errors import InputError
from spark_bcs.values import compared
from spark_bcs.values.compared import Part

_SAMPLE_ROWS = 1000
_MOST_FILLED = 0.8  # two unrelated vectors that are so full score two thirds


def refuse_unfit(df: DataFrame, part: Part) -> None:
    if compared.is_ml_vector(part.kind):
        vector = F.unwrap_udt(part.column)
        refuse_dense(df, part.name, vector["values"], F.lit(0), F.coalesce(vector["size"], F.size(vector["values"])))


def refuse_dense(df: DataFrame, name: object, weights: Column, start: Column, stop: Column) -> None:
    """For vectors whose places lie from `start` up to `stop`. Vectors of only 0 and 1 are sets, however full."""
    filled = F.array_remove(weights, 0.0)
    vectors = df.select(filled.alias("weights"), start.alias("start"), stop.alias("stop")).where("size(weights) > 0")
    [[share, are_sets]] = (
        vectors.limit(_SAMPLE_ROWS)
        .selectExpr("avg(size(weights)) / (max(stop) - min(start))", "max(size(array_remove(weights, 1.0d))) = 0")
        .collect()
    )
    if share is not None and share > _MOST_FILLED and not are_sets:
        raise InputError(
            f'column "{name}" holds dense vectors, with {share:.0%} of their places non-zero. A vector counts as the '
            "set of those places, whatever its values, so all rows would be alike; give sparse vectors, sets or texts"
        )
