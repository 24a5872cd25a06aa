"""--in-place deletes what is justified, in one commit, or else nothing."""

import json
import re
import sys

import pyarrow.parquet as pq
import pytest

from spark_bcs.cli import main
from spark_bcs.cli.commands import dedup
from spark_bcs.engine import settings
from spark_bcs.io.outputs import folder
from spark_bcs.lake import deleting
from spark_bcs.lake.delta import DeltaTable
from spark_bcs.lake.iceberg import IcebergTable
from tests import brute
from tests.helpers import contents, meanwhile, tree
from tests.lake.conftest import Table
from tests.system.conftest import removed
from tests.test_manual import RECIPES

# The row 2 goes in favour of 1, and each `part` is a file.
ROWS = [(1, "a b", 1), (2, "a b", 2), (3, "c", 2), (4, "d", 3)]
QUERY = f"select * from values {str(ROWS)[1:-1]} as t(id, text, part)"
KEPT = [row for row in ROWS if row[0] != 2]


@pytest.fixture
def table(spark, tmp_path, kind):
    return Table(spark, kind, tmp_path / "lake", QUERY, "partitioned by (part)")


def test_the_recipe(command, table):
    [line] = RECIPES["A Delta table"].splitlines()
    command(line.removeprefix("spark-bcs ").replace("lake/docs out", f"{table.folder} @out"))
    assert table.rows() == KEPT


def test_a_real_table_with_updates_deletes_and_deletion_vectors(command, spark, tmp_path, kind, news):
    table = Table(spark, kind, tmp_path / "lake", f"select * from parquet.`{news.folder}`", vectors=True)
    command(f"dedup {table.folder} @plain")
    assert removed(tmp_path / "plain") == news.removed

    texts = dict(zip(*pq.read_table(news.folder).to_pydict().values()))
    ordered = sorted(news.removed)
    deleted, rewritten = [row[1] for row in ordered[:50]], [row[0] for row in ordered[50:100]]
    table.sql(f"delete from @ where id in {tuple(deleted)}")
    table.sql(f"update @ set text = concat('corrected ', id) where id in {tuple(rewritten)}")
    texts.update({row: f"corrected {row}" for row in rewritten})
    texts = {row: text for row, text in texts.items() if row not in deleted}
    assert [file for file in contents(tmp_path / "lake") if "deletion_vector" in file or file.endswith(".puffin")]

    versions, files = table.versions(), table.data_files()
    said = command(f"dedup {table.folder} @out --in-place --recall 1").out
    gone = removed(tmp_path / "out")
    # Each of the hundred changes undoes about one removal.
    assert len(gone) >= len(news.removed) - 100 and not (tmp_path / "out/kept").exists()
    left = {row: text for row, text in texts.items() if row not in {one[0] for one in gone}}
    for row, keeper, score in gone:
        assert score == brute.jaccard(brute.shingles(texts[row]), brute.shingles(left[keeper])) >= 0.8
    assert dict(table.rows()) == left
    assert dict(table.rows(versions[-1])) == texts
    assert table.versions()[:-1] == versions and table.data_files() <= files
    about = json.loads((tmp_path / "out/report.json").read_text())["in_place"]
    assert [about["previous"], about["version"]] == table.versions()[-2:] and about["undo"] in said

    assert "unchanged" in command(f"dedup table:{table.name} @again --in-place --recall 1").out
    assert not removed(tmp_path / "again") and table.versions()[:-1] == versions


@pytest.mark.parametrize("when", ["the run", "the delete"])
@pytest.mark.thorough
def test_rows_appended_meanwhile_survive_and_other_files_are_left(command, spark, table, monkeypatch, when):
    def others_write():
        table.sql("insert into @ values (5, 'a b', 4)")
        table.sql("update @ set text = 'e' where id = 3")  # which rewrites the file of the row that goes

    step = (dedup, "find_removals") if when == "the run" else (folder._Renamed, "await_commit")
    meanwhile(monkeypatch, *step, others_write)
    untouched = {file for file in table.data_files() if "part=2" not in file}
    said = command(f"dedup table:{table.name} @out --in-place").out
    assert table.rows() == [(1, "a b", 1), (3, "e", 2), (4, "d", 3), (5, "a b", 4)]
    assert len(table.versions()) == 4 and untouched < table.data_files()
    assert table.kind == "delta" or table.sql("table @.refs").count() == 1
    spark.sql(said.splitlines()[-1].removeprefix("undo"))
    assert [row[0] for row in table.rows()] == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("change", "when", "message"),
    [
        ("delete from @ where part = 1", "the delete", "the row 1 of the .* was deleted"),
        ("update @ set text = 'own' where id = 2", "the delete", "the row 2 of the .* was changed"),
        ("update @ set part = 7 where id = 1", "the run", "the row 1 of the .* was changed"),
        ("insert into @ values (2, 'own', 5)", "the run", "the row 2 of the .* was joined by another"),
        ("alter table @ add column note string", "the run", "the columns of the .* were changed"),
    ],
)
@pytest.mark.thorough
def test_a_change_to_a_row_that_was_relied_on_stops_it(command, tmp_path, table, monkeypatch, change, when, message):
    seen = []

    def others_write():
        table.sql(change)
        seen.extend([table.versions(), sorted(table.sql("table @").collect())])

    step = (dedup, "find_removals") if when == "the run" else (folder._Renamed, "await_commit")
    meanwhile(monkeypatch, *step, others_write)
    said = command(f"dedup {table.folder} @out --in-place", status=1).err
    assert re.search(f"{message}.* so nothing was deleted", said.splitlines()[-1])
    assert [table.versions(), sorted(table.sql("table @").collect())] == seen
    assert not (tmp_path / "out").exists()


def test_a_commit_while_delta_rewrites_files_is_noticed(command, spark, tmp_path, monkeypatch):
    """The other writer commits from inside one of the statement's own tasks."""
    table, delete = Table(spark, "delta", tmp_path / "lake", QUERY, "partitioned by (part)"), DeltaTable.delete
    folder = table.folder

    def rival(row):
        import deltalake

        deltalake.DeltaTable(folder).delete("part = 1")
        return row

    def overtaken(self, checked, id_sql, view, announce):
        spark.udf.register("rival", rival, "int")
        return delete(self, checked, id_sql, f"(select rival(id) id from {view})", announce)

    monkeypatch.setattr(DeltaTable, "delete", overtaken)
    assert "was deleted during the run" in command(f"dedup {folder} @out --in-place", status=1).err
    assert table.rows() == ROWS[1:]


@pytest.mark.parametrize(("committed", "form"), [(False, "parquet"), (True, "parquet"), (True, "table")])
@pytest.mark.thorough
def test_a_run_that_stops_at_its_commit_is_finished_by_the_next(spark, tmp_path, table, monkeypatch, committed, form):
    def dying(*given):
        if committed:
            delete(*given)
        else:
            delete(*given[:-1], lambda commit: (given[-1](commit), sys.exit()))
        raise KeyboardInterrupt

    owner = DeltaTable if table.kind == "delta" else IcebergTable
    delete, form = owner.delete, table.kind if form == "table" else form
    arguments = ["dedup", table.folder, str(tmp_path / "out"), "--in-place", "--output-format", form]
    with monkeypatch.context() as patch:
        patch.setattr(owner, "delete", dying)
        assert main(arguments) == 1
    assert table.rows() == (KEPT if committed else ROWS) and not (tmp_path / "out/report.json").exists()
    assert main(arguments) == 0
    assert table.rows() == KEPT and len(table.versions()) == 2
    assert list(map(tuple, spark.read.format(form).load(f"{tmp_path}/out/removed").collect())) == [(2, 1, 1.0)]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["lake", "out"]


def test_what_cannot_be_done_in_place(command, spark, tmp_path, table, monkeypatch):
    nameless = Table(spark, table.kind, tmp_path / "other", "select 'a' text")
    table.sql("create or replace temp view over_it as select * from @")
    command(f"index {table.folder} @index")
    before = contents(tmp_path)
    for read, message in [
        ("@notes.jsonl", "needs transactions"),
        ("table:over_it", "needs transactions"),
        (nameless.folder, "deletes by id"),
        (f"{table.folder} --id part", "is on 2 rows"),
        (f"{table.folder} --mark", "leave --mark out"),
        (f"{table.folder} --option versionAsOf=0", "leave --option out"),
        (f"{table.folder} --against {table.folder}", "the table that --in-place changes is the input"),
        (f"{table.folder} --against table:over_it", "the table that --in-place changes"),
        (f"{table.folder} --against @index", "could lose its only copy"),
    ]:
        assert message in command(f"dedup {read} @out --in-place", status=2).err, read
    monkeypatch.setattr(deleting, "_ATTEMPTS", 1)
    assert contents(tmp_path) == before
    meanwhile(monkeypatch, folder._Renamed, "await_commit", lambda: table.sql("insert into @ values (5, 'e', 4)"))
    assert "pause that writer" in command(f"dedup {table.folder} @out --in-place", status=1).err


@pytest.mark.thorough
def test_a_reference_that_changes_meanwhile_stops_it(command, spark, tmp_path, table, monkeypatch):
    history = Table(spark, table.kind, tmp_path / "history", "select 9 id, 'd' text")
    meanwhile(monkeypatch, dedup, "find_removals", lambda: history.sql("delete from @"))
    assert "the row 9 of" in command(f"dedup {table.folder} @out --in-place --against {history.folder}", status=1).err
    assert table.rows() == ROWS


def test_a_wipe_out_is_reported_and_waits_for_a_flag(command, spark, tmp_path, kind):
    table = Table(spark, kind, tmp_path / "lake", "select id, 'not found' text from range(12)")
    before = tree(tmp_path / "lake")
    assert "pass --allow-wipe-out" in command(f"dedup {table.folder} @out --in-place", status=2).err
    assert tree(tmp_path / "lake") == before and len(removed(tmp_path / "out")) == 11
    assert "in_place" not in json.loads((tmp_path / "out/report.json").read_text())
    command(f"dedup {table.folder} @out --in-place --allow-wipe-out --overwrite")
    assert table.rows() == [(0, "not found")]


@pytest.mark.parametrize("kind", ["iceberg"], indirect=True)
@pytest.mark.parametrize("setting", ["spark.wap.id", "spark.wap.branch"])
def test_a_write_that_would_only_be_staged_is_refused(command, spark, tmp_path, kind, setting):
    table = Table(spark, kind, tmp_path / "lake", QUERY, "tblproperties ('write.wap.enabled' = 'true')")
    before = tree(tmp_path)
    with settings.configured(spark, {setting: "audit"}):
        for words in (f"{table.folder} @out --in-place", f"@notes.jsonl @out --output-table {table.name} --overwrite"):
            assert f"unset {setting}" in command("dedup", words, status=2).err
    assert tree(tmp_path) == before


def test_a_commit_that_deletes_nothing_is_not_reported_as_a_delete(command, spark, tmp_path, table, monkeypatch):
    owner = DeltaTable if table.kind == "delta" else IcebergTable
    delete = owner.delete

    def astray(self, checked, id_sql, view, announce):
        return delete(self, checked, id_sql, f"(select id + 100 id from {view})", announce)

    monkeypatch.setattr(owner, "delete", astray)
    monkeypatch.setattr(deleting, "_ATTEMPTS", 1)
    assert main(["dedup", table.folder, str(tmp_path / "out"), "--in-place"]) == 1
    assert table.rows() == ROWS and not (tmp_path / "out").exists()


@pytest.mark.parametrize("kind", ["delta"], indirect=True)
@pytest.mark.parametrize("feature", ["column mapping", "change feed", "row tracking", "identity"])
def test_deltas_features(command, spark, tmp_path, kind, feature):
    from delta import tables

    if feature == "identity" and not hasattr(tables, "IdentityGenerator"):
        pytest.skip("this Delta has no identity columns")
    folder, name = str(tmp_path / "lake"), f"delta.`{tmp_path}/lake`"
    properties = {
        "column mapping": ("delta.columnMapping.mode", "name"),
        "change feed": ("delta.enableChangeDataFeed", "true"),
        "row tracking": ("delta.enableRowTracking", "true"),
        "identity": ("comment", "numbered"),
    }
    numbered = {"generatedAlwaysAs": tables.IdentityGenerator()} if feature == "identity" else {}
    builder = tables.DeltaTable.create(spark).location(folder).property(*properties[feature])
    builder.addColumn("id", "long", **numbered).addColumn("text", "string").execute()
    given = spark.createDataFrame([row[:2] for row in ROWS], "id long, text string").coalesce(1)
    given.drop(*["id"] * bool(numbered)).write.format("delta").mode("append").save(folder)
    flags, shown = [], ["*", "_metadata.row_id"] if feature == "row tracking" else ["*"]
    if feature == "column mapping":
        spark.sql(f"alter table {name} rename column id to `row key`")
        flags = ["--id", "row key"]
    before = sorted(spark.read.format("delta").load(folder).select(*shown).collect())
    command(f"dedup {folder} @out --in-place", flags)
    assert sorted(spark.read.format("delta").load(folder).select(*shown).collect()) == [before[0], *before[2:]]
    assert removed(tmp_path / "out") == {(before[1][0], before[0][0], 1.0)}
    if feature == "change feed":
        changes = spark.read.format("delta").options(readChangeFeed=True, startingVersion=2).load(folder)
        assert [tuple(row[:3]) for row in changes.collect()] == [(2, "a b", "delete")]


@pytest.mark.parametrize("kind", ["iceberg"], indirect=True)
def test_an_output_may_not_hold_files_that_were_added_to_a_table(command, spark, tmp_path, kind):
    table = Table(spark, kind, tmp_path / "lake", "select 1 id, 'a' text")
    spark.sql("select 2 id, 'b' text").write.parquet(str(tmp_path / "out/imported"))
    owner = table.name.partition(".")[0]
    spark.sql(f"call {owner}.system.add_files('db.docs', '`parquet`.`{tmp_path}/out/imported`')")
    table.sql("create or replace temp view over_added as select * from @")
    newest = max((tmp_path / "lake").glob("db/docs/metadata/v*.metadata.json"))
    before = tree(tmp_path)
    for read in (table.folder, newest, f"table:{table.name}", "table:over_added"):
        assert "holds the input" in command(f"dedup {read} @out --overwrite", status=2).err, read
    assert tree(tmp_path) == before


@pytest.mark.parametrize("kind", ["iceberg"], indirect=True)
def test_a_folder_that_a_catalog_has_taken_over_is_refused(command, spark, tmp_path, kind):
    table = Table(spark, kind, tmp_path / "lake", QUERY)
    metadata = tmp_path / "lake/db/docs/metadata"
    (metadata / "00001-6f1c2a90-0b7e-4c55-9d43-1a2b3c4d5e6f.metadata.json").write_bytes(
        (metadata / "v1.metadata.json").read_bytes()
    )
    for words in (f"{table.folder} @out", "@notes.jsonl @lake/db --output-format iceberg --overwrite"):
        assert "give table:CATALOG.DATABASE.NAME" in command("dedup", words, status=2).err
