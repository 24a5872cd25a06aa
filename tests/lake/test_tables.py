"""Delta and Iceberg tables as a command's input and output. `make test-lake` runs these."""

import pytest

from spark_bcs.io import catalog
from tests.cli.conftest import command  # noqa: F401
from tests.cli.test_overwriting import KEPT, OLD, folder_of
from tests.conftest import JARS
from tests.helpers import contents, rows

pytestmark = pytest.mark.skipif(not JARS, reason="needs the jars of Delta and Iceberg")


@pytest.fixture(params=["delta", "iceberg"])
def lake_table(request, spark, tmp_path):
    name, clauses = {
        "delta": ("docs", f"partitioned by (shop) location '{tmp_path}/lake/docs'"),
        "iceberg": ("ice.db.docs", "partitioned by (shop, bucket(4, id))"),
    }[request.param]
    spark.sql(f"create table {name} using {request.param} {clauses} tblproperties ('mine' = 'yes') as {OLD}")
    yield name
    spark.sql(f"drop table {name} purge" if request.param == "iceberg" else f"drop table {name}")


def test_the_table_keeps_its_format_folder_partitioning_and_history(command, spark, lake_table):  # noqa: F811
    before = catalog.describe(spark, lake_table)
    assert before.provider in ("delta", "iceberg") and before.partitioning[0] == "shop"
    command(f"dedup @notes.jsonl @out --output-table {lake_table} --overwrite")
    assert rows(spark.table(lake_table)) == KEPT
    command(f"dedup @notes.jsonl @out --output-table {lake_table} --overwrite --mark")
    assert rows(spark.table(lake_table).select("id", "duplicate_of")) == {("007", None), ("7", "007"), ("8", None)}
    assert catalog.describe(spark, lake_table) == before
    assert ("mine", "yes") in rows(spark.sql(f"show tblproperties {lake_table}"))
    history = f"describe history {lake_table}" if before.provider == "delta" else f"table {lake_table}.snapshots"
    assert spark.sql(history).count() == 3


def test_the_table_is_neither_written_over_nor_read_as_parquet(command, spark, lake_table):  # noqa: F811
    folder, provider = folder_of(spark, lake_table), catalog.describe(spark, lake_table).provider
    spark.sql(f"create or replace temp view over_it as select * from {lake_table}")
    before = contents(folder)
    for read in (f"table:{lake_table}", "table:over_it", f"{folder} --format {provider}"):
        assert "the input" in command(f"dedup {read} @out --output-table {lake_table} --overwrite", status=2).err
        assert "holds the input" in command(f"dedup {read} {folder.parent} --overwrite", status=2).err
    assert f"--format {provider}" in command(f"dedup {next(folder.rglob('*.parquet')).parent} @out", status=2).err
    command(f"dedup @notes.jsonl @out --output-table {lake_table} --overwrite --id shop", status=2)
    assert contents(folder) == before
    command(f"dedup {folder} @out --format {provider}")
