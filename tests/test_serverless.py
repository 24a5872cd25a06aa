"""The steps for Databricks serverless, on a Connect server that refuses what its manual says that it refuses."""

import re
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.errors import AnalysisException

import spark_bcs as bcs
from spark_bcs.cli import main
from spark_bcs.engine import sessions
from spark_bcs.engine.files import paths
from tests.conftest import CONNECT
from tests.helpers import rows, texts
from tests.system.conftest import removed

pytestmark = pytest.mark.skipif(not CONNECT, reason="about Spark Connect's client")
SETTINGS = {
    "spark.sql.ansi.enabled",
    "spark.sql.files.maxPartitionBytes",
    "spark.sql.legacy.timeParserPolicy",
    "spark.sql.session.timeZone",
    "spark.sql.shuffle.partitions",
}


@pytest.fixture
def volume(spark, tmp_path, monkeypatch):
    """Each request is looked at on its way to the server. PySpark's own questions about settings pass."""
    from pyspark.sql.connect.conf import RuntimeConf

    def for_some_settings(method):
        def guarded(self, key, *given):
            if key not in SETTINGS:
                raise AnalysisException(f"[CONFIG_NOT_AVAILABLE] Configuration {key} is not available.")
            return method(self, key, *given)

        return guarded

    def refusing(send):
        def guarded(request, **named):
            forbidden = re.search(r'checkpoint_command|\bpersist \{|["`]file:', str(request))
            if forbidden:
                raise AnalysisException(f"[NOT_SUPPORTED_WITH_SERVERLESS] {forbidden[0]} is not supported.")
            return send(request, **named)

        return guarded

    class Guarded(RuntimeConf):
        get, set = for_some_settings(RuntimeConf.get), for_some_settings(RuntimeConf.set)
        unset, isModifiable = for_some_settings(RuntimeConf.unset), for_some_settings(RuntimeConf.isModifiable)

    def conf(session):
        is_ours = sys._getframe(1).f_globals["__name__"].startswith("spark_bcs")
        return (Guarded if is_ours else RuntimeConf)(session.client)

    monkeypatch.setattr(type(spark), "conf", property(conf))
    for name in ("ExecutePlan", "AnalyzePlan"):
        monkeypatch.setattr(spark.client._stub, name, refusing(getattr(spark.client._stub, name)))
    monkeypatch.setattr(sessions, "_ATTRIBUTE", f"_engine_of_{tmp_path.name}")  # which asks the server anew
    monkeypatch.setattr(paths, "VOLUMES", f"{tmp_path}/")
    return tmp_path


def test_the_library(spark, volume):
    df = texts(spark, ["a cat", "A cat!", "a dog"])
    with pytest.raises(bcs.InputError, match="pass work_dir"):
        bcs.deduplicate(df, "text")
    kept = bcs.deduplicate(df, "text", work_dir=volume / "work")
    assert rows(kept) == {(0, "a cat"), (2, "a dog")}
    index = bcs.SketchIndex.build(kept, "text", volume / "index", work_dir=volume / "work")
    found = bcs.find_duplicates(texts(spark, {7: "A dog."}), "text", against=index, work_dir=volume / "work")
    assert rows(found) == {(7, 2, 1.0, True)}


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_the_command(spark, volume, ending):
    (volume / "in.csv").write_text("id,text\na,a cat\nb,A cat!\n")
    pq.write_table(pa.table({"id": ["a", "b"], "text": ["a cat", "A cat!"]}), volume / "in.parquet")
    assert main(["dedup", f"{volume}/in.{ending}", f"{volume}/out"]) == 0
    assert removed(volume / "out") == {("b", "a", 1.0)}
