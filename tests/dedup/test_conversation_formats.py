"""Conversations as the providers' APIs and Hugging Face write them."""

import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_bcs as bcs
from spark_bcs.cli import main
from tests import brute
from tests.helpers import rows

STORY, OTHER, QUESTION = (" ".join(brute.words(count, tag)) for count, tag in ((60, "a"), (60, "b"), (12, "q")))


def said(role, content):
    return {"role": role, "content": content}


def gone(tmp_path, chats, *flags, command="dedup"):
    lines = (json.dumps({"id": number, "messages": turns}) + "\n" for number, turns in enumerate(chats))
    (tmp_path / "in.jsonl").write_text("".join(lines))
    assert main([command, f"{tmp_path}/in.jsonl", f"{tmp_path}/out", *flags]) == 0
    return sorted(pq.read_table(tmp_path / "out/removed")["id"].to_pylist())


def responses(city, call_id):
    return [
        said("user", "What is the weather"),
        {"type": "reasoning", "id": f"r{call_id}", "encrypted_content": f"gAAA{call_id}", "summary": []},
        {"type": "function_call", "call_id": call_id, "name": "weather", "arguments": json.dumps({"city": city})},
        {"type": "function_call_output", "call_id": call_id, "output": "Rain"},
        said("assistant", "It rains"),
    ]


def server_tool(city, call_id):
    result = {"type": "web_search_result", "url": "a", "title": "Rain", "encrypted_content": f"E{call_id}"}
    parts = [
        {"type": "redacted_thinking", "data": f"X{call_id}"},
        {"type": "server_tool_use", "id": call_id, "name": "web_search", "input": {"query": city}},
        {"type": "web_search_tool_result", "tool_use_id": call_id, "content": [result]},
    ]
    return [said("user", "What is the weather"), said("assistant", parts)]


def gemini(city, call_id):
    call = {"functionCall": {"name": "weather", "args": {"city": city}}, "thoughtSignature": call_id}
    return [
        {"role": "user", "parts": [{"text": "What is the weather"}]},
        {"role": "model", "parts": [call]},
        {"role": "user", "parts": [{"functionResponse": {"name": "weather", "response": {"sky": "rain"}}}]},
        {"role": "model", "parts": [{"text": "It rains"}]},
    ]


@pytest.mark.parametrize("flags", [[], ["--roles", "assistant"], ["--threshold", "1"]], ids=["all", "roles", "equal"])
@pytest.mark.parametrize("chat", [responses, server_tool, gemini])
def test_calls_are_the_assistants_and_their_ids_do_not_count(spark, tmp_path, chat, flags):
    assert gone(tmp_path, [chat("Oslo", "c1"), chat("Lima", "c2"), chat("Oslo", "c3")], *flags) == [2]


def test_an_item_is_found_wherever_it_lies_in_a_turn(spark, tmp_path):
    part, escaped = {"type": "text", "text": QUESTION}, json.dumps({"q": QUESTION.replace(" ", "\n")})
    turns = [
        {"type": "function_call", "call_id": "c", "name": "ask", "arguments": escaped},
        {"type": "reasoning", "content": [{"type": "reasoning_text", "text": QUESTION}]},
        said("user", [{"type": "search_result", "source": "s", "content": [part]}]),
        said("assistant", [{"type": "mcp_tool_result", "content": [part]}]),
        said("user", [{"type": "not_invented_yet", "deep": {"er": [QUESTION]}}]),
        said("tool", escaped),
        {**said("user", "See the note"), "metadata": {"note": QUESTION}},
        said("user", "Nothing of the kind is asked here"),
    ]
    (tmp_path / "items.txt").write_text(QUESTION)
    chats = [[said("user", "hi"), turn] for turn in turns]
    assert gone(tmp_path, chats, "--items", f"{tmp_path}/items.txt", command="decontaminate") == [*range(7)]


# Row 1 shares all but one turn with row 0, and that has a question of its own. Row 2 is a copy in another spelling.
SHARED = [said("user", f"{STORY} {number}") for number in range(9)]
UNEVEN = [
    [*SHARED, said("user", "Go on"), said("assistant", OTHER)],
    [*SHARED, said("user", "Go on"), said("assistant", QUESTION)],
    [*SHARED, said("user", [{"type": "text", "text": "Go on"}]), said("assistant", OTHER)],
]


def as_json_feature():
    if not hasattr(pa, "json_"):
        pytest.skip("needs Arrow's JSON type")
    strings = pa.array([[json.dumps(turn) for turn in turns] for turns in UNEVEN])
    return pa.table({"id": [0, 1, 2], "messages": strings.cast(pa.list_(pa.json_()))})


@pytest.mark.parametrize("options", [{}, {"roles": ["assistant"]}, {"join_columns": True, "threshold": 0.95}])
def test_turns_of_no_one_type_in_pandas_and_arrow(spark, options):
    frame = pd.DataFrame({"messages": [*UNEVEN, None]})
    assert bcs.deduplicate(frame, "messages", **options).equals(frame.iloc[[0, 1, 3]])
    assert bcs.deduplicate(as_json_feature(), "messages", **options).equals(as_json_feature()[:2])


def test_turns_as_json_in_a_dataset_and_its_file(spark, tmp_path):
    datasets = pytest.importorskip("datasets")
    dataset = datasets.Dataset(as_json_feature())
    kept = bcs.deduplicate(dataset, "messages")
    assert list(kept["id"]) == [0, 1] and kept.features == dataset.features
    dataset.to_parquet(tmp_path / "in.parquet")
    assert main(["dedup", f"{tmp_path}/in.parquet", f"{tmp_path}/out"]) == 0
    assert pq.read_table(tmp_path / "out/kept").equals(pq.read_table(tmp_path / "in.parquet")[:2])


def test_a_spark_column_of_turns_as_json_is_refused_with_a_way_out_that_works(spark):
    chats = [(number, [json.dumps(turn) for turn in turns]) for number, turns in enumerate(UNEVEN[:2] * 2)]
    df = spark.createDataFrame(chats, "id long, messages array<string>")
    with pytest.raises(bcs.InputError, match="turns as JSON strings") as refusal:
        bcs.find_duplicates(df, "messages")
    parsed = df.selectExpr("id", str(refusal.value).partition("parse them with ")[2] + " as messages")
    assert rows(bcs.find_duplicates(parsed, "messages")) == {(2, 0, 1.0), (3, 1, 1.0)}
