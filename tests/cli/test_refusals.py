"""A command that is refused changes nothing, and none touches the files of a run that is under way."""

import errno
import json
import os
import random
import stat
import subprocess
import sys
import time

import pytest

import spark_bcs as bcs
from spark_bcs.cli import main
from spark_bcs.cli.commands import dedup
from spark_bcs.dedup import pipeline
from spark_bcs.engine.files import ArrowFiles, lease
from spark_bcs.engine.sessions import engine_of
from spark_bcs.io.journal import Journal
from spark_bcs.io.outputs import drafts, folder
from tests.cli.test_commands import stored
from tests.cli.test_every_byte import ONE, THREE, TWO
from tests.cli.test_inputs import write_table
from tests.conftest import SAIL
from tests.helpers import meanwhile, scaled, tree


def put(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content)


KILLED = {
    "_incomplete/old.json": json.dumps({"writer": "w", "files": ["old"]}, indent=0),
    "_incomplete/writing-kept": "",
}
EXISTING = [
    {},
    {"out/mine.txt": "precious"},
    {"out/_incomplete/draft.txt": "precious"},
    {"out/_incomplete/plan.json": '{"delete": ["mine.txt"], "write": {}}', "out/mine.txt": "precious"},
    {"out/old": "old", "out/kept/new": "half", **{f"out/{name}": content for name, content in KILLED.items()}},
    {".out.previous/old": "precious"},
    {".out.previous/old": "precious", "out/newer": "precious"},
    {".out.unfinished-0/output/half": "half", "work/mine.txt": "precious"},
]
INPUTS = {
    "good.csv": f"id,text,shop\n1,{ONE},a\n2,{ONE},\n",
    "more.csv": f"id,text\n3,{TWO}\n",
    "repeats.csv": f"id,text\n1,{ONE}\n1,{TWO}\n",
    "broken.jsonl": '{"text": \n',
}
FOR_ROWS = ["--overwrite"] * 4 + ["--column absent", "--partition-by shop", "--partition-by absent", "--keep-files"]
COMMANDS = {
    "dedup": [*FOR_ROWS, "--against @repeats.csv", "--against @index", "--in-place", "--threshold 2", "--mark"],
    "cluster": FOR_ROWS,
    "split": FOR_ROWS,
    "rank": [*FOR_ROWS, "--queries @repeats.csv"],
    "decontaminate --items @more.csv": [*FOR_ROWS, "--item-column absent"],
    "index": ["--append"] * 4 + ["--drop first", "--drop absent", "--remove @good.csv", "--compact", "--seed 1"],
}


def test_a_run_that_exits_2_leaves_every_file_as_it_was(spark, tmp_path, capsys):
    chance, statuses = random.Random(25), []
    put(tmp_path, {"first.csv": INPUTS["good.csv"]})
    assert main(["index", str(tmp_path / "first.csv"), str(tmp_path / "index"), "--batch", "first"]) == 0
    for attempt in range(int(os.environ.get("SPARK_BCS_FUZZ_ROUNDS", 150 if SAIL else 30))):
        root, name = tmp_path / str(attempt), chance.choice(list(COMMANDS))
        put(root, {**INPUTS, **chance.choice(EXISTING)})
        subprocess.run(["cp", "-r", tmp_path / "index", root], check=True)
        outputs = ["index", "index", "out"] if name == "index" else ["out", "out", "new/deep/out"]
        flags = chance.sample([*COMMANDS[name], "--work-dir @work", "--work-dir @work"], chance.randrange(4))
        words = " ".join(
            [name, f"@{chance.choice([*INPUTS, 'repeats.csv', 'more.csv'])} @{chance.choice(outputs)}", *flags]
        )
        before = tree(root)
        statuses.append(main(words.replace("@", f"{root}/").split()))
        said = capsys.readouterr().err
        assert statuses[-1] in (0, 2), (words, said)
        assert statuses[-1] == 0 or tree(root) == before, (words, said)
    assert 0 < statuses.count(0) < statuses.count(2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("@repeats.csv @index --append --drop first", "is on 2 rows"),
        ("@good.csv @index --append --remove @more.csv --upgrade", "is in the index already"),
        ("@index --drop first --drop absent", 'no batch "absent"'),
    ],
)
def test_an_index_gets_all_of_a_commands_changes_or_none(command, tmp_path, flags, message):
    put(tmp_path, INPUTS)
    command("index @good.csv @index --batch first")
    before = tree(tmp_path)
    assert message in command("index", flags, status=2).err
    assert tree(tmp_path) == before
    assert "in index               2" in command("index @good.csv @index --append --remove @good.csv").out


@pytest.mark.parametrize("name", ["draft.txt", "plan.json", "old.json", "writing-samples/a.txt", "scratch/a.txt"])
def test_a_folder_of_the_users_is_not_taken_for_a_killed_runs(command, tmp_path, name):
    put(tmp_path, {f"out/_incomplete/{name}": "precious"})
    before = tree(tmp_path)
    assert "already exists" in command("dedup @notes.jsonl @out", status=2).err
    with pytest.raises(bcs.InputError, match="that no run has made"):
        Journal(ArrowFiles(), f"file:{tmp_path}/out").claim("output")
    assert tree(tmp_path) == before


def test_a_live_runs_files_are_left_alone(command, tmp_path):
    with folder.opened(ArrowFiles(), str(tmp_path / "out"), False, "delta"):
        before = tree(tmp_path)
        assert "in use by another run" in command("dedup @notes.jsonl @out --overwrite", status=2).err
        assert tree(tmp_path) == before
    with folder.opened(ArrowFiles(), str(tmp_path / "out/inner"), False, "parquet") as live:
        live.small_files["report.json"] = b"{}"
        assert "in use by another run" in command("dedup @notes.jsonl @out --overwrite", status=2).err
    command("dedup @notes.jsonl @out --overwrite")


def test_an_index_is_not_replaced_during_an_append(command, spark, tmp_path, monkeypatch):
    def overwrite():
        assert "in use by another run" in command("index @good.csv @index --overwrite", status=2).err

    put(tmp_path, INPUTS)
    command("index @good.csv @index")
    meanwhile(monkeypatch, type(engine_of(spark)), "write_parquet", overwrite)
    assert command("index @more.csv @index --append").out.splitlines()[1].split() == ["in", "index", "3"]


def test_a_lease_ends_with_its_process_or_after_a_while(tmp_path):
    def is_held():
        try:
            lease.Lease.exclusive(ArrowFiles(), str(tmp_path), "the folder").release()
        except lease.InUseError:
            return True
        return False

    program = "from spark_bcs.engine.files import ArrowFiles, lease; lease.Lease(ArrowFiles(), '.'); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], cwd=tmp_path, **pipes) as holder:
        holder.stdout.readline()
        assert is_held()
        holder.kill()
    assert not is_held()
    [path] = tmp_path.iterdir()
    for age, expected in ((10, True), (lease.EXPIRY_SECONDS + 10, False)):
        path.write_text(json.dumps({"host": "far", "process": {"system": "far"}, "renewed": time.time() - age}))
        assert is_held() == expected


def test_two_runs_on_one_work_folder(command, tmp_path, monkeypatch):
    said = []

    def second_run():
        said.append(command("dedup @notes.jsonl @second/out --work-dir @work", status=2).err.splitlines()[-1])

    meanwhile(monkeypatch, pipeline, "resolve", second_run)
    command("dedup @notes.jsonl @first/out --work-dir @work")
    assert f'the work folder "{tmp_path}/work" is in use by another run' in said[0] and "wait for it" in said[0]
    assert len(stored(tmp_path / "first/out/kept")) == 2


def test_an_input_that_is_replaced_before_the_write_is_noticed(command, spark, tmp_path, monkeypatch):
    def replace():
        write_table(tmp_path / "new.parquet", id=[1, 2], text=[ONE, TWO])
        (tmp_path / "new.parquet").replace(tmp_path / "in.parquet")

    write_table(tmp_path / "in.parquet", id=[1, 2], text=[ONE, ONE])
    meanwhile(monkeypatch, dedup.passthrough, "write", replace)
    with scaled(spark, "0.0000001"):  # at which the file is too large to be held
        assert "the input changed" in command("dedup @in.parquet @out", status=2).err
    assert not (tmp_path / "out").exists()


@pytest.mark.classic
def test_so_it_is_in_the_library(spark, tmp_path, monkeypatch):
    def write(second):
        write_table(tmp_path / "in.parquet", id=[1, 2, 3], text=[ONE, second, THREE])

    write(ONE)
    meanwhile(monkeypatch, pipeline, "_look_for_wipe_out", lambda: write(ONE[::-1]))
    with pytest.raises(bcs.InputError, match=r"the input changed|damaged"):
        bcs.deduplicate(spark.read.parquet(str(tmp_path / "in.parquet")), "text")


def test_what_is_replaced_keeps_its_mode_and_a_work_folder_is_private(command, spark, tmp_path):
    def mode(name):
        return stat.S_IMODE((tmp_path / name).stat().st_mode)

    for words in ("dedup @notes.jsonl @out", "index @notes.jsonl @index"):
        command(words)
    modes = {"out": 0o700, "out/kept": 0o750, "out/report.html": 0o600, "index": 0o710}
    for name, wanted in modes.items():
        (tmp_path / name).chmod(wanted)
    for words in ("dedup @notes.jsonl @out --work-dir @work", "index @notes.jsonl @index"):
        command(words, "--overwrite")
    assert {name: mode(name) for name in modes} == modes
    assert mode("work") == 0o700 or not engine_of(spark).is_one_process


@pytest.mark.parametrize(
    ("words", "owner", "function", "place"),
    [
        ("dedup @notes.jsonl @out --output-format jsonl", drafts.Drafts, "write", 'output "@out"'),
        ("dedup @notes.jsonl @out --work-dir @work", None, "write_parquet", 'the work folder "@work"'),
        ("index @notes.jsonl @out", None, "write_parquet", 'the index "@out"'),
    ],
)
def test_a_full_disk_is_named(command, spark, tmp_path, monkeypatch, words, owner, function, place):
    def full():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    meanwhile(monkeypatch, owner or type(engine_of(spark)), function, full)
    error = command(words, status=1).err.splitlines()[-1]
    assert error.startswith(f"spark-bcs: error: the disk of {place.replace('@', f'{tmp_path}/')} is full; free some")
    assert not (tmp_path / "out").exists()


def test_a_stores_error_is_not_taken_for_the_absence_of_a_table(command, spark, tmp_path, monkeypatch):

    write_table(tmp_path / "in/a.parquet", id=[1], text=[ONE])
    system, failure = type(engine_of(spark).files()), [OSError("503 Slow Down")]
    is_folder = system.is_folder

    def failing(self, path):
        if path.endswith(f"{tmp_path}/_delta_log"):
            raise failure[0]
        return is_folder(self, path)

    monkeypatch.setattr(system, "is_folder", failing)
    assert "503 Slow Down" in command("dedup @in @out", status=1).err
    failure[0] = PermissionError("no rights above the input")
    command("dedup @in @out")


@pytest.mark.skipif(not SAIL, reason="about Sail")
@pytest.mark.parametrize(
    "words", ["@delta @out", "table:absent @out", "@rows.orc @out", "@notes.jsonl @out --option a=b"]
)
def test_on_a_running_sail_what_takes_spark_is_refused(command, tmp_path, words):
    (tmp_path / "delta/_delta_log").mkdir(parents=True)
    (tmp_path / "rows.orc").touch()
    assert "which takes Spark" in command("dedup", words, status=2).err
