"""`trim` and `find_repeats`, against the definition."""

import datetime

import pytest
from pyspark.errors import PythonException
from pyspark.sql import functions as F

import spark_bcs as bcs
from spark_bcs.corpus.request import origin_of
from spark_bcs.trimming import cutting
from tests import brute
from tests.conftest import SAIL
from tests.helpers import rows, scaled, texts

LETTERS = brute.letters(1, 120)
FOOTER = "Send a mail to the list to stop these letters."
TWO = {1: f"Hello. {FOOTER}", 2: f"Goodbye. {FOOTER}"}


@pytest.mark.parametrize(
    ("setting", "chinese"), [("text:10", False), ("word:50", False), ("code:13", False), ("text:20", True)]
)
def test_the_cuts_are_those_of_a_brute_force(spark, setting, chinese):
    letters = brute.letters(2, 150, chinese)
    expected, emptied = brute.cuts(letters, setting)
    assert len(expected) > 40 and len(emptied) > 3
    assert rows(bcs.find_repeats(texts(spark, letters).repartition(3), "text", shingle=setting)) == expected


@pytest.mark.parametrize("id_type", ["long", "string"])
def test_every_stage_distributed(spark, id_type):
    letters = LETTERS if id_type == "long" else dict(sorted((f"é{name}", text) for name, text in LETTERS.items()))
    df = texts(spark, letters, id_type).repartition(3)
    with scaled(spark, "0.000001"):
        assert rows(bcs.find_repeats(df, "text", shingle="text:12")) == brute.cuts(letters, "text:12")[0]
        assert dict(rows(bcs.trim(df, "text", shingle="text:12"))) == brute.trimmed(letters, "text:12")


@pytest.mark.parametrize("seed", [3, 4])
def test_putting_the_cuts_back_gives_the_input(spark, seed):
    letters = brute.letters(seed, 80, chinese=seed % 2 == 0)
    others = {"day": F.date_add(F.lit(datetime.date(2020, 1, 1)), F.col("id").cast("int")), "a.b": F.array("id")}
    df = texts(spark, letters).withColumns(others).withMetadata("text", {"comment": "the letter"})
    before = {row["id"]: row.asDict() for row in df.collect()}
    result, cuts = (
        bcs.trim(df, "text", shingle="text:10"),
        sorted(rows(bcs.find_repeats(df, "text", shingle="text:10"))),
    )
    assert result.dtypes == df.dtypes
    assert SAIL or result.schema["text"].metadata == df.schema["text"].metadata  # Sail's steps keep none
    after = {row["id"]: row.asDict() for row in result.collect()}
    assert len(after) < len(before) and after != {name: before[name] for name in after}
    for name in before.keys() - after.keys():  # all that it had left was what stands before its first token
        [start] = [cut[1] for cut in cuts if cut[0] == name]
        after[name] = {**before[name], "text": letters[name][:start]}
        assert not brute.sentence_tokens(after[name]["text"], "word")
    for name, start, end, _ in cuts:
        left = after[name]["text"]
        after[name]["text"] = left[:start] + letters[name][start:end] + left[start:]
    assert after == before


def test_keep_order_and_groups(spark):
    df = texts(spark, LETTERS).withColumn("shop", F.pmod("id", F.lit(2)))
    orders = {
        "longest": ("longest", lambda name: -len(LETTERS[name] or "")),
        "shop": ([F.desc("shop")], lambda name: -(name % 2)),
    }
    for keep, key in orders.values():
        expected = brute.cuts({name: LETTERS[name] for name in sorted(LETTERS, key=key)}, "text:10")[0]
        assert rows(bcs.find_repeats(df, "text", shingle="text:10", keep=keep)) == expected
    shops = [{name: text for name, text in LETTERS.items() if name % 2 == shop} for shop in (0, 1)]
    expected = set().union(*(brute.cuts(shop, "text:10")[0] for shop in shops))
    assert rows(bcs.find_repeats(df, "text", shingle="text:10", group_by="shop")) == expected


def test_without_ids_one_copy_stays(spark):
    df = texts(spark, [*TWO.values(), FOOTER, FOOTER]).drop("id")
    assert "".join(row[0] for row in bcs.trim(df, "text", shingle="text:10").collect()).count(FOOTER) == 1


def test_a_text_inside_a_struct(spark):
    df = texts(spark, TWO).select("id", F.struct(F.lit(7).alias("stars"), F.col("text").alias("body")).alias("meta"))
    found = bcs.trim(df, "meta.body", shingle="text:10").select("id", "meta.*")
    assert rows(found) == {(1, 7, TWO[1]), (2, 7, "Goodbye. ")}


@pytest.mark.parametrize("values", [{}, {1: None}, {1: FOOTER, 2: "Another letter."}, {1: f"{FOOTER} {FOOTER}"}])
def test_nothing_to_cut(spark, values):
    assert dict(rows(bcs.trim(texts(spark, values), "text", shingle="text:10"))) == values
    assert bcs.explain(bcs.find_repeats(texts(spark, values), "text", shingle="text:10")).data["cuts"] == 0


def test_refusals(spark):
    df = texts(spark, TWO)
    refused = {
        "only text can be trimmed": lambda: bcs.trim(df.withColumn("text", F.array("text")), "text"),
        "has type bigint": lambda: bcs.find_repeats(df, "id"),
        "under 10 tokens": lambda: bcs.trim(df, "text", shingle="text:9"),
        "give the name of one": lambda: bcs.trim(df, F.lower("text")),
        "the id 1 is on 2 rows": lambda: bcs.trim(df.withColumn("id", F.lit(1)), "text"),
        "the id is null": lambda: bcs.trim(df.withColumn("id", F.when(F.col("id") > 1, 2)), "text"),
    }
    for said, call in refused.items():
        with pytest.raises(bcs.InputError, match=said):
            call()


def test_cuts_are_not_made_in_a_text_that_has_changed(spark, monkeypatch):
    def on_other_texts(source, cut_rows, real=cutting.rows_with_cuts):
        source.frame = source.frame.withColumn("text", F.concat(F.lit("New. "), "text"))
        return real(source, cut_rows)

    monkeypatch.setattr(cutting, "rows_with_cuts", on_other_texts)
    for values in (TWO, {1: FOOTER, 2: FOOTER}):
        with pytest.raises(PythonException, match="input changed"):
            bcs.trim(texts(spark, values), "text", shingle="text:10", snapshot=True).collect()


def test_a_rerun_resumes(spark, tmp_path):
    df = texts(spark, TWO)
    first, second = (bcs.find_repeats(df, "text", shingle="text:10", work_dir=tmp_path) for _ in range(2))
    assert rows(first) == rows(second) == {(2, 9, 55, 1)}
    assert "repeats" in origin_of(second)[1]["resumed_stages"]


def test_an_excerpt_says_that_its_passage_goes_on(spark):
    passage = " ".join(f"word{number}" for number in range(99))
    data = bcs.explain(bcs.find_repeats(texts(spark, {1: passage, 2: passage}), "text")).data
    assert data["top_passages"][0]["excerpt"] == data["emptied_rows"][0]["excerpt"] == f"{passage[:300]} …"


def test_the_report(spark):
    hostile = f"<script>alert(1)</script> {FOOTER}"
    values = {1: f"Hi. {hostile}", 2: f"Bye. {hostile}", 3: f"{'Fine ' * 99}day. {hostile} End.", 4: hostile}
    report = bcs.explain(bcs.find_repeats(texts(spark, values), "text", shingle="text:10"))
    data = report.data
    assert (data["kept"], data["trimmed"], data["emptied"]) == (3, 2, 1)
    assert (data["cut_bytes"], data["text_bytes"]) == (3 * len(hostile) + 1, sum(map(len, values.values())))
    top = data["top_passages"][0]
    assert (top["cuts"], top["copy_in"], top["excerpt"]) == (2, 1, hostile)
    assert data["trimmed_rows"][0]["pieces"][:2] == [["Bye. ", False], [hostile, True]]
    assert [piece for piece, is_cut in data["trimmed_rows"][1]["pieces"] if is_cut] == [f"{hostile} "]
    assert data["emptied_rows"] == [{"id": 4, "excerpt": hostile}]
    assert "<script>" not in report.to_html() and "&lt;script&gt;" in report.to_html()
    assert (
        FOOTER
        not in bcs.explain(bcs.find_repeats(texts(spark, values), "text", shingle="text:10"), excerpts=False).to_html()
    )
