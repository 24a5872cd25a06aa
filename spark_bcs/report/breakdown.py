"""The removals by the values of a column, such as a source or a language, and which values lose rows to which."""

from __future__ import annotations

from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import AtomicType, IntegralType, NullType

from spark_bcs.corpus.source import Source
from spark_bcs.errors import InputError
from spark_bcs.functions.batches import label
from spark_bcs.values import columns, ids
from spark_bcs.values.columns import ColumnOrName

_MOST_LISTED = 1000  # values, and pairs of them


def value_of(df: DataFrame, by: ColumnOrName) -> Column:
    """As text."""
    column, kind = columns.find(df, by, "by column")
    if not isinstance(kind, (AtomicType, NullType)):
        raise InputError(f'by column "{label(by)}" has type {kind.simpleString()}; give a column of single values')
    return ids.as_text(column, kind)


def describe(source: Source, removals: DataFrame, by: ColumnOrName, *, fits: bool) -> dict[str, Any]:
    """`values` has the commonest values, and `losses` the largest losses. `to` is null for a reference's rows too."""
    kinds = [source.id_type, *(removals.schema[name].dataType for name in ("id", "duplicate_of"))]
    as_key = ids.shown if all(isinstance(kind, IntegralType) for kind in kinds) else ids.as_text
    size = F.greatest(source.value_bytes(), F.lit(0))
    rows = source.documents(by=value_of(source.frame, by)).select(
        as_key(F.col("id"), kinds[0]).alias("id"), "by", size.alias("bytes")
    )
    in_reference = F.col("in_reference") if "in_reference" in removals.columns else F.lit(False)
    pairs = removals.select(
        as_key(F.col("id"), kinds[1]).alias("id"),
        as_key(F.col("duplicate_of"), kinds[2]).alias("kept"),
        in_reference.alias("in_reference"),
    )
    marked = source.engine.join(rows, [F.col("id")], pairs, "left", fits=fits)
    return {"column": label(by), **_values(marked), "losses": _losses(source, rows, marked, fits)}


def _values(marked: DataFrame) -> dict[str, Any]:
    is_removed = F.col("in_reference").isNotNull()
    counts = marked.groupBy(F.col("by").alias("value")).agg(
        F.count("id").alias("rows"),
        F.sum("bytes").alias("bytes"),
        F.count(F.when(is_removed, 1)).alias("removed"),
        F.sum(F.when(is_removed, F.col("bytes")).otherwise(0)).alias("removed_bytes"),
    )
    found = counts.orderBy(F.desc("rows"), "value").limit(_MOST_LISTED + 1).collect()
    return {"values": [row.asDict() for row in found[:_MOST_LISTED]], "has_more_values": len(found) > _MOST_LISTED}


def _losses(source: Source, rows: DataFrame, marked: DataFrame, fits: bool) -> list[dict[str, Any]]:
    totals = F.count("id").alias("rows"), F.sum("bytes").alias("bytes")
    removed = marked.where(F.col("in_reference").isNotNull())
    by_keeper = removed.groupBy("kept", "in_reference", F.col("by").alias("value")).agg(*totals)
    keepers = rows.select("id", F.col("by").alias("to"))
    named = source.engine.join(keepers, [F.col("id")], by_keeper.where("not in_reference"), "inner", fits=fits)
    both = source.engine.union_by_name(named.drop("id"), by_keeper.where("in_reference").drop("kept"))
    sums = both.groupBy("value", "to", "in_reference").agg(F.sum("rows").alias("rows"), F.sum("bytes").alias("bytes"))
    return [row.asDict() for row in sums.orderBy(F.desc("rows"), "value", "to").limit(_MOST_LISTED).collect()]
