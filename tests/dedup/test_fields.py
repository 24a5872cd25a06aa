"""Several columns, and a conversation's roles, tool calls and media: a pair scores as its least similar field."""

import itertools
import random

import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from tests import brute
from tests.dedup.test_sparing import TINY, verdicts
from tests.helpers import rows, scaled

SCHEMA = "id long, prompt string, answer array<string>, image_url string"
COLUMNS = ["prompt", "answer", "image_url"]


def examples():
    chance = random.Random(4)
    prompts, answers = (brute.pages(seed, 12, 2, (100, 300)) for seed in (1, 2))
    images = [None, "", *[f"https://example.org/{'/'.join(brute.words(40, 'p'))}/{name}.png" for name in "aab"]]
    return [
        (row, chance.choice(prompts), chance.choice([None, *([one] for one in answers)]), chance.choice(images))
        for row in range(150)
    ]


GIVEN = examples()
ROWS = {row: brute.as_fields({0: prompt, 1: answer and answer[0], "=": image}) for row, prompt, answer, image in GIVEN}


def scored_pairs(threshold):
    scored = ((a, b, brute.least_field(ROWS[a], ROWS[b])) for a, b in itertools.combinations(ROWS, 2))
    return {one for one in scored if one[2] >= threshold}


@pytest.fixture
def df(spark):
    return spark.createDataFrame(GIVEN, SCHEMA).coalesce(2)


@pytest.mark.parametrize("scale", ["1", pytest.param(TINY, marks=pytest.mark.slow)])
def test_removals_pairs_and_clusters_equal_brute_force(spark, df, scale):
    with scaled(spark, scale):
        found = verdicts(df, COLUMNS, recall=1.0)
        assert found == brute.verdicts(ROWS) and all(found)
        assert rows(bcs.similar_pairs(df, COLUMNS, recall=1.0)) == scored_pairs(0.8)
        assert rows(bcs.cluster(df, COLUMNS, recall=1.0)) == set(brute.components(ROWS, scored_pairs(0.8)).items())


def test_a_reference_and_an_index_have_the_same_fields(df, tmp_path):
    old, new, listed = df.where("id < 50"), df.where("id >= 50"), list(ROWS.items())
    index = bcs.SketchIndex.build(old, COLUMNS, tmp_path / "index", recall=1 - 1e-12)
    expected = brute.verdicts(dict(listed[50:]), reference=listed[:50])
    assert verdicts(new, COLUMNS, against=old, recall=1.0) == expected
    assert verdicts(new, COLUMNS, against=index, recall=1 - 1e-12) == expected
    for reference in (old, index):
        ranked = rows(bcs.rank(reference, new.where("id < 60"), COLUMNS, k=3))
        best = {
            query: sorted((-brute.least_field(ROWS[query], ROWS[row]), row) for row in range(50))[:3]
            for query in range(50, 60)
        }
        assert ranked == {
            (query, row, place + 1, -score) for query in best for place, (score, row) in enumerate(best[query]) if score
        }
    with pytest.raises(bcs.InputError, match=r"texts with the index's fields \(text, text, media\); name the same"):
        bcs.find_duplicates(new, "prompt", against=index)
    with pytest.raises(bcs.InputError, match="the index was built without it"):
        bcs.find_duplicates(new, COLUMNS, against=index, join_columns=True)
    with pytest.raises(bcs.InputError, match="join_columns=True"):
        bcs.find_duplicates(new, COLUMNS, against=old, against_column="prompt")


def test_many_rows_that_share_one_field_all_stay(spark):
    context = F.lit(" ".join(brute.words(186, "c")))
    question = F.concat_ws(" ", *(F.format_string(f"q{word}x%d", F.col("id") % 2000) for word in range(14)))
    df = spark.range(2100).select("id", context.alias("context"), question.alias("text"))
    copies = {(row, row - 2000, 1.0) for row in range(2000, 2100)}
    assert verdicts(df, ["context", "text"]) == (copies, set())
    assert bcs.cluster(df, ["context", "text"]).select("cluster_id").distinct().count() == 2000


def test_a_file_counts_by_its_bytes_and_without_those_by_its_path(spark):
    files = [(b"a", "1.png"), (b"a", "2.png"), (b"b", "1.png"), (None, "3.png"), (None, "3.png"), (None, "4.png")]
    given = [(row, "a caption", [file]) for row, file in enumerate(files)]
    df = spark.createDataFrame(given, "id long, text string, photos array<struct<bytes: binary, path: string>>")
    assert verdicts(df, ["text", "photos"])[0] == {(1, 0, 1.0), (4, 3, 1.0)}
    assert verdicts(df, ["text", "photos"], verify="sketch")[0] == {(1, 0, 1.0), (4, 3, 1.0)}


def test_the_longest_is_by_all_fields(spark):
    df = spark.createDataFrame([(1, "a b", "c d"), (2, "a b", "c d!!!"), (3, "a  b", "c d")], ["id", "x", "y"])
    assert verdicts(df, ["x", "y"], keep="longest")[0] == {(1, 2, 1.0), (3, 2, 1.0)}


@pytest.mark.parametrize("id_col", ["id", None])
@pytest.mark.parametrize("scale", ["1", pytest.param(TINY, marks=pytest.mark.slow)])
def test_any_one_column_links_the_rows_of_a_split(spark, scale, id_col):
    chance = random.Random(3)
    asked = [(row, *(f"question number {chance.randrange(500)} here" for _ in "ab"), row % 2) for row in range(300)]
    links = [(a[0], b[0]) for a, b in itertools.combinations(asked, 2) if set(a[1:3]) & set(b[1:3]) and a[3] == b[3]]
    clusters = brute.components(range(300), links)
    df = spark.createDataFrame(asked, "id long, first string, second string, language long")
    with scaled(spark, scale):
        sides = bcs.split(df, ["first", "second"], weights={"a": 1, "b": 1}, group_by="language", id_col=id_col)
    side_of, report = dict(rows(sides.select("id", "split"))), bcs.explain(sides).data
    assert all(side_of[row] == side_of[first] for row, first in clusters.items()) and len(set(side_of.values())) == 2
    assert (report["rows"], report["clusters"]) == (300, len(set(clusters.values())))


@pytest.mark.parametrize("scale", ["1", TINY])
def test_any_one_column_of_an_item_is_enough(spark, scale):
    questions, answers = (
        [" ".join(brute.words(size, f"{tag}{n}")) for n in range(20)] for tag, size in [("q", 12), ("a", 40)]
    )
    questions[0] = "Why is the sea salty"
    items = spark.createDataFrame(list(zip(range(20), questions, answers)), ["id", "question", "answer"])
    pages = {0: questions[0], 1: f"Quiz: {questions[1]} {answers[1][:-20]}", 2: answers[2], 3: f"So {questions[0]}"}
    df = spark.createDataFrame(list(pages.items()), ["id", "text"])
    with scaled(spark, scale):
        found = rows(bcs.find_contained(df, items, "text", item_column=["question", "answer"]))
        joined = rows(bcs.find_contained(df, items, "text", item_column=["question", "answer"], join_columns=True))
    assert found == {(0, 0, 1.0), (1, 1, 1.0), (2, 2, 1.0)}
    assert {one[:2] for one in joined} == {(1, 1), (2, 2)}


@pytest.mark.parametrize("scale", ["1", TINY])
def test_a_short_item_is_found_as_a_column_or_as_a_users_turn(spark, scale):
    short, long = "Who invented the teapot?", " ".join(brute.words(12, "long"))
    given = [
        (1, "who invented the TEAPOT", []),
        (2, "x", [("user", "Hello", None), ("user", short, None), ("assistant", "Nobody knows", None)]),
        (3, "x", [("user", f"{short} And when?", None), ("assistant", short, None)]),
        (4, "x", [("assistant", "Done", f"I recall that {long}")]),
    ]
    turns = "array<struct<role: string, content: string, reasoning_content: string>>"
    df = spark.createDataFrame(given, f"id long, title string, messages {turns}")
    items = spark.createDataFrame([(7, short), (8, long)], ["id", "text"])
    with scaled(spark, scale), pytest.warns(bcs.ShortItemsWarning, match="1 of 2 items .* whole value"):
        found = bcs.find_contained(df, items, ["title", "messages"], item_column="text")
    assert rows(found) == {(1, 7, 1.0), (2, 7, 1.0), (4, 8, 1.0)}
    assert f"<mark> {long}</mark>" in bcs.explain(found).to_html()
