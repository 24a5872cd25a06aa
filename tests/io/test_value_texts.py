import csv
import io
import json

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spark_bcs.io import quoting, value_texts

TEXT = st.text('a é😀,"\\\n\r\t\b\f\x01\x1f\x7f', max_size=6)
NUMBER = st.integers(-(2**63), 2**63 - 1)


def nullable(values):
    return st.none() | values


INNER = st.fixed_dictionaries({'a"': nullable(TEXT), "b": nullable(st.lists(nullable(NUMBER), max_size=3))})
ROW = st.fixed_dictionaries(
    {
        "text": nullable(TEXT),
        "flag": nullable(st.booleans()),
        "turns": nullable(st.lists(nullable(INNER), max_size=3)),
        "by\nname": nullable(st.dictionaries(TEXT, nullable(TEXT), max_size=3)),
    }
)
SCHEMA = pa.schema(
    {
        "text": pa.string(),
        "flag": pa.bool_(),
        "turns": pa.list_(pa.struct({'a"': pa.string(), "b": pa.list_(pa.int64())})),
        "by\nname": pa.map_(pa.string(), pa.string()),
    }
)


def columns_of(rows):
    """As slices of longer ones."""
    return pa.RecordBatch.from_pylist([rows[-1], *rows, rows[0]], SCHEMA).slice(1, len(rows)).columns


@settings(derandomize=True, deadline=None)
@given(st.lists(ROW, min_size=1, max_size=5))
def test_json_reads_back_as_it_was(rows):
    lines = value_texts.members(SCHEMA.names, columns_of(rows), "UTC").to_pylist()
    assert [json.loads(f"{{{line}}}") for line in lines] == rows


@settings(derandomize=True, deadline=None)
@given(st.lists(ROW, min_size=1, max_size=5), st.booleans())
def test_csv_reads_back_as_it_was(rows, quote_all):
    lines = value_texts.csv_lines(columns_of(rows), "UTC", quote_all).to_pylist()
    found = [
        [text, *(json.loads(cell or "null") for cell in cells)]
        for text, *cells in csv.reader(io.StringIO("\n".join(lines), newline=""))
    ]
    assert found == [[row["text"] or "", *(row[name] for name in SCHEMA.names[1:])] for row in rows]


@pytest.mark.parametrize(
    ("column", "as_json", "as_csv"),
    [
        (pa.array([None, "", "a\x1fb", 'a"']), ["null", '""', '"a\\u001Fb"', '"a\\""'], ["", '""', "a\x1fb", '"a"""']),
        (pa.array([None, 1e7, float("nan")]), ["null", "1.0E7", '"NaN"'], ["", "1.0E7", "NaN"]),
        (pa.array([{}, None], pa.struct([])), ["{}", "null"], ["{}", ""]),
        (pa.nulls(1), ["null"], [""]),
    ],
)
def test_values_are_spelt_as_spark_spells_them(column, as_json, as_csv):
    assert value_texts.members(["v"], [column], "UTC").to_pylist() == [f'"v":{one}' for one in as_json]
    assert value_texts.csv_lines([column], "UTC", False).to_pylist() == as_csv


def test_texts_longer_than_a_stretch_keep_their_bounds():
    texts = ["", 'é"\n' * 400_000, None, "plain" * 300_000, "\\", "x" * (1 << 20) + '"', ""]
    assert quoting.for_json(pa.array(texts)).to_pylist() == [
        None if text is None else json.dumps(text, ensure_ascii=False) for text in texts
    ]


def test_members_go_before_the_last_brace_and_nothing_else_changes():
    lines = pa.array(["cut off", '{"a": {"b":"}"}} \t', " { } ", '{"é":{}}']).slice(1)
    found = quoting.spliced(lines, pa.array(['"n":1', '"n":22', '"n":"}"'])).to_pylist()
    assert found == ['{"a": {"b":"}"},"n":1} \t', ' { "n":22} ', '{"é":{},"n":"}"}']


def test_a_line_without_a_brace_does_not_take_the_one_before():
    with pytest.raises(AssertionError, match="no closing brace"):
        quoting.spliced(pa.array(["{}", "1"]), pa.array(['"n":1', '"n":2']))
