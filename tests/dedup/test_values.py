"""What is compared, and what names a row: conversations, several columns, code, and ids of every type."""

import datetime as dt
import random
from decimal import Decimal

import pytest
from pyspark.sql import functions as F

import spark_bcs as bcs
from tests import brute
from tests.helpers import configured, rows, texts

PARTS = "array<struct<type: string, text: string>>"
AS_ONE_TEXT = {"shingle": "word:5", "spare": False, "join_columns": True}
FORMS = {
    "role": ("array<struct<role: string, content: string>>", lambda role, parts: (role, "\n".join(parts))),
    "from": (
        "array<struct<from: string, value: string, weight: int>>",
        lambda role, parts: ({"user": "human", "assistant": "gpt"}.get(role, role), "\n".join(parts), None),
    ),
    "parts": (
        f"array<struct<role: string, content: {PARTS}>>",
        lambda role, parts: (role, [("image", None), *(("text", part) for part in parts)]),
    ),
    "maps": ("array<map<string, string>>", lambda role, parts: {"role": role, "content": "\n".join(parts)}),
}


def conversations():
    chance = random.Random(5)
    prompts = [" ".join(brute.words(300, "rule")), " ".join(brute.words(300, "rule")) + " more"]

    def said(tag):
        words = brute.words(14, f"{tag}{chance.randrange(4)}")
        return [" ".join(words[:7]), " ".join(words[7 : 14 - chance.randrange(2)])]

    found = {}
    for row in range(40):
        system = [("system", [chance.choice(prompts)])] * bool(chance.randrange(3))
        found[row] = [*system, ("user", said("q")), ("assistant", said("a"))]
    return {**found, 40: [], 41: None, 42: [("assistant", [])]}


CHATS = conversations()


def chat_frame(spark, form="role"):
    kind, turn = FORMS[form]
    given = [(row, turns and [turn(*one) for one in turns]) for row, turns in CHATS.items()]
    return spark.createDataFrame(given, f"id long, messages {kind}").coalesce(1)


def hashed(text, shingle="word:5"):
    return {
        brute.shingle_hash(one) - 2**64 * (brute.shingle_hash(one) >= 2**63) for one in brute.shingles(text, shingle)
    }


@pytest.mark.parametrize(
    ("form", "roles"), [("role", None), ("from", ["human"]), ("parts", None), ("maps", ["system", "gpt"])]
)
def test_joined_conversations_follow_the_definition(spark, form, roles):
    usual = roles and [{"human": "user", "gpt": "assistant"}.get(role, role) for role in roles]
    said, df = {row: brute.conversation(turns, usual) for row, turns in CHATS.items()}, chat_frame(spark, form)
    expected = brute.removals({row: brute.shingles(text, "word:5") for row, text in said.items()}, 0.8)
    assert 3 < len(expected) < 37
    assert rows(bcs.find_duplicates(df, "messages", roles=roles, recall=1.0, **AS_ONE_TEXT)) == expected
    found = dict(map(tuple, df.select("id", bcs.shingles("messages", roles=roles)).collect()))
    assert found.pop(41) is None
    assert {row: set(one) for row, one in found.items()} == {row: hashed(said[row]) for row in found}


def test_joined_columns_are_one_text(spark):
    chance = random.Random(2)
    given = [
        (
            row,
            chance.choice([None, "a b c", "a b"]),
            chance.choice([None, 7]),
            chance.choice([None, ["c d", None, "e"], []]),
            [("user", "f g")],
        )
        for row in range(30)
    ]
    df = spark.createDataFrame(given, f"id long, title string, n int, choices array<string>, chat {FORMS['role'][0]}")
    said = {
        row: "\n".join(map(str, filter(None, [title, n, *(choices or ()), "f g"])))
        for row, title, n, choices, _ in given
    }
    compared, options = ["title", F.col("n"), "choices", "chat"], {"shingle": "word:2"}
    sets = {row: brute.shingles(text, "word:2") for row, text in said.items()}
    assert rows(
        bcs.similar_pairs(df, compared, threshold=0.5, recall=1.0, join_columns=True, **options)
    ) == brute.pairs(sets, 0.5)
    made = bcs.shingles(compared, **options)
    for row, found, in_one_step, in_two in df.select(
        "id", made, bcs.compress(made), bcs.compress(made.alias("x"))
    ).collect():
        assert set(found) == hashed(said[row], "word:2") and in_one_step == in_two


def test_code_follows_the_definition(spark):
    chance = random.Random(3)
    lines = [f"if (a{n} {sign} B_{n}) {{ return -a{n}; }}" for n in range(3) for sign in ("<", ">=")]
    code = {row: chance.choice([" ", "\n\t"]).join(chance.choices(lines, k=6)) for row in range(40)}
    expected = brute.removals({row: brute.shingles(text, "code:5") for row, text in code.items()}, 0.7)
    assert expected != brute.removals({row: brute.shingles(text) for row, text in code.items()}, 0.7)
    assert (
        rows(bcs.find_duplicates(texts(spark, code), "text", shingle="code:5", threshold=0.7, recall=1.0)) == expected
    )


def test_an_index_of_conversations_remembers_its_roles(spark, tmp_path):
    df, sets = (
        chat_frame(spark),
        {row: brute.shingles(brute.conversation(turns, ["user"])) for row, turns in CHATS.items()},
    )
    index = bcs.SketchIndex.build(df.where("id < 2"), "messages", tmp_path / "index", roles=["user"])
    index.append(df.where("id between 2 and 9"), "messages")
    index, new = bcs.SketchIndex.open(spark, tmp_path / "index"), df.where("id >= 10")
    found = bcs.similar_pairs(new, "messages", roles=["human"], against=index, within=False).drop("in_reference")
    assert rows(found) == {(b, a, score) for a, b, score in brute.pairs(sets, 0.8) if a < 10 <= b}
    with pytest.raises(bcs.InputError, match=r"pass roles=\['user'\]"):
        bcs.find_duplicates(new, "messages", against=index)
    with pytest.raises(bcs.InputError, match=r"pass roles=\['user'\]"):
        index.append(new, "messages", roles=["assistant"])


@pytest.mark.parametrize(
    ("column", "roles", "message"),
    [
        ("messages", ["user", "asistant"], "has the role asistant; the turns have: assistant, system, user"),
        ("messages", ["tool"], "has the role tool"),
        ("messages", [], "give a list of names"),
        ("text", ["user"], "no compared column is one"),
        ("other", None, "is no conversation"),
        ([], None, "empty list"),
        (["text", "items"], None, "each of several columns is compared as a text"),
    ],
)
def test_what_cannot_be_compared(spark, column, roles, message):
    df = chat_frame(spark).selectExpr("*", "'a' text", "array(1) items", "array(map('who', 'me')) other")
    with pytest.raises(bcs.InputError, match=message):
        bcs.find_duplicates(df, column, roles=roles)


NOON = dt.datetime(2024, 3, 9, 12)
IDS = {
    "double": [-0.5, 9.0, 10.0],
    "decimal(20,0)": [Decimal(9), Decimal(10), Decimal(2**64 - 1)],
    "date": [dt.date(1999, 12, 31), dt.date(2000, 1, 1), dt.date(2000, 1, 2)],
    "timestamp": [NOON, NOON + dt.timedelta(microseconds=1), NOON + dt.timedelta(days=1)],
    "binary": [b"\x00", b"\x80\x00", b"\xff"],
}


def plain(df):
    return {tuple(bytes(one) if isinstance(one, bytearray) else one for one in row) for row in df.collect()}


@pytest.mark.parametrize("kind", IDS)
def test_ids_keep_their_type_and_order(spark, tmp_path, kind):
    first, second, third = IDS[kind]
    df = texts(spark, {third: "a", second: "a", first: "b"}, kind)
    found = bcs.find_duplicates(df, "text")
    assert plain(found) == {(third, second, 1.0)} and [one for _, one in found.dtypes[:2]] == [kind, kind]
    assert bcs.explain(found).data["closest_removals"][0]["pieces"] == [["a", "a", False]]
    index = bcs.SketchIndex.build(df, "text", tmp_path / "index")
    assert index.remove([second]) == 1
    assert plain(bcs.rank(index, df, "text", k=1).select("query_id", "id")) == {
        (first, first),
        (second, third),
        (third, third),
    }


def test_the_two_readings_of_an_autumn_hour_are_two_ids(spark):
    df = spark.sql("select timestamp_seconds(1729989000 + 3600 * id) id, 'a' text from range(2)")
    with configured(spark, session_timeZone="Europe/Berlin"):
        found = bcs.find_duplicates(df, "text", against=df.selectExpr("'b' text"))
        assert rows(found.selectExpr("unix_seconds(id) - unix_seconds(duplicate_of)")) == {(3600,)}


def test_nan_is_no_id(spark):
    with pytest.raises(bcs.InputError, match="the id is null in 1 row"):
        bcs.find_duplicates(texts(spark, {float("nan"): "a", 1.0: "a"}, "double"), "text")


@pytest.mark.parametrize("kind", ["int", "double", "string"])
def test_a_reference_has_its_own_names_and_needs_no_ids(spark, kind):
    df = texts(spark, {9: "a", 10: "a", 11: "b"}).withColumn("id", F.col("id").cast(kind))
    nine, ten, eleven = (row.id for row in df.collect())
    old = spark.createDataFrame([("b",), ("b",)], "body string")
    found = bcs.find_duplicates(df, "text", against=old, against_column="body")
    assert rows(found) == {(max(nine, ten), min(nine, ten), 1.0, False), (eleven, None, 1.0, True)}
    assert [one for _, one in found.dtypes[:2]] == [kind, kind] and bcs.explain(found).to_html()
    assert rows(bcs.deduplicate(df, "text", against=old, against_column="body")) == {(min(nine, ten), "a")}
    named = old.limit(1).withColumn("key", F.lit(nine).cast(kind))
    found = bcs.find_duplicates(df, "text", against=named, against_column="body", against_id_col="key", within=False)
    assert rows(found) == {(eleven, nine, 1.0, True)}
