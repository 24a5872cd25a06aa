"""A column of sketches as the input of each corpus function."""

import warnings

import pyarrow as pa
import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from tests import brute
from tests.helpers import baskets, rows, scaled
from tests.sketches import truth
from tests.sketches.conftest import SKETCHERS

pytestmark = pytest.mark.filterwarnings("ignore::spark_bcs.EstimateWarning")
SOME = ["300 bits", "minhash"]


def framed(spark, sketches):
    return spark.createDataFrame(list(enumerate(sketches)), "id long, sketch binary")


@pytest.mark.parametrize("kind", SKETCHERS)
def test_the_pairs_are_those_of_a_cross_join(stored, kind):
    df, sketches, pairs = vars(stored(kind)).values()
    estimate = (bcs.minhash_jaccard if "minhash" in kind else bcs.estimate_jaccard)("sketch", "theirs")
    crossed = (
        df.crossJoin(df.toDF("other", "theirs")).where("id < other").select("id", "other", estimate.alias("score"))
    )
    similar = {pair for pair in rows(crossed) if (pair[2] or 0) >= 0.8}
    too_short = {row for row, sketch in sketches.items() if sketch and truth.is_too_short(sketch, 0.8)}
    assert pairs == {(a, b, score) for a, b, score in similar if score == 1 or not {a, b} & too_short}
    assert len(pairs) > 150 and bool(too_short) == (kind in ("64 bits", "300 bits"))
    assert rows(bcs.similar_pairs(df, "sketch", recall=1.0)) == pairs


@pytest.mark.parametrize("kind", SKETCHERS)
def test_the_removals_with_every_stage_distributed(spark, stored, kind):
    df, sketches, pairs = vars(stored(kind)).values()
    with scaled(spark, "0.00002"):
        assert rows(bcs.find_duplicates(df, "sketch", recall=1.0)) == truth.removals(pairs, sketches)


@pytest.mark.parametrize(("kind", "scale"), [("64 bits", "1"), ("4096 bits", "0.00002"), ("1-bit minhash", "1")])
def test_the_default_recall_finds_the_pairs_and_no_other(spark, stored, kind, scale):
    with scaled(spark, scale):
        found = rows(bcs.similar_pairs(stored(kind).df, "sketch"))
    assert found <= stored(kind).pairs and len(found) >= 0.99 * len(stored(kind).pairs)


@pytest.mark.parametrize("threshold", [0.01, 0.5, 1.0])
@pytest.mark.parametrize("kind", SOME)
def test_other_thresholds(stored, kind, threshold):
    found = bcs.similar_pairs(stored(kind).df, "sketch", threshold=threshold, recall=1.0)
    assert rows(found) == truth.pairs(stored(kind).sketches, threshold)


@pytest.mark.parametrize("kind", SOME)
def test_clusters_and_a_split(stored, kind):
    df, sketches, pairs = vars(stored(kind)).values()
    clusters = brute.components(sketches, [pair[:2] for pair in pairs])
    assert dict(rows(bcs.cluster(df, "sketch", recall=1.0))) == clusters
    sides = dict(rows(bcs.split(df, "sketch", weights={"a": 1, "b": 1}, recall=1.0).select("id", "split")))
    assert set(sides.values()) == {"a", "b"} and all(sides[row] == sides[first] for row, first in clusters.items())


def test_a_sweep_judges_at_each_threshold_which_sketches_are_too_short(stored):
    df, sketches, _ = vars(stored("300 bits")).values()
    found = bcs.sweep(df, "sketch", thresholds=[0.5, 0.8, 0.9], recall=1.0).select("threshold", "removed")
    assert rows(found) == {(one, len(truth.removals(truth.pairs(sketches, one), sketches))) for one in (0.5, 0.8, 0.9)}


@pytest.mark.parametrize("keep", ["longest", ["longest", "id"]])
def test_the_longest_row_is_that_of_the_largest_set(stored, keep):
    df, sketches, pairs = vars(stored("4096 bits")).values()
    order = sorted(sketches, key=lambda row: -truth.size_of(sketches[row] or b""))
    kept = set(sketches) - {row for row, *_ in truth.removals(pairs, order)}
    assert rows(bcs.deduplicate(df, "sketch", keep=keep, recall=1.0).select("id")) == {(row,) for row in kept}


@pytest.mark.parametrize("kind", SOME)
@pytest.mark.parametrize("threshold", [None, 0.8])
def test_ranking(stored, kind, threshold):
    df, sketches, _ = vars(stored(kind)).values()
    expected = set()
    for query in range(30):
        scores = {row: truth.score(sketches[query], one, threshold or 1) for row, one in sketches.items()}
        best = sorted((row for row in scores if scores[row] >= (threshold or 1e-9)), key=lambda row: -scores[row])[:4]
        expected |= {(query, row, place + 1, scores[row]) for place, row in enumerate(best)}
    assert rows(bcs.rank(df, df.where("id < 30"), "sketch", k=4, threshold=threshold)) == expected


@pytest.mark.parametrize("kind", SOME)
def test_a_reference_and_an_index_of_sketches(spark, stored, tmp_path, kind):
    df, sketches, pairs = vars(stored(kind)).values()
    old, new = df.where("id < 70"), df.where("id >= 70")
    index = bcs.SketchIndex.build(old.where("id < 30"), "sketch", tmp_path / "index", threshold=0.95)
    index.append(old.where("id >= 30"), "sketch")
    index.append(old.limit(0), "sketch")
    index.compact()
    index = bcs.SketchIndex.open(spark, tmp_path / "index")
    expected = {(*one, one[1] < 70) for one in truth.removals(pairs, range(70, len(sketches)), range(70))}
    for against in (old, index):
        assert rows(bcs.find_duplicates(new, "sketch", against=against, recall=1.0)) == expected
        assert bcs.deduplicate(new.limit(0), "sketch", against=against).count() == 0
    assert rows(bcs.find_duplicates(new, "sketch", against=index)) == expected
    assert rows(bcs.rank(index, new, "sketch", k=2)) == rows(bcs.rank(old, new, "sketch", k=2))
    with pytest.raises(bcs.InputError, match="cannot compare sets of integers with the index's sketches of"):
        index.append(baskets(spark, {999: [1]}), "items")


def test_groups_and_an_own_frame(stored):
    sketches = stored("4096 bits").sketches
    table = pa.table({"sketch": list(sketches.values()), "shop": [row % 2 for row in sketches]})
    found = bcs.similar_pairs(table, "sketch", group_by="shop", recall=1.0)
    expected = {(a, b, score) for a, b, score in stored("4096 bits").pairs if a % 2 == b % 2}
    assert set(zip(*found.to_pydict().values())) == expected


def test_the_report_gives_the_error_and_a_length_that_would_do(spark):
    sets = baskets(spark, {1: range(20), 2: range(21), 3: range(900), 4: range(901), 5: range(900)})
    with pytest.warns(bcs.EstimateWarning, match=r"3 row\(s\) matched only equal sketches.* num_bits=(\d+)"):
        found = bcs.find_duplicates(sets, bcs.compress("items", num_bits=128))
    assert rows(found.select("id", "duplicate_of")) == {(2, 1), (5, 3)}
    report = bcs.explain(found)
    about = report.data["sketches"]
    assert report.data["scores"] == "estimated" and about["too_short"] == 3 and 0.04 < about["standard_error"] <= 0.05
    assert "estimates from sketches of 128 bits" in report.to_html() and "the sketch of a set of 20" in str(report.data)
    with warnings.catch_warnings():
        warnings.simplefilter("error", bcs.EstimateWarning)
        assert bcs.find_duplicates(sets, bcs.compress("items", num_bits=about["num_bits_needed"])).count() == 3


def test_many_sets_of_one_element_are_warned_of(spark):
    with pytest.warns(bcs.EstimateWarning, match="100 rows have a set of one element"):
        bcs.find_duplicates(baskets(spark, {row: [row] for row in range(100)}), bcs.compress("items"))


def test_minhash_with_few_values_matches_only_equals(spark):
    sets = baskets(spark, {1: range(50), 2: range(56), 3: range(50)})
    with pytest.warns(bcs.EstimateWarning, match="num_hashes=64 "):
        assert rows(bcs.find_duplicates(sets, bcs.minhash("items", num_hashes=32))) == {(3, 1, 1.0)}


def changed(sketch, at, byte):
    return sketch[:at] + bytes([byte]) + sketch[at + 1 :]


ODD_ONES = {
    "another length": (lambda stored, _: stored("64 bits").sketches[0], "and also sketches of 64 bits"),
    "another seed": (lambda _, sketch: changed(sketch, 4, sketch[4] ^ 1), "one seed or bucket map"),
    "a cut-off value": (lambda _, sketch: sketch[:-1], "is not a whole sketch"),
    "a text": (lambda *_: b"no sketch", "is not a whole sketch"),
    "a later version": (lambda _, sketch: changed(sketch, 0, 2), "not a whole sketch|format version 2"),
    "too small a size": (lambda _, sketch: sketch[:12] + bytes(4) + sketch[16:], "is damaged"),
}


@pytest.mark.parametrize("odd", ODD_ONES)
@pytest.mark.parametrize("before", [1, 1500])
def test_a_value_that_does_not_belong_is_refused_wherever_it_stands(spark, stored, odd, before):
    sketch, (make, message) = max(filter(None, stored("300 bits").sketches.values()), key=truth.size_of), ODD_ONES[odd]
    with pytest.raises(bcs.InputError, match=message):
        bcs.find_duplicates(framed(spark, [sketch] * before + [make(stored, sketch)]).coalesce(1), "sketch")


REFUSED = {
    "a shingle needs": lambda df, _: bcs.deduplicate(df, "sketch", shingle="text:5"),
    "shingle needs the": lambda df, _: bcs.split(df, "sketch", shingle="word:5"),
    "containment needs": lambda df, _: bcs.deduplicate(df, "sketch", measure="containment"),
    "decontamination needs": lambda df, _: bcs.decontaminate(df, df, "sketch"),
    "only text can be trimmed": lambda df, _: bcs.trim(df, "sketch"),
    "id is null in .*the sketch of a set": lambda df, _: bcs.cluster(
        df.where("length(sketch) > 0"), "sketch", id_col=F.when(df.id < 0, 1)
    ),
    "cannot be one of several": lambda df, _: bcs.cluster(df, ["id", "sketch"]),
    "num_bits and method cannot change": lambda df, _: bcs.cluster(df, "sketch", num_bits=64),
    "no compared column is one": lambda df, _: bcs.cluster(df, "sketch", roles=["user"]),
    "cannot compare texts with": lambda df, _: bcs.rank(df, df.withColumn("sketch", F.lit("a")), "sketch"),
    "compress both with one": lambda df, other: bcs.similar_pairs(df, "sketch", against=other),
    "not a whole sketch": lambda df, _: bcs.cluster(df, F.unhex(F.substring(F.hex("sketch"), 1, 40))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_needs_the_sets_is_refused(stored, message):
    with pytest.raises(bcs.InputError, match=message):
        REFUSED[message](stored("300 bits").df, stored("64 bits").df)
