import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions as F

import spark_bcs as bcs
from tests import brute
from tests.brute import words
from tests.helpers import baskets, rows, texts

SETS = brute.tangled_sets(0)


@pytest.mark.parametrize("threshold", [0.3, 0.55, 0.7, 0.9, 1.0])
def test_full_recall_equals_brute_force(spark, threshold):
    sets = brute.tangled_sets(round(threshold * 100))
    df, options = baskets(spark, sets), {"threshold": threshold, "recall": 1.0}
    assert rows(bcs.find_duplicates(df, "items", **options)) == brute.removals(sets, threshold)
    assert rows(bcs.similar_pairs(df, "items", **options)) == brute.pairs(sets, threshold)


def test_a_copy_goes_to_the_best_row_kept_before_it_not_before_its_original(spark):
    sets = {1: range(1, 11), 2: range(12), 3: range(14), 4: range(12)}
    expected = {(2, 1, 10 / 12), (4, 3, 12 / 14)}
    assert rows(bcs.find_duplicates(baskets(spark, sets), "items", recall=1.0)) == expected


def test_transitive_linkage_keeps_one_row_a_cluster_and_gives_true_scores(spark):
    expected = {
        (row, root, brute.jaccard(SETS[row], SETS[root])) for row, root in brute.clusters(SETS, 0.8) if row != root
    }
    assert rows(bcs.find_duplicates(baskets(spark, SETS), "items", linkage="transitive", recall=1.0)) == expected
    assert min(score for *_, score in expected) < 0.8


def test_keep_longest_set(spark):
    order = sorted(SETS, key=lambda row: (-len(SETS[row]), row))
    found = bcs.find_duplicates(baskets(spark, SETS), "items", keep="longest", recall=1.0)
    assert rows(found) == brute.removals(SETS, 0.8, order)


def test_keep_longest_text_counts_characters(spark):
    found = bcs.find_duplicates(texts(spark, ["a b", "a, b!", "a ; b", "a——b", None]), "text", keep="longest")
    assert rows(found) == {(0, 1, 1.0), (2, 1, 1.0), (3, 1, 1.0)}


def test_keep_by_the_callers_columns(spark):
    df = baskets(spark, SETS).withColumn("quality", F.abs("id") % 3)
    found = bcs.find_duplicates(df, "items", keep=[df["quality"].desc()], recall=1.0)
    assert rows(found) == brute.removals(SETS, 0.8, sorted(SETS, key=lambda row: (-(abs(row) % 3), row)))


def test_without_ids_the_content_decides_whatever_the_row_order(spark):
    data = [(text, {"n": number}) for number, text in enumerate(["a b", "A B", "a, b", "c"] * 2)] + [("c", {"n": 3})]
    kept = []
    for ordered in (data, data[::-1]):
        df = spark.createDataFrame(ordered, "text string, extra map<string,int>")
        result = bcs.deduplicate(df, "text")
        assert result.schema == df.schema
        kept.append(sorted((row.text, row.extra["n"]) for row in result.collect()))
    assert kept[0] == kept[1]
    assert len(kept[0]) == 2


@pytest.mark.parametrize("linkage", ["direct", "transitive"])
def test_sketch_verification_reports_the_estimate(spark, linkage):
    df = baskets(spark, {1: range(400), 2: range(10, 410), 3: range(300, 700)})
    sketches = [bcs.compress(F.sequence(F.lit(low), F.lit(low + 399)), num_bits=700, seed=2) for low in (0, 10)]
    estimate = spark.range(1).select(bcs.estimate_jaccard(*sketches)).first()[0]
    found = bcs.find_duplicates(df, "items", verify="sketch", num_bits=700, seed=2, linkage=linkage)
    assert rows(found) == {(2, 1, estimate)}
    assert estimate != 390 / 410


def test_sketch_verification_reads_the_input_once(spark, tmp_path):
    log = str(tmp_path / "reads")

    def logged(batches):
        for batch in batches:
            with open(log, "a") as file:
                file.write("r" * batch.num_rows)
            yield batch

    df = texts(spark, [" ".join(words(count, "w")) for count in (100, 101, 5)])
    assert bcs.find_duplicates(df.mapInArrow(logged, df.schema), "text", verify="sketch").count() == 1
    assert (tmp_path / "reads").read_text() == "rrr"


def test_character_shingles_on_a_nested_field(spark):
    values = ["the internationalisation of trade", "The internationalization of trade", "of trade"]
    df = texts(spark, values).select("id", F.struct(F.col("text").alias("body")).alias("meta"))
    sets = {row: brute.shingles(text, "char:3") for row, text in enumerate(values)}
    assert rows(bcs.similar_pairs(df, "meta.body", shingle="char:3")) == brute.pairs(sets, 0.8) != set()


def test_expressions_and_string_sets(spark):
    df = texts(spark, ["a b c", "c b a", "a b"])
    assert rows(bcs.deduplicate(df, F.split("text", " "), id_col=-F.col("id"))) == {(1, "c b a"), (2, "a b")}


@pytest.mark.spark
def test_vectors(spark):
    vectors = [
        Vectors.sparse(6, [1, 4], [1, 1]),
        Vectors.dense([0, 2, 0, 0, 3, 0]),
        Vectors.dense([1] * 6),
        None,
    ]
    df = spark.createDataFrame(list(enumerate(vectors)), ["id", "features"])
    assert rows(bcs.cluster(df, "features")) == {(0, 0), (1, 0), (2, 2), (3, 3)}


@pytest.mark.spark
def test_the_session_is_left_as_it_was(spark):
    before = rows(spark.sql("SET"))
    bcs.deduplicate(texts(spark, ["a", "a"]), "text")
    assert rows(spark.sql("SET")) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "txt"}, 'column "txt" not found; the input has: id, text, score'),
        ({"column": "text.body"}, 'column "text.body" not found'),
        ({"column": "score"}, 'column "score" has type double; give a string column'),
        ({"id_col": "key"}, 'id column "key" not found'),
        ({"id_col": "pair"}, "an id is one value"),
        ({"id_col": None}, "name an id column"),
        *(
            ({"threshold": value}, f"threshold is {value!r}; give a number above 0")
            for value in (0, 80, float("nan"), "0.8")
        ),
        ({"recall": 1.5}, "recall is 1.5"),
        ({"verify": "no"}, "verify is 'no'; give one of: exact, sketch"),
        ({"linkage": "single"}, "linkage is 'single'"),
        ({"keep": "first"}, "keep is 'first'"),
        ({"keep": ["rating"]}, 'keep column "rating" not found'),
        ({"num_bits": -1}, "num_bits is -1"),
    ],
)
def test_bad_options(spark, options, message):
    df = spark.createDataFrame([(1, "a", 0.5)], ["id", "text", "score"])
    df = df.withColumn("pair", F.array("id", "id")) if "pair" in options.values() else df
    with pytest.raises(bcs.InputError, match=message):
        bcs.find_duplicates(df, **{"column": "text", **options})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([("a", "one"), (None, "two")], "the id is null in 1 row.*'two'"),
        ([("a", "one"), ("b", "two"), ("a", None)], "the id 'a' is on 2 rows"),
    ],
)
def test_bad_ids(spark, data, message):
    with pytest.raises(bcs.InputError, match=message):
        bcs.find_duplicates(spark.createDataFrame(data, "id string, text string"), "text")


def test_minhash_through_the_same_pipeline(spark):
    df, truth = baskets(spark, SETS), brute.pairs(SETS, 0.8)
    found = rows(bcs.similar_pairs(df, "items", method="minhash"))
    assert found <= truth
    assert len(found) >= 0.98 * len(truth)
    estimated = rows(bcs.similar_pairs(df, "items", method="minhash", verify="sketch"))
    assert len(estimated) > 0.8 * len(truth)
    assert all(score * 128 % 1 == 0 and abs(score - brute.jaccard(SETS[a], SETS[b])) < 0.2 for a, b, score in estimated)
    with pytest.raises(bcs.InputError, match="MinHash bands cannot give recall 1"):
        bcs.cluster(df, "items", method="minhash", recall=1.0)
