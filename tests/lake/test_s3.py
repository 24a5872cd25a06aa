"""S3, through Hadoop's connector and against moto's server."""

import json
import random
import urllib.request

import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import spark_bcs as bcs
from spark_bcs.cli import job
from spark_bcs.engine import jvm
from spark_bcs.engine.sessions import engine_of
from spark_bcs.io import journal
from spark_bcs.io.finding.listing import list_input
from spark_bcs.io.inputs import sources
from tests.cli.conftest import NOTES
from tests.helpers import rows, texts
from tests.lake.conftest import Table
from tests.system.conftest import removed


def copies(bucket):
    return [request["copies"] for request in bucket.requests() if request["copies"]]


def test_a_real_corpus_with_input_output_and_work_folder_on_s3(command, tmp_path, bucket, news):
    bucket.upload(news.folder, "in")
    bucket.requests()
    command(f"dedup {bucket.url}/in {bucket.url}/out --work-dir {bucket.url}/work")
    requests = bucket.requests()
    assert not [request for request in requests if request["copies"]]
    puts = [one["path"].partition("/out/")[2] for one in requests if one["method"] == "PUT" and one["path"][-1] != "/"]
    assert puts[-1] == "_SUCCESS"
    out = bucket.download("out", tmp_path / "out")
    assert removed(out) == news.removed
    names = {path.name for path in out.iterdir()}
    assert names == {"_SUCCESS", "kept", "removed", "spared", "report.html", "report.json"}


def test_an_overwrite_leaves_the_old_output_or_the_new(command, spark, tmp_path, bucket, monkeypatch):
    out = f"{bucket.url}/out"
    command(f"dedup @notes.jsonl {out} --partition-by shop")
    old = bucket.contents("out")
    assert "pass --overwrite" in command(f"dedup @notes.jsonl {out}", status=2).err
    with monkeypatch.context() as patch:
        patch.setattr(job.Job, "write_report", lambda *given: 1 / 0)
        patch.setattr(journal.Journal, "abandon", lambda self: None)  # as if it were killed
        command(f"dedup @notes.jsonl {out} --overwrite", status=1)
    left = bucket.contents("out")
    assert "_SUCCESS" not in left and "kept/_SUCCESS" not in left
    assert "has not finished" in command(f"dedup {out}/kept @more", status=2).err
    command(f"dedup @notes.jsonl {out}", status=2)
    command(f"dedup @notes.jsonl {out} --overwrite --id shop", status=2)
    assert bucket.contents("out") == left
    journal.Journal(engine_of(spark).files(), out).recover()
    assert bucket.contents("out") == old
    bucket.requests()
    pq.write_table(pa.Table.from_pylist(NOTES), tmp_path / "notes.parquet")
    command(f"dedup @notes.parquet {out} --overwrite --output-format jsonl")
    assert not copies(bucket)
    assert set(bucket.contents("out")) & set(old) == {name for name in old if not name.endswith(".parquet")}
    assert rows(spark.read.json(f"{out}/kept").select("id")) == {("007",), ("8",)}


@pytest.mark.thorough
def test_packed_files_on_a_store_keep_their_names_through_a_killed_overwrite(
    command, spark, tmp_path, bucket, monkeypatch
):
    lines = {
        name: f'{{"id": "{name}", "text": "{name[0]}"}}\n'.encode() for name in ("a.json", "b.json.gz", "c.json.zst")
    }
    lines["a2.json.gz"] = (
        b'{"id": "z", "text": "a"}\n' + b'{"id": "y", "text": "%b"}\n' % random.Random(0).randbytes(500).hex().encode()
    )
    (tmp_path / "in").mkdir()
    for name, content in lines.items():
        with pa.output_stream(str(tmp_path / "in" / name)) as file:
            file.write(content)
    bucket.upload(tmp_path / "in", "in")
    monkeypatch.setitem(sources._WHOLE_BYTES, "gzip", 200)  # so that Spark streams one of the two
    bucket.put("out/kept/a.json", b"old")
    words = f"dedup {bucket.url}/in {bucket.url}/out --keep-files"
    with monkeypatch.context() as patch:
        patch.setattr(journal.Journal, "_carry_out", lambda *given: 1 / 0)
        command(f"{words} --overwrite", status=1)
    assert bucket.contents("out")["kept/a.json"] == b"old"
    bucket.requests()
    assert "already exists" in command(words, status=2).err
    assert not copies(bucket)
    journal.Journal(engine_of(spark).files(), f"{bucket.url}/out").recover()
    assert len(copies(bucket)) == len(lines)
    kept = bucket.download("out", tmp_path / "out") / "kept"
    lines["a2.json.gz"] = lines["a2.json.gz"].partition(b"\n")[2]
    assert {file.name: pa.input_stream(str(file)).read() for file in kept.iterdir()} == {**lines, "_SUCCESS": b""}


def test_a_bucket_map_on_a_store(spark, bucket):
    for seed in (1, 2):
        table = bcs.BucketMap.random(100_000, 1024, seed)
        table.save(f"{bucket.url}/sketches/_map.npz")
        assert bcs.BucketMap.load(f"{bucket.url}/sketches/_map.npz") == table
    with pytest.raises(bcs.InputError, match="there is no such file"):
        bcs.BucketMap.load(f"{bucket.url}/sketches/other.npz")


def test_arrow_files_on_a_store(command, tmp_path, bucket):
    pyarrow.feather.write_feather(pa.Table.from_pylist(NOTES), tmp_path / "notes.feather")
    bucket.put("in/notes.feather", (tmp_path / "notes.feather").read_bytes())
    command(f"dedup {bucket.url}/in @out")
    assert removed(tmp_path / "out") == {("7", "007", 1.0)}


def test_without_a_committer_for_s3_only_the_tasks_copy(command, bucket, monkeypatch):
    monkeypatch.setattr(jvm, "jar_of", lambda *given: None)
    bucket.requests()
    # With that jar, Spark 4.1 chooses the committer by itself.
    plain = {
        "sources.commitProtocolClass": "org.apache.spark.sql.execution.datasources.SQLHadoopMapReduceCommitProtocol",
        "parquet.output.committer.class": "org.apache.parquet.hadoop.ParquetOutputCommitter",
    }
    flags = [f"--conf=spark.sql.{key}={value}" for key, value in plain.items()]
    assert "spark-hadoop-cloud" in command(f"cluster @notes.jsonl {bucket.url}/out", flags).err
    copied, written = copies(bucket), [name for name in bucket.contents("out") if name.endswith(".parquet")]
    assert len(copied) == len(written) and all("attempt_" in source for source in copied)


def test_an_index_on_s3(command, spark, tmp_path, bucket, monkeypatch):
    path = f"{bucket.url}/index"

    def killed_at(name, *arguments):
        with monkeypatch.context() as patch:
            patch.setattr(journal.Journal, name, lambda *given: 1 / 0)
            command("index", *arguments, status=1)

    (tmp_path / "more.csv").write_text("id,text\n9,a bird\n")
    bucket.requests()
    killed_at("finish", f"@more.csv {path} --batch first")
    command(f"index @more.csv {path} --batch first --append")
    killed_at("_carry_out", f"@notes.jsonl {path} --batch first --overwrite")
    command(f"index @more.csv {path} --batch second --append --compact --keep-hours 0")
    assert not copies(bucket)
    index = bcs.SketchIndex.open(spark, path)
    assert index.batches == {"first": 3, "second": 1} and index.remove(["007"]) == 1
    new = texts(spark, {"x": "the cat sat on the mat", "y": "A bird"}, "string")
    assert rows(bcs.find_duplicates(new, "text", against=index)) == {("x", "7", 1.0, True), ("y", "9", 1.0, True)}
    assert not [name for name in bucket.contents("index") if name.startswith(("batches", "_"))]


def test_a_file_is_created_once(spark, bucket):
    files, path = engine_of(spark).files(), f"{bucket.url}/once"
    bucket.requests()
    files.create(path, b"first")
    with pytest.raises(FileExistsError):
        files.create(path, b"second")
    assert files.read(path) == b"first"


@pytest.mark.thorough
def test_the_receipts_of_an_index_are_read_side_by_side(spark, bucket):
    bcs.SketchIndex.build(texts(spark, []), "text", f"{bucket.url}/index", batch="first")
    for number in range(100):
        bucket.put(
            f"index/batches/batch-{number:032}/_batch.json", json.dumps({"name": number, "rows": 0, "files": []})
        )
    bucket.requests()
    assert len(bcs.SketchIndex.open(spark, f"{bucket.url}/index").batches) == 101
    reads = [one for one in bucket.requests() if one["path"].endswith("_batch.json")]
    assert any(one["began"] < other["began"] < one["ended"] for one in reads for other in reads)


def test_many_folders_take_a_few_requests(spark, bucket):
    for number in range(120):
        for name in ("a.jsonl", "b.csv", "_SUCCESS"):
            bucket.put(f"in/day={number}/{name}", b"{}")
    for path, wanted, count in [
        ("in", "json", 120),
        ("in/*/*.csv", None, 120),
        ("in/day={1,2?}/[!b]*.jsonl", None, 11),
        ("in/day=1*", "csv", 31),
    ]:
        bucket.requests()
        listing = list_input(engine_of(spark).files(), f"{bucket.url}/{path}", wanted)
        assert len(bucket.requests()) < (30 if count == 120 else 30 + 4 * count), path
        found = listing.reader(spark).format("binaryFile").load(listing.to_load).inputFiles()
        assert sorted(found) == sorted(map(listing.path_of, listing.names)) and len(found) == count
        assert len(listing.to_load) == (1 if count == 120 else count)


def test_a_table_on_s3(command, spark, bucket, kind):
    table = Table(spark, kind, f"{bucket.url}/lake", "select * from values (1, 'a'), (2, 'a') as t(id, text)")
    assert "also hold its deleted rows" in command(f"dedup {bucket.url}/lake/*/ @out", status=2).err
    command(f"dedup {table.folder} {bucket.url}/out --in-place --output-format {kind}")
    assert rows(table.sql("table @")) == {(1, "a")}
    assert rows(spark.read.format(kind).load(f"{bucket.url}/out/removed")) == {(2, 1, 1.0)}


def test_a_missing_bucket_and_refused_credentials(command, tmp_path, bucket):
    def checks_keys_after(count):
        address = f"{bucket.server.address}/moto-api/reset-auth"
        urllib.request.urlopen(urllib.request.Request(address, count, {"Content-Type": "text/plain"})).close()

    def refusals(url):
        runs = [f"dedup {url}/in @out", f"dedup @notes.jsonl {url}/out", f"dedup @notes.jsonl @out --work-dir {url}/w"]
        return {command(run, status=2).err.splitlines()[-1].partition(";")[0] for run in runs}

    assert refusals("s3a://absent") == {"spark-bcs: error: the bucket s3a://absent does not exist"}
    checks_keys_after(b"0")
    try:
        assert refusals(bucket.url) == {f"spark-bcs: error: {bucket.url} refused the credentials"}
    finally:
        checks_keys_after(b"inf")
    assert not bucket.contents("") and not (tmp_path / "out").exists()


def test_parquet_from_a_store_keeps_its_types_and_metadata(command, tmp_path, bucket):
    columns = {"id": pa.array([1, 2], pa.uint64()), "text": ["a", "a"], "took": pa.array([5, 6], pa.duration("ms"))}
    table = pa.table(columns, metadata={"licence": "CC0" * 50_000})
    pq.write_table(table, tmp_path / "a.parquet")
    bucket.put("in/a.parquet", (tmp_path / "a.parquet").read_bytes())
    command(f"dedup {bucket.url}/in @out")
    kept = pq.read_table(tmp_path / "out/kept")
    assert kept.equals(table[:1]) and kept.schema.metadata == table.schema.metadata
