"""Jaccard distances between whole rows, for `BCSLSHModel`."""

from __future__ import annotations

import dataclasses
import math
import sys
from collections.abc import Callable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType

from spark_bcs.corpus.request import Outcome, Request, attempt
from spark_bcs.corpus.settings import Settings
from spark_bcs.corpus.source import Source, require_batch_frame
from spark_bcs.dedup.pipeline import find_pairs
from spark_bcs.engine.store import Store
from spark_bcs.errors import InputError
from spark_bcs.values import columns, compared

_SLACK = 1e-9  # so that rounding loses no pair before the distances are compared


def elements(df: DataFrame, name: str) -> Column:
    """Each row's set, as an array that may have nulls and repeats."""
    column, kind = columns.find(df, name, "inputCol")
    if compared.is_ml_vector(kind):
        return compared.non_zero_indices(F.unwrap_udt(column))
    if not isinstance(kind, ArrayType) or compared.has_text(kind):
        raise InputError(
            f'inputCol "{name}" has type {kind.simpleString()}; give vectors, or arrays of integers or strings'
        )
    return compared.value_of([compared.Part(column, kind, name)], None, join=False)


def distance_to(row_elements: Column, key: Column) -> Column:
    """`key` has distinct elements."""
    own = F.array_distinct(F.array_compact(row_elements))
    shared = F.size(F.array_intersect(own, key))
    return F.when(own.isNotNull(), 1 - shared / (F.size(own) + F.size(key) - shared))


def close_pairs(
    left: DataFrame,
    right: DataFrame,
    column: str,
    distance: float,
    settings: Settings,
    shown: Callable[[DataFrame], DataFrame],
) -> DataFrame:
    """For each pair below the distance: each side's row as a struct of its `shown` columns, and the distance."""
    if math.isnan(distance):
        raise InputError("threshold is nan; give a distance from 0 to 1")
    settings = dataclasses.replace(settings, threshold=min(max(1 - distance - _SLACK, _SLACK), 1))
    request = Request(require_batch_frame(left, "datasetA"), column, None, settings)

    def numbered(df: DataFrame, store: Store) -> Source:
        """The rows need no ids, so they are numbered, and persisted with their numbers."""
        source = Source(require_batch_frame(df, "a dataset"), column, None)
        source.vectors_as_arrays()
        source.freeze(store, wanted=True, all_columns=True)
        return source

    def work(store: Store) -> Outcome:
        first = numbered(left, store)
        sides = first, first if right is left else numbered(right, store)
        result = _pairs(*sides, settings).select("id_a", "id_b", (1 - F.col("jaccard")).alias("distance"))
        result = result.where(F.col("distance") < distance)
        for name, side in zip(("a", "b"), sides):
            rows = shown(side.frame)
            whole = F.struct(*map(columns.quoted, side.without_helpers(rows).columns))
            result = result.join(rows.select(side.id.alias(f"id_{name}"), whole.alias(name)), f"id_{name}")
        return Outcome(result.select("a", "b", "distance"), [one.snapshot for one in sides if one.snapshot], {}, store)

    return attempt(request.new_store, work).result


def _pairs(first: Source, second: Source, settings: Settings) -> DataFrame:
    """`id_a, id_b, jaccard`. A self-join finds each pair once, and then adds its mirror image and each row itself."""
    request = Request(first.documents(), "value", "id", settings, snapshot=False)
    if second is not first:
        return find_pairs(dataclasses.replace(request, against=second.documents(), within=False)).result
    # Estimating the number of pairs, to warn of them, would take a quarter of a small join.
    unannounced = dataclasses.replace(first.engine.limits(), many_pairs=sys.maxsize)
    pairs = find_pairs(dataclasses.replace(request, limits=unannounced)).result
    selves = first.documents().where("size(array_compact(value)) > 0").selectExpr("id", "id as other", "1.0d")
    return first.engine.union([pairs, pairs.select("id_b", "id_a", "jaccard"), selves])
