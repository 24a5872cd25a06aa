"""decontaminate, split, --group-by and --count-col."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

SPIDERS = "How many legs do four spiders and two ants have in all"
TRAINS = "Two trains leave one station at noon in opposite directions"
PAGES = [
    f'{{"id": {row},  "text": "{text}"}}' for row, text in enumerate([f"{SPIDERS}? {TRAINS[:-11]}.", "Why?", "Sun"])
]


@pytest.fixture
def files(tmp_path):
    (tmp_path / "pages.jsonl").write_text("\n".join(PAGES) + "\n")
    (tmp_path / "tests").mkdir()
    maths = {"id": [1, 2, 3], "question": [SPIDERS, "Why?", f"Not {SPIDERS[::-1]}"], "answer": ["44", "", ""]}
    pq.write_table(pa.table(maths), tmp_path / "tests/maths.parquet")
    pq.write_table(pa.table({**maths, "question": ["x y " * 9, TRAINS, None]}), tmp_path / "tests/rail.parquet")
    (tmp_path / "physics.csv").write_text(f"prompt,topic\n{TRAINS},speed\n")
    return tmp_path


def table(folder, *names):
    return sorted(tuple(row[name] for name in names) for row in pq.read_table(folder).to_pylist())


def lines(folder):
    return [line for file in sorted(folder.glob("*.json")) for line in file.read_text().splitlines()]


def test_each_items_file_has_its_own_columns_ids_and_counts(command, files):
    said = command(
        "decontaminate @pages.jsonl @out --items @tests/maths.parquet --item-column question",
        "--items @physics.csv --item-column prompt",
    )
    out, maths, physics = files / "out", f"{files}/tests/maths.parquet", f"{files}/physics.csv"
    assert table(out / "kept", "id") == [(2,)]
    assert table(out / "removed", "id", "items_file", "item_id", "containment") == [
        (0, physics, "physics.csv:000000002", 5 / 6),
        (0, maths, "1", 1.0),
        (1, maths, "2", 1.0),
    ]
    assert table(out / "clean_items_maths", "id", "answer") == [(3, "")]
    assert table(out / "clean_items_physics", "topic") == []
    assert f"{maths}: 2 of 3 items found, 1 too short to look for" in said.out
    assert f"<mark> {TRAINS[:-11]}.</mark>" in (out / "report.html").read_text()
    assert json.loads((out / "report.json").read_text())["settings"] == {
        "threshold": 0.6,
        "shingle": "word:5",
        "min_tokens": 8,
    }


def test_marked_lines_pass_through_and_a_folder_is_counted_by_file(command, files):
    command(
        "decontaminate @pages.jsonl @out --items @tests --item-column question",
        "--mark --output-format jsonl --no-excerpts",
    )
    marks = f',"items_file":"{files}/tests/maths.parquet","item_id":1,"containment":1.0}}'
    assert lines(files / "out/marked")[0] == PAGES[0][:-1] + marks
    assert len(lines(files / "out/marked")) == 3 and len(lines(files / "out/clean_items")) == 2
    assert len(lines(files / "out/unchecked_items")) == 1
    report = (files / "out/report.json").read_text()
    assert [(one["file"][-12:], one["found"]) for one in json.loads(report)["items_files"]] == [
        ("aths.parquet", 2),
        ("rail.parquet", 1),
    ]
    assert "spiders" not in report + (files / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (
            "--items @tests/maths.parquet",
            "any of question, answer could be the document; the input has: id, question, answer. Pass --item-column",
        ),
        ("--items @tests/maths.parquet --item-column prompt", 'column "prompt" not found'),
        ("--items @blank.jsonl", "blank.jsonl are blank"),
        ("--items @notes.jsonl --items @none.jsonl --min-tokens 2", 'none.jsonl" has no items'),
        ("--items @missing.jsonl", "missing.jsonl"),
        ("", "--items"),
    ],
)
def test_nothing_is_written_for_items_that_cannot_be_looked_for(command, files, flags, message):
    (files / "none.jsonl").write_text("\n")
    (files / "blank.jsonl").write_text('{"text": " "}\n')
    assert message in command("decontaminate @pages.jsonl @out", flags, status=2).err
    assert not (files / "out").exists()


def test_the_output_cannot_replace_the_items(command, files):
    command(
        "decontaminate @pages.jsonl @tests --overwrite --items @tests/maths.parquet --item-column question", status=2
    )
    assert (files / "tests/maths.parquet").exists()


def test_a_split_has_a_folder_for_each_side(command, tmp_path):
    copies = ({"id": row, "text": f"page {row % 50}"} for row in range(100))
    (tmp_path / "in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in copies))
    said = command("split @in.jsonl @out --weights train=3,test=1 --partition-by split --output-format jsonl")
    train, test = (
        [json.loads(line)["text"] for line in lines(tmp_path / f"out/split={side}")] for side in ("train", "test")
    )
    assert len(train) + len(test) == 100 and test and not set(train) & set(test)
    assert f"{len(test):,}  {len(test) / 100:.2%}, for 25.00%" in said.out
    for weights, message in {
        "a=1,b=-1": "from 0 up",
        "a=0": "sums to nothing",
        "a=1,a=2": "twice",
        "0.9": "give names",
    }.items():
        assert message in command("split @in.jsonl @other --weights", weights, status=2).err


def test_groups_and_counts(command, tmp_path):
    command("dedup @notes.jsonl @grouped --group-by Shop --output-format jsonl --count-col n --audit 3")
    assert [json.loads(line)["n"] for line in lines(tmp_path / "grouped/kept")] == [1, 1, 1]
    assert json.loads((tmp_path / "grouped/report.json").read_text())["audit"]["missed"] == 0
    command("dedup @notes.jsonl @marked --count-col n --mark")
    assert table(tmp_path / "marked/marked", "id", "duplicate_of", "n") == [
        ("007", None, 2),
        ("7", "007", 0),
        ("8", None, 1),
    ]
    assert "--count-col adds" in command("dedup @notes.jsonl @out --count-col stars", status=2).err


def test_an_index_supplies_its_groups(command, tmp_path):
    command("index @notes.jsonl @index --group-by shop")
    (tmp_path / "new.jsonl").write_text(
        "".join(f'{{"id": "{shop}", "text": "a dog", "shop": "{shop}"}}\n' for shop in "ab")
    )
    command("pairs @new.jsonl @out --against @index")
    assert table(tmp_path / "out", "id_a", "id_b") == [("a", "8")]
    command("index @new.jsonl @index --append")
    command("rank @index @ranked --queries @new.jsonl")
    assert table(tmp_path / "ranked", "query_id", "id") == [("a", "8"), ("a", "a"), ("b", "b")]
