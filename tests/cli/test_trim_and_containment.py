"""`spark-bcs trim`, and `dedup --measure containment`."""

import json

import pandas as pd
import pyarrow.parquet as pq
import pytest

from tests import brute

FOOTER = " ".join(brute.words(50, "footer")) + ".\n"
LETTERS = [f"Hello. {FOOTER}", f"Olá 😀. {FOOTER}Bye", FOOTER, "Other"]
LEFT = [LETTERS[0], "Olá 😀. Bye", "Other"]


def lines(folder):
    return [line for file in sorted(folder.glob("[!.]*.json*")) for line in file.read_text("utf-8").splitlines()]


def test_parquet_keeps_its_types(command, tmp_path):
    frame = pd.DataFrame({"id": pd.array(range(4), "uint8"), "text": pd.Categorical(LETTERS), "n": [0.5, 1, 2, 3]})
    frame.to_parquet(tmp_path / "in.parquet")
    said = command("trim @in.parquet @out").out
    kept = pq.read_table(tmp_path / "out/kept").sort_by("id")
    assert kept.to_pydict() == {"id": [0, 1, 3], "text": LEFT, "n": [0.5, 1, 3]}
    assert kept.schema.types == pq.read_schema(tmp_path / "in.parquet").types
    assert pq.read_table(tmp_path / "out/cuts").sort_by("id").to_pylist() == [
        {"id": 1, "start": 7, "end": 7 + len(FOOTER), "copy_in": 0},
        {"id": 2, "start": 0, "end": len(FOOTER), "copy_in": 0},
    ]
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert (report["cut_bytes"], report["emptied"]) == (2 * len(FOOTER), 1) and f"{report['cut_share']:.1%}" in said
    assert "Trimming report" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize("column", ["text", "meta.text"])
def test_a_line_of_json_changes_in_its_text_alone(command, tmp_path, column):
    def line(number, text):
        own = f'"list": ["text", {{"text": "x"}}], "te\\u0078t" :{json.dumps(text, ensure_ascii=number % 2 == 0)}'
        own = own if column == "text" else f'"meta": {{{own}}}'
        return f'{{"id": {number}, "n": 1.50, {own}, "z{number}": 1e2}}'

    (tmp_path / "in.jsonl").write_text("".join(line(*one) + "\n" for one in enumerate(LETTERS)), "utf-8")
    command(f"trim @in.jsonl @out --keep-files --column {column}")
    assert lines(tmp_path / "out/kept") == [line(*one) for one in zip([0, 1, 3], LEFT)]


def test_csv_with_keep_and_groups(command, tmp_path):
    frame = pd.DataFrame({"id": [9, 10, 11, 12], "text": LETTERS, "stars": [9, 10, 1, 1], "shop": list("aabb")})
    frame.to_csv(tmp_path / "in.csv", index=False)
    command("trim @in.csv @out --keep stars:desc --group-by shop --output-format jsonl --no-excerpts")
    kept = {row["id"]: row["text"] for row in map(json.loads, lines(tmp_path / "out/kept"))}
    assert kept == {"9": "Hello. ", "10": LETTERS[1], "11": FOOTER, "12": "Other"}
    assert "footer" not in (tmp_path / "out/report.json").read_text()


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("trim @notes.jsonl @out --in-place", "trim has no --in-place"),
        ("trim @notes.jsonl @out --shingle word:9", "under 10 tokens"),
        ("trim @notes.jsonl @out --column text --column shop", "one column of text"),
        ("trim @notes.jsonl @out --column id", "names the rows"),
        ("trim @sets.jsonl @out", "only text can be trimmed"),
        ("dedup @notes.jsonl @out --measure containment --verify sketch", "measure containment does not take"),
        ("dedup @notes.jsonl @out --measure containment --audit 5", "--recall 1"),
    ],
)
def test_refusals_come_before_any_work(command, tmp_path, arguments, said):
    (tmp_path / "sets.jsonl").write_text('{"id": 1, "text": [1, 2]}\n{"id": 2, "text": [3]}\n')
    err = command(arguments, status=2).err
    assert said in err and "anchors" not in err and not (tmp_path / "out").exists()


def test_dedup_by_containment(command, tmp_path):
    page = brute.words(300, "page")
    parts = [page[40:100], page, [*page[:240], *brute.words(50, "own")]]
    pd.DataFrame({"text": map(" ".join, parts), "id": range(3)}).to_parquet(tmp_path / "in.parquet")
    command("dedup @in.parquet @out --measure containment --mark")
    assert pq.read_table(tmp_path / "out/removed").to_pylist() == [{"id": 0, "duplicate_of": 1, "containment": 1.0}]
    assert pq.read_table(tmp_path / "out/spared").to_pylist() == [{"id": 2, "similar_to": 1, "containment": 236 / 286}]
    assert pq.read_table(tmp_path / "out/marked").column_names[-1] == "containment"
    assert "containment 1.0000" in (tmp_path / "out/report.html").read_text()
