"""Delta and Iceberg tables as a command's input and output."""

import json

import pyarrow as pa
import pytest

from spark_bcs.cli import job
from spark_bcs.cli.commands import dedup
from spark_bcs.engine.sessions import engine_of
from spark_bcs.io.outputs import folder
from spark_bcs.lake import catalog
from tests.cli.test_inputs import write_table
from tests.cli.test_overwriting import KEPT, OLD
from tests.conftest import LAKE
from tests.helpers import contents, meanwhile, rows
from tests.lake.conftest import Table, read_elsewhere
from tests.system.conftest import removed

COPIES = "select * from values (1, 'a b', 'x'), (2, 'a b', 'y'), (3, 'c', 'z') as t(id, text, secret)"


def report(folder):
    return json.loads((folder / "report.json").read_text())


def test_one_version_is_read_throughout_and_not_copied(command, spark, tmp_path, kind, monkeypatch):
    table, find = Table(spark, kind, tmp_path / "lake", COPIES), dedup.find_removals

    def overtaken(*given, **named):
        table.sql("delete from @ where id = 1")
        table.sql("insert into @ values (4, 'c', 'new')")
        return find(*given, **named)

    with monkeypatch.context() as patch:
        patch.setattr(dedup, "find_removals", overtaken)
        command(f"dedup {table.folder} @out")
    first, *_, last = table.versions()
    assert rows(spark.read.parquet(f"{tmp_path}/out/kept").select("id")) == {(1,), (3,)}
    assert report(tmp_path / "out")["tables"] == [{"format": kind, "name": table.folder, "version": first}]
    assert "snapshot" not in report(tmp_path / "out")["stage_seconds"]
    assert f"version {first} of the table" in (tmp_path / "out/report.html").read_text()
    command(f"dedup table:{table.name} @out --overwrite")
    assert removed(tmp_path / "out") == {(4, 3, 1.0)}
    assert report(tmp_path / "out")["tables"][0]["version"] == last
    command(f"dedup {table.folder} @out --overwrite --option versionAsOf={first}")
    assert removed(tmp_path / "out") == {(2, 1, 1.0)}


def test_a_dropped_iceberg_column_does_not_come_back(command, spark, tmp_path, kind):
    if kind != "iceberg":
        pytest.skip("in Delta a change of columns is a version")
    table = Table(spark, kind, tmp_path / "lake", COPIES)
    table.sql("alter table @ drop column secret")
    table.sql("alter table @ add column secret string")
    command(f"dedup {table.folder} @out")
    assert rows(spark.read.parquet(f"{tmp_path}/out/kept")) == {(1, "a b", None), (3, "c", None)}


def test_tables_that_other_libraries_wrote(command, tmp_path, kind):
    first, later = pa.table({"id": [1, 2, 3], "text": ["a", "a", "a"]}), "id = 1"
    if kind == "delta":
        import deltalake

        folder = tmp_path / "100% my docs"
        deltalake.write_deltalake(folder, first)
        deltalake.DeltaTable(folder).delete(later)
    else:
        from pyiceberg.catalog.sql import SqlCatalog

        lake = SqlCatalog("own", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=f"file://{tmp_path}")
        lake.create_namespace("db")
        table, folder = lake.create_table("db.docs", first.schema), tmp_path / "db/docs"
        table.append(first)
        table.delete(later)
    said = command("dedup", [str(folder)], "@out").err
    assert removed(tmp_path / "out") == {(3, 2, 1.0)}
    if kind == "iceberg":
        assert "from its newest metadata file" in said
        assert "only the catalog" in command(f"dedup {folder} @more --in-place", status=2).err
        *_, appended, newest = sorted(folder.glob("metadata/*.json"))
        newest.with_name(f"{newest.name[:5]}-rival.metadata.json").write_bytes(appended.read_bytes())
        assert "only its catalog knows" in command(f"dedup {folder} @more", status=2).err
        command(f"dedup {appended} @more")
        assert len(removed(tmp_path / "more")) == 2


def test_the_output_as_tables_takes_one_commit_a_run(command, spark, tmp_path, kind, monkeypatch):
    out, flags = tmp_path / "my out", f"--overwrite --output-format {kind}"
    command("dedup @notes.jsonl", [str(out)])
    before = contents(out)
    with monkeypatch.context() as patch:
        patch.setattr(job.Job, "write_report", lambda *given: 1 / 0)
        command("dedup @notes.jsonl", [str(out)], flags, status=1)
    assert contents(out) == before

    command("dedup @notes.jsonl", [str(out)], flags, "--partition-by shop")
    assert set(read_elsewhere(kind, out / "kept")) == KEPT
    assert read_elsewhere(kind, out / "removed") == [("7", "007", 1.0)]
    assert {name for name in before if name.endswith("parquet")}.isdisjoint(contents(out))
    first = report(out)["output_versions"]["kept"]
    (tmp_path / "other.csv").write_text("id,body\n1,a\n")
    command("dedup @other.csv", [str(out)], flags)
    assert rows(spark.read.format(kind).load(f"{out}/kept")) == {("1", "a")}
    assert set(read_elsewhere(kind, out / "kept", first)) == KEPT
    assert report(out)["output_versions"]["kept"] == 1 or kind == "iceberg"
    command("cluster @notes.jsonl", [str(out)], flags)
    assert read_elsewhere(kind, out) == [("007", "007"), ("7", "007"), ("8", "8")]
    assert not (out / "kept").exists() and not (out / "_incomplete").exists()


def test_names_that_delta_takes_only_with_a_mapping(command, spark, tmp_path):
    (tmp_path / "odd.csv").write_text("id,the text (raw)\n1,a\n")
    command("dedup @odd.csv @out --output-format delta")
    assert spark.read.format("delta").load(f"{tmp_path}/out/kept").first().asDict() == {
        "id": "1",
        "the text (raw)": "a",
    }


def test_a_new_catalog_table(command, spark, kind):
    name, other = ("fresh", "ice.db.wrong") if kind == "delta" else ("ice.db.fresh", "wrong")
    said = command(f"dedup @notes.jsonl @out --output-table {other} --output-format {kind}", status=2).err
    assert ("cannot hold" if "iceberg" in LAKE else "no jar for Iceberg") in said
    command(f"dedup @notes.jsonl @out --output-table {name} --output-format {kind} --partition-by shop")
    made = catalog.describe(spark, name)
    assert (made.provider, made.partitioning) == (kind, ("shop",))
    assert set(read_elsewhere(kind, made.location.removeprefix("file:"))) == KEPT
    assert spark.sql(f"describe history {name}" if kind == "delta" else f"table {name}.snapshots").count() == 1
    spark.sql(f"drop table {name}")


@pytest.fixture
def table(spark, tmp_path, kind):
    clauses = "partitioned by (shop)" if kind == "delta" else "partitioned by (shop, bucket(4, id))"
    return Table(spark, kind, tmp_path / "lake", OLD, f"{clauses} tblproperties ('mine' = 'yes')")


def test_the_table_keeps_its_format_folder_partitioning_and_history(command, spark, table):
    before = catalog.describe(spark, table.name)
    assert before.provider == table.kind and before.partitioning[0] == "shop"
    command(f"dedup @notes.jsonl @out --output-table {table.name} --overwrite")
    assert set(table.rows()) == KEPT
    command(f"dedup @notes.jsonl @out --output-table {table.name} --overwrite --mark")
    assert rows(spark.table(table.name).select("id", "duplicate_of")) == {("007", None), ("7", "007"), ("8", None)}
    assert catalog.describe(spark, table.name) == before
    assert ("mine", "yes") in rows(table.sql("show tblproperties @"))
    assert len(table.versions()) == 3


def test_the_table_is_neither_written_over_nor_read_as_parquet(command, tmp_path, table):
    table.sql("create or replace temp view over_it as select * from @")
    before = contents(tmp_path / "lake")
    for read in (f"table:{table.name}", "table:over_it", table.folder):
        assert "the input" in command(f"dedup {read} @out --output-table {table.name} --overwrite", status=2).err
        assert "holds the input" in command(f"dedup {read} @lake --overwrite", status=2).err
    part = next((tmp_path / "lake").rglob("*.parquet")).parent
    for read in (part, f"{table.folder} --format parquet"):
        assert "also hold its deleted rows" in command(f"dedup {read} @out", status=2).err
    command(f"dedup @notes.jsonl @out --output-table {table.name} --overwrite --id shop", status=2)
    assert contents(tmp_path / "lake") == before
    command(f"compress {table.folder} @out --format {table.kind}")


def test_the_library_copies_a_delta_table_only_if_no_version_is_named(spark, tmp_path):
    table = Table(spark, "delta", tmp_path, COPIES)
    assert not engine_of(spark).reads_the_same_twice(spark.table(table.name))
    assert engine_of(spark).reads_the_same_twice(spark.read.option("versionAsOf", 0).table(table.name))


def test_an_input_that_is_replaced_while_a_table_commits_is_noticed(command, tmp_path, kind, monkeypatch):
    def replace():
        (tmp_path / "in.parquet").write_bytes((tmp_path / "in.parquet").read_bytes())

    write_table(tmp_path / "in.parquet", id=[1, 2], text=["a", "a"])
    words = f"dedup @in.parquet @out --output-format {kind} --overwrite"
    meanwhile(monkeypatch, folder._Direct, "commit_tables", replace)
    assert "the input changed" in command(words, status=2).err and not (tmp_path / "out").exists()
    command(words)
    meanwhile(monkeypatch, folder._Direct, "commit_tables", replace)
    assert "has a new version already" in command(words, status=1).err
    assert not (tmp_path / "out/_SUCCESS").exists()
