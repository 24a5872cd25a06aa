import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
# Workers import the package and the tests' own functions from this checkout.
os.environ["PYTHONPATH"] = str(Path(__file__).parent.parent)
# Every JVM here is short-lived, so the optimising compiler would cost more than it saves.
JAVA_OPTIONS = "-XX:+UseParallelGC -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m -XX:MetaspaceSize=512m"
os.environ["SPARK_SUBMIT_OPTS"] = JAVA_OPTIONS
CONNECT = bool(os.environ.get("SPARK_BCS_TEST_CONNECT"))
SAIL = bool(os.environ.get("SPARK_BCS_TEST_SAIL"))
LAKE = list(filter(None, os.environ.get("SPARK_BCS_TEST_LAKE", "").split(",")))  # the connectors that Spark gets
collect_ignore = ["lake"] * (not LAKE) + ["parts"] * ("SPARK_BCS_TEST_PARTS" not in os.environ)
# No AWS client may look for credentials beyond this machine.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1")


def pytest_runtest_setup(item):
    if (CONNECT or SAIL) and item.get_closest_marker("classic"):
        pytest.skip("needs the JVM, which Spark Connect hides")
    if SAIL and item.get_closest_marker("spark"):
        pytest.skip("needs Spark")


def _lake_conf(warehouse):
    from spark_bcs.lake import jars

    os.environ["SPARK_DIST_CLASSPATH"] = os.pathsep.join(jar for name in LAKE for jar in jars.jars_for(name, {}, print))
    return {
        **jars.with_settings({}, LAKE),
        "spark.databricks.delta.snapshotPartitions": "1",
        "spark.sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
        "spark.sql.catalog.ice.type": "hadoop",
        "spark.sql.catalog.ice.warehouse": str(warehouse),
    }


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    if SAIL:
        import spark_bcs as bcs

        session = bcs.local_session(engine="sail")
        yield session
        session.stop()
        return
    conf = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "3g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.ui.explainMode": "simple",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.codegen.cache.maxEntries": "2000",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        # Many tests fail a job. If its other task outlasts this, Spark 3.5 closes a worker that is back in the
        # pool, and the next test draws it (SPARK-54217).
        "spark.python.task.killTimeout": "2min",
    }
    for name in ("ansi", "adaptive"):
        if chosen := os.environ.get(f"SPARK_BCS_TEST_{name.upper()}"):
            conf[f"spark.sql.{name}.enabled"] = chosen
    if LAKE:
        conf.update(_lake_conf(tmp_path_factory.mktemp("iceberg")))
    where = (
        {"spark.remote": "local[2]", "spark.connect.grpc.binding.address": "127.0.0.1"}
        if CONNECT
        else {"spark.master": "local[2]"}
    )
    session = SparkSession.builder.config(map={**where, **conf}).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="session")
def corpora():
    folder = os.environ.get("SPARK_BCS_CORPORA")
    if not folder:
        pytest.skip("set SPARK_BCS_CORPORA to the folder of real corpora")
    return Path(folder)


@pytest.fixture(scope="session")
def news(spark, corpora, tmp_path_factory):
    """A real corpus as local Parquet, and its removals there."""
    from spark_bcs.cli import main
    from tests.system.conftest import removed

    folder = tmp_path_factory.mktemp("news")
    table = pq.read_table(corpora / "reuters21578.parquet")
    (folder / "in").mkdir()
    for part in range(4):
        pq.write_table(table.slice(part * 6000, 6000), folder / f"in/{part}.parquet")
    assert main(["dedup", str(folder / "in"), str(folder / "out")]) == 0
    assert len(removed(folder / "out")) == 465  # as tests.brute gives
    return SimpleNamespace(folder=folder / "in", removed=removed(folder / "out"), rows=len(table))
