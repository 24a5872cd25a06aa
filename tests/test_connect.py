import gc
import shutil

import pytest
from pyspark.errors import PySparkException

import spark_bcs as bcs
from spark_bcs.cli import main
from spark_bcs.engine import files
from spark_bcs.engine.sessions import engine_of
from tests.conftest import CONNECT
from tests.helpers import texts

pytestmark = pytest.mark.skipif(not CONNECT, reason="about Spark Connect's client")


def test_the_garbage_collector_never_calls_the_server(spark):
    """It may run while gRPC holds its lock, and the client would then hang."""
    from pyspark.sql.connect.dataframe import DataFrame
    from pyspark.sql.connect.plan import CachedRemoteRelation

    def persist(df):
        return engine_of(spark).persist(df).df

    cycle = [persist(spark.range(3))]
    cycle.append(cycle)
    onlooker = DataFrame(CachedRemoteRelation(cycle[0]._plan._relation_id, None), spark)
    derived = persist(spark.range(5)).where("id > 0")
    del cycle
    gc.collect()
    assert onlooker.count() == 3
    persist(spark.range(1))
    with pytest.raises(PySparkException, match="No DataFrame with id"):
        onlooker.select("id").collect()
    assert derived.count() == 4


@pytest.fixture
def own_disk(tmp_path, monkeypatch):
    """The client has a disk of its own under `tmp_path/apart`, where the server has another."""
    opened = files.ArrowFiles._open

    def elsewhere(self, path):
        system, inner = opened(self, path)
        return system, inner.replace(f"{tmp_path}/apart", f"{tmp_path}/local", 1)

    monkeypatch.setattr(files.ArrowFiles, "_open", elsewhere)
    for name in ("apart", "local"):
        (tmp_path / name).mkdir()
    return tmp_path / "local", tmp_path / "apart"


@pytest.mark.parametrize(
    ("on_client", "on_server", "evidence"),
    [
        ({"a.csv": "text\na\n"}, {}, "it is not on the server"),
        ({"a.csv": "text\na\n", "b.csv": "text\nb\n"}, {"a.csv": "text\na\n"}, "b.csv is not on the server"),
        ({"a.csv": "text\na\n"}, {"a.csv": "text\nolder\n"}, "other sizes on the server"),
        ({}, {"a.csv": "text\na\n"}, "not found"),
    ],
)
def test_the_clients_input_is_not_taken_for_the_servers(
    spark, tmp_path, capsys, own_disk, on_client, on_server, evidence
):
    for disk, held in zip(own_disk, (on_client, on_server)):
        for name, content in held.items():
            (disk / "in").mkdir(exist_ok=True)
            (disk / "in" / name).write_text(content)
    assert main(["dedup", f"{tmp_path}/apart/in", f"{tmp_path}/out"]) == 2
    assert evidence in capsys.readouterr().err


def test_an_output_or_index_that_only_the_client_sees_is_refused(spark, tmp_path, capsys, own_disk):
    (tmp_path / "in.csv").write_text("text\na\na\n")
    assert main(["dedup", f"{tmp_path}/in.csv", f"{tmp_path}/apart/out"]) == 2
    assert "this client and the Spark Connect server do not share the folder of output" in capsys.readouterr().err
    df = texts(spark, ["a"])
    with pytest.raises(bcs.InputError, match="do not share the folder of the index"):
        bcs.SketchIndex.build(df, "text", tmp_path / "apart/index")
    bcs.SketchIndex.build(df, "text", tmp_path / "index")
    shutil.move(tmp_path / "index", own_disk[0] / "moved")
    with pytest.raises(bcs.InputError, match="do not share the index"):
        bcs.find_duplicates(df, "text", against=bcs.SketchIndex.open(spark, tmp_path / "apart/moved"))
