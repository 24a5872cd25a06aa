import gc

import pytest
from pyspark.errors import PySparkException

from spark_bcs import runtime
from tests.conftest import CONNECT

pytestmark = pytest.mark.skipif(not CONNECT, reason="about Spark Connect's client")


def test_the_garbage_collector_never_calls_the_server(spark):
    """It may run while gRPC holds its lock, and the client would then hang."""
    from pyspark.sql.connect.dataframe import DataFrame
    from pyspark.sql.connect.plan import CachedRemoteRelation

    cycle = [runtime.checkpoint(spark.range(3))]
    cycle.append(cycle)
    onlooker = DataFrame(CachedRemoteRelation(cycle[0]._plan._relation_id, None), spark)
    derived = runtime.checkpoint(spark.range(5)).where("id > 0")
    del cycle
    gc.collect()
    assert onlooker.count() == 3
    runtime.checkpoint(spark.range(1))
    with pytest.raises(PySparkException, match="No DataFrame with id"):
        onlooker.select("id").collect()
    assert derived.count() == 4
