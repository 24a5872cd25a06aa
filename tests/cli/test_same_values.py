"""What comes out is what went in: values, types, and the schema's metadata."""

import datetime as dt
import json
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from tests.cli.test_commands import stored
from tests.cli.test_every_byte import ONE, THREE, TWO
from tests.cli.test_inputs import write_table
from tests.conftest import SAIL

TEXTS = [ONE, TWO, ONE, THREE]
KEPT = [0, 1, 3]
SPARK_SCHEMA = "org.apache.spark.sql.parquet.row.metadata"


@pytest.mark.parametrize("index", [pd.Index(list("dcba"), name="key"), pd.RangeIndex(10, 18, 2, name="row")])
def test_pandas_reads_the_kept_rows_as_it_read_the_input(command, tmp_path, index):
    times = pd.to_datetime(["2024-03-09 10:11", None, "2024-10-27 00:30", "1999-01-01 00:00"])
    columns = {
        "id": [1, 2, 3, 4],
        "text": pd.array(TEXTS, "string"),
        "size": pd.Categorical(["small", None, "medium", "large"], ["tiny", "small", "medium", "large"], ordered=True),
        "at": times.tz_localize("Asia/Tokyo").as_unit("us"),
        "naive": times.as_unit("ms"),
        "count": pd.array([2**53 + 1, None, 3, 4], "Int64"),
        "month": times.to_period("M"),
    }
    pd.DataFrame(columns, index).to_parquet(tmp_path / "in.parquet", row_group_size=2)
    command("dedup @in.parquet @out")
    given = pd.read_parquet(tmp_path / "in.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out/kept"), given.iloc[KEPT], check_exact=True)


@pytest.mark.parametrize("saved", [False, True])
def test_datasets_reads_the_kept_rows_with_their_features(command, tmp_path, saved):
    datasets = pytest.importorskip("datasets")
    features = {
        "text": datasets.Value("large_string"),
        "label": datasets.ClassLabel(names=["spam", "ham"]),
        "image": datasets.Image(decode=False),
        "tags": datasets.List(datasets.ClassLabel(names=["a", "b"])),
        "vector": datasets.List(datasets.Value("float32"), length=2),
        "grid": datasets.Array2D((1, 2), "int16"),
    }
    row = {"label": 1, "image": {"bytes": b"\x89PNG", "path": "a"}, "tags": [0], "vector": [1, 2], "grid": [[1, 2]]}
    rows = [{"text": text, **row, **({"vector": None} if text == TWO else {})} for text in TEXTS]
    data = datasets.Dataset.from_list(rows, datasets.Features(features))
    data.save_to_disk(tmp_path / "in") if saved else data.to_parquet(tmp_path / "in/train.parquet")
    command("dedup @in @out")
    kept = datasets.Dataset.from_parquet(f"{tmp_path}/out/kept/*.parquet", cache_dir=str(tmp_path / "cache"))
    assert kept.remove_columns("id").features == data.features
    assert kept.remove_columns("id").to_list() == data.select(KEPT).to_list()


@pytest.mark.parametrize("ending", ["parquet", "feather"])
def test_layouts_and_metadata_stay(command, tmp_path, ending):
    schema = pa.schema(
        [
            pa.field("id", pa.int32(), nullable=False),
            pa.field("text", pa.large_string(), metadata={"source": "crawl"}),
            ("links", pa.large_list(pa.struct([("seen", pa.timestamp("ms", "+02:00")), ("to", pa.large_binary())]))),
        ],
        {"licence": "CC0"},
    )
    table = pa.table([[1, 2, 3, 4], TEXTS, [[(5, b"a")], None, [], [None]]], schema=schema)
    (pq.write_table if ending == "parquet" else pyarrow.feather.write_feather)(table, tmp_path / f"in.{ending}")
    command(f"dedup @in.{ending} @out")
    kept = pq.read_table(tmp_path / "out/kept")
    assert kept.equals(table.take(KEPT))
    assert (kept.schema.metadata, kept.field("text").metadata) == ({b"licence": b"CC0"}, {b"source": b"crawl"})


def test_shards_have_the_categories_of_all(command, tmp_path):
    for shard, text in enumerate([ONE, TWO]):
        categories = pa.array([f"{shard}-{number}" for number in range(100)])
        kind = pa.DictionaryArray.from_arrays(pa.array([99], pa.int8()), categories)
        write_table(tmp_path / f"in/{shard}.parquet", id=[shard], text=[text], kind=kind)
    command("dedup @in @out")
    kinds = pd.read_parquet(tmp_path / "out/kept")["kind"]
    assert (sorted(kinds), len(kinds.cat.categories)) == (["0-99", "1-99"], 200)


def test_sparks_comments_on_columns_stay_and_hide_no_new_column(command, tmp_path):
    fields = [{"name": "text", "type": "string", "nullable": True, "metadata": {"comment": "the page"}}]
    notes = {SPARK_SCHEMA: json.dumps({"type": "struct", "fields": fields}, separators=",:")}
    pq.write_table(pa.table({"text": TEXTS}, metadata=notes), tmp_path / "in.parquet")
    command("dedup @in.parquet @out")
    written = json.loads(pq.read_schema(next(tmp_path.glob("out/kept/*.parquet"))).metadata[SPARK_SCHEMA.encode()])
    assert {one["name"]: one["metadata"] for one in written["fields"]} == {"id": {}, "text": {"comment": "the page"}}


def test_files_whose_numbers_mean_different_things_are_refused(command, tmp_path):
    write_table(tmp_path / "prices/0.parquet", text=[ONE], price=[[Decimal("12345678901234567.89")]])
    write_table(tmp_path / "prices/1.parquet", text=[TWO], price=[[0.5]])
    assert "in one file and" in command("dedup @prices @out", status=2).err
    (tmp_path / "labels").mkdir()
    for shard, names in enumerate([["spam", "ham"], ["ham", "spam"]]):
        about = json.dumps({"info": {"features": {"label": {"names": names, "_type": "ClassLabel"}}}})
        table = pa.table({"text": [ONE], "label": [0]}, metadata={"huggingface": about})
        pq.write_table(table, tmp_path / f"labels/{shard}.parquet")
    assert 'column "label" has other label names' in command("dedup @labels @out", status=2).err


def test_the_earliest_and_latest_times(command, tmp_path):
    nanoseconds = pa.array([-(2**63) + 1, 2**63 - 1, 0, -1], pa.timestamp("ns"))
    write_table(
        tmp_path / "fine.parquet", text=TEXTS, at=nanoseconds, there=nanoseconds.cast(pa.timestamp("ns", "UTC"))
    )
    far = pa.array([dt.datetime(9999, 12, 31, 1, 2, 3, 4), dt.datetime(2500, 1, 1), None, None], pa.timestamp("us"))
    pq.write_table(pa.table({"text": TEXTS, "at": far}), tmp_path / "far.parquet", use_deprecated_int96_timestamps=True)
    for name, values in {"fine": nanoseconds, "far": far}.items():
        command(f"dedup @{name}.parquet @{name}")
        assert pq.read_table(tmp_path / name / "kept")["at"].combine_chunks().equals(values.take(KEPT))
    table = pa.table({"text": [ONE], "at": pa.array([1_700_000_000_123_456_789], pa.timestamp("ns"))})
    pq.write_table(table, tmp_path / "impala.parquet", use_deprecated_int96_timestamps=True)
    assert "nanoseconds in INT96" in command("dedup @impala.parquet @out", status=2).err


@pytest.mark.parametrize("version", [{}, {"org.apache.spark.version": "2.4.8"}], ids=["2.3", "2.4.8"])
def test_a_date_from_spark_2_is_not_moved(command, tmp_path, version):
    def write(day):
        kinds = {"text": "string", "born": "date"}
        fields = [{"name": name, "type": kind, "nullable": True, "metadata": {}} for name, kind in kinds.items()]
        notes = {SPARK_SCHEMA: json.dumps({"type": "struct", "fields": fields}), **version}
        pq.write_table(pa.table({"text": [ONE], "born": [day]}, metadata=notes), tmp_path / "in.parquet")

    write(dt.date(1990, 1, 1))
    command("dedup @in.parquet @modern")
    assert stored(tmp_path / "modern/kept")[0]["born"] == dt.date(1990, 1, 1)
    write(dt.date(1000, 1, 6))  # the Julian calendar's 1 January
    if SAIL:
        assert "calendar of Spark 2, which only Spark converts" in command("dedup @in.parquet @out", status=2).err
    else:
        command("dedup @in.parquet @out")
        assert stored(tmp_path / "out/kept")[0]["born"] == dt.date(1000, 1, 1)
