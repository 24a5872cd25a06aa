import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from benchmarks import questions as benchmark
from tests import brute
from tests.helpers import baskets, rows, scaled, texts

TINY = "0.00002"
QUESTION = "How many legs do four spiders and two ants have in all"


def planted(pages, questions, seed=0):
    """Every other page gets a question, with up to five words changed."""
    chance, pages = random.Random(seed), dict(pages)
    for row in list(pages)[::2]:
        words, at = chance.choice(list(questions.values())).split(" "), chance.randrange(len(pages[row]) + 1)
        for _ in range(chance.choice([0, 0, 1, 2, 5])):
            words[chance.randrange(len(words))] = "changed"
        pages[row] = f"{pages[row][:at]} {' '.join(words)} {pages[row][at:]}"
    return pages


@pytest.fixture(scope="module")
def real(corpora):
    def read(name, column, count):
        return pq.read_table(corpora / f"{name}.parquet")[column].to_pylist()[:count]

    questions = [
        *read("gsm8k_test", "question", 60),
        *read("mmlu_test", "question", 200),
        *read("humaneval", "question", 30),
    ]
    questions = dict(enumerate(questions))
    return planted(dict(enumerate(read("20newsgroups", "text", 200))), questions), questions


@pytest.mark.parametrize(
    ("setting", "threshold", "min_tokens", "scale", "parts"),
    [
        ("word:5", 0.6, 8, "1", 1),
        ("word:5", 0.6, 8, TINY, 5),
        ("word:2", 0.3, 1, "1", 7),
        ("char:9", 0.7, 10, "1", 2),
        ("code:4", 0.5, 12, "0.002", 2),
    ],
)
def test_planted_questions_equal_brute_force(spark, real, setting, threshold, min_tokens, scale, parts):
    pages, questions = real
    expected = brute.contained(pages, questions, threshold, min_tokens, setting)
    options = {"threshold": threshold, "min_tokens": min_tokens, "shingle": setting}
    df, items = texts(spark, pages).repartition(parts), texts(spark, questions).repartition(parts)
    with scaled(spark, scale):
        assert rows(bcs.find_contained(df, items, "text", **options)) == expected
    assert any(score < 1 for *_, score in expected) and len(expected) > 40


@pytest.mark.slow
def test_the_defaults_flag_two_clean_rows_and_find_edited_questions(spark, corpora):
    def read(column, *names):
        frames = [spark.read.parquet(str(corpora / f"{name}.parquet")) for name in names]
        named = [
            one.select(F.concat(F.lit(name), "id").alias("id"), F.col(column).alias("text"))
            for name, one in zip(names, frames)
        ]
        return named[0].union(named[1]).union(named[2]) if len(named) == 3 else named[0]

    items = read("question", "gsm8k_test", "mmlu_test", "humaneval")
    clean = read("text", "20newsgroups", "reuters21578", "spdx_licenses").union(read("question", "gsm8k_train"))
    found = bcs.explain(bcs.find_contained(clean, items, "text")).data
    assert (found["rows"], found["items"], found["removed"]) == (48_624, 15_525, 2)
    assert round(100 * found["too_short"] / found["items"]) == 7


@pytest.mark.parametrize("scale", ["1", TINY])
def test_sets_in_groups_and_the_rows_that_stay(spark, scale):
    every = brute.tangled_sets(3)
    items = {row: set(sorted(one)[::2]) for row, one in list(every.items())[::4]}
    df, wanted = (baskets(spark, one).withColumn("shop", F.col("id") % 2 == 0) for one in (every, items))
    expected = {match for match in brute.contained(every, items, 0.8, 3) if (match[0] - match[1]) % 2 == 0}
    options = {"threshold": 0.8, "min_tokens": 3, "group_by": "shop"}
    with scaled(spark, scale):
        assert rows(bcs.find_contained(df, wanted, "items", **options)) == expected
        kept = bcs.decontaminate(df.withColumnRenamed("id", "key"), wanted.drop("id"), "items", **options)
    assert kept.columns == ["key", "items", "shop"]
    assert {row["key"] for row in kept.collect()} == set(every) - {match[0] for match in expected} != set(every)


def test_a_system_turn_is_text_and_columns_are_joined(spark):
    chats = [(1, [("system", QUESTION), ("user", "Hi")]), (2, [("user", QUESTION)]), (3, None)]
    df = spark.createDataFrame(chats, "id long, messages array<struct<role: string, content: string>>")
    items = spark.createDataFrame([("q", *QUESTION.split(" and "))], "key string, start string, rest string")
    options = {"item_column": ["start", "rest"], "item_id_col": "key", "shingle": "word:2", "join_columns": True}
    assert rows(bcs.find_contained(df, items, "messages", **options)) == {(1, "q", 0.9), (2, "q", 0.9)}
    assert rows(bcs.find_contained(df, items, "messages", roles=["user"], **options)) == {(2, "q", 0.9)}


def test_short_items_are_counted_and_the_passage_is_shown(spark):
    items = texts(spark, [QUESTION, QUESTION, "Why?", None]).drop("id")
    with pytest.warns(bcs.ShortItemsWarning, match="2 of 3 items are blank or have fewer than 8 tokens"):
        found = bcs.find_contained(texts(spark, [f"<b>Quiz</b> {QUESTION} today", "Why?"]), items, "text")
    assert rows(found) == {(0, QUESTION, 1.0), (1, "Why?", 1.0)}
    report = bcs.explain(found)
    assert report.data["items_files"][0] | {"items": 3, "too_short": 2, "found": 2} == report.data["items_files"][0]
    assert f"&lt;b&gt;Quiz&lt;/b&gt;<mark> {QUESTION}</mark> today" in report.to_html()
    assert QUESTION.split()[2] not in bcs.explain(found, excerpts=False).data["closest_matches"][0].get("passage", "")


def test_an_item_below_one_shingle_is_not_passed_over_in_silence(spark):
    with pytest.warns(bcs.ShortItemsWarning, match="the shingle word:13 sets that floor"):
        found = bcs.find_contained(
            texts(spark, [f"Quiz {QUESTION}"]), texts(spark, [QUESTION]), "text", shingle="word:13"
        )
    assert not rows(found)


@pytest.mark.parametrize(
    ("pages", "items", "options", "message"),
    [
        ([(1, "a")], [], {}, "there are no items"),
        ([(1, "a")], [(1, " "), (2, None)], {}, "all 2 item.* blank"),
        ([(1, "a")], [(1, QUESTION)], {"item_column": "question"}, 'in the items: column "question" not found'),
        ([(1, "a")], [(1, QUESTION), (1, "b")], {}, "the id 1 is on 2 rows of the items"),
        ([(1, "a")], [(None, QUESTION)], {}, "the id is null in 1 of the items"),
        ([(1, QUESTION), (1, "innocent")], [(1, QUESTION)], {}, "the id 1 is on 2 rows;"),
        ([(None, QUESTION)], [(1, QUESTION)], {}, "the id is null in 1 row"),
        ([(1, "a")], [(1, QUESTION)], {"threshold": 0}, "threshold is 0"),
        ([(1, "a")], [(1, QUESTION)], {"min_tokens": -1}, "min_tokens is -1"),
        ([(1, "a")], [(1, QUESTION)], {"item_column": lambda: F.array("id")}, "cannot compare texts with"),
    ],
)
@pytest.mark.parametrize("scale", ["1", pytest.param("1e-9", marks=pytest.mark.slow)])
def test_none_of_these_passes_as_clean(spark, pages, items, options, message, scale):
    df, wanted = (spark.createDataFrame(one, "id long, text string").coalesce(1) for one in (pages, items))
    options = {name: value() if callable(value) else value for name, value in options.items()}
    with scaled(spark, scale), pytest.raises(bcs.InputError, match=message):
        bcs.decontaminate(df, wanted, "text", **options)


@pytest.mark.parametrize("scale", ["1", TINY])
@pytest.mark.parametrize("shingle", ["word:5", "text:3"])
def test_a_long_line_of_an_item_is_found_by_itself_unless_many_items_share_it(spark, scale, shingle):
    def line(tag, count=20):
        return " ".join(brute.words(count, tag)) + " +"

    items = {1: "\n".join([line("a", 40), line("b"), line("c", 19), line("d", 40)])}
    items |= {10 + at: f"{line('rule')}\r\n{line(f'q{at}', 60)}" for at in range(4)}
    items |= {20 + at: f"{line('story')}\n{line('story')}\n{line(f's{at}', 60)}" for at in range(3)}
    quoted = {"b": line("b"), "c": line("c", 19), "rule": line("rule"), "story": line("story")}
    pages = {tag: f"I liked this bit:\n{text}" for tag, text in quoted.items()}
    with scaled(spark, scale):
        found = rows(bcs.find_contained(texts(spark, pages, "string"), texts(spark, items), "text", shingle=shingle))
    assert found == brute.contained(pages, items, setting=shingle)
    assert {one[:2] for one in found} == {("b", 1), ("story", 20), ("story", 21), ("story", 22)}
    assert bcs.find_contained(texts(spark, pages, "string"), texts(spark, items), "text", join_columns=True).isEmpty()


@pytest.mark.slow
def test_the_benchmarks_clean_rows_stay(spark, corpora):
    pages, items = (pa.table({"text": some}) for some in (benchmark.clean_pages(), benchmark.questions()))
    assert len(pages) == 48_624 and len(pages) - len(bcs.decontaminate(pages, items, "text")) <= 10
