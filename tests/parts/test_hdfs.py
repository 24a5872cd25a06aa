"""A real HDFS, from Hadoop's minicluster. `make test-parts` runs these."""

import os

import pytest

import spark_bcs as bcs
from spark_bcs.cli import job
from spark_bcs.engine.sessions import engine_of
from spark_bcs.lake import jars
from tests.helpers import rows, texts
from tests.system.conftest import SPARK_HOME, free_port, serving
from tools import pin_jars

_MINICLUSTER = """
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hdfs.MiniDFSCluster;

public class Hdfs {
    public static void main(String[] ports) throws Exception {
        new MiniDFSCluster.Builder(new Configuration(), new java.io.File("disks"))
            .nameNodePort(Integer.parseInt(ports[0])).build().waitClusterUp();
        java.net.ServerSocket ready =
            new java.net.ServerSocket(Integer.parseInt(ports[1]), 1, java.net.InetAddress.getLoopbackAddress());
        while (true) ready.accept().close();
    }
}
"""


@pytest.fixture(scope="module")
def hdfs(tmp_path_factory):
    folder, port, ready = tmp_path_factory.mktemp("hdfs"), free_port(), free_port()
    packages = [f"org.apache.hadoop:hadoop-client-minicluster:{jars.installed_platform().hadoop}"]
    packages += ["org.junit.jupiter:junit-jupiter-api:5.10.2", "junit:junit:4.13.2", "org.mockito:mockito-core:4.11.0"]
    (folder / "Hdfs.java").write_text(_MINICLUSTER)
    path = os.pathsep.join([*map(str, pin_jars.resolved(packages, folder).values()), f"{SPARK_HOME}/jars/*"])
    java = ["java", "-Xmx1g", "--add-opens=java.base/java.lang=ALL-UNNAMED", "-cp", path, "Hdfs.java", port, ready]
    with serving(java, folder, ready):
        yield f"hdfs://127.0.0.1:{port}"


def test_a_real_corpus_with_input_output_and_work_folder_on_hdfs(command, spark, hdfs, news, monkeypatch):
    files = engine_of(spark).files()
    for file in news.folder.iterdir():
        files.write(f"{hdfs}/in/{file.name}", file.read_bytes())
    command(f"dedup @notes.jsonl {hdfs}/kept")
    old = files.walk(f"{hdfs}/kept")
    with monkeypatch.context() as patch:
        patch.setattr(job.Job, "write_report", lambda *given: 1 / 0)
        command(f"dedup @notes.jsonl {hdfs}/kept --overwrite", status=1)
    assert files.walk(f"{hdfs}/kept") == old
    assert "lies inside the input" in command(f"dedup {hdfs}/in {hdfs}/in/out", status=2).err
    command(f"dedup {hdfs}/in/*.parquet {hdfs}/kept --overwrite --work-dir {hdfs}/work")
    assert rows(spark.read.parquet(f"{hdfs}/kept/removed")) == news.removed
    assert spark.read.parquet(f"{hdfs}/kept/kept").count() == news.rows - len(news.removed)
    assert files.names_in(f"{hdfs}/") == ["in", "kept", "work"]


def test_an_index_on_hdfs(spark, hdfs):
    index = bcs.SketchIndex.build(texts(spark, {1: "a", 2: "b"}), "text", f"{hdfs}/more/index", batch="mon")
    index.append(texts(spark, {3: "c"}), "text", batch="tue")
    index.remove([1])
    index.compact(keep_hours=0)
    found = bcs.find_duplicates(texts(spark, {7: "a", 8: "b", 9: "c"}), "text", against=index)
    assert rows(found) == {(8, 2, 1.0, True), (9, 3, 1.0, True)}


def test_a_file_is_created_once_and_replaced_whole(spark, hdfs):
    files, path = engine_of(spark).files(), f"{hdfs}/more/small/file"
    files.create(path, b"first")
    with pytest.raises(FileExistsError):
        files.create(path, b"second")
    files.replace(path, b"third")
    assert files.read(path) == b"third" and files.names_in(f"{hdfs}/more/small") == ["file"]
