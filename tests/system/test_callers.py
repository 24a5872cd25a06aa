"""Calls from other threads and processes than the one that started the engine."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import spark_bcs as bcs
from spark_bcs.engine.spark.fitting import local_conf
from tests.conftest import SAIL
from tests.system.conftest import run
from tests.system.test_privacy import script

ENGINES = ["sail"] if SAIL else [pytest.param("spark", marks=[pytest.mark.spark, pytest.mark.slow])]
START = """
    import multiprocessing, pandas as pd, spark_bcs as bcs
    from concurrent.futures import ThreadPoolExecutor
    def kept(_=None): return len(bcs.deduplicate(pd.DataFrame({"text": ["a", "A", "b"]}), "text"))
"""


def settings_of(spark):
    return [spark.conf.get(key, None) for key in local_conf(None)] if SAIL else sorted(spark.sql("set").collect())


def test_a_second_thread_works_in_the_running_session_and_changes_no_setting(spark):
    def call(_):
        return bcs.local_session(), bcs.deduplicate(pd.DataFrame({"text": ["a", "A", "b"]}), "text").index.tolist()

    before = settings_of(spark)
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(call, range(2))) == [(spark, [0, 2])] * 2
    assert settings_of(spark) == before


@pytest.mark.parametrize("engine", ENGINES)
def test_threads_that_come_at_once_start_one_session(tmp_path, engine):
    program = f"""{START}
    with ThreadPoolExecutor(3) as threads:
        assert len(set(threads.map(lambda _: bcs.local_session(engine="{engine}"), range(3)))) == 1
    assert kept() == 2
    """
    run(script(tmp_path, program), tmp_path)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_forked_child_is_told_what_to_do_and_leaves_its_parent_whole(tmp_path, engine):
    program = f"""{START}
    spark = bcs.local_session(engine="{engine}")
    held = bcs.deduplicate(spark.createDataFrame([("a",), ("A",)], "text string"), "text")
    with multiprocessing.get_context("fork").Pool(2) as pool:
        try:
            pool.map_async(kept, range(2)).get(60)
        except bcs.InputError as error:
            print(error)
    assert (held.count(), kept()) == (1, 2)
    """
    assert 'get_context("spawn")' in run(script(tmp_path, program), tmp_path)[0]


def test_a_child_that_exits_leaves_its_parents_scratch_folder(tmp_path):
    program = """
        import os, sys
        from spark_bcs.engine import private
        folder = private.folder_in(".")
        if not os.fork():
            sys.exit()
        os.wait()
        assert os.path.isdir(folder)
    """
    run(script(tmp_path, program), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["script.py"]
