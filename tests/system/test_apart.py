"""A driver and executors, or a client and a server, in processes of their own."""

import sys
from pathlib import Path

import pytest

from tests.system.conftest import CLUSTER, run

pytestmark = [pytest.mark.slow, pytest.mark.spark]

UNSHARED = """
import os, sys
from pyspark.sql import SparkSession
import spark_bcs as bcs
from spark_bcs.cli import main

# Each process has a current folder of its own, and so a disk of its own under this one address.
conf = {"spark.hadoop.fs.viewfs.mounttable.own.link./disk": "file:///proc/self/cwd", "spark.ui.enabled": "false"}
spark = SparkSession.builder.master(sys.argv[1]).config(map=conf).getOrCreate()
df = spark.createDataFrame([(1, "a"), (2, "a")], "id long, text string")
df.write.parquet(os.path.abspath("in"))
bcs.SketchIndex.build(df, "text", os.path.abspath("index"))
for call in (
    lambda: bcs.find_duplicates(df, "text", work_dir="viewfs://own/disk/work"),
    lambda: bcs.SketchIndex.build(df, "text", "viewfs://own/disk/new"),
    lambda: bcs.find_duplicates(df, "text", against=bcs.SketchIndex.open(spark, "viewfs://own/disk/index")),
):
    try:
        call()
    except bcs.InputError as error:
        print(error)
sys.stderr = sys.stdout
print(main(["dedup", os.path.abspath("in"), "viewfs://own/disk/out"]))
print(bcs.find_duplicates(df, "text", work_dir=os.path.abspath("shared")).count())
"""

WITHOUT_STOP = """
from pyspark.sql import SparkSession
import spark_bcs as bcs

conf = {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.ui.enabled": "false"}
spark = SparkSession.builder.remote("local[2]").config(map=conf).getOrCreate()
df = spark.createDataFrame([(1, "a"), (2, "a")], "id long, text string")
print(len(bcs.find_duplicates(df, "text").collect()))
still_held = bcs.deduplicate(df, "text")
print(len(still_held.collect()))

# A call to the server from a finaliser is what could hang.
spark.client._channel.unary_unary = lambda *given, **named: print("called while Python exits")
"""


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs Linux's /proc")
@pytest.mark.thorough
def test_folders_that_the_executors_do_not_share_are_refused(tmp_path):
    out, _ = run([sys.executable, "-c", UNSHARED, CLUSTER[1]], tmp_path)
    work, new_index, old_index, output, status, found = (line for line in out.splitlines() if line[:1] != "[")
    assert 'do not share the work folder "viewfs://own/disk/work"' in work
    assert "do not share the folder of the index" in new_index
    assert "the executors do not find all files of the index" in old_index
    assert "do not share the folder of output" in output
    assert (status, found) == ("2", "1")
    assert not (tmp_path / "out").exists() and not (tmp_path / "new").exists()


def test_a_script_under_connect_exits_without_stopping_spark(tmp_path):
    pytest.importorskip("grpc")
    out, _ = run([sys.executable, "-c", WITHOUT_STOP], tmp_path)
    assert out.split() == ["1", "1"]
