import sys

import pytest

from spark_bcs import allocators
from spark_bcs.engine.spark import workers
from tests.system.conftest import run

SESSION = """
import sys, threading
import pyarrow as pa
import spark_bcs as bcs
from spark_bcs.cli.session import Spark, Where

def has_kernels(batches):
    list(batches)
    yield pa.record_batch([["spark_bcs.kernels.compiled" in sys.modules]], ["loaded"])

with Spark(Where(master="local[2]"), 0, False, [], print) as spark:
    early = [one for one in threading.enumerate() if one.name == "spark-bcs workers"]
    for thread in early:
        thread.join()
    print(spark.range(0, 1, 1, 1).mapInArrow(has_kernels, "loaded boolean").first()[0])
    page = " ".join(f"word{number}" for number in range(1000))
    own = " ".join(f"own{number}" for number in range(60))
    df = spark.createDataFrame([(1, page), (2, f"{page} {own}")], "id long, text string")
    print(len(bcs.explain(bcs.find_duplicates(df, "text")).data["spared_rows"]), "numba" in sys.modules)
    accumulators = spark.sparkContext._accumulatorServer
for thread in threading.enumerate():
    if thread.name == "spark-bcs stop":
        thread.join()
print(accumulators.socket.fileno())
"""


@pytest.mark.slow
@pytest.mark.classic
def test_workers_load_the_kernels_early_and_the_driver_never(tmp_path):
    pytest.importorskip("numba")
    assert run([sys.executable, "-c", SESSION], tmp_path)[0].splitlines() == ["True", "1 False", "-1"]


@pytest.mark.parametrize(("resident", "calls"), [(100 << 20, ["work"]), (600 << 20, ["give back", "work"])])
def test_only_a_large_worker_gives_memory_back_before_a_task(monkeypatch, resident, calls):
    made = []
    monkeypatch.setattr(workers, "_resident_bytes", lambda: resident)
    monkeypatch.setattr(allocators, "give_back", lambda: made.append("give back"))

    def work(batches):
        made.append("work")
        return batches

    assert list(workers.with_room(work)(iter([1, 2]))) == [1, 2]
    assert made == calls
