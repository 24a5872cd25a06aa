import sys

import pytest

from spark_bcs import allocators
from spark_bcs.engine.spark import workers
from tests.system.conftest import run

SESSION = """
import sys, threading
import spark_bcs as bcs
from spark_bcs.cli.session import Spark, Where

with Spark(Where(master="local[2]"), 0, False, [], print) as spark:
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
def test_the_driver_never_loads_the_kernels(tmp_path):
    pytest.importorskip("numba")
    assert run([sys.executable, "-c", SESSION], tmp_path)[0].splitlines() == ["1 False", "-1"]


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
