"""Parquet and Arrow files as other libraries write them."""

import datetime as dt
import json
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from tests.cli.test_commands import stored
from tests.cli.test_corpora import ONE, OTHER, THREE, gone
from tests.cli.test_inputs import write_table
from tests.conftest import SAIL

TEXTS = [ONE, OTHER, ONE]


def require_unchanged(command, path, out, same_types=()):
    given = pq.read_table(path) if path.suffix == ".parquet" else pyarrow.feather.read_table(path)
    command(["dedup", str(path), str(out)])
    kept, removed = (pq.read_table(out / name) for name in ("kept", "removed"))
    assert kept.column_names == given.column_names
    for name in given.column_names:
        expected = given[name].combine_chunks()[:2]
        found = kept[name].combine_chunks()
        assert found.equals(expected) if name in same_types else found.to_pylist() == expected.to_pylist(), name
    assert removed["id"].combine_chunks().equals(given["id"].combine_chunks()[2:])
    assert removed["duplicate_of"].combine_chunks().equals(given["id"].combine_chunks()[:1])


def test_pandas(command, tmp_path):
    seen = pd.to_datetime(["2024-03-09 10:11:12.123456789", None, "1700-01-01 00:00:00.000000001"])
    table = {"id": np.array([9, 10, 2**64 - 1], np.uint64), "text": TEXTS, "seen": seen}
    table |= {"there": seen.tz_localize("UTC"), "took": seen[0] - seen[[0, 1, 0]], "nothing": None}
    table |= {"kind": pd.Categorical(["a", None, "a"]), "at": [dt.time(1, 2, 3, 4), None, None]}
    pd.DataFrame(table).to_parquet(tmp_path / "in.parquet")
    require_unchanged(command, tmp_path / "in.parquet", tmp_path / "out", ["id", "seen", "there", "took", "at"])
    command("dedup @in.parquet @lines --output-format jsonl")
    first = json.loads(next(tmp_path.glob("lines/kept/part-*")).read_text().splitlines()[0])
    assert (first["there"], first["at"]) == ("2024-03-09T10:11:12.123456789Z", "01:02:03.000004")
    if not SAIL:
        assert 'column "seen" is written as text' in command("dedup @in.parquet @orc --output-format orc").err


def test_unsigned_ids_and_binary_text(command, tmp_path):
    ids = pa.array([2**64 - 3, 2**64 - 2, 2**64 - 1], pa.uint64())
    write_table(tmp_path / "in.parquet", id=ids, text=[text.encode() + b"\xff" * (not SAIL) for text in TEXTS])
    require_unchanged(command, tmp_path / "in.parquet", tmp_path / "out", ["id", "text"])


@pytest.mark.parametrize("ending", ["parquet", "feather"])
def test_polars(command, tmp_path, ending):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"text": TEXTS, "tags": [["a", None], [], None], "at": [dt.time(1, 2), None, None]})
    frame = frame.with_row_index("id").with_columns(
        kind=pl.lit("a", pl.Categorical),
        meta=pl.struct(n=pl.lit(200, pl.UInt8), seen=pl.lit(1).cast(pl.Datetime("ns"))),
        vector=pl.lit([0.5, 1.0], pl.Array(pl.Float32, 2)),
        price=pl.lit(Decimal("1.50")),
    )
    (frame.write_parquet if ending == "parquet" else frame.write_ipc)(tmp_path / f"in.{ending}")
    require_unchanged(command, tmp_path / f"in.{ending}", tmp_path / "out", ["id", "meta", "at"])


def test_duckdb(command, tmp_path):
    duckdb = pytest.importorskip("duckdb")
    rows = ", ".join(f"('{uuid.UUID(int=row << 126)}'::uuid, '{text}')" for row, text in enumerate(TEXTS, 1))
    others = "time '01:02:03' clock, interval 3 day span, '{\"a\":1}'::json doc, map {'k': 1::utinyint} counts"
    duckdb.sql(f"copy (select *, {others} from (values {rows}) t(id, text)) to '{tmp_path}/in.parquet'")
    require_unchanged(command, tmp_path / "in.parquet", tmp_path / "out", ["id", "clock", "span"])
    assert duckdb.sql(f"select typeof(id) from '{tmp_path}/out/kept/*.parquet'").fetchall() == [("UUID",)] * 2


def test_datasets(command, tmp_path):
    datasets = pytest.importorskip("datasets")
    data = datasets.Dataset.from_list([{**one, "label": "a"} for one in THREE]).class_encode_column("label")
    data.save_to_disk(tmp_path / "saved", num_shards=2)
    datasets.load_from_disk(tmp_path / "saved").map(lambda row: {"text": "cached"})
    assert list(tmp_path.glob("saved/cache-*.arrow"))
    command("dedup @saved @out")
    assert gone(tmp_path / "out") == [3] and stored(tmp_path / "out/kept") == data.to_list()[:2]
    datasets.DatasetDict(test=data.select([0]), train=data.select([1, 2])).save_to_disk(tmp_path / "splits")
    assert "the splits test, train are read as one" in command("dedup @splits @both").err
    assert [row["split"] for row in stored(tmp_path / "both/kept")] == ["test", "train"]
    datasets.DatasetDict(train=data.select([0]), validation=data.select([2])).save_to_disk(tmp_path / "leaky")
    command("dedup @leaky @tight")
    assert [row["split"] for row in stored(tmp_path / "tight/kept")] == ["validation"]
    data.to_parquet(tmp_path / "in.parquet")
    require_unchanged(command, tmp_path / "in.parquet", tmp_path / "parquet")
    next(tmp_path.glob("saved/data-00001*")).unlink()
    assert "data-00001-of-00002.arrow is missing" in command("dedup @saved @no", status=2).err


def test_shards_whose_types_differ(command, tmp_path):
    write_table(
        tmp_path / "in/0.parquet", id=pa.array([1, 2], pa.int32()), text=TEXTS[:2], author=[None, None], tags=[[], []]
    )
    write_table(tmp_path / "in/1.parquet", id=[3, 4], text=[ONE, "c"], author=["staff"] * 2, tags=[[], [{"k": 1}]])
    command("dedup @in @out")
    assert [(row["id"], row["author"], row["tags"]) for row in stored(tmp_path / "out/kept")] == [
        (1, None, []),
        (2, None, []),
        (4, "staff", [{"k": 1}]),
    ]


@pytest.mark.parametrize("write", [pa.ipc.new_stream, pa.ipc.new_file])
def test_an_arrow_file_that_is_cut_off(command, tmp_path, write):
    table = pa.Table.from_pylist(THREE)
    with write(str(tmp_path / "in.arrow"), table.schema) as writer:
        writer.write_table(table, 1)
    (tmp_path / "in.arrow").write_bytes((tmp_path / "in.arrow").read_bytes()[:-8])
    assert "cannot read in.arrow: it is damaged, cut off" in command("dedup @in.arrow @out", status=2).err
