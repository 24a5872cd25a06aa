"""A Spark Connect server in a process and a folder of its own. `make test-parts` runs these."""

import sys

import pyspark
import pytest

from tests.system.conftest import COMMAND, SPARK_HOME, free_port, removed, run, serving
from tools import pin_jars

LIBRARY = """
import sys
from pyspark.sql import SparkSession
import spark_bcs as bcs

spark = SparkSession.builder.remote(sys.argv[1]).getOrCreate()
df = spark.createDataFrame([(1, "a"), (2, "a"), (3, "b")], "id long, text string")
work = {"work_dir": sys.argv[2] + "/work"} if spark.version < "4" else {}
index = bcs.SketchIndex.build(df.where("id > 1"), "text", sys.argv[2] + "/index", **work)
index.remove([3])
index.compact(keep_hours=0)
print(*map(tuple, bcs.find_duplicates(df.where("id != 2"), "text", against=index, **work).collect()))
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    port, version = free_port(), pyspark.__version__
    conf = {"connect.grpc.binding.address": "127.0.0.1", "connect.grpc.binding.port": port, "ui.enabled": "false"}
    conf["sql.shuffle.partitions"] = 2
    words = [SPARK_HOME / "bin/spark-submit", "--master", "local[2]", "--driver-memory", "3g"]
    words += [word for key, value in conf.items() for word in ("--conf", f"spark.{key}={value}")]
    if version < "4":
        found = pin_jars.resolved(["org.apache.spark:spark-connect_2.12:3.5.7"], tmp_path_factory.mktemp("jars"))
        words += ["--jars", ",".join(map(str, found.values()))]
    words += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    with serving(words, tmp_path_factory.mktemp("server"), port):
        yield f"sc://127.0.0.1:{port}"


def test_a_real_corpus_by_paths_from_the_clients_folder(tmp_path, server, news):
    (tmp_path / "in").symlink_to(news.folder)
    run([*COMMAND, "dedup", "in", "out", "--remote", server], tmp_path, PATH="", JAVA_HOME=None)
    assert removed(tmp_path / "out") == news.removed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out"]


def test_the_library_and_an_index(tmp_path, server):
    assert run([sys.executable, "-c", LIBRARY, server, tmp_path], tmp_path)[0].strip() == "(1, 2, 1.0, True)"


def test_a_server_without_the_jar(tmp_path, server, news):
    _, err = run([*COMMAND, "dedup", news.folder, "out", "--output-format", "delta", "--remote", server], tmp_path, 2)
    assert "this Spark has no jar for Delta" in err.splitlines()[-1] and not list(tmp_path.iterdir())
