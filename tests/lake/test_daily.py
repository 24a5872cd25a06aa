"""examples/daily.py, stopped at each point of a batch."""

import pytest

import spark_bcs as bcs
from examples.daily import clean_new_rows
from tests.lake.conftest import Table, read_elsewhere


def test_the_daily_pipeline_is_safe_to_retry(spark, tmp_path, monkeypatch):
    raw = Table(spark, "delta", tmp_path, "select * from values (1, 'a'), (2, 'A!'), (3, 'b') as t(id, text)")
    append = bcs.SketchIndex.append

    def run():
        clean_new_rows(spark, raw.folder, f"{tmp_path}/clean", f"{tmp_path}/state")

    def failing(appends):
        def fail(*given, **named):
            if appends:
                append(*given, **named)
            raise OSError("stopped")

        return fail

    run()
    raw.sql("delete from @ where id = 2")
    raw.sql("insert into @ values (4, 'b'), (5, 'c'), (6, 'c')")
    for appends in (False, True):
        with monkeypatch.context() as patch, pytest.raises(Exception, match="stopped"):
            patch.setattr(bcs.SketchIndex, "append", failing(appends))
            run()
    raw.sql("insert into @ values (7, 'c'), (8, 'd')")
    run()
    assert read_elsewhere("delta", tmp_path / "clean") == [(1, "a"), (3, "b"), (5, "c"), (8, "d")]
    assert sum(bcs.SketchIndex.open(spark, tmp_path / "state/index").batches.values()) == 4


MERGE = """merge into @ as old using (select * from values (3, 'x'), (4, 'y') as t(id, text)) as new on old.id = new.id
when matched then update set * when not matched then insert *"""


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (MERGE, r"version 1 .*\(MERGE\) replaced rows"),
        pytest.param("insert overwrite @ values (4, 'y')", "version 1 .* replaced rows", marks=pytest.mark.thorough),
        ("insert into @ values (3, 'sent again')", "the id 3 is in the index already"),
    ],
)
def test_it_stops_before_it_writes_at_a_change_that_it_cannot_follow(spark, tmp_path, change, said):
    raw = Table(spark, "delta", tmp_path, "select * from values (1, 'a'), (3, 'b') as t(id, text)")
    clean_new_rows(spark, raw.folder, f"{tmp_path}/clean", f"{tmp_path}/state")
    raw.sql(change)
    raw.sql("insert into @ values (9, 'z')")
    with pytest.raises(Exception, match=said):
        clean_new_rows(spark, raw.folder, f"{tmp_path}/clean", f"{tmp_path}/state")
    assert read_elsewhere("delta", tmp_path / "clean") == [(1, "a"), (3, "b")]
