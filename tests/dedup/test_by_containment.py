"""measure="containment", against the definition."""

import random

import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.corpus.request import Request, origin_of
from spark_bcs.corpus.settings import Settings
from spark_bcs.dedup.pipeline import find_removals
from spark_bcs.engine.limits import Limits
from tests import brute
from tests.helpers import baskets, rows, scaled, texts

PAGES = {**brute.nested_pages(1, 120), **dict(enumerate(brute.pages(1, 40), 5000))}
ALL = {"measure": "containment", "recall": 1.0}
pytestmark = pytest.mark.filterwarnings("ignore::spark_bcs.WipeOutWarning")


def fields(values, setting="text:5"):
    return {name: brute.as_fields(value, setting) for name, value in values.items()}


def truth(values, setting="text:5", **options):
    return brute.verdicts(brute.largest_first(fields(values, setting)), score=brute.least_share, **options)


def verdicts(found):
    return rows(found), rows(origin_of(found)[2].listed)


@pytest.mark.parametrize(("threshold", "spare"), [(0.8, True), (0.5, False), (1.0, True)])
def test_the_removed_and_the_spared_are_those_of_a_brute_force(spark, threshold, spare):
    found = bcs.find_duplicates(texts(spark, PAGES), "text", threshold=threshold, spare=spare, **ALL)
    removed, spared = truth(PAGES, threshold=threshold, spare=spare)
    assert len(removed) > 20 and (spared or threshold != 0.8)
    assert found.columns == ["id", "duplicate_of", "containment"] and verdicts(found) == (removed, spared)


def test_chinese_with_every_stage_distributed(spark):
    letters = brute.letters(5, 150, chinese=True)
    with scaled(spark, "0.000001"):
        assert verdicts(bcs.find_duplicates(texts(spark, letters).repartition(3), "text", **ALL)) == truth(letters)


def test_sets_in_large_buckets_and_in_slices(spark):
    sets = brute.tangled_sets(4, families=6, largest=80)
    limits = Limits(
        bucket_rows=6, prefix_bucket_rows=12, whole_component_bytes=5000, slice_bytes=5000, small_table_bytes=100
    )
    found = find_removals(Request(baskets(spark, sets), "items", "id", Settings(**ALL), limits=limits))
    as_rows = brute.largest_first({name: {"": list(one)} for name, one in sets.items() if one})
    assert rows(found.result) == brute.verdicts(as_rows, score=brute.least_share, spare=False)[0]


def test_many_rows_round_one_passage(spark):
    """Such a component is searched by its rare elements."""
    chance, passage = random.Random(0), brute.words(120, "shared")
    values = {}
    for name in range(200):
        own = brute.words(chance.choice([0, 1, 14, 14, 40]), chance.randrange(120))
        values[name] = " ".join([*passage[chance.choice([0, 0, 30]) :], *own])
    assert verdicts(bcs.find_duplicates(texts(spark, values), "text", **ALL)) == truth(values)


def test_keep_comes_before_size(spark):
    found = bcs.find_duplicates(texts(spark, PAGES), "text", keep=[F.desc("id")], **ALL)
    assert verdicts(found) == brute.verdicts(fields(dict(sorted(PAGES.items(), reverse=True))), score=brute.least_share)


def test_every_field_must_be_contained(spark):
    story, answer = (brute.words(100, tag) for tag in "ab")
    pairs = [(story, answer), (story[:40], answer[:30]), (story[:90], ["No"]), (story[:50], [])]
    df = spark.createDataFrame(
        [(at, *map(" ".join, one)) for at, one in enumerate(pairs)], "id long, q string, a string"
    )
    assert rows(bcs.find_duplicates(df, ["q", "a"], **ALL)) == {(1, 0, 1.0), (3, 0, 1.0)}


def test_groups_and_deduplicate_without_ids(spark):
    df = texts(spark, PAGES).withColumn("shop", F.col("id") % 2)
    shops = [{name: page for name, page in PAGES.items() if name % 2 == shop} for shop in (0, 1)]
    assert rows(bcs.find_duplicates(df, "text", group_by="shop", **ALL)) == truth(shops[0])[0] | truth(shops[1])[0]
    page = brute.words(100, "page")
    parts = texts(spark, [" ".join(page[:length]) for length in (30, 100, 60, 10)]).drop("id")
    assert rows(bcs.deduplicate(parts, "text", measure="containment")) == {(" ".join(page[:n]),) for n in (100, 10)}


@pytest.mark.parametrize(("as_index", "within"), [(False, False), (True, True)])
def test_against_a_reference(spark, tmp_path, as_index, within):
    old, new = ({name: PAGES[name] for name in sorted(PAGES) if name % 2 == side} for side in (0, 1))
    reference = texts(spark, old)
    if as_index:
        reference = bcs.SketchIndex.build(reference, "text", str(tmp_path / "index"))
    found = bcs.find_duplicates(texts(spark, new), "text", against=reference, within=within, **ALL)
    expected = truth(new, reference=fields(old), within=within)[0]
    assert rows(found) == {(*row, row[1] in old) for row in expected}


def test_the_default_recall_holds_at_the_threshold_and_on_every_route(spark):
    """Half of each part is a footer, so that some of its probes would be common."""
    chance, footer, sets = random.Random(1), set(range(100)), {}
    for pair in range(1, 601):
        own = range(1000 * pair, 1000 * pair + 100)
        sets[pair], sets[-pair] = footer | {*own}, footer | {*chance.sample(own, 60), *range(own.stop, own.stop + 200)}
    df = baskets(spark, sets)
    found = rows(bcs.find_duplicates(df, "items", measure="containment"))
    assert found <= {(pair, -pair, 0.8) for pair in range(1, 601)} and len(found) >= 0.98 * 600
    with scaled(spark, "0.00001"):
        assert rows(bcs.find_duplicates(df.repartition(3), "items", measure="containment")) == found


@pytest.mark.parametrize("option", [{"verify": "sketch"}, {"linkage": "transitive"}, {"measure": "cosine"}])
def test_refusals(spark, option):
    with pytest.raises(bcs.InputError, match=f"{next(iter(option))} is "):
        bcs.find_duplicates(texts(spark, PAGES), "text", **{"measure": "containment", **option})
