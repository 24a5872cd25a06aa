"""The private names of other packages that the source uses. A failure here names the one that an upgrade has moved."""

import inspect
import re

import pytest

from spark_bcs import pyspark_internals
from spark_bcs.engine import jvm
from tests.test_architecture import FILES, name_of


def test_each_packages_private_names_lie_in_one_module():
    patterns = {
        "pyspark_internals": r"\._(jdf|jsc|jvm|jsparkSession|gateway|plan|active_spark\w+|collect_as\w+)\b(?!\()",
        "kernels.compiled.jit": r"numba\.core\.(caching|runtime)|\._cache\b|_nrt\b",
    }
    for home, pattern in patterns.items():
        assert [name_of(file) for file in FILES if re.search(pattern, file.read_text("utf-8"))] == [home]


def test_pyspark_has_the_private_names_that_are_used(spark):
    df = spark.range(3)
    if jvm.is_at_hand(spark):
        assert pyspark_internals.has_context() and "_accumulatorServer" in vars(spark.sparkContext)
        assert pyspark_internals.jvm_view().java.lang.Math.abs(-2) == 2
        assert pyspark_internals.java_session(spark).version() == spark.version
        assert pyspark_internals.query_execution(df).analyzed().nodeName() == "Range"
        assert sum(map(len, pyspark_internals.arrow_batches(df))) == 3
    else:
        assert pyspark_internals.connect_plan(df.where("id > 0"))._child is pyspark_internals.connect_plan(df)


def test_a_checkpoint_of_spark_connect_frees_itself_through_its_handle():
    plan = pytest.importorskip("pyspark.sql.connect.plan", exc_type=ImportError)
    if not hasattr(plan, "Checkpoint"):
        pytest.skip("Spark Connect 3.5 has no checkpoints")
    assert list(inspect.signature(plan.CachedRemoteRelation).parameters) == ["relation_id", "spark_session"]
    assert {"_relation_id", "_spark_session"} <= set(plan.CachedRemoteRelation.__del__.__code__.co_names)


def test_numba_has_the_private_names_that_are_used():
    caching = pytest.importorskip("numba.core.caching")
    from numba.core.runtime import rtsys

    cache = caching.FunctionCache(name_of)
    assert {"_impl", "_cache_file", "_cache_path"} <= set(vars(cache))
    assert {"_version", "_source_stamp"} <= set(vars(cache._cache_file))
    assert cache._impl.locator.get_source_stamp() and cache._impl.filename_base
    assert callable(cache._load_overload) and callable(rtsys.initialize)
