"""The row that stays is the one that its owner would pick, through the command and through every kind of frame."""

import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_bcs as bcs
from spark_bcs.cli import main

NAN = float("nan")
LEVELS = pa.DictionaryArray.from_arrays(pa.array([0, 2, 1], pa.int8()), ["low", "medium", "high"], ordered=True)
# The values of three copies, with the direction and the place of the one that stays.
BEST = {
    "nan": ([0.5, NAN, 0.9], "desc", 2),
    "spaces": ([" 9", " 10", "2"], "desc", 1),
    "empty cell": (["2024-01-05", "", "2023-01-01"], "asc", 2),
    "null": ([None, 7, 3], "asc", 2),
    "missing as a word": (["N/A", "2024-01-05", "2023-01-01"], "desc", 1),
    "decimal comma": (["9,5", "10,5", "1,125"], "desc", 1),
    "thousands": (["999", "1,200.5", "1,100"], "desc", 1),
    "thousands by points": (["999,5", "1.200,5", "1.100"], "desc", 1),
    "money": (["$9", "$1 200", "\u22123 €"], "asc", 2),
    "categories": (LEVELS, "desc", 1),
}


def copies(values):
    return pa.table({"id": [0, 1, 2], "text": ["same"] * 3, "q": values})


def dedup(path, keep, status=0):
    assert main(["dedup", str(path), str(path.parent / "out"), "--keep", keep]) == status
    return status or [int(one) for one in pq.read_table(path.parent / "out/kept")["id"].to_pylist()]


@pytest.mark.parametrize("case", BEST)
def test_the_command_and_the_library_agree(spark, tmp_path, case):
    values, direction, best = BEST[case]
    table, keep = copies(values), f"q:{direction}"
    pq.write_table(table, tmp_path / "in.parquet")
    assert dedup(tmp_path / "in.parquet", keep) == [best]
    assert bcs.deduplicate(table, "text", keep=keep)["id"].to_pylist() == [best]
    if case != "categories":
        df = spark.createDataFrame([tuple(row.values()) for row in table.to_pylist()], table.column_names)
        assert [row["id"] for row in bcs.deduplicate(df, "text", keep=[keep]).collect()] == [best]


def test_ordered_categories_in_pandas_and_polars(spark):
    assert bcs.deduplicate(copies(LEVELS).to_pandas(), "text", keep=["q:desc", "longest"])["q"].tolist() == ["high"]
    binned = pd.DataFrame({"text": ["same"] * 3, "q": pd.cut([5, 50, 1], [0, 2, 10, 100])})
    assert bcs.deduplicate(binned, "text", keep=["q"]).index.tolist() == [2]
    polars = pytest.importorskip("polars")
    levels = polars.Series(LEVELS.to_pylist(), dtype=polars.Enum(["low", "medium", "high"]))
    frame = polars.DataFrame({"text": ["same"] * 3, "q": levels})
    assert bcs.deduplicate(frame, "text", keep="q:desc")["q"].to_list() == ["high"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("in.csv", "id;text;q\n0;same;9,5\n1;same;10,5\n2;same;\n"),
        ("in.jsonl", "".join(json.dumps(row) + "\n" for row in copies([0.5, 0.9, NAN]).to_pylist())),
    ],
)
def test_text_formats(spark, tmp_path, name, content):
    (tmp_path / name).write_text(content)
    assert dedup(tmp_path / name, "q:desc") == [1]


@pytest.mark.parametrize(
    ("values", "said"),
    [
        (["999", "1,200", "3"], "'1,200', whose comma may mark decimals or thousands"),
        (["9.5", "10,5", "3"], "has both '9.5' and '10,5'"),
        (["01/02/2024", "12/31/2023", None], "dates such as '01/02/2024'"),
        (["5 Jan 2024", "Feb 3, 2023", ""], "dates such as"),
        (["2024-1-15", "2024-10-2", "2024-11-20"], "dates such as '2024-1-15'"),
    ],
)
def test_values_that_have_no_one_order_are_refused(spark, values, said):
    with pytest.raises(bcs.InputError, match=said):
        bcs.deduplicate(copies(values), "text", keep="q:desc")
