"""Nothing that is read is written over, and what is replaced is replaced whole or not at all."""

import uuid
from pathlib import Path

import pytest

from spark_bcs.cli import job
from spark_bcs.engine import files
from spark_bcs.engine.sessions import engine_of
from spark_bcs.io import locations
from spark_bcs.io.locations import Location
from spark_bcs.io.outputs import replacing
from spark_bcs.lake import catalog
from tests.cli.test_commands import stored
from tests.helpers import contents, rows

OLD = "select * from values ('1', 'old', '1', 'a'), ('2', 'old', '2', 'z') as old(id, text, stars, shop)"
KEPT = {("007", "the cat sat on the mat", "9", "a"), ("8", "a dog", "1", "a")}


@pytest.fixture
def table(spark):
    """Makes a table of two rows, and gives its name and folder."""
    made = []

    def create(clauses="using parquet", query=OLD):
        made.append(f"t_{uuid.uuid4().hex[:8]}")
        spark.sql(f"create table {made[-1]} {clauses} as {query}")
        return made[-1], folder_of(spark, made[-1])

    yield create
    for name in made:
        spark.sql(f"drop table if exists {name}")
    assert not [one.name for one in spark.catalog.listTables() if one.name.startswith("spark_bcs_")]


def folder_of(spark, name):
    system = engine_of(spark).files()
    return Path(files.local_path(system.resolve(catalog.folder_of(system, catalog.describe(spark, name).location))))


@pytest.mark.spark
def test_a_table_is_not_replaced_by_what_is_read_from_it(command, spark, tmp_path, table):
    name, folder = table()
    spark.sql(f"create or replace temporary view over_it as select * from {name} where id < 0")
    (tmp_path / "link").symlink_to(folder)
    before = contents(folder)
    for read in (
        f"{folder}",
        f"{folder}/*.parquet",
        "@link",
        f"{folder.parent} --format parquet",
        "table:over_it",
        f"table:spark_catalog.`default`.{name}",
        f"@notes.jsonl --against table:{name}",
        f"@notes.jsonl --against {folder}",
        f"- --format org.apache.spark.sql.parquet --option path={folder}",
    ):
        said = command("dedup", read, f"@out --output-table {name.upper()} --overwrite", status=2)
        assert "the input" in said.err, read
    assert (
        "the input"
        in command(f"rank @notes.jsonl @out --queries table:{name} --output-table {name} --overwrite", status=2).err
    )
    assert "holds output" in command(f"dedup @notes.jsonl {folder}/x --output-table {name} --overwrite", status=2).err
    assert contents(folder) == before


@pytest.mark.spark
def test_a_folder_that_the_catalog_has_forgotten_is_not_made_a_table(command, spark, tmp_path):
    folder = Path(files.local_path(catalog.future_folder(spark, "Forgotten")))
    spark.sql(OLD).write.parquet(str(folder))
    before = contents(folder)
    assert "is the input" in command(f"dedup {folder} @out --output-table Forgotten --overwrite", status=2).err
    assert "has files" in command("dedup @notes.jsonl @out --output-table Forgotten --overwrite", status=2).err
    assert contents(folder) == before


@pytest.mark.spark
def test_an_output_may_not_hold_the_files_of_a_table_or_view_that_is_read(command, spark, tmp_path, table):
    name, _ = table(f"using parquet location '{tmp_path}/my lake/raw'")
    spark.sql(f"create or replace view v_{name} as select * from {name}")
    spark.read.parquet(f"{tmp_path}/my lake/raw").createOrReplaceTempView("of_files")
    before = contents(tmp_path / "my lake")
    for read in (name, f"v_{name}", "of_files", f"parquet.`{tmp_path}/my lake/raw`"):
        assert "holds the input" in command("dedup", [f"table:{read}", "@my lake"], "--overwrite", status=2).err
        assert "holds the input" in command("dedup", [f"table:{read}"], "@out --work-dir", ["@my lake"], status=2).err
    assert "lies inside the input" in command(f"dedup table:v_{name}", ["@my lake/raw/out"], status=2).err
    assert contents(tmp_path / "my lake") == before
    spark.sql(f"drop view v_{name}")


def test_links_into_and_through_an_output_are_followed(command, tmp_path):
    for name in ("out", "in"):
        (tmp_path / name).mkdir()
    (tmp_path / "out/day.csv").write_text("text\na\n")
    (tmp_path / "in/day.csv").symlink_to(tmp_path / "out/day.csv")
    (tmp_path / "out/notes.jsonl").symlink_to(tmp_path / "notes.jsonl")
    before = contents(tmp_path)
    for read in ("@in", "@in/*.csv", "@out/notes.jsonl", "@notes.jsonl --properties-file @out/day.csv"):
        assert "holds the input" in command("dedup", read, "@out --overwrite", status=2).err
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("read", "written", "overlap"),
    [
        ("s3a://bucket/lake/raw", "s3://bucket/lake", True),
        ("S3N://Bucket/lake//raw/", "s3a://bucket/lake/x/../raw", True),
        ("abfss://box@me.dfs.core.windows.net/a/b", "wasbs://box@me.blob.core.windows.net/a", True),
        ("hdfs://node:8020/a/b", "hdfs:///a", True),
        ("s3://bucket/lake2", "s3://bucket/lake", False),
        ("s3://other/lake", "s3://bucket/lake", False),
        ("s3://bucket/Lake", "s3://bucket/lake", False),
        ("gs://bucket/lake", "s3://bucket/lake", False),
        ("file:/nowhere/Out/a", "file:/nowhere/out", True),
    ],
)
def test_two_spellings_of_one_place(read, written, overlap):
    def check():
        locations.refuse_overlaps([Location("the input", read)], [Location("output", written)])

    if overlap:
        with pytest.raises(ValueError, match=r"output (is|holds) the input"):
            check()
    else:
        check()


@pytest.mark.classic
@pytest.mark.parametrize("name", ["kept", "output"])
def test_an_output_on_a_hadoop_file_system_is_replaced_whole_under_any_name(command, spark, tmp_path, name):
    mount = f"m{uuid.uuid4().hex}"
    spark.conf.set(f"fs.viewfs.mounttable.{mount}.link./data", tmp_path.as_uri())
    for inner in (name, f"{name}/{name}"):
        (tmp_path / name / inner).mkdir(parents=True)
        (tmp_path / name / inner / "old").write_text("precious")
    before, output = contents(tmp_path), f"viewfs://{mount}/data/{name}"
    command(f"dedup @notes.jsonl {output} --overwrite --id shop", status=2)
    assert "holds the input" in command(f"dedup @{name}/{name}/old {output} --overwrite", status=2).err
    assert contents(tmp_path) == before
    command(f"dedup @notes.jsonl {output} --overwrite")
    assert [row["id"] for row in stored(tmp_path / name / "kept")] == ["007", "8"]
    assert b"precious" not in contents(tmp_path).values()


@pytest.mark.spark
@pytest.mark.parametrize(
    "clauses",
    [
        "using orc partitioned by (shop) location '{}/100% of it\\'s' tblproperties ('mine' = 'yes')",
        "using json tblproperties ('mine' = 'yes')",
    ],
    ids=["external", "managed"],
)
def test_a_table_keeps_its_format_folder_and_partitioning(command, spark, tmp_path, table, clauses):
    name, folder = table(clauses.format(tmp_path))
    before = catalog.describe(spark, name)
    folder.chmod(0o700)
    command(f"dedup @notes.jsonl @out --output-table {name} --overwrite")
    assert rows(spark.table(name)) == KEPT
    command(f"dedup @notes.jsonl @out --output-table {name} --overwrite --mark")
    assert rows(spark.table(name).select("id", "duplicate_of", "shop")) == {
        ("007", None, "a"),
        ("7", "007", "b"),
        ("8", None, "a"),
    }
    assert catalog.describe(spark, name) == before and folder.stat().st_mode & 0o777 == 0o700
    assert ("mine", "yes") in rows(spark.sql(f"show tblproperties {name}"))
    assert spark.read.format(before.provider).load(files.literal_path(str(folder))).count() == 3
    assert not [path for path in folder.parent.iterdir() if path.name.startswith(".")]


@pytest.mark.spark
@pytest.mark.parametrize("mark", ["", "--mark"], ids=["same columns", "other columns"])
@pytest.mark.parametrize("by_folder", [True, False], ids=["folder", "unknown location"])
def test_a_failed_run_leaves_the_table_as_it_was(command, spark, tmp_path, table, monkeypatch, mark, by_folder):
    name, folder = table("using parquet partitioned by (shop)")
    before, finish = contents(folder), job.Job.finish
    if not by_folder:
        monkeypatch.setattr(replacing, "_own_folder", lambda *given: None)

    def failing_last(*given, **named):
        finish(*given, **named)
        assert spark.table(name).where("text = 'old'").count() == 0
        raise OSError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(job.Job, "finish", failing_last)
        said = command(
            f"dedup @notes.jsonl @out --output-table {name} --overwrite {mark}",
            status=2 if mark and not by_folder else 1,
        )
    assert ("other columns" if mark and not by_folder else "the disk is full") in said.err
    assert rows(spark.table(name)) == rows(spark.sql(OLD))
    assert contents(folder) == before or not by_folder
    assert not (tmp_path / "out").exists()
    command(f"dedup @notes.jsonl @out --output-table {name} --overwrite")
    assert rows(spark.table(name)) == KEPT


@pytest.mark.spark
def test_rows_that_fail_while_they_are_written_leave_the_table_as_it_was(command, spark, table):
    name, folder = table()
    source, _ = table()
    spark.sql(
        f"create or replace temp view failing as select id, text, string(raise_error(stars)) stars, shop from {source}"
    )
    before = contents(folder)
    for output in (name, "never_made"):
        command(f"dedup table:failing @out --output-table {output} --overwrite --snapshot no", status=1)
    assert contents(folder) == before
    assert not spark.catalog.tableExists("never_made")


@pytest.mark.spark
def test_a_table_that_cannot_hold_the_rows_is_left_alone(command, spark, tmp_path, table):
    name, folder = table("using csv partitioned by (shop)")
    before = contents(folder)
    (tmp_path / "padded.csv").write_text('id,text,stars,shop\n1,"  padded  ",1,a\n')
    assert "values would change" in command(f"dedup @padded.csv @out --output-table {name} --overwrite", status=2).err
    assert (
        'partitioned by "shop"' in command(f"cluster @notes.jsonl @out --output-table {name} --overwrite", status=2).err
    )
    assert contents(folder) == before
