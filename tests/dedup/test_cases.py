"""The faults that deduplication tools are known for."""

import random
import unicodedata

import pytest
from chispa import assert_df_equality
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.corpus.request import Request
from spark_bcs.corpus.settings import Settings
from spark_bcs.dedup.pipeline import find_removals
from tests import brute
from tests.brute import words
from tests.helpers import baskets, configured, rows, texts


def test_short_texts_are_not_all_alike(spark):
    df = texts(spark, ["plum", "pear", "plum", "we went up north", "we went down south", "it rains a lot"])
    assert rows(bcs.find_duplicates(df, "text")) == {(2, 0, 1.0)}
    assert_df_equality(df.transform(bcs.deduplicate, "text"), df.where("id != 2"), ignore_row_order=True)


def test_blank_texts_are_kept_and_counted(spark):
    df = texts(spark, ["", "", " \n", " \n", None, None, "?!", "?!", "😀", "😢"])
    outcome = find_removals(Request(df, "text", "id", Settings()))
    assert rows(outcome.result) == {(7, 6, 1.0)}
    sizes = {"text_bytes": 16, "removed_bytes": 2}
    assert outcome.counts == {"rows": 10, "empty": 6, "kept": 9, "removed": 1, "spared": 0, **sizes}


@pytest.mark.parametrize("values", [{"a": "one", "b": "two"}, {"a": "one"}, {}], ids=["distinct", "one row", "no rows"])
def test_nothing_to_remove_still_gives_the_schema(spark, values):
    df = texts(spark, values, "string")
    for function, schema, expected in [
        (bcs.find_duplicates, "id:string,duplicate_of:string,jaccard:double", set()),
        (bcs.similar_pairs, "id_a:string,id_b:string,jaccard:double", set()),
        (bcs.cluster, "id:string,cluster_id:string", {(one, one) for one in values}),
        (bcs.deduplicate, "id:string,text:string", set(values.items())),
    ]:
        result = function(df, "text")
        assert (result.schema.simpleString(), rows(result)) == (f"struct<{schema}>", expected)


def test_chinese_with_one_character_changed(spark):
    paragraph = "".join(chr(0x4E00 + 37 * number) for number in range(200))
    df = texts(spark, [paragraph, paragraph[:100] + "猫" + paragraph[101:]])
    assert rows(bcs.find_duplicates(df, "text")) == {(1, 0, 191 / 201)}


def test_other_scripts_stay_apart_and_spellings_of_one_text_do_not(spark):
    nouns = {
        "أنا أحب {} كثيرا": "القهوة الشاي البحر الجبل القراءة السفر الموسيقى الشتاء الصيف المطر",
        "मुझे {} पसंद है": "कल काल कील कुल केला कोला किला काली कूल कला",
        "ฉันชอบ{}มาก": "กาแฟ ชา ทะเล ภูเขา หนังสือ แมว ดนตรี ฝน ข้าว ขาว",
    }
    sentences = [frame.format(noun) for frame, choices in nouns.items() for noun in choices.split()]
    spellings = [unicodedata.normalize(form, "Tiếng Việt, déjà vu, 한국어") for form in ("NFC", "NFD")]
    assert rows(bcs.find_duplicates(texts(spark, [*sentences, *spellings]), "text")) == {(31, 30, 1.0)}


def test_a_shared_template_is_not_enough(spark):
    pages = [" ".join(words(200, "menu") + words(60, f"p{page}")) for page in range(1000)]
    assert rows(bcs.find_duplicates(texts(spark, pages), "text")) == set()


def test_a_chain_is_not_collapsed_to_one_row(spark):
    story = words(600, "w")
    windows = [" ".join(story[start : start + 100]) for start in range(0, 500, 5)]
    df, sets = texts(spark, windows), dict(enumerate(map(brute.shingles, windows)))
    removed = rows(bcs.find_duplicates(df, "text", spare=False))
    kept = set(sets) - {row for row, _, _ in removed}
    assert all(by in kept and score == brute.jaccard(sets[row], sets[by]) >= 0.8 for row, by, score in removed)
    assert 33 <= len(kept) <= 36
    assert rows(bcs.find_duplicates(df, "text", recall=1.0, spare=False)) == brute.removals(sets, 0.8)


def test_pairs_that_share_buckets_and_even_a_sketch_stay_two_clusters(spark):
    common = set(range(100))
    sets = {row: common | {1000 * (1 + row // 2) + n for n in range(15)} | {-row - 1} for row in range(4)}
    found = bcs.cluster(baskets(spark, sets), "items", num_bits=1, recall=0.999999)
    assert rows(found) == {(0, 0), (1, 0), (2, 2), (3, 2)}


def test_the_threshold_itself_passes_and_repeats_count_once(spark):
    df = baskets(spark, {1: [1, 2, 3, 4], 2: [1, 2, 3, 4, 5], 3: [7, 7, 8], 4: [7, 8]})
    assert rows(bcs.similar_pairs(df, "items")) == {(1, 2, 0.8), (3, 4, 1.0)}


def test_layout_does_not_change_the_result(spark):
    sets = brute.tangled_sets(3, families=30)
    shuffled = dict(random.Random(0).sample(list(sets.items()), len(sets)))
    found = []
    for data, partitions, adaptive in [(sets, 1, True), (shuffled, 7, False)]:
        with configured(spark, adaptive_enabled=adaptive):
            df = baskets(spark, data).repartition(partitions)
            found.append(
                [rows(function(df, "items", recall=0.5)) for function in (bcs.find_duplicates, bcs.similar_pairs)]
            )
    assert found[0] == found[1]
    assert found[0][1] < brute.pairs(sets, 0.8), "with pairs missed, agreement means something"


@pytest.mark.parametrize(
    ("kind", "ids"),
    [
        ("long", [-(2**63), -1, 0, 2**53 + 1, 2**63 - 1]),
        ("string", ["", "007", "7", "é"]),
        ("tinyint", [-1, 0, 1]),
    ],
)
def test_ids_come_back_as_given(spark, kind, ids):
    found = bcs.find_duplicates(texts(spark, dict.fromkeys(ids, "same"), kind), "text")
    assert rows(found) == {(one, ids[0], 1.0) for one in ids[1:]}
    assert (
        found.schema["duplicate_of"].dataType
        == found.schema["id"].dataType
        == spark.range(1).select(F.col("id").cast(kind)).schema[0].dataType
    )


def test_column_names_cannot_clash(spark):
    names = ["a.b", "size", "jaccard", "sketch", "id", "x`y z"]
    df = spark.createDataFrame([("same", 2, 0.5, "s", None, 1), ("same", 1, 0.1, "t", 4, 2)], names)
    kept = bcs.deduplicate(df, "a.b", id_col="size", keep=[F.desc("jaccard")])
    assert (kept.schema, rows(kept)) == (df.schema, {("same", 2, 0.5, "s", None, 1)})
