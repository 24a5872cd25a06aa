import dataclasses

import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.dedup.request import Request
from spark_bcs.dedup.run import find_pairs, find_removals
from spark_bcs.dedup.settings import Settings
from spark_bcs.engine.limits import Limits
from tests import brute
from tests.helpers import baskets, rows, texts

EVERY = list(brute.tangled_sets(11, largest=50).values())
OLD, NEW = dict(enumerate(EVERY[::2])), dict(enumerate(EVERY[1::2]))  # the same ids on both sides
LIMITS = {
    "plain": Limits(),
    "crowded": Limits(tile_rows=12, bucket_pairs=4),
    "spread": Limits(one_task_sketch_bytes=0, small_table_bytes=100, task_bytes=200_000, one_task_edges=200),
}


def expected_removals(within):
    kept, removed = [(row, True, items) for row, items in OLD.items()], set()
    for row, items in NEW.items():
        keeper, in_reference, other = max(kept, key=lambda one: brute.jaccard(items, one[2]))
        if brute.jaccard(items, other) >= 0.8:
            removed.add((row, keeper, brute.jaccard(items, other), in_reference))
        elif within:
            kept.append((row, False, items))
    return removed


@pytest.mark.parametrize("within", [True, False])
@pytest.mark.parametrize("limits", ["plain", "crowded", pytest.param("spread", marks=pytest.mark.slow)])
def test_against_a_dataframe_equals_brute_force(spark, limits, within):
    request = Request(baskets(spark, NEW), "items", "id", Settings(recall=1.0), against=baskets(spark, OLD))
    request = dataclasses.replace(request, within=within, limits=LIMITS[limits])
    assert rows(find_removals(request).result) == expected_removals(within)
    across = {(a, b, brute.jaccard(NEW[a], OLD[b]), True) for a in NEW for b in OLD}
    inside = {(*pair, False) for pair in brute.pairs(NEW, 0.8) if within}
    assert rows(find_pairs(request).result) == {pair for pair in across if pair[2] >= 0.8} | inside


@pytest.mark.parametrize("threshold", [0.8, 1.0])
def test_the_same_id_on_both_sides(spark, threshold):
    old, new = texts(spark, {1: "same", 2: "same"}, "int"), texts(spark, {1: "Same!", 2: "other"})
    assert rows(bcs.find_duplicates(new, "text", against=old, threshold=threshold)) == {(1, 1, 1.0, True)}


def test_deduplicate_without_ids_and_across_kinds_of_set(spark):
    old = spark.createDataFrame([(Vectors.dense([0, 1, 1]),), (Vectors.sparse(9, [5], [1]),)], ["items"])
    new = spark.createDataFrame([([1, 2],), ([5],), ([0],)], "items array<int>")
    assert [row[0] for row in bcs.deduplicate(new, "items", against=old).collect()] == [[0]]


def test_transitive_linkage_reaches_the_reference_through_new_rows(spark):
    old, new = baskets(spark, {9: range(10)}), baskets(spark, {1: range(2, 12), 2: range(1, 11)})
    found = bcs.find_duplicates(new, "items", against=old, linkage="transitive", recall=1.0)
    assert rows(found) == {(1, 9, 8 / 12, True), (2, 9, 9 / 11, True)}


def test_a_reference_that_does_not_fit(spark):
    df = texts(spark, ["a"])
    for options, message in [
        ({"against": df.withColumnRenamed("text", "body")}, 'in the reference: column "text" not found'),
        (
            {"against": texts(spark, {"x": "a"}, "string")},
            "ids are bigint and those of the reference are string",
        ),
        (
            {"against": df.withColumn("text", F.array("id"))},
            "texts with the reference's sets of integers",
        ),
        ({"against": df.union(df)}, "on 2 rows of the reference"),
        ({"against": "path"}, "against is a str"),
        ({"within": False}, "pass against"),
    ]:
        with pytest.raises(bcs.InputError, match=message):
            bcs.find_duplicates(df, "text", **options)
