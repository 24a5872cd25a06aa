"""The command in a process of its own, where Spark has no jars unless the command brings them."""

import pyspark
import pytest

from spark_bcs.errors import InputError
from spark_bcs.lake import jars
from spark_bcs.lake.connectors import Platform
from tests.lake.conftest import Table
from tests.system.conftest import COMMAND, ROOT, SPARK_HOME, removed, run

COPIES = "select * from values (1, 'a'), (2, 'a') as t(id, text)"
NO_JARS = {"SPARK_DIST_CLASSPATH": None}
SUBMIT = [SPARK_HOME / "bin/spark-submit", "--master", "local[1]", "--conf", "spark.ui.enabled=false"]


def error_line(out, err):
    [line] = [line for line in (out + err).splitlines() if line.startswith("spark-bcs:")]
    assert "Traceback" not in out + err
    return line


def test_a_table_needs_no_flag(spark, tmp_path, kind):
    """Delta lies on this disk, and is seen before Spark starts. Iceberg is named by its catalog's settings."""
    table, flags = Table(spark, kind, tmp_path / "lake", COPIES), []
    if kind == "iceberg":
        settings = {"": "org.apache.iceberg.spark.SparkCatalog", ".type": "hadoop", ".warehouse": tmp_path / "lake"}
        flags = [f"--conf=spark.sql.catalog.own{key}={value}" for key, value in settings.items()]
    read = table.folder if kind == "delta" else "table:own.db.docs"
    _, err = run([*COMMAND, "dedup", read, "out", "--in-place", *flags], tmp_path, **NO_JARS)
    assert table.rows() == [(1, "a")]
    assert all(line.startswith("[") for line in err.splitlines()), err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["lake", "out"]


@pytest.mark.thorough
def test_nor_does_a_table_that_only_spark_can_see(spark, tmp_path, bucket):
    table = Table(spark, "delta", f"{bucket.url}/lake", COPIES)
    run([*COMMAND, "dedup", table.folder.replace("s3a:", "s3:"), "out", *bucket.server.flags], tmp_path, **NO_JARS)
    assert removed(tmp_path / "out") == {(2, 1, 1.0)}


@pytest.mark.thorough
def test_a_spark_that_others_started_is_told_which_jars_to_add(spark, tmp_path):
    table, platform = Table(spark, "delta", tmp_path / "lake", COPIES), Platform.of(spark)
    script = tmp_path / "lake/both.py"
    runs = [f"{table.folder} out", "lake/both.py s3a://bucket/out", "lake/both.py out --output-format iceberg"]
    script.write_text(
        "import pyspark.sql, spark_bcs.cli\npyspark.sql.SparkSession.builder.getOrCreate()\n"
        f"for words in {runs}:\n    assert spark_bcs.cli.main(['dedup', *words.split()]) == 2\n"
    )
    lines = [line for line in "".join(run([*SUBMIT, script], tmp_path, **NO_JARS)).splitlines() if "error:" in line]
    for line, connector in zip(lines, ("delta", "s3", "iceberg")):
        assert "this Spark has no jar for" in line and line.endswith(platform.way_out(connector))
    assert len(lines) == 3 and f"--packages {platform.packages('delta')[0]} --conf" in lines[0]
    assert [path.name for path in tmp_path.iterdir()] == ["lake"]


@pytest.mark.parametrize("other", ["3.5", "4.0"])
@pytest.mark.thorough
def test_a_jar_for_another_spark(spark, tmp_path, kind, other):
    if pyspark.__version__.startswith(other) or (kind, other) == ("delta", "4.0"):
        pytest.skip("one of each will do")
    table, platform = (
        Table(spark, kind, tmp_path / "lake", COPIES),
        Platform(other, "2.12" if other < "4" else "2.13", ""),
    )
    wrong = ["--jars", ",".join(jars.fetch(platform.packages(kind), {}, print))]
    wrong += [word for item in jars.with_settings({}, [kind]).items() for word in ("--conf", "=".join(item))]
    said = run([*SUBMIT, *wrong, ROOT / "jobs/dedup.py", table.folder, "out"], tmp_path, status=2, **NO_JARS)
    assert "for another Spark" in error_line(*said) and Platform.of(spark).packages(kind)[0] in error_line(*said)
    assert [path.name for path in tmp_path.iterdir()] == ["lake"]


def test_s3_does_without_a_committer_that_cannot_be_fetched(monkeypatch):
    def fetch(packages, *given):
        if len(packages) > 1:
            raise InputError("could not fetch")
        return packages

    monkeypatch.setattr(jars, "fetch", fetch)
    assert [one.split(":")[1] for one in jars.jars_for("s3", {}, print)] == ["hadoop-aws"]
