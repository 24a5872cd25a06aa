import os
import sys
from pathlib import Path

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
CONNECT = bool(os.environ.get("SPARK_BCS_TEST_CONNECT"))


def pytest_runtest_setup(item):
    if CONNECT and item.get_closest_marker("classic"):
        pytest.skip("needs the JVM, which Spark Connect hides")


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    conf = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "3g",
        "spark.driver.extraJavaOptions": "-XX:+UseParallelGC -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.codegen.cache.maxEntries": "2000",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.python.sql.dataFrameDebugging.enabled": "false",
    }
    if os.environ.get("SPARK_BCS_TEST_ANSI"):
        conf["spark.sql.ansi.enabled"] = os.environ["SPARK_BCS_TEST_ANSI"]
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
