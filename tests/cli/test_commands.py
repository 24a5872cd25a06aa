import csv
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_bcs as bcs
from spark_bcs.engine import files
from spark_bcs.io import staging
from tests.cli.conftest import NOTES
from tests.helpers import rows


def stored(folder, key="id"):
    return sorted(pq.read_table(folder).to_pylist(), key=lambda row: row[key])


def test_dedup(command, tmp_path):
    said = command("dedup @notes.jsonl @out")
    differing, *counts = said.out.splitlines()[:4]
    assert '"shop" in 1, "stars" in 1' in differing and [line.split()[-1] for line in counts] == ["3", "2", "1"]
    assert said.out.splitlines()[-1].endswith(f"{tmp_path}/out")
    assert stored(tmp_path / "out/kept") == [NOTES[0], NOTES[2]]
    assert stored(tmp_path / "out/removed") == [{"id": "7", "duplicate_of": "007", "jaccard": 1.0}]
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert [report[name] for name in ("rows", "kept", "removed", "empty")] == [3, 2, 1, 0]
    assert report["settings"]["threshold"] == 0.8


def test_pairs_and_cluster(command, tmp_path):
    command("pairs @notes.jsonl @pairs --shingle char:1 --threshold 0.1 --recall 1")
    assert [tuple(row.values())[:2] for row in stored(tmp_path / "pairs", "jaccard")][-1] == ("007", "7")
    assert json.loads((tmp_path / "pairs.report/_report.json").read_text())["pairs"] == 3
    command("cluster @notes.jsonl @clusters")
    assert [row["cluster_id"] for row in stored(tmp_path / "clusters")] == ["007", "007", "8"]


def test_compress(command, spark, tmp_path):
    command("compress @notes.jsonl @text --num-bits 100 --seed 3")
    sketch = bcs.compress(bcs.shingles("text"), num_bits=100, seed=3)
    expected = spark.read.json(str(tmp_path / "notes.jsonl")).select("id", sketch.alias("sketch")).collect()
    assert stored(tmp_path / "text") == [row.asDict() for row in expected]
    pq.write_table(pa.table({"id": [1], "items": [[0, 2]]}), tmp_path / "sets.parquet")
    bcs.BucketMap([0, 1, 3], 4).save(tmp_path / "map")
    command("compress @sets.parquet @mapped --bucket-map @map")
    assert stored(tmp_path / "mapped")[0]["sketch"][16:] == bytes([0b1001])
    bcs.BucketMap([0, 1], 4).save(tmp_path / "map")
    assert "index 2 is outside" in command("compress @sets.parquet @no --bucket-map @map", status=2).err
    assert not (tmp_path / "no").exists()


def test_mark_keep_order_partitions_and_json(command, tmp_path):
    command("dedup @notes.jsonl @out --mark --keep stars:desc --partition-by shop --output-format jsonl")
    lines = [line for file in tmp_path.glob("out/marked/shop=a/*.json") for line in file.read_text().splitlines()]
    marks = {row["id"]: (row["duplicate_of"], row["jaccard"]) for row in map(json.loads, lines)}
    assert marks == {"007": ("7", 1.0), "8": (None, None)}


CELLS = [' a "b", \\ c ', "x\ny", "p\r\nq\rr", "", "=1+1", "-5", "@SUM(A1)", "007", "NULL", "#é", "\tz"]


@pytest.mark.parametrize("escape", [False, True])
def test_csv_round_trip(command, tmp_path, escape):
    with (tmp_path / "in.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [["id", "text", "=cell"], *([f"{n:02}", f"t{n}", cell] for n, cell in enumerate(CELLS))]
        )
    command("dedup @in.csv @out --output-format csv" + " --escape-formulas" * escape)
    with next(tmp_path.glob("out/kept/*.csv")).open(newline="") as file:
        header, *found = csv.reader(file)
    quote = "'" * escape
    assert header == ["id", "text", quote + "=cell"]
    assert [row[2] for row in sorted(found)] == [quote * (cell[:1] in tuple("=@\t")) + cell for cell in CELLS]


@pytest.mark.spark
def test_tables_orc_and_bad_records(command, spark, tmp_path):
    with (tmp_path / "notes.jsonl").open("a") as file:
        file.write("{oops\n")
    said = command("dedup @notes.jsonl @out --bad-records --output-table kept_notes --output-format orc")
    assert "set aside" in said.out
    assert rows(spark.table("kept_notes").select("id")) == {("007",), ("8",)}
    assert spark.read.orc(str(tmp_path / "out/removed")).count() == 1
    assert json.loads(next(tmp_path.glob("out/bad_records/*.json")).read_text())["record"] == "{oops"
    assert "already exists" in command("dedup @notes.jsonl @again --output-table kept_notes", status=2).err
    assert (
        "is the input"
        in command("dedup table:kept_notes @again --output-table default.KEPT_NOTES --overwrite", status=2).err
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("@absent.csv @out", 'absent.csv" not found'),
        ("@notes.jsonl @out --column txt", 'column "txt" not found; the input has: id, text, stars, shop'),
        ("@notes.jsonl @out --id shop", "the id 'a' is on 2 rows"),
        ("@notes.jsonl @out --threshold 1.5", "threshold is 1.5"),
        ("@notes.jsonl @out --threshold high", "invalid float value: 'high'"),
        ("@notes.jsonl @out --partition-by day", 'partition column "day" not found'),
        ("@notes.jsonl @out --escape-formulas", "--output-format csv"),
        ("@notes.jsonl @out --encoding klingon", "--encoding is 'klingon'"),
        ("@notes.jsonl @out --work-dir @out/work", "lies inside output"),
        ("@notes.jsonl @notes.jsonl --overwrite", "is the input"),
        ("@notes.jsonl @ --overwrite", "holds the input"),
        ("@n*.jsonl @ --overwrite", "holds the input"),
        ("@ @out", "lies inside the input"),
        ("@notes.jsonl @link --overwrite", "holds the input"),
        ("@notes.jsonl @notes.jsonl/../link/notes.jsonl --overwrite", "is the input"),
    ],
)
def test_bad_input_gives_one_line_and_no_output(command, tmp_path, arguments, message):
    (tmp_path / "link").symlink_to(tmp_path)
    said = command("dedup", arguments, status=2)
    [error] = [line for line in said.err.splitlines() if not line.startswith("[")]
    assert error.startswith("spark-bcs: error: ")
    assert message in error
    assert sorted(path.name for path in tmp_path.iterdir()) == ["link", "notes.jsonl"]


def test_an_output_is_replaced_only_on_request_and_only_by_a_whole_one(command, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/old").write_text("precious")
    assert "pass --overwrite" in command("compress @notes.jsonl @out", status=2).err
    command("dedup @notes.jsonl @out --overwrite --id shop", status=2)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["old"]
    command("compress @notes.jsonl @out --overwrite")
    assert not (tmp_path / "out/old").exists()
    assert len(stored(tmp_path / "out")) == 3


@pytest.mark.parametrize("killed", [False, True])
def test_the_old_output_comes_back_if_the_swap_fails(tmp_path, monkeypatch, killed):
    local, out = files.ArrowFiles(), str(tmp_path / "out")
    local.write(f"{out}/old", b"precious")
    if killed:
        local.rename(out, str(tmp_path / ".out.previous"))
    with pytest.raises(OSError), staging.staged(local, out, overwrite=True):
        pass  # nothing was written, so the second rename fails
    assert [str(path.relative_to(tmp_path)) for path in sorted(tmp_path.rglob("*"))] == ["out", "out/old"]
