"""group_by, count_col and split."""

import warnings
from collections import Counter

import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.dedup.stages import sketch
from spark_bcs.values import groups
from tests import brute
from tests.helpers import baskets, rows, scaled

TINY = "0.00002"
SETS = brute.tangled_sets(5, largest=40)
GROUPS = [("a", None), (None, "a"), (None, None)]
IN_GROUP = [{row: one for row, one in SETS.items() if row % 3 == number} for number in range(3)]
BY = ["shop", "day"]
SCALES = ["1", pytest.param(TINY, marks=pytest.mark.slow)]


@pytest.fixture(scope="module")
def df(spark):
    every = [(row, list(items), *GROUPS[row % 3]) for row, items in SETS.items()]
    return spark.createDataFrame(every, "id long, items array<long>, shop string, day string").coalesce(2)


def each_alone(work):
    return set().union(*map(work, IN_GROUP))


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize(
    ("function", "truth"),
    [(bcs.find_duplicates, brute.removals), (bcs.similar_pairs, brute.pairs), (bcs.cluster, brute.clusters)],
)
def test_groups_equal_brute_force_on_each(spark, df, function, truth, scale):
    with scaled(spark, scale):
        found = rows(function(df, "items", group_by=BY, recall=1.0))
    assert found == each_alone(lambda sets: truth(sets, 0.8)) != truth(SETS, 0.8)


def test_groups_miss_the_very_pairs_that_each_misses_alone(spark, df):
    options = {"recall": 0.9, "threshold": 0.6, "verify": "sketch"}
    alone = each_alone(lambda sets: rows(bcs.find_duplicates(baskets(spark, sets), "items", **options)))
    assert rows(bcs.find_duplicates(df, "items", group_by=F.pmod("id", F.lit(3)), **options)) == alone


def test_keys_that_agree_by_chance_join_no_two_groups(df, monkeypatch):
    messages = sketch._messages

    def with_equal_keys(*arguments):
        salted, groups.salted = groups.salted, lambda keys, _: keys
        try:
            return list(messages(*arguments))
        finally:
            groups.salted = salted

    monkeypatch.setattr(sketch, "_messages", with_equal_keys)
    assert rows(bcs.similar_pairs(df, "items", group_by=BY, recall=1.0)) == each_alone(
        lambda sets: brute.pairs(sets, 0.8)
    )


@pytest.mark.thorough
def test_an_index_keeps_its_groups_through_appends_and_compaction(df, tmp_path):
    old, new = df.where("id < 2500"), df.where("id >= 2500")
    index = bcs.SketchIndex.build(old.where("id < 1000"), "items", tmp_path / "index", group_by=BY)
    index.append(old.where("id >= 1000"), "items")
    index.compact()
    found = rows(bcs.find_duplicates(new, "items", group_by=BY, against=index))
    assert found == rows(bcs.find_duplicates(new, "items", group_by=BY, against=old))
    assert any(row[3] for row in found) and all((row[0] - row[1]) % 3 == 0 for row in found)
    ranked = rows(bcs.rank(index, new, "items", k=None, threshold=0.5, group_by=BY).drop("rank"))
    pairs = each_alone(lambda sets: brute.pairs(sets, 0.5))
    assert ranked == {(b, a, score) for a, b, score in pairs if a < 2500 <= b}
    with pytest.raises(bcs.InputError, match=r"pass group_by=\['shop', 'day'\]"):
        bcs.find_duplicates(new, "items", against=index)
    with pytest.raises(bcs.InputError, match='"day" is bigint here and string in the index'):
        index.append(new.withColumn("day", F.lit(1)), "items")
    with pytest.raises(bcs.InputError, match="use that order"):
        bcs.find_duplicates(new, "items", against=index, group_by=BY[::-1])


def test_ranking_by_sketches_stays_in_the_group(df):
    def ranked(some, **options):
        return rows(bcs.rank(some, some, "items", k=2, verify="sketch", num_bits=1024, **options))

    assert {row for row in ranked(df, group_by=BY) if row[0] % 3 == 1} == ranked(df.where("day = 'a'"))


@pytest.mark.parametrize(
    ("group_by", "message"), [("lang", 'group column "lang" not found'), ("items", "single values")]
)
def test_a_column_that_cannot_group(df, group_by, message):
    with pytest.raises(bcs.InputError, match=message):
        bcs.deduplicate(df, "items", group_by=group_by)


@pytest.mark.parametrize("scale", ["1", TINY])
@pytest.mark.thorough
def test_a_kept_row_counts_itself_and_its_copies(spark, df, scale):
    removed = brute.removals(SETS, 0.8)
    copies = Counter(keeper for _, keeper, _ in removed)
    with scaled(spark, scale):
        kept = bcs.deduplicate(df, "items", recall=1.0, count_col="a.b")
    assert kept.columns == [*df.columns, "a.b"]
    assert rows(kept.select("id", "`a.b`")) == {
        (row, 1 + copies[row]) for row in set(SETS) - {one[0] for one in removed}
    }


def test_copies_of_a_reference_row_count_for_no_row_with_its_id(spark):
    new, old = baskets(spark, {1: [1], 2: [2], 3: [1]}), baskets(spark, {1: [2]})
    assert rows(bcs.deduplicate(new, "items", against=old, count_col="n").select("id", "n")) == {(1, 2)}
    with pytest.raises(bcs.InputError, match='count_col adds the column "items"'):
        bcs.deduplicate(new, "items", count_col="items")


@pytest.mark.filterwarnings("ignore::spark_bcs.SplitWarning")
@pytest.mark.parametrize("has_ids", [True, False])
@pytest.mark.thorough
def test_no_similar_pair_crosses_a_split_on_any_route(spark, df, has_ids):
    def sides(given, **options):
        given = given.withColumnRenamed("id", "key")
        return dict(
            rows(
                bcs.split(given, "items", id_col="key" if has_ids else None, recall=1.0, **options).select(
                    "key", "split"
                )
            )
        )

    found = sides(df, weights={"a": 1, "b": 1, "never": 0})
    assert set(found) == set(SETS) and set(found.values()) == {"a", "b"}
    assert all(found[a] == found[b] for a, b, _ in brute.pairs(SETS, 0.8))
    with scaled(spark, TINY):
        assert sides(df.repartition(3), weights={"b": 0.5, "a": 0.5}) == found


def test_a_split_reaches_its_shares_and_follows_its_seed(spark):
    copies = spark.range(6000).select(
        "id", F.array(F.col("id") % 3000).alias("items"), (F.col("id") < 3000).alias("old")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", bcs.SplitWarning)
        first, other, grouped = (bcs.split(copies, "items", **more) for more in ({}, {"seed": 1}, {"group_by": "old"}))
    tested = first.where("split = 'test'").count()
    assert 500 < tested < 700 and rows(first.drop("items")) != rows(other.drop("items"))
    assert bcs.explain(first).data["sides"]["test"] == {
        "rows": tested,
        "share": tested / 6000,
        "wanted": pytest.approx(0.1),
    }
    assert (
        first.select("items", "split").distinct().count() == 3000 < grouped.select("items", "split").distinct().count()
    )


def test_a_cluster_too_large_for_the_shares(spark):
    with pytest.warns(bcs.SplitWarning, match="one cluster has 41 of the 200 rows"):
        bcs.split(spark.range(200).select("id", F.array(F.greatest("id", F.lit(40))).alias("items")), "items")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": {"a": 1, "b": -1}}, 'gives "b" -1'),
        ({"weights": {"a": float("nan")}}, 'gives "a" nan'),
        ({"weights": {"a": 0}}, "sums to nothing"),
        ({"weights": {}}, "sums to nothing"),
        ({"weights": [0.9, 0.1]}, "give names with numbers"),
        ({"split_col": "shop"}, 'adds the column "shop"'),
    ],
)
def test_a_split_that_cannot_be(df, options, message):
    with pytest.raises(bcs.InputError, match=message):
        bcs.split(df, "items", **options)
