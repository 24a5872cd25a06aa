"""Where the rows go, and who can read them there."""

import json
import os
import stat
import subprocess

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_bcs as bcs
from spark_bcs.io import staging
from tests.helpers import contents, tree


@pytest.fixture
def volume(tmp_path, monkeypatch):
    """An empty folder that cannot be renamed: a real mount where this account may make one."""
    folder = tmp_path / "volume"
    (folder / "lost+found").mkdir(0o000 if os.geteuid() else 0o700, parents=True)
    is_mounted = subprocess.run(["mount", "--bind", folder, folder], capture_output=True).returncode == 0
    if not is_mounted:
        monkeypatch.setattr(staging, "_is_mount_point", lambda path: path == str(folder))
    inode = folder.stat().st_ino
    yield folder
    assert folder.stat().st_ino == inode
    (folder / "lost+found").chmod(0o700)
    if is_mounted:
        subprocess.run(["umount", "--lazy", folder], check=True)


def test_an_empty_mount_point_is_written_whole_or_not_at_all(command, tmp_path, volume):
    (tmp_path / "bad.csv").write_text("id,text\n1,a\n1,b\n")
    command("dedup @bad.csv @volume", status=2)
    assert os.listdir(volume) == ["lost+found"]
    command("dedup @notes.jsonl @volume")
    assert pq.read_table(volume / "kept")["id"].to_pylist() == ["007", "8"]
    assert "already exists" in command("pairs @notes.jsonl @volume", status=2).err
    command("pairs @notes.jsonl @volume --overwrite")
    assert not (volume / "kept").exists() and bcs.explain(volume).data["pairs"] == 1


def test_an_index_is_built_in_an_empty_mount_point(command, volume):
    command("index @notes.jsonl @volume")
    assert "removed                3" in command("dedup @notes.jsonl @out --against @volume").out


@pytest.mark.parametrize("name", ["dedup", "index"])
def test_an_empty_folder_needs_no_overwrite(command, tmp_path, name):
    (tmp_path / "out").mkdir(0o750)
    command(f"{name} @notes.jsonl @out")
    assert contents(tmp_path / "out") and stat.S_IMODE((tmp_path / "out").stat().st_mode) == 0o750


@pytest.mark.parametrize("flags", ["", "--format files"])
def test_a_name_that_is_not_utf8_is_refused_by_name(command, tmp_path, flags):
    (tmp_path / "in/sub").mkdir(parents=True)
    odd = tmp_path / "in/sub" / os.fsdecode(b"caf\xe9.txt")
    try:
        odd.write_text("a")
    except OSError:
        pytest.skip("this file system takes only UTF-8")
    for given in ("@in", str(odd)):
        assert r"sub/caf\xe9.txt" in command("dedup", [given], "@out", flags, status=2).err


def test_a_copied_trees_folders_keep_their_modes(command, tmp_path):
    modes = {"": 0o750, "private": 0o700, "private/open": 0o755, "shared": 0o775}
    for name, mode in modes.items():
        (tmp_path / "in" / name).mkdir()
        (tmp_path / "in" / name / "note.txt").write_text(f"A note in {name}")
        (tmp_path / "in" / name).chmod(mode)
    command("dedup @in @out --format files --output-format files")
    assert tree(tmp_path / "out/kept") == tree(tmp_path / "in")
    assert stat.S_IMODE((tmp_path / "out/kept").stat().st_mode) == 0o750


def test_a_split_is_read_as_splits_by_datasets_and_polars(command, tmp_path):
    datasets, polars = pytest.importorskip("datasets"), pytest.importorskip("polars")
    pq.write_table(pa.table({"id": range(200), "text": [f"page {row}" for row in range(200)]}), tmp_path / "in.parquet")
    command("split @in.parquet @out --weights train=2,validation=1,test=1 --partition-by split")
    sides = {name: one["rows"] for name, one in bcs.explain(tmp_path / "out").data["sides"].items()}
    loaded = datasets.load_dataset(str(tmp_path / "out"), cache_dir=str(tmp_path / "cache"))
    assert {name: len(rows) for name, rows in loaded.items()} == sides
    assert dict(polars.read_parquet(tmp_path / "out")["split"].value_counts().rows()) == sides


@pytest.mark.parametrize("name", ["split", "pairs", "cluster", "rank", "compress"])
def test_no_report_lies_among_the_rows(command, tmp_path, name):
    with (tmp_path / "notes.jsonl").open("a") as notes:
        notes.write("malformed\n")
    (tmp_path / "out.report").mkdir()
    (tmp_path / "out.report/mine.txt").write_text("The user's own")
    assert f"{tmp_path}/out.report" in command(f"{name} @notes.jsonl @out --bad-records").out
    assert all(file.endswith(".parquet") for file, content in contents(tmp_path / "out").items() if content)
    assert json.loads((tmp_path / "out.report/_report.json").read_text())["command"] == name
    assert {"mine.txt", "_bad_records"} < set(os.listdir(tmp_path / "out.report"))
    assert "choose a place apart" in command(f"{name} @out.report/_bad_records @out --overwrite", status=2).err


@pytest.mark.parametrize(
    ("name", "lines", "flags"),
    [
        ("a.tsv", ['He said "go"\tEr', "Two\t", 'He said "go"\tEr', '"A\ttab"\t5" nail'], "--no-header --column 1"),
        ("a.tsv", ['"Go," he said\tx', "Two\ty", '"Go," he said\tx'], "--no-header --column 1 --quoting none"),
        ("a.csv", ["id;text", '1;"a;b"', '2;"a;b"', "3;9,5", "4;"], ""),
    ],
)
def test_kept_files_of_tsv_and_csv_have_the_inputs_own_lines(command, tmp_path, name, lines, flags):
    (tmp_path / name).write_text("\n".join(lines) + "\n")
    command(f"dedup @{name} @out --keep-files", flags)
    assert contents(tmp_path / "out/kept") == {"_SUCCESS": b"", name: "\n".join([*lines[:2], *lines[3:], ""]).encode()}


@pytest.mark.parametrize(("value", "status"), [("x" * 250, 0), ("x" * 251, 2), ("/" * 84, 2), ("é" * 126, 2)])
def test_a_partition_value_that_is_too_long_for_a_folder_is_refused_before_any_work(command, tmp_path, value, status):
    pq.write_table(pa.table({"text": ["a"], "shop": [value]}), tmp_path / "in.parquet")
    err = command("dedup @in.parquet @out --partition-by shop", status=status).err
    assert ("too long for a folder's name" in err, "] sketch" in err) == (bool(status), not status)
