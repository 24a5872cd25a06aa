"""Sail, in a process of its own and with no Java, beside this process's Spark."""

import decimal
import gzip
import json
import re
import select
import signal
import socket
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_bcs as bcs
from spark_bcs.cli import main
from spark_bcs.engine import machine, sessions
from spark_bcs.engine.local import server
from tests.helpers import contents, rows
from tests.io.test_output_formats import every_type  # noqa: F401
from tests.system.conftest import COMMAND, SAMPLE, removed, run, sample_removals, started, wait_for

pytestmark = [pytest.mark.skipif(bool(server.obstacle()), reason="needs Sail"), pytest.mark.spark]
NO_JAVA = {"PATH": "", "JAVA_HOME": None}


def on_sail(folder, *arguments, status=0):
    out, err = run([*COMMAND, *arguments], folder, status, **NO_JAVA)
    assert status or "on Sail" in out
    return err


def on_spark(*arguments):
    assert main([*map(str, arguments)]) == 0


def text_files(folder):
    """Each subfolder's values, whatever its files are called, and however a float is spelt."""
    found = {}
    for name, content in sorted(contents(folder).items()):
        if name.rpartition("/")[2].startswith("part-"):
            text = (gzip.decompress(content) if name.endswith(".gz") else content).decode()
            text = re.sub(r"(?<![\w.])(?<!\d:)\d+(\.\d+)?([eE][+-]?\d+)?(?![\w:.])", one_spelling, text)
            found.setdefault(name.rpartition("/")[0], []).extend(text.split("\n"))
    return found


def one_spelling(number):
    """Before version 19, Java gives some large floats a digit more than they need."""
    if not number[1] and not number[2]:
        return number[0]
    return str(decimal.Decimal(str((np.float32 if len(number[0]) < 15 else float)(number[0]))).normalize())


@pytest.fixture(scope="module")
def awkward(every_type, tmp_path_factory):  # noqa: F811
    """As Spark writes it, without the types that only Spark reads. Java and Python spell old zones differently."""
    path = tmp_path_factory.mktemp("awkward") / "in"
    df = every_type.drop("vector", "any", "months", "c10").where("moment is null or moment > -1e15")
    df.selectExpr("*", "array('a/b: é%', null, '007')[int(id % 3)] as shop").write.parquet(str(path))
    return path


@pytest.mark.parametrize(
    "flags", ["jsonl --compression gzip", "csv", "csv --escape-formulas", "jsonl --partition-by shop"]
)
def test_both_write_the_same_values_as_text(spark, awkward, tmp_path, flags):
    on_spark("dedup", awkward, tmp_path / "spark", "--output-format", *flags.split())
    on_sail(tmp_path, "dedup", awkward, "sail", "--output-format", *flags.split())
    assert text_files(tmp_path / "sail/kept") == text_files(tmp_path / "spark/kept") != {}


def test_spark_reads_back_every_value_that_sail_wrote(spark, awkward, tmp_path):
    on_sail(tmp_path, "dedup", awkward, "out")
    given, kept = (spark.read.parquet(str(path)) for path in (awkward, tmp_path / "out/kept"))
    assert kept.dtypes == given.dtypes
    assert rows(kept.selectExpr("to_json(struct(*))")) == rows(given.selectExpr("to_json(struct(*))"))


def test_both_give_one_result_and_one_report_on_a_real_corpus(news, tmp_path):
    on_sail(tmp_path, "dedup", news.folder, "out", "--conf", "spark.bcs.limitScale=0.001")
    assert removed(tmp_path / "out") == news.removed
    ours, theirs = (json.loads((one / "out/report.json").read_text()) for one in (tmp_path, news.folder.parent))
    own = {"engine", "kernels", "seconds", "stage_seconds"}
    assert {key: ours[key] for key in ours.keys() - own} == {key: theirs[key] for key in theirs.keys() - own}


def test_both_split_alike_and_use_the_others_index(spark, tmp_path):
    for day in (0, 1):
        table = {"id": range(50 * day, 50 * day + 50), "text": [f"note {row % 40}" for row in range(50)]}
        pq.write_table(pa.table({**table, "shop": ["a", None] * 25}), tmp_path / f"{day}.parquet")
    on_sail(tmp_path, "index", "0.parquet", "index", "--group-by", "shop")
    index, new = bcs.SketchIndex.open(spark, tmp_path / "index"), spark.read.parquet(str(tmp_path / "1.parquet"))
    assert bcs.find_duplicates(new, "text", against=index, group_by="shop", within=False).count() == 50
    index.append(new, "text")
    index.remove(range(50))
    on_sail(tmp_path, "index", "index", "--compact")
    on_sail(tmp_path, "dedup", "0.parquet", "out", "--against", "index")
    assert {row[:2] for row in removed(tmp_path / "out")} == {(row, 50 + row % 40) for row in range(50)}
    on_sail(tmp_path, "split", "1.parquet", "sides", "--weights", "a=1,b=1")
    assert rows(spark.read.parquet(str(tmp_path / "sides"))) == rows(bcs.split(new, "text", weights={"a": 1, "b": 1}))


def test_what_only_spark_reads_goes_to_spark_or_is_refused(tmp_path):
    pq.write_table(pa.table({"text": [b"caf\xe9", b"caf\xe9"]}), tmp_path / "in.parquet")
    assert "not UTF-8, which takes Spark" in on_sail(tmp_path, "dedup", "in.parquet", "out", status=2)
    assert "--master is given, which takes" in on_sail(tmp_path, "dedup", SAMPLE, "out", "--master", "local", status=2)
    out, err = run([*COMMAND, "dedup", "in.parquet", "out"], tmp_path)
    assert (
        "so the run takes Spark" in err
        and "start Sail" not in err
        and "on Spark" in out
        and len(removed(tmp_path / "out")) == 1
    )


def test_no_data_goes_to_a_proxy_that_the_environment_names(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        named = dict.fromkeys(["grpc_proxy", "https_proxy", "http_proxy"], f"http://127.0.0.1:{proxy.getsockname()[1]}")
        command = [*COMMAND, "dedup", SAMPLE, "out"]
        with started(command, tmp_path, **NO_JAVA, **named, no_proxy=None, no_grpc_proxy=None) as process:
            assert select.select([proxy, process.stdout], [], [], 300)[0] == [process.stdout]
            assert process.wait() == 0
    assert removed(tmp_path / "out") == sample_removals()


def test_sail_does_not_start_beside_a_spark_context(spark):
    with pytest.raises(bcs.InputError, match="a SparkContext is running"):
        sessions.sail_session()
    assert spark.range(3).selectExpr("sum(id)").first()[0] == 3


def test_a_killed_run_leaves_nothing_once_the_next_has_run(news, tmp_path):
    scratch = tmp_path / "scratch"
    with started([*COMMAND, "dedup", news.folder, "out"], tmp_path, SPARK_LOCAL_DIRS=scratch) as process:
        wait_for(process, "gather")
        process.send_signal(signal.SIGKILL)
        process.wait()
    assert contents(scratch) and not (tmp_path / "out").exists()
    run([*COMMAND, "dedup", SAMPLE, "out"], tmp_path, SPARK_LOCAL_DIRS=scratch)
    assert removed(tmp_path / "out") == sample_removals() and not list(scratch.iterdir())


@pytest.mark.skipif(machine.usable_cores() < 2, reason="needs a second core")
def test_a_first_run_gets_its_last_kernels_from_a_second_process(tmp_path):
    cold = {
        "NUMBA_CACHE_DIR": tmp_path / "cache",
        "NUMBA_DEBUG_CACHE": 1,
    }
    out, _ = run([*COMMAND, "dedup", SAMPLE, "out"], tmp_path, SPARK_BCS_KERNELS="numba", **NO_JAVA, **cold)
    assert removed(tmp_path / "out") == sample_removals()
    assert re.search(r"data saved .*fold_text", out) and re.search(r"data loaded .*keeping\._keep", out)
    assert not list(tmp_path.rglob("*.2.nbc")), "a kernel was compiled for two sets of types"


def test_a_script_listens_nowhere_and_ends_by_itself(tmp_path):
    script = """
import psutil, spark_bcs as bcs
spark = bcs.local_session()
print(bcs.deduplicate(spark.createDataFrame([("a",), ("a",)], ["text"]), "text").count())
print({one.laddr.ip for one in psutil.Process().net_connections() if one.status == "LISTEN"})
"""
    out, err = run([sys.executable, "-c", script], tmp_path, **NO_JAVA)
    assert out.split() == ["1", "set()"] and not re.search("Error|Exception", err)


def test_a_string_that_is_not_utf_8_passes_through_both(spark, tmp_path):
    """No footer tells of it, so Sail has to take it as it comes."""
    texts = pa.array([b"caf\xe9 au lait", b"Caf\xe9 au lait!", b"\xff tea \xf0"]).view(pa.string())
    pq.write_table(pa.table({"id": [1, 2, 3], "text": texts, "note": texts}), tmp_path / "in.parquet")
    on_spark("dedup", tmp_path / "in.parquet", tmp_path / "spark")
    on_sail(tmp_path, "dedup", "in.parquet", "sail")
    for name in ("spark", "sail"):
        assert removed(tmp_path / name) == {(2, 1, 1.0)}
        assert pq.read_table(tmp_path / name / "kept")["note"].combine_chunks() == texts.take([0, 2])
