"""Indexes of format 2, as releases wrote them. Never rewrite them: they stand for users' stored data."""

import json
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import spark_bcs as bcs
from spark_bcs.cli import main
from tests import brute
from tests.helpers import rows

RELEASED = Path(__file__).parent / "released_indexes"
SCHEMA = "id long, title string, text string, messages array<struct<role: string, content: string>>"
COMPARED = {"v2-text": "text", "v2-columns": ["title", "text"], "v2-conversations": "messages"}


def row(number, title, text):
    return number, title, text, [("system", "Be brief"), ("user", text), ("assistant", title)]


def page(tag, last="1 + 2"):
    return " ".join([*brute.words(80, tag), last])


# As 87163f9 indexed them.
OLD = [row(1, "Tides", page("a")), row(2, "Maps", page("b"))]
LATER = [row(3, "Bells", page("c"))]
NEW = [row(11, "Other", page("a")), row(12, "Maps", page("b", "1 - 2")), row(13, "Owls", page("c")), row(14, "", "d")]


def released_matches(name):
    """Signs are ignored, and the columns or the turns are one text."""

    def set_of(one):
        texts = {"v2-text": one[2], "v2-columns": f"{one[1]}\n{one[2]}", "v2-conversations": brute.conversation(one[3])}
        return brute.shingles(texts[name], "word:5")

    scored = ((new[0], old[0], brute.jaccard(set_of(new), set_of(old)), True) for new in NEW for old in OLD + LATER)
    return {one for one in scored if one[2] >= 0.8}


@pytest.mark.parametrize("name", COMPARED)
def test_it_opens_grows_and_compares_as_it_did(spark, tmp_path, name):
    index = bcs.SketchIndex.open(spark, shutil.copytree(RELEASED / name, tmp_path / name))
    assert index.batches == {"first": 2}
    assert index.append(spark.createDataFrame(LATER, SCHEMA), COMPARED[name], batch="later")
    new, expected = spark.createDataFrame(NEW, SCHEMA), released_matches(name)
    assert len(expected) == 3 and (12, 2, 1.0, True) in expected
    assert rows(bcs.find_duplicates(new, COMPARED[name], against=index)) == expected
    ranked = bcs.rank(index, new, COMPARED[name], threshold=0.8).select("query_id", "id", "jaccard")
    assert rows(ranked) == {one[:3] for one in expected}
    assert (tmp_path / name / "manifest.json").read_bytes() == (RELEASED / name / "manifest.json").read_bytes()


def test_the_command_takes_no_media_along_for_it(spark, tmp_path):
    lines = (json.dumps({"id": one[0], "text": one[2], "image": f"{one[0]}.png"}) for one in NEW)
    (tmp_path / "new.jsonl").write_text("\n".join(lines))
    assert main(["dedup", f"{tmp_path}/new.jsonl", f"{tmp_path}/out", "--against", str(RELEASED / "v2-text")]) == 0
    assert sorted(pq.read_table(tmp_path / "out/removed")["id"].to_pylist()) == [11, 12]


@pytest.mark.parametrize("name", COMPARED)
def test_the_released_settings_give_the_released_rows(spark, tmp_path, name):
    old = spark.createDataFrame(OLD, SCHEMA)
    bcs.SketchIndex.build(old, COMPARED[name], tmp_path / name, shingle="word:5", join_columns=True, batch="first")

    def stored(root):
        files = sorted(root.glob("batches/**/*.parquet"))
        found = (one for file in files for one in pq.read_table(file).drop(["place"]).to_pylist())
        return sorted(map(repr, found)), (root / "manifest.json").read_text()

    assert stored(tmp_path / name) == stored(RELEASED / name)


# Indexes with signs and fields, as 3c89861 wrote them from KNOWN with its defaults.

TURN = "role string, content array<struct<type: string, text: string, id: string, name: string, input: string>>, "
TURN += "type string, name string, arguments string, call_id string, encrypted_content string"
WITH_PARTS = f"id long, title string, text string, messages array<struct<{TURN}>>"
WITH_FIELDS = {"v2-signs": "text", "v2-fields": ["title", "text"], "v2-turns": "messages"}


def row_with_parts(number, title, text):
    """Its conversation has items and parts that later releases read in another way."""
    said = [{"type": "text", "text": title}, {"type": "server_tool_use", "id": "s1", "name": "find", "input": title}]
    turns = [
        {"role": "user", "content": [{"type": "text", "text": text}]},
        {"type": "reasoning", "encrypted_content": "gAAA"},
        {"type": "function_call", "name": "look", "arguments": '{"for": "tides"}', "call_id": "c1"},
        {"role": "assistant", "content": said},
    ]
    return number, title, text, turns


KNOWN = [row_with_parts(1, "Tides", page("a")), row_with_parts(2, "Maps", page("b"))]


@pytest.mark.parametrize("name", WITH_FIELDS)
def test_one_with_signs_or_fields_opens_grows_and_matches_its_own_rows(spark, tmp_path, name):
    index, compared = bcs.SketchIndex.open(spark, shutil.copytree(RELEASED / name, tmp_path / name)), WITH_FIELDS[name]
    later = row_with_parts(3, "Bells", page("c"))
    assert index.append(spark.createDataFrame([later], WITH_PARTS), compared, batch="later")
    assert index.batches == {"first": 2, "later": 1}
    copies = [(10 + number, *rest) for number, *rest in (*KNOWN, later)]
    new = spark.createDataFrame([*copies, row_with_parts(14, "Owls", page("d"))], WITH_PARTS)
    expected = {(11, 1, 1.0), (12, 2, 1.0), (13, 3, 1.0)}
    assert rows(bcs.find_duplicates(new, compared, against=index).drop("in_reference")) == expected
    assert rows(bcs.rank(index, new, compared, threshold=0.8).select("query_id", "id", "jaccard")) == expected
    assert (tmp_path / name / "manifest.json").read_bytes() == (RELEASED / name / "manifest.json").read_bytes()


def test_a_released_index_of_conversations_serves_beside_a_new_one_and_rows(spark, tmp_path):
    def saved(name, *some):
        records = (dict(zip(("id", "title", "text", "messages"), one)) for one in some)
        (tmp_path / name).write_text("".join(json.dumps(one) + "\n" for one in records))
        return str(tmp_path / name)

    third, fourth = ([{"role": "user", "content": [{"type": "text", "text": page(tag)}]}] for tag in "cd")
    assert main(["index", saved("3.jsonl", (3, "", "", third)), f"{tmp_path}/new", "--column", "messages"]) == 0
    references = [RELEASED / "v2-turns", tmp_path / "new", saved("4.jsonl", (4, "", "", fourth))]
    batch = saved("in.jsonl", (11, *KNOWN[0][1:]), (13, "", "", third), (14, "", "", fourth))
    against = [word for path in references for word in ("--against", str(path))]
    assert main(["dedup", batch, f"{tmp_path}/out", "--column", "messages", *against]) == 0
    found = pq.read_table(tmp_path / "out/removed").sort_by("id")
    assert (found["id"].to_pylist(), found["duplicate_of"].to_pylist()) == ([11, 13, 14], [1, 3, 4])
