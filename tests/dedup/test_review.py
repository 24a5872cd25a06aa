"""`sweep`, `protect`, several keep keys, and `explain` by a column or on saved rows."""

import random
from collections import Counter

import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from tests import brute
from tests.helpers import rows, scaled, texts

PAGES = dict(enumerate(brute.pages(3, 120)))
FIELDS = {name: brute.as_fields(page) for name, page in PAGES.items()}
pytestmark = pytest.mark.filterwarnings("ignore::spark_bcs.WipeOutWarning")


@pytest.mark.parametrize(("scale", "measure"), [("1", "jaccard"), ("0.00001", "jaccard"), ("1", "containment")])
def test_a_sweep_equals_separate_runs(spark, scale, measure):
    thresholds, expected = [0.9, 0.5, 0.7, 0.8, 1.0], []
    order, score = (
        (FIELDS, brute.least_field) if measure == "jaccard" else (brute.largest_first(FIELDS), brute.least_share)
    )
    for threshold in sorted(thresholds):
        removed = brute.verdicts(order, threshold, score=score)[0]
        expected.append((threshold, len(removed), sum(len(PAGES[row[0]]) for row in removed)))
    with scaled(spark, scale):
        found = bcs.sweep(
            texts(spark, PAGES).repartition(3), "text", thresholds=thresholds, recall=1.0, measure=measure
        )
    assert [tuple(row) for row in found.collect()] == expected and len({row[1] for row in expected}) > 2
    report = bcs.explain(found)
    for step in report.data["steps"]:
        assert step["pairs"] and all(pair[measure] >= step["threshold"] and pair["pieces"] for pair in step["pairs"])
    assert "<polyline" in report.to_html()


def test_a_sweep_without_ids_or_matches(spark):
    df = texts(spark, ["a b c", "a b c", "other"]).drop("id")
    assert bcs.explain(bcs.sweep(df, "text", thresholds=[0.8])).data["steps"][0]["pairs"][0]["pieces"][0][0] == "a b c"
    assert rows(bcs.sweep(df.distinct(), "text", thresholds=[0.8])) == {(0.8, 0, 0)}
    for thresholds in ([], [0], 0.8, "0.8"):
        with pytest.raises(bcs.InputError, match="threshold"):
            bcs.sweep(df, "text", thresholds=thresholds)


@pytest.mark.parametrize("seed", range(6))
def test_no_protected_row_is_removed(spark, seed):
    chance, pages = random.Random(seed), dict(enumerate(brute.pages(seed, 90)))
    protected = sorted(chance.sample(sorted(pages), chance.choice([10, 45])))
    options = [{}, {"linkage": "transitive"}, {"measure": "containment"}, {"within": False}, {"within": True}, {}][seed]
    if "within" in options:
        options["against"] = texts(spark, {1000 + name: pages[name] for name in protected[:2]})
    with scaled(spark, "0.00001" if seed % 2 else "1"):
        found = rows(
            bcs.find_duplicates(texts(spark, pages), "text", protect=F.col("id").isin(protected), recall=1.0, **options)
        )
    removed = {row[0] for row in found}
    assert removed and removed.isdisjoint(protected) and removed.isdisjoint(row[1] for row in found)
    if not options:
        as_fields = {name: brute.as_fields(page) for name, page in pages.items()}
        others = {name: row for name, row in as_fields.items() if name not in protected}
        assert found == brute.verdicts(others, reference={name: as_fields[name] for name in protected})[0]
    if options.get("within") is False:
        assert all(row[3] for row in found)


def test_protect_is_a_boolean_in_which_null_is_false(spark):
    df = texts(spark, ["same"] * 3).withColumn("safe", F.when(F.col("id") == 2, True))
    assert rows(bcs.deduplicate(df, "text", protect="safe").select("id")) == {(2,)}
    with pytest.raises(bcs.InputError, match="give a boolean"):
        bcs.deduplicate(df, "text", protect="id")


def test_several_keep_keys(spark):
    story = " ".join(brute.words(80, "w"))
    df = texts(spark, [f"{story} a b c", story, f"{story} a b", f"{story} a"]).withColumn(
        "stars", F.least("id", F.lit(1))
    )
    for keep, stays in ((["stars:desc", "longest"], 2), (["longest", "stars:desc"], 0), ("stars:desc", 1)):
        assert rows(bcs.deduplicate(df, "text", keep=keep).select("id")) == {(stays,)}


def test_the_counts_by_a_column(spark):
    def shop(name):
        return [None, "<b>", "b"][name % 3]

    df = spark.createDataFrame([(*row, shop(row[0])) for row in PAGES.items()], "id long, text string, shop string")
    found = bcs.find_duplicates(df.where("id >= 6"), "text", against=df.where("id < 6"))
    report, removed = bcs.explain(found, by="shop"), rows(found)
    losses = {(one["value"], one["to"], one["in_reference"]): one["rows"] for one in report.data["by"]["losses"]}
    assert losses == Counter((shop(row[0]), None if row[3] else shop(row[1]), row[3]) for row in removed)
    for one in report.data["by"]["values"]:
        own = [name for name in range(6, 120) if shop(name) == one["value"]]
        gone = [row[0] for row in removed if row[0] in own]
        sizes = [sum(len(PAGES[name]) for name in some) for some in (own, gone)]
        assert [one[name] for name in ("rows", "removed", "bytes", "removed_bytes")] == [38, len(gone), *sizes]
    assert "&lt;b&gt;" in report.to_html() and "<b></" not in report.to_html()


def test_explaining_saved_rows(spark):
    df = texts(spark, PAGES).withColumn("shop", F.col("id") % 2)
    found = bcs.find_duplicates(df, "text")
    fresh, saved = bcs.explain(found, by="shop").data, spark.createDataFrame(found.collect(), found.schema)
    alone, with_input = bcs.explain(saved), bcs.explain(saved.toPandas(), df, "text", by="shop")
    assert [alone.data[name] for name in ("removed", "similarity")] == [fresh["removed"], fresh["similarity"]]
    for name in ("rows", "kept", "text_bytes", "closest_removals", "largest_clusters", "by"):
        assert with_input.data[name] == fresh[name]
    assert "closest calls" in alone.to_html() and "<del>" in with_input.to_html()
    with pytest.raises(bcs.InputError, match="pass the run's input too"):
        bcs.explain(saved, by="shop")
