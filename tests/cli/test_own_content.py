"""Cases 79 to 90: different rows that must not count as the same."""

import json
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests import brute


def save(path, records):
    if path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(records), path)
    else:
        path.write_text("".join(json.dumps(record) + "\n" for record in records))


def column(folder, name="id"):
    return sorted(pq.read_table(folder)[name].to_pylist())


@pytest.fixture
def removed(command, tmp_path):
    """The numbers, from 1, of the records that a run removes."""

    def run(records, flags="", name="in.jsonl"):
        save(tmp_path / name, [{"id": number + 1, **record} for number, record in enumerate(records)])
        run.said = command(f"dedup @{name} @out --overwrite", flags)
        run.report = json.loads((tmp_path / "out/report.json").read_text())
        return column(tmp_path / "out/removed")

    return run


def prose(tag, count=20):
    return " ".join(brute.words(count, tag))


def chat(*turns):
    return {"messages": [turn if isinstance(turn, dict) else {"role": turn[0], "content": turn[1]} for turn in turns]}


def test_rows_that_differ_in_signs_stay(removed):
    different = ["Work out 12 + 7", "Work out 12 - 7", "Work out 12 * 7", "Is a < b?", "Is a > b?", "Learn C++"]
    different += ["Learn C#", "Learn C", "Only $9", "Only €9", "It is -3 outside", "It is 3 outside", "Great 👍"]
    different += ["Great 👎", "Add 2.5 cups", "Add 2/5 cups"]
    records = [{"text": text} for text in [*different, "work out 12+7?", "“Learn — C++.”"]]
    assert removed(records) == [17, 18]
    assert (
        len(removed(records, "--shingle word:5")) == 11 and "differ from their kept row in symbols" in removed.said.err
    )


@pytest.mark.parametrize("name", ["in.jsonl", "in.parquet"])
def test_rows_that_differ_in_tool_calls_stay(removed, name):
    def agent(line, call_id):
        call = {
            "id": call_id,
            "type": "function",
            "function": {"name": "shell", "arguments": json.dumps({"cmd": line})},
        }
        calling = {"role": "assistant", "content": None, "tool_calls": [call]}
        return chat(("user", prose("task")), calling, {"role": "tool", "tool_call_id": call_id, "content": "exit 0"})

    records = [agent("make check", "a"), agent("git revert HEAD", "a"), agent("make check", "b")]
    assert removed(records, name=name) == [3]
    assert removed(records, "--join-columns", name) == [2, 3]


def test_reasoning_results_and_images_count(removed):
    def each(tag):
        result = {"type": "tool_result", "tool_use_id": "t", "content": [{"type": "text", "text": prose(tag)}]}
        return [
            chat(("user", "Sum it up"), {"role": "assistant", "reasoning_content": prose(tag), "content": "Done"}),
            chat(("user", "Sum it up"), ("user", [result])),
            chat(("user", [{"type": "image_url", "image_url": {"url": tag}}, {"type": "text", "text": "What is it?"}])),
        ]

    assert removed([*each("a"), *each("b"), *each("a")]) == [7, 8, 9]


def test_the_role_model_is_the_assistant(removed, command):
    records = [chat(("user", prose("question")), ("model", prose(tag))) for tag in "ab"]
    assert removed(records, "--roles user,assistant") == []
    assert removed(records, "--roles user") == [2]
    assert "has the role tool; the turns have" in command("dedup @in.jsonl @other --roles user,tool", status=2).err


@pytest.mark.parametrize("flags", ["", "--join-columns"])
def test_typed_parts_and_single_turns_are_read(removed, flags):
    assert removed([chat(("user", [{"type": "text", "value": prose(tag)}])) for tag in "aba"], flags) == [3]
    answers = [
        {
            "conversations": [{"from": "human", "value": "Why?"}],
            **{side: {"from": "gpt", "value": prose(tag)} for side, tag in zip(("chosen", "rejected"), tags)},
        }
        for tags in ("ab", "ac", "ab")
    ]
    assert removed(answers, f"--column conversations --column chosen --column rejected {flags}") == [3]


def test_preference_pairs_are_compared_field_by_field(removed):
    pairs = ["ab", "cd", "ba", "ab"]
    records = [{"prompt": prose("p", 400), "chosen": prose(good), "rejected": prose(bad)} for good, bad in pairs]
    flags = "--column prompt --column chosen --column rejected"
    assert removed(records, flags) == [4]
    assert removed(records, f"{flags} --join-columns --no-spare") == [2, 3, 4]


def test_media_go_along_when_the_command_picks_the_column(removed, command, tmp_path):
    chats = [{"image": f"{name}.jpg", **chat(("user", "Is it raining?"), ("assistant", "No"))} for name in "aba"]
    assert removed(chats) == [3] and 'their media too, in "image"' in removed.said.err
    assert removed(chats, "--column messages") == [2, 3]
    photos = [{"caption": prose("c"), "photo": {"bytes": content, "path": None}} for content in (b"a", b"b", b"a")]
    assert removed(photos, name="in.parquet") == [3]

    captions = [{"text": prose("c", 50), "images": [f"{name}.jpg"]} for name in "aba"]
    assert removed(captions) == [3]
    command("dedup @in.jsonl @lines --output-format jsonl")
    assert json.loads((tmp_path / "lines/report.json").read_text())["removed"] == 1
    save(tmp_path / "old.jsonl", [{"id": 9, **captions[1]}])
    save(tmp_path / "older.jsonl", [{"id": 8, "text": prose("c", 50), "images": ["z.jpg"]}])
    command("index @old.jsonl @index")
    for against in ("@old.jsonl", "@index", "@old.jsonl --against @older.jsonl"):
        assert removed(captions, f"--against {against}") == [2, 3]


@pytest.mark.parametrize("flags", ["", "--output-format jsonl"])
def test_other_columns_that_differ_are_counted(command, tmp_path, flags):
    records = [
        {"abstract": prose("a"), "condition_label": 1, "source": "x", "tags": ["t"]},
        {"abstract": prose("a"), "condition_label": 2, "source": "x", "tags": ["t"], "<b>note": "late"},
        {"abstract": prose("a") + ".", "condition_label": 2, "source": "x"},
        {"abstract": prose("b"), "condition_label": 3, "source": "y"},
        {"abstract": prose("b"), "condition_label": 3, "source": "y"},
    ]
    save(tmp_path / "in.jsonl", records)
    said = command("dedup @in.jsonl @out --column abstract", flags)
    assert '"condition_label" in 2, "<b>note" in 1, "tags" in 1. ' in said.out and "--group-by" in said.out
    report, page = json.loads((tmp_path / "out/report.json").read_text()), (tmp_path / "out/report.html").read_text()
    assert report["removed"] == 3 and report["differing_columns"][0] == {"column": "condition_label", "rows": 2}
    assert "<td>&lt;b&gt;note</td><td>1</td>" in page and "--group-by" in page and "identical" not in page


def test_questions_on_one_passage_stay(command, corpora, tmp_path):
    path = corpora / "mmlu_test.parquet"
    questions = dict(zip(*pq.read_table(path, columns=["id", "question"]).to_pydict().values()))
    command("dedup", [str(path)], "@out --column question")
    command("dedup", [str(path)], "@released --column question --shingle word:5 --no-spare")

    def words(row):
        return brute.tokens_of(questions[row], "word")

    now, before = (pq.read_table(tmp_path / name / "removed").to_pylist() for name in ("out", "released"))
    repeats = {one["id"] for one in before if words(one["id"]) == words(one["duplicate_of"])}
    assert (len(before), len(repeats)) == (542, 185)
    still_removed = repeats & {one["id"] for one in now}
    assert len(still_removed) >= 180 and len(now) - len(still_removed) <= 75


def test_pages_with_one_long_sidebar_stay(removed, tmp_path):
    sidebar = prose("chapter", 900)
    pages = [{"text": f"{sidebar} {prose(tag, count)}"} for tag, count in [("a", 5), ("b", 50), ("c", 90), ("d", 5)]]
    assert removed(pages, "--audit 4") == [4]
    spared = pq.read_table(tmp_path / "out/spared").to_pylist()
    assert sorted(spared, key=lambda one: one["id"]) == [
        {"id": 2, "similar_to": 1, "jaccard": 896 / 951},
        {"id": 3, "similar_to": 1, "jaccard": 896 / 991},
    ]
    assert column(tmp_path / "out/kept") == [1, 2, 3] and removed.report["audit"]["missed"] == 0
    assert f"<mark> {prose('b', 50)}</mark>" in (tmp_path / "out/report.html").read_text()
    assert removed(pages, "--no-spare") == [2, 3, 4] and not (tmp_path / "out/spared").exists()


def test_rows_that_share_either_question_are_on_one_side(command, tmp_path):
    chance = random.Random(0)
    pairs = [[f"How do I mend boat {chance.randrange(400)} cheaply?" for _ in "ab"] for _ in range(150)]
    (tmp_path / "in.tsv").write_text("q1\tq2\n" + "".join(f"{a}\t{b}\n" for a, b in pairs))
    command("split @in.tsv @out --column q1 --column q2 --weights train=1,test=1")
    found = pq.read_table(tmp_path / "out").to_pylist()
    train, test = (
        {row[q] for row in found if row["split"] == side for q in ("q1", "q2")} for side in ("train", "test")
    )
    assert len(found) == 150 and train and test and not train & test


def test_cases_89_and_90_no_item_is_clean_unless_it_was_looked_for(command, tmp_path):
    asked = [prose("quoted", 12), prose("other", 12), "Who invented the teapot?", "Why is the sea salty?", None]
    save(tmp_path / "items.jsonl", [{"id": n, "question": one, "answer": "Yes"} for n, one in enumerate(asked)])
    save(tmp_path / "long.jsonl", [{"id": 0, "question": asked[0], "answer": prose("answer", 60)}])
    pages = [f"Quiz: {asked[0]}", "who invented the teapot", f"{asked[3]} Ask a sailor."]
    save(tmp_path / "in.jsonl", [{"id": number, "text": text} for number, text in enumerate(pages)])
    command(
        "decontaminate @in.jsonl @out --item-column question --item-column answer",
        "--items @items.jsonl --items @long.jsonl",
    )
    assert column(tmp_path / "out/removed") == [0, 0, 1] and column(tmp_path / "out/kept") == [2]
    assert column(tmp_path / "out/clean_items_items") == [1]
    assert column(tmp_path / "out/unchecked_items_items") == [3, 4]
